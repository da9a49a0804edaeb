"""`demo`, `scan`, `calibrate` and the help."""

import json
import subprocess
import sys

import numpy as np
import pytest

import rpstream
from tests.commands import in_process
from tests.views.streams import story_in


@pytest.fixture
def run(tmp_path):
    def run(*arguments):
        result = in_process(*arguments, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        return result.stdout

    return run


@pytest.mark.parametrize("command", [[], ["watch"], ["scan"], ["demo"], ["serve"]])
def test_help_needs_no_heavy_import(command):
    without = "import sys; sys.modules.update(numpy=None, numba=None, river=None, zmq=None)"
    program = f"{without}; from rpstream.cli import main; main()"
    assert "Usage" in subprocess.check_output([sys.executable, "-c", program, *command, "--help"], text=True)


def test_the_version(run):
    assert run("--version") == f"rpstream {rpstream.__version__}\n"


def test_the_demos_slow_fault_is_one_alarm_with_its_picture(tmp_path):
    pytest.importorskip("chemotools")
    events = map(json.loads, in_process("demo", "--json", cwd=tmp_path).stdout.splitlines())
    raised, *_, cleared = alarms = [event for event in events if event["kind"] == "alarm"]
    assert {event["alarm"] for event in alarms} == {1} and 400 < raised["row"] < 600
    worst = cleared["channels"][0]
    assert abs(float(worst["channel"]) - 1240) < 10 and 0.01 < worst["value"] - worst["expected"] < 0.035
    [alarm] = story_in(tmp_path / "rpstream-demo.html")["alarms"]
    drawn = alarm["courses"][0]["worst"]
    assert drawn["value"] > drawn["against"] and drawn["row"] > 700


def test_the_demo_says_when_it_simulates(tmp_path, monkeypatch):
    monkeypatch.setattr("rpstream.cli.demos.data.find_spec", lambda _: None)
    output = in_process("demo", cwd=tmp_path).stdout
    assert output.startswith("A simulated spectrometer") and "\n1 alarm; " in output
    assert output.splitlines()[-1] == f"Report: {(tmp_path / 'rpstream-demo.html').resolve()}"


def test_scan_gives_votes_and_labels(run, tmp_path, rng):
    rows = rng.standard_normal((30, 40))
    rows[4] *= 6
    (tmp_path / "s.csv").write_text("".join(f"vial{i}," + ",".join(map(str, row)) + "\n" for i, row in enumerate(rows)))
    worst = max(map(json.loads, run("scan", "s.csv", "--json").splitlines()), key=lambda event: event["vote"])
    assert (worst["row"], worst["label"], worst["vote"]) == (4, "vial4", rpstream.scan(rows).votes[4])
    assert "row 4 (vial4)  vote 1.00" in run("scan", "s.csv", "--shaped", "--repeats", "3")


def test_a_stored_table_reaches_the_monitor(run, tmp_path, rng):
    pair = rpstream.calibrate(64, 3, projections=20)
    assert f"{pair.b:.4f}" in run("calibrate", "-n", "64", "-d", "3", "--projections", "20", "--output", "pairs.json")
    np.save(tmp_path / "rows.npy", rng.standard_normal((70, 3)))
    event = json.loads(run("watch", "rows.npy", "--calibration", "pairs.json", "--json").splitlines()[1])
    assert (event["kind"], event["n"], event["a"], event["b"]) == ("recalibrated", 64, *pair)
