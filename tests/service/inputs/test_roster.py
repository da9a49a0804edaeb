import pytest

from rpstream.service.inputs.complaints import Complaints
from rpstream.service.inputs.roster import PATIENCE, Roster
from rpstream.service.inputs.rows import Row

WARM_UP = 64


def play(messages, batch=1, strays=""):
    """Each message is its channels' one-letter names. Gives the last layout, and the row at which it was chosen."""
    roster, layout, since = Roster(lambda name: name in strays), None, 0
    for at in range(0, len(messages), batch):
        rows = [Row(tuple(names), [0.0] * len(names)) for names in messages[at : at + batch]]
        is_ready = at - since >= WARM_UP
        chosen = roster.choose(layout, rows, is_ready, at - since)
        since = since if chosen == layout else at
        roster.note(rows, is_ready and chosen == layout, chosen != layout)
        layout = chosen
    return "".join(sorted(layout)), since


@pytest.mark.parametrize("batch", [1, 16])
@pytest.mark.parametrize(
    ("messages", "expected"),
    [
        (["wxyz"] + ["abc"] * 99, "abc"),
        (["abcx"] + ["abc"] * 99, "abc"),
        (["abc"] * 20 + ["bwxyz"] + ["abc"] * 99, "abc"),
        ((["wxyz"] + ["abc"] * 9) * 12, "abc"),
        (["abc"] * 20 + ["abcd"] * 99, "abcd"),
        ((["abcd"] + ["abc"] * 19) * 6, "abcd"),
        (["ab", "cd"] * 60, "abcd"),
    ],
    ids=["status first", "one extra key", "status early", "regular status", "late tag", "slow tag", "taking turns"],
)
def test_channels_are_those_that_keep_coming(messages, expected, batch):
    layout, since = play(messages, batch)
    assert layout == expected and since <= 32


def test_new_names_stop_restarting_the_warm_up():
    names = [chr(0x100 + number) for number in range(200)]
    assert play([["a", "b", *names[: row // 5]] for row in range(1000)])[1] <= PATIENCE
    layout, since = play([["a", "b", *names[max(row // 5 - 9, 0) : row // 5]] for row in range(1000)], strays=names)
    assert layout == "ab" and since <= PATIENCE + 5


def test_a_stream_that_is_ready_gives_up_only_strays_that_leave_it_untestable():
    messages = ["abcwxyz"] * 100 + ["abc"] * 20
    assert (play(messages, strays="wxyz")[0], play(messages)) == ("abc", ("abcwxyz", 0))


def test_complaints_that_were_held_back_are_told_later(monkeypatch):
    complaints = Complaints("in")
    for number in range(15):
        complaints.add(str(number))
    complaints.told(complaints.due())
    assert complaints.due() == []
    monkeypatch.setattr("rpstream.service.inputs.complaints.COMPLAINT_SECONDS", 1e-9)
    assert [cause for cause, _ in complaints.due()] == ["in: 14 (and 4 more since the last such event)"]
