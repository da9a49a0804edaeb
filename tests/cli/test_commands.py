"""`demo`, `scan`, `calibrate` and the help, as real processes."""

import json
import subprocess
import sys

import numpy as np
import pytest

import rpstream


@pytest.fixture
def run(tmp_path):
    def run(*arguments, before="pass"):
        program = f"import sys; {before}; from rpstream.cli import main; main()"
        result = subprocess.run(
            [sys.executable, "-c", program, *arguments], capture_output=True, text=True, cwd=tmp_path
        )
        assert result.returncode == 0, result.stderr
        return result.stdout

    return run


@pytest.mark.parametrize("command", [[], ["watch"], ["scan"], ["demo"], ["serve"]])
def test_help_needs_no_heavy_import(command, run):
    assert "Usage" in run(*command, "--help", before="sys.modules.update(numpy=None, numba=None, river=None, zmq=None)")


def test_the_version(run):
    assert run("--version") == f"rpstream {rpstream.__version__}\n"


def test_the_demo_flags_the_real_instrument_fault(run, tmp_path):
    rows = [event["row"] for event in map(json.loads, run("demo", "--json").splitlines()) if event["kind"] == "outlier"]
    assert rows[-3:] == [1626, 1627, 1628] and len(rows) < 40
    assert (tmp_path / "rpstream-demo.html").exists()


def test_the_demo_says_when_it_simulates(run):
    output = run("demo", before="sys.modules['chemotools'] = None")
    assert output.startswith("A simulated spectrometer")
    assert all(f"outlier   row {row} " in output for row in (400, 700, 705, 1199))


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


def test_the_demo_shows_a_fault_named_a_routine_change_and_what_can_be_seen(run):
    real, pump, _ = run("demo").split("\n\n")
    assert real.startswith("A real run") and "In one row it can see a move of" in real
    assert pump.startswith("A simulated pump")
    routine = pump[pump.index("is now routine") :]
    assert routine.count("back in regime") >= 8 and routine.count("ALARM") == 1
    assert "flow (l/min)" in routine.split("ALARM")[1].splitlines()[0]
