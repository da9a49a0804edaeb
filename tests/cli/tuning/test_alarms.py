"""What `watch` prints, writes and exits with."""

import csv

import numpy as np
import pyarrow.parquet
import pytest

HOLD = ["--on-shift", "hold", "--false-alarm-rate", 1e-6]


@pytest.fixture
def rows(rng):
    rows = rng.normal(50, 1, (500, 4))
    rows[300:400, 0] -= 30
    return rows


def test_alarms_lead_and_their_evidence_is_printed_on_request(rows, write_log, command):
    write_log(rows)
    lines = command("watch", "log.csv", *HOLD).splitlines()
    [page] = [line for line in lines if line.startswith("ALARM")]
    assert "flow" in page and "since 2026-01-12T05:0" in page and lines[-1].startswith("1 alarm. ")
    assert sum(line.startswith("outlier") for line in lines) < 10
    assert command("watch", "log.csv", *HOLD, "--all").count("\noutlier ") >= 100


def test_an_alarm_that_stands_is_told_again_by_the_next_run(rows, write_log, command):
    for stop in (340, 360):
        write_log(rows[:stop])
        *_, standing, summary = command("watch", "log.csv", *HOLD, "--state", "state").splitlines()
        assert standing.startswith("Still standing: alarm id 1")
    assert summary.startswith("No new alarm; 1 still standing")
    write_log(rows[:370])
    command("watch", "log.csv", "--state", "state", "--fail-on-alarm", status=1)


def test_a_run_that_tests_none_of_its_new_rows_does_not_pass(rows, write_log, command):
    write_log(rows[:30])
    assert "went to the warm-up" in command("watch", "log.csv", status=2)
    command("watch", "log.csv", "--state", "state")
    write_log(rows[:200])
    command("watch", "log.csv", "--state", "state")
    write_log(np.r_[rows[:200], np.full((3, 4), np.inf)])
    assert "none of its new rows was tested" in command("watch", "log.csv", "--state", "state", status=2)
    command("watch", "log.csv", "--state", "state")


def test_accepting_five_flagged_rows_works_or_says_why_not(rows, write_log, command):
    write_log(rows[:305])
    command("watch", "log.csv", *HOLD, "--state", "state")
    write_log(rows[:308])
    output = command("watch", "log.csv", "--state", "state", "--accept")
    assert ("--accept found no lasting change" in output) != ("0 of 3 tested rows" in output)


def test_every_row_has_a_verdict_in_the_file_and_names_stay_text(rows, write_log, command, tmp_path):
    names = ("=1+1", "level", "heat", "speed")
    for stop in (350, 500):
        write_log(rows[:stop], names)
        events = command("watch", "log.csv", *HOLD, "--state", "state", "--verdicts", "out.csv", "--json")
    lines = list(csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))
    assert [int(line["row"]) for line in lines] == list(range(500))
    assert [(lines[at]["status"], lines[at]["alarms"]) for at in (0, 200, 360, 499)] == [
        ("warming_up", ""),
        ("regular", ""),
        ("outlier", "1"),
        ("regular", ""),
    ]
    assert lines[360]["channel"] == "'=1+1" and {line["model"] for line in lines} == {events[0]["model"]}
    command("watch", "log.csv", *HOLD, "--verdicts", "out.parquet")
    table = pyarrow.parquet.read_table(tmp_path / "out.parquet").to_pydict()
    assert table["status"] == [line["status"] for line in lines] and table["channel"][360] == "=1+1"
    assert "cannot be added to" in command(
        "watch", "log.csv", "--state", "state", "--verdicts", "out.parquet", status=2
    )
    assert "uses that file" in command("watch", "log.csv", "--verdicts", "log.csv", status=2)
