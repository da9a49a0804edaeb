import tomllib

import pytest

from rpstream.service.config.settings import Settings
from rpstream.service.store import database
from rpstream.service.validation import convert
from tests.service.harness import eventually, flagged, journal, noise, serving
from tests.service.make_fixtures import FOLDER, following, sample_rows, unpack_store


@pytest.mark.parametrize("version", range(1, database.VERSION + 1))
def test_a_store_of_each_version_goes_on(tmp_path, version):
    state = tmp_path / "state"
    unpack_store(version, state)
    stored = journal(state)
    with serving(state, config=following(tmp_path, 40)) as peer:
        assert (peer.status("s")["state"], peer.status("paused")["state"]) == ("incident", "paused")
        assert peer.feed("s", sample_rows(), 120, batch=40) == {"stream": "s", "next": 160, "duplicates": 8}
        assert peer.status("s")["n"] == 160
        assert eventually(lambda: (rows := peer.status("followed")["rows"]) > 30 and rows) == 40
    events = journal(state)
    assert events[: len(stored)] == stored and [event["id"] for event in events] == list(range(1, len(events) + 1))
    assert {80, 125, 126, 127, 150} <= dict(flagged(state)).keys()
    assert journal(state, "outlier", "s")[-1]["channels"][0]["channel"] == "b"
    opened, closed = journal(state, "incident", "s")
    assert (closed["state"], closed["incident"]) == ("closed", opened["id"]) and journal(state, "retuned") == []


def test_a_version_1_stream_takes_the_options_that_changed_meanwhile(tmp_path):
    unpack_store(1, state := tmp_path / "state")
    with serving(state, config=following(tmp_path, 30, defaults={"false_alarm_rate": 0.01, "seed": 5})) as peer:
        assert peer.control("retune", "s")["options"]["false_alarm_rate"] == 0.01
        assert "a change to seed needs" in peer.status("s")["old_options"]
        assert "earlier version" in peer.control("teach", incident=journal(state, "incident")[0]["id"])["error"]


def test_a_version_2_store_has_its_spool_lessons_and_incidents(tmp_path):
    unpack_store(2, state := tmp_path / "state")
    with serving(state, config=following(tmp_path, 30)) as peer:
        assert peer.feed("spooled", noise(63, 40), 62) == {"stream": "spooled", "next": 63}
        assert peer.status("spooled")["n"] == 63
        [lesson] = peer.control("lessons", "taught")["lessons"]
        assert lesson["incident"] == journal(state, "incident", "taught")[0]["id"]
        assert peer.control("teach", incident=journal(state, "incident", "s")[0]["id"])["rows"] == 3


def test_every_released_key_is_still_read():
    assert convert(tomllib.loads((FOLDER / "every-key-v1.toml").read_text()), Settings).limits.name_length == 64
