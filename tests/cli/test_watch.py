"""`watch`. Its pipes, signals and terminal are tested in a real process."""

import gzip
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from rpstream import Monitor
from tests.commands import in_process

COMMAND = [sys.executable, "-m", "rpstream", "watch"]
PATIENCE = 900  # seconds; only a failure takes this long, even where the kernels compile on a busy machine
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals or a pseudo-terminal")


def watch(*arguments, **options):
    return in_process("watch", *arguments, **options)


def watch_apart(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=PATIENCE, **options)


def events(result, kind="outlier"):
    assert result.returncode == 0, result.stderr
    return [event for event in map(json.loads, result.stdout.splitlines()) if event["kind"] == kind]


def as_csv(rows, names=("flow", "level", "heat"), separator=","):
    return "".join(separator.join(map(str, line)) + "\n" for line in [names, *rows.tolist()] if line)


@pytest.fixture
def rows():
    rows = np.random.default_rng(1).normal(50, 1, (400, 3)).round(3)
    rows[[150, 350], 1] -= 30
    return rows


@pytest.fixture
def table(rows, tmp_path):
    (tmp_path / "pump.csv").write_text(as_csv(rows))
    return tmp_path / "pump.csv"


def test_alerts_are_told_in_words_and_summed_up(table):
    result = watch_apart(table, "--fail-on-outlier")
    lines = result.stdout.splitlines()
    assert result.returncode == 1 and "\x1b" not in result.stdout + result.stderr
    assert "3 channels" in lines[0]
    assert lines[1].startswith("outlier   row 150  score ") and "level, low by" in lines[1]
    assert lines[-1].startswith("No alarm. 2 of 336 tested rows were flagged")


def test_the_same_rows_saved_in_other_ways_give_the_same_alerts(rows, table, tmp_path):
    european = "Pump 7\n\n" + as_csv(rows, separator=";").replace(".", ",")
    (tmp_path / "a.csv").write_bytes(european.replace("\n", "\r\n").encode("utf-16"))
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(as_csv(rows, (), "\t").encode()))
    (tmp_path / "c.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows.tolist()))
    np.save(tmp_path / "d.npy", rows)
    runs = [watch(tmp_path / name, "--json") for name in ("a.csv", "b.csv.gz", "c.jsonl", "d.npy")]
    expected = Monitor().update_many(rows).scores[[150, 350]]
    for run in [*runs, watch_apart("-", "--json", input=table.read_text())]:
        assert [event["row"] for event in events(run)] == [150, 350]
        assert [event["score"] for event in events(run)] == pytest.approx(expected, rel=1e-3)


def test_a_bad_line_is_an_event_unless_strict(table, tmp_path):
    lines = table.read_text().splitlines()
    table.write_text("\n".join([*lines[:200], "1,2", *lines[200:]]) + "\n")
    result = watch(table, "--json", "--log-json")
    assert [event["line"] for event in events(result, "invalid")] == [201] and len(events(result)) == 2
    assert "1 unreadable line" in json.loads(result.stderr.splitlines()[-1])["event"]
    result = watch(table, "--strict", "--state", tmp_path / "state")
    assert result.returncode == 2 and "line 201" in result.stderr and not (tmp_path / "state").exists()


def test_a_state_goes_on_where_the_file_has_grown(rows, table, tmp_path):
    state, whole = tmp_path / "state", events(watch(table, "--json"))
    table.write_text(as_csv(rows[:300]))
    first = events(watch(table, "--json", "--state", state))
    table.write_text(as_csv(rows))
    second = events(watch(table, "--json", "--state", state))
    assert [(e["row"], pytest.approx(e["score"], rel=1e-3)) for e in whole] == [
        (e["row"], e["score"]) for e in first + second
    ]
    assert Monitor.load(state).rows_seen == 400
    before = state.read_bytes()
    result = watch(table, "--state", state, "--false-alarm-rate", 0.1, "--seed", 3)
    assert (
        result.returncode == 2 and "--seed, which needs a new model" in result.stderr and state.read_bytes() == before
    )


def test_a_reference_is_frozen_matched_by_name_and_can_be_moved_on(rows, table, tmp_path):
    (tmp_path / "new.csv").write_text(as_csv(rows[:100, ::-1] + np.array([0, 0, 20]), ("heat", "level", "flow")))
    found = events(watch(tmp_path / "new.csv", "--reference", table, "--json", "--state", tmp_path / "state"))
    assert len(found) == 100 and {event["channels"][0]["channel"] for event in found} == {"flow"}
    (tmp_path / "next.csv").write_text(as_csv(rows[200:300] + np.array([20, 0, 0])))
    assert len(events(watch(tmp_path / "next.csv", "--json", "--state", tmp_path / "state", "--accept"))) <= 1


def test_a_run_too_short_to_test_says_so(rows, table):
    table.write_text(as_csv(rows[:30]))
    assert "No row was tested: the warm-up takes 64" in watch(table).stdout


def test_a_name_cannot_steer_the_terminal(rows, table):
    table.write_text("".join(json.dumps({"a": a, "\x1b[2J\nb": b}) + "\n" for a, b, _ in rows.tolist()))
    result = watch(table)
    assert "\x1b" not in result.stdout and r"\x1b[2J" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.csv"], "absent.csv"),
        (["empty.csv"], "empty.csv"),
        (["prose.txt"], "prose.txt"),
        (["pump.csv", "--window", "3"], "window must be"),
        (["pump.csv", "--window", "many"], "--window"),
        (["pump.csv", "--windo", "3"], "--windo"),
        (["pump.csv", "--state", "prose.txt"], "prose.txt: not an rpstream snapshot"),
        (["pump.csv", "--state", "absent/state"], "--state"),
        (["pump.csv", "--rule", "flow"], "must name a channel and a rule"),
        (["pump.csv", "--rule", "flow:lest=1"], "the nearest is 'least'"),
        (["pump.csv", "--config", "prose.txt"], "prose.txt: not valid TOML"),
        (["pump.csv", "--publish", "5556"], "cannot publish on 5556"),
        (["pump.csv", "--publish", "BUSY"], "in use"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(arguments, cause, table, tmp_path):
    (tmp_path / "empty.csv").touch()
    (tmp_path / "prose.txt").write_text("Nothing to see here.\nReally.\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with socket.create_server(("127.0.0.1", 0)) as busy:
        endpoint = f"tcp://127.0.0.1:{busy.getsockname()[1]}"
        result = watch(*[argument.replace("BUSY", endpoint) for argument in arguments], cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert cause in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "ending", [*(pytest.param(name, marks=posix_only) for name in ("SIGINT", "SIGTERM")), "closed pipe"]
)
def test_an_ending_is_clean_and_saves_the_state(ending, rows, tmp_path):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "-", "--state", tmp_path / "state"], text=True, **pipes) as process:
        process.stdin.write(as_csv(rows[:151]))
        process.stdin.flush()
        next(line for line in process.stdout if "row 150" in line)
        assert "in use by another" in watch(tmp_path, "--state", tmp_path / "state").stderr
        if ending == "closed pipe":
            process.stdout.close()
            process.stdin.write(as_csv(rows[150:151], ()))
            process.stdin.flush()
        else:
            process.send_signal(getattr(signal, ending))
        assert process.wait(PATIENCE) == 0
        assert "Traceback" not in process.stderr.read()
    assert Monitor.load(tmp_path / "state").rows_seen == 151 + (ending == "closed pipe")


@posix_only
def test_progress_shows_on_a_terminal(table):
    ours, theirs = os.openpty()
    line, shown = [*COMMAND, table], b""
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        with suppress(OSError):  # read as it comes, since a slow run fills the terminal; Linux ends with an error
            while more := os.read(ours, 65536):
                shown += more
    os.close(ours)
    assert b"watching" in shown


def test_a_run_that_could_test_nothing_does_not_pass(rows, table, tmp_path):
    (tmp_path / "scans").mkdir()
    for number in range(3):
        (tmp_path / f"scans/{number}.csv").write_text(as_csv(rows[:20], ("x", "y", "z")))
    assert watch(tmp_path / "scans", "--reference", table, "--fail-on-outlier").returncode == 2


def test_the_summary_names_a_channel_that_was_not_tested(rows, table):
    rows[5:, 2] = np.nan
    table.write_text(as_csv(rows))
    assert "Too few values to be tested: 'heat'." in watch(table).stdout


def test_a_recalibrated_axis_is_told_once_and_a_new_one_is_invalid(tmp_path, rng):
    (folder := tmp_path / "scans").mkdir()

    def save(shifts, first):
        for number, shift in enumerate(shifts, first):
            axis = 400 + shift + np.arange(40)
            rows = np.c_[axis, 100 * np.sin(axis / 4) + rng.normal(size=40)]
            (folder / f"{number}.csv").write_text(as_csv(rows, ("nm", "counts")))
        return watch(folder, "--state", tmp_path / "state", "--json")

    (told,) = events(save([0] * 5 + [0.25], 0), "axis")
    assert (told["shift"], told["resampled"], told["file"]) == (0.25, True, str(folder / "5.csv"))
    lines = save([0.25, 7], 6).stdout.splitlines()
    assert [json.loads(line).get("cause", "")[:20] for line in lines] == ["the axis has changed"]


def test_a_pattern_is_not_expanded_in_the_working_folder(table, tmp_path):
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    (folder := tmp_path / "logs").mkdir()
    shutil.copy(table, folder / "day.csv")
    assert len(events(watch_apart(folder, "--pattern", "*.csv", "--json", cwd=tmp_path))) >= 2


def test_following_outlasts_a_state_that_cannot_be_saved_and_keeps_it_at_the_end(table, tmp_path):
    """The end is Ctrl-Break on Windows."""
    program = """if True:
        import os, signal, sys
        from rpstream.cli import main
        from rpstream.cli.files import resume, watch
        watch.SAVE_SECONDS, save, calls = 0, resume.Progress.save, []
        def refused_twice(place, path):
            calls.append(path)
            if len(calls) == 2:
                signal.raise_signal(signal.SIGBREAK if os.name == "nt" else signal.SIGTERM)
            if len(calls) <= 2:
                raise PermissionError(13, "Access is denied")
            save(place, path)
        resume.Progress.save = refused_twice
        main()
    """
    command = [sys.executable, "-c", program, "watch", table, "--follow", "--state", tmp_path / "state"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 0 and result.stderr.count("Access is denied; trying again") == 1
    assert Monitor.load(tmp_path / "state").rows_seen == 400
