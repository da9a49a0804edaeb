"""Rules, new options and lessons on the state of `watch`, as real processes."""

import numpy as np
import pytest

from rpstream import InputError
from rpstream.cli.tuning.options import read_options, with_flags

WATCH = ["watch", "log.csv", "--state", "log.rps", "--json"]


def rows_of(events, kind="outlier"):
    return [event["row"] for event in events if event["kind"] == kind]


def test_a_state_takes_new_options_in_place_and_keeps_them(command, write_log, rng, tmp_path):
    rows = rng.normal(50, 1, (700, 4))
    for start in (400, 500, 600):
        rows[start + np.array([0, 20, 40, 60]), [0, 1, 2, 3]] += 40
    (tmp_path / "line.toml").write_text('false_alarm_rate = 1e-6\n[rules."he*"]\nvalid = [0, 70]\n')
    runs = [
        (400, ["--false-alarm-rate", 0.05], None),
        (500, ["--config", "line.toml", "--exclude", "LEV*", "--rule", "flow:direction=down"], [460]),
        (600, [], [560]),
        (700, ["--exclude", "none", "--rule", "none"], [600, 620, 640, 660]),
    ]
    for count, options, flagged in runs:
        write_log(rows[:count])
        events = command(*WATCH, *options)
        assert flagged in (None, rows_of(events))


def test_lessons_are_taught_listed_and_undone(command, write_log, rng):
    rows = rng.normal(50, 1, (900, 4))
    for start in (400, 600, 800):
        rows[start : start + 5, :2] += 15
    write_log(rows[:500])
    assert rows_of(command(*WATCH, "--on-shift", "hold", "--false-alarm-rate", 1e-5), "incident") == [402, 420]
    assert "with --rows" in command("state", "teach", "log.rps", "log.csv", status=2)
    taught = command("state", "teach", "log.rps", "log.csv", "--rows", "2026-01-12T06:40..2026-01-12T06:44")
    assert taught.startswith("Lesson 1: rows 400 to 404 ") and "flagged 5 of them" in taught
    write_log(rows[:700])
    assert rows_of(command(*WATCH), "incident") == []
    assert command("state", "show", "log.rps").splitlines()[-1].split() == ["1", "taught", "5"]
    assert "no lesson 7" in command("state", "undo", "log.rps", 7, status=2)
    command("state", "undo", "log.rps", 1)
    write_log(rows)
    assert rows_of(command(*WATCH), "incident") == [802, 820]


def test_a_rejected_regime_is_an_incident_each_time_and_a_hole_between_runs_is_told(command, write_log, rng):
    rows, minutes = rng.normal(50, 1, (2000, 4)), np.r_[0:500, 1220:2720]
    rows[np.arange(2000) % 300 >= 220, 0] -= 30
    write_log(rows[:500])
    (shift,) = [event for event in command(*WATCH, "--false-alarm-rate", 1e-5) if event["kind"] == "shift"]
    assert "regime 2 is a fault" in command("state", "reject", "log.rps", "--regime", shift["regime"])
    write_log(rows, minutes=minutes)
    events = command(*WATCH)
    assert [event["first_row"] for event in events if event.get("state") == "opened"] == [520, 820, 1120, 1420, 1720]
    assert rows_of(events, "gap") == [500]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("false-alarm-rate = 0.1", "did you mean 'false_alarm_rate'"),
        ("[defaults]\nwindow = 9", "unknown key 'defaults'; it may be window"),
        ("window = 'long'", "window must be"),
        ("rules = 3", "rules must"),
        ("[rules.flow]\nleast = -1", "least must"),
    ],
)
def test_a_bad_file_of_options_is_named(text, cause, tmp_path):
    (tmp_path / "line.toml").write_text(text)
    with pytest.raises(InputError, match=f"line.toml: .*{cause}"):
        read_options(tmp_path / "line.toml")


def test_flags_overrule_a_file_and_add_to_its_rules(tmp_path):
    (tmp_path / "line.toml").write_text(
        "window = 99\r\nseed = 1\r\n[rules.flow]\r\nleast = 2\r\n", encoding="utf-16", newline=""
    )
    merged = with_flags(
        read_options(tmp_path / "line.toml"), {"seed": 2, "window": None, "rules": {"flow": {"direction": "up"}}}
    )
    assert merged == {"window": 99, "seed": 2, "rules": {"flow": {"least": 2, "direction": "up"}}}
