import shutil
import threading
import time
from pathlib import Path

import pytest

from rpstream import InputError
from rpstream.service.config import local_config
from rpstream.service.outputs.positions import FILE_NAME, Positions
from rpstream.service.outputs.webhook import retry_after
from tests.service.harness import PATIENCE, Process, eventually, journal, noise, serving
from tests.service.plant import certificate, connection, reaches

ROWS = noise(400, faults=range(300, 400, 20))
FIXTURE = Path(__file__).parents[2] / "fixtures/daemon/outputs-v1.json"


def outliers(hook, **more):
    return [{"url": hook.url, "kinds": ["outlier"], **more}]


def ids(peer, stream=None):
    return [event["id"] for event in journal(peer.state_dir, "outlier", stream)]


def test_events_wait_out_an_outage_and_a_kill_in_order(tmp_path, hook):
    with Process(tmp_path, f"[[notify]]\nurl = '{hook.url}'\nkinds = ['outlier']\nmatch = 's*'") as daemon:
        daemon.start().feed("s", ROWS)
        daemon.feed("other", ROWS)
        wanted = journal(daemon.state_dir, "outlier", "s")
        eventually(lambda: daemon.control("status")["connections"][0]["backlog"] == len(wanted))
        eventually(lambda: daemon.control("status")["connections"][0]["error"] == "Connection refused")
        daemon.kill()
        hook.answer = lambda _: 200 if len(hook.requests) % 3 else 503
        hook.start()
        daemon.start()
        eventually(lambda: len(hook.taken) == len(wanted))
    assert hook.taken == wanted and len(wanted) >= 5
    assert hook.requests[0].headers["Idempotency-Key"].endswith(f'-{wanted[0]["id"]}"')


def test_a_restart_repeats_nothing_and_a_new_table_starts_from_the_present(tmp_path, hook):
    hook.start()
    with serving(tmp_path) as peer:
        peer.feed("before", ROWS)
    for stream in ("a", "b"):
        with serving(tmp_path, notify=outliers(hook)) as peer:
            peer.feed(stream, ROWS)
            reaches(peer, "notify[0]", passed=len(ids(peer, stream)), backlog=0)
    assert hook.ids == ids(peer, "[ab]")


def test_only_what_should_page_is_sent_by_default(tmp_path, hook):
    with serving(tmp_path, notify=[{"url": hook.start().url}]) as peer:
        peer.feed("s", noise(400, faults=range(300, 304)))
        eventually(lambda: {"closed", "cleared"} <= {event["state"] for event in hook.taken})
    assert {event["kind"] for event in hook.taken} == {"alarm", "incident"}


@pytest.mark.parametrize("status", [400, 422, 403, 404])
def test_events_refused_for_good_block_no_others(tmp_path, hook, status):
    hook.answer = lambda event: status if event["row"] in (300, 320) else 200
    with serving(tmp_path, notify=outliers(hook.start())) as peer:
        peer.feed("s", ROWS)
        reaches(peer, "notify[0]", dropped=2, passed=len(ids(peer)) - 2, backlog=0)
        eventually(lambda: [event["destination"] for event in journal(tmp_path, "invalid", "s")] == ["notify[0]"] * 2)
    assert hook.ids == [event["id"] for event in journal(tmp_path, "outlier") if event["row"] not in (300, 320)]


def test_a_wrong_token_loses_nothing_and_a_reload_puts_it_right(tmp_path, hook):
    hook.answer = lambda _: 401
    (tmp_path / "token").write_text("old-secret\n")
    table = f"[[notify]]\nurl = '{hook.start().url}/path-secret'\nkinds = ['outlier']\ntoken_file = 'token'"
    with Process(tmp_path, table) as daemon:
        daemon.start().feed("s", ROWS)
        [status] = eventually(lambda: [c for c in daemon.control("status")["connections"] if c["state"] == "down"])
        assert "401 Unauthorized" in status["error"]
        (tmp_path / "token").write_text("new-secret\n")
        assert "error" not in daemon.control("reload")
        eventually(lambda: hook.requests[-1].headers["Authorization"] == "Bearer new-secret")
        hook.answer = lambda _: 200
        eventually(lambda: sorted(hook.ids) == ids(daemon))
    stored = (daemon.state_dir / FILE_NAME).read_text()
    assert "-secret" not in daemon.log.read_text() + str(status) + stored


def test_retry_after_is_waited_for(tmp_path, hook):
    times = []
    hook.answer = lambda _: times.append(time.monotonic()) or (200 if times[1:] else (429, {"Retry-After": "1"}))
    with serving(tmp_path, notify=outliers(hook.start())) as peer:
        peer.feed("s", ROWS)
        eventually(lambda: hook.taken)
    assert times[1] - times[0] >= 1


def test_the_forms_of_retry_after():
    headers = ["7", "Thu, 01 Jan 1970 00:02:00 GMT", "", "soon", "-1", "nan", "1e99"]
    assert [retry_after(header, 100) for header in headers] == [7, 20, 0, 0, 0, 0, 3600]


def test_a_destination_that_hangs_times_out_and_holds_up_no_other(tmp_path, hook, monkeypatch):
    monkeypatch.setattr("rpstream.service.outputs.webhook.TIMEOUT_SECONDS", 0.2)
    freed = threading.Event()
    hook.answer = lambda event: 200 if event["stream"] == "b" or freed.wait(PATIENCE) else 500
    with serving(tmp_path, notify=outliers(hook.start(), match="a") + outliers(hook, match="b")) as peer:
        peer.feed("a", ROWS)
        peer.feed("b", ROWS)
        reaches(peer, "notify[1]", passed=len(ids(peer, "b")))
        assert "no answer" in reaches(peer, "notify[0]", state="down")["error"]
        freed.set()
        reaches(peer, "notify[0]", passed=len(ids(peer, "a")))


def test_https_is_checked_and_a_login_in_the_url_is_used(tmp_path, hook):
    pair = certificate(tmp_path, "hook")
    url = hook.start(pair).url.replace("http://", "https://ann:p%40ss@")
    with serving(tmp_path / "state", notify=outliers(hook, url=url, ca_file=pair[0]) + outliers(hook, url=url)) as peer:
        peer.feed("s", ROWS)
        assert "ca_file" in reaches(peer, "notify[1]", state="down")["error"]
        eventually(lambda: hook.ids == ids(peer))
        assert connection(peer, "notify[0]")["address"] == f"https://127.0.0.1:{hook.port}"
    assert hook.requests[0].headers["Authorization"] == "Basic YW5uOnBAc3M="


def test_events_that_retention_took_first_are_counted(tmp_path, hook):
    with serving(tmp_path, notify=outliers(hook)):
        pass
    stored = (tmp_path / FILE_NAME).read_bytes()
    with serving(tmp_path, retention={"events": 2}) as peer:
        peer.feed("s", ROWS)
    (tmp_path / FILE_NAME).write_bytes(stored)
    with serving(tmp_path, notify=outliers(hook.start())) as peer:
        reaches(peer, "notify[0]", dropped=journal(tmp_path)[0]["id"] - 1, passed=len(ids(peer)))
        assert "retention.events" in eventually(lambda: journal(tmp_path, "invalid"))[0]["cause"]


@pytest.mark.parametrize(
    ("paths", "expected"),
    [("ab", [7, 9]), ("ba", [9, 7]), ("xb", [7, 9]), ("xab", [50, 7, 9]), ("b", [9])],
    ids=["as stored", "swapped", "put right", "inserted", "removed"],
)
def test_a_version_1_position_follows_its_table(tmp_path, paths, expected):
    (tmp_path / FILE_NAME).parent.mkdir()
    shutil.copy(FIXTURE, tmp_path / FILE_NAME)
    targets = local_config(tmp_path, notify=[{"url": f"http://127.0.0.1/{path}"} for path in paths]).notify
    assert [position.id for position in Positions(tmp_path, "journal").assign(targets, 50)] == expected
    assert [position.id for position in Positions(tmp_path, "another").assign(targets, 3)] == [3] * len(paths)


@pytest.mark.parametrize(("content", "message"), [(b'{"version": 99}', "newer rpstream"), (b"\xff{", "delete it")])
def test_positions_that_cannot_be_read_are_not_guessed(tmp_path, content, message):
    (tmp_path / FILE_NAME).parent.mkdir()
    (tmp_path / FILE_NAME).write_bytes(content)
    with pytest.raises(InputError, match=message):
        Positions(tmp_path, "journal")
