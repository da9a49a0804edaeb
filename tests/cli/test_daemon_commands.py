"""serve --check, send, ctl, alerts and keygen."""

import json
import subprocess
import sys

import numpy as np
import pytest
import zmq

from tests.service.harness import PATIENCE, journal, noise, run, serving


@pytest.fixture(scope="module")
def peer(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("state")) as peer:
        for name in ("nir-1", "nir-2", "tank[2]", "tank2"):
            peer.feed(name, noise(100, faults=[90]))
        yield peer


def ctl(peer, *arguments):
    return run("ctl", *arguments, "--to", peer.endpoints["control"], "--timeout", PATIENCE)


def assert_refused(result, cause):
    assert (result.returncode, result.stderr.count("\n")) == (2, 1) and cause in result.stderr, result.stderr


def test_help_imports_nothing_heavy():
    code = "import sys, rpstream.cli; print(*{'numpy', 'numba', 'zmq'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_check_only_validates(tmp_path):
    file = tmp_path / "daemon.toml"
    file.write_text('state_dir = "state"')
    assert run("serve", "--config", file, "--check").returncode == 0 and not (tmp_path / "state").exists()
    file.write_text('state_dir = "state"\n[limits]\nstream = 3')
    assert_refused(run("serve", "--config", file, "--check"), "'limits.stream'")


def test_send_delivers_a_file_with_its_names_and_skips_a_bad_line(peer, tmp_path):
    lines = [",".join(f"{value:.4f}" for value in row) for row in noise(120, 3, faults=[110])]
    (tmp_path / "run-7.csv").write_text("\n".join(["a,b,c", *lines[:100], "1,2", *lines[100:]]) + "\n")
    result = run("send", tmp_path / "run-7.csv", "--to", peer.endpoints["ingest"], "--timeout", PATIENCE)
    assert result.stdout == "Sent 120 rows to run-7. Skipped 1 line.\n" and "line 102" in result.stderr
    assert "120 rows of 3 channels; comma-separated" in result.stderr
    blamed = {event["row"]: event["channels"][0]["channel"] for event in journal(peer.state_dir, "outlier", "run-7")}
    assert blamed[110] == "b"


def test_send_says_when_no_one_answers(tmp_path):
    np.save(tmp_path / "rows.npy", noise(30))
    with zmq.Context.instance().socket(zmq.ROUTER) as mute:
        mute.bind("tcp://127.0.0.1:*")
        result = run("send", tmp_path / "rows.npy", "--to", mute.last_endpoint.decode(), "--timeout", 0.1)
    assert_refused(result, "is the daemon running")


def test_ctl_takes_patterns_and_shows_the_result(peer):
    assert ctl(peer, "pause", "nir-*", "--for", "20h").stdout == "nir-1: paused\nnir-2: paused\n"
    header, line = ctl(peer, "status", "nir-2").stdout.splitlines()
    assert header.startswith("stream") and "paused, 20h left" in line and "100/256" in line


def test_ctl_retunes_teaches_and_shows_what_a_stream_knows(peer):
    peer.feed("line 3", noise(200, faults=range(150, 154)))
    number = journal(peer.state_dir, "incident", "line 3")[0]["id"]
    retuned = ctl(peer, "retune", "line 3", "--false-alarm-rate", 1e-4, "--exclude", 5, "--rule", "2:valid=-inf,9")
    assert retuned.stdout.splitlines() == [
        "line 3: false-alarm rate 0.0001, on shift adapt",
        *("  sensitivity: normal", "  excluded: 5", "  rule: 2:valid=-inf,9"),
    ]
    assert ctl(peer, "teach", number).stdout.endswith("rpstream ctl undo 'line 3' --lesson 1\n")
    assert f"of incident {number} are taught" in ctl(peer, "lessons", "line 3").stdout
    assert ctl(peer, "undo", "line 3", "--lesson", 1).stdout == "line 3: lesson 1 is undone\n"
    assert ctl(peer, "regimes", "line 3").stdout.splitlines()[-1].split()[:2] == ["1", "routine"]
    assert ctl(peer, "limits", "line 3").stdout.splitlines()[2 + 5].split() == ["5", "not", "tested"]


def test_ctl_shows_each_connection(peer, monkeypatch):
    connection = {"name": "mqtt[0]", "kind": "mqtt", "direction": "in", "address": "mqtt://broker:1883", "stream": "s"}
    connection |= {"state": "down", "error": "refused\x1b[2J", "backlog": 7, "passed": 120, "dropped": 0}
    monkeypatch.setattr(peer.daemon.view, "connections", lambda: [connection])
    *_, line, error = ctl(peer, "status").stdout.splitlines()
    assert (
        line.split()[-4:] == ["down", "7", "120", "0"] and error.startswith("mqtt[0]: refused") and "\x1b" not in error
    )


def test_ctl_takes_a_streams_own_name_literally(peer):
    ctl(peer, "remove", "tank[2]")
    names = [stream["stream"] for stream in json.loads(ctl(peer, "status", "--json").stdout)["streams"]]
    assert "tank2" in names and "tank[2]" not in names


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["reset"], "needs a stream"),
        (["reset", "nobody"], "no stream 'nobody'"),
        (["pause", "nir-1", "--for", "20"], "--for must be"),
        (["resize", "nir-1", "--window", "2"], "window must be"),
        (["teach", "nir-1"], "needs an alarm's id"),
        (["undo", "nir-*", "--lesson", "1"], "takes one stream"),
        (["accept", "nir-1", "--exclude", "3"], "only for retune"),
    ],
)
def test_ctl_refuses_in_one_line(peer, arguments, cause):
    assert_refused(ctl(peer, *arguments), cause)


def test_alerts_filters_the_journal_of_a_stopped_daemon(tmp_path):
    with serving(tmp_path) as peer:
        for name in "ab":
            peer.feed(name, noise(100, faults=[80, 99]))

    def alerts(*filters):
        return list(map(json.loads, run("alerts", "--state-dir", tmp_path, "--json", *filters).stdout.splitlines()))

    events = journal(tmp_path)
    moment = events[-1]["time"]
    assert alerts("--stream", "b", "--kind", "outlier", "--after", "1d") == journal(tmp_path, "outlier", "b")
    assert alerts("--since", 1, "--before", moment) == [event for event in events[1:] if event["time"] < moment]
    assert "a  outlier   row 80" in run("alerts", "--state-dir", tmp_path).stdout
    assert_refused(run("alerts", "--state-dir", tmp_path, "--after", "yesterday"), "--after must be")
    assert_refused(run("alerts", "--state-dir", tmp_path / "none"), "not a daemon's state folder")


def test_keygen_writes_a_pair(tmp_path):
    assert run("keygen", tmp_path / "keys" / "line.3").returncode == 0
    assert sorted(path.name for path in (tmp_path / "keys").iterdir()) == ["line.3.key", "line.3.key_secret"]
