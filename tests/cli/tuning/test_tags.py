"""Tags that come, go and change their names under `watch`."""

import json

import numpy as np
import pytest

from rpstream import Monitor

OLD = ["flow", "level", "heat", "speed"]
ALL = [*OLD, "shake"]


@pytest.fixture
def rows(rng):
    rows = rng.normal(50, 1, (900, 5)).round(3)
    rows[[310, 850], [1, 4]] += 40
    return rows


def blamed(events):
    return {(event["row"], event["channels"][0]["channel"]) for event in events if event["kind"] == "outlier"}


def added(events):
    return [name for event in events if event["kind"] == "command" for name in event["added"]]


def write_csv(path, rows, names):
    path.parent.mkdir(exist_ok=True)
    np.savetxt(path, rows, "%g", ",", header=",".join(names), comments="")


def test_a_column_of_later_files_joins_and_the_others_go_on_being_tested(rows, command, tmp_path):
    write_csv(tmp_path / "days/1.csv", rows[:300, :4], OLD)
    write_csv(tmp_path / "days/2.csv", rows[300:, ::-1], ALL[::-1])
    events = command("watch", "days", "--json", "--report", "report.html")
    assert "where a tag joined" in (tmp_path / "report.html").read_text("utf-8")
    assert added(events) == ["shake"] and {(310, "level"), (850, "shake")} <= blamed(events)


def test_a_key_that_keeps_coming_joins_and_a_stray_one_does_not(rows, command, tmp_path):
    late = np.r_[np.tile(rows[:300], (4, 1)) + np.linspace(0, 0.1, 1200)[:, None], rows[300:]]
    lines = [dict(zip(ALL if at >= 1200 else OLD, row, strict=False)) for at, row in enumerate(late.tolist())]
    lines[1250]["rssi"] = -60
    (tmp_path / "log.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    assert "not tested unless they keep coming: 'rssi'" in command("watch", "log.jsonl", "--state", "state")
    assert Monitor.load(tmp_path / "state").channels == ALL


@pytest.mark.parametrize("pace", [[], ["--every", "1min", "--hold", "2min"]])
def test_a_late_tag_of_a_growing_long_table_joins(pace, rows, command, tmp_path):
    times, events = np.datetime64("2026-01-12T00:00:00") + 60 * np.arange(900), []
    for stop in (300, 500, 900):
        lines = [
            f"{times[i]},{tag},{rows[i, j]}\n" for i in range(stop) for j, tag in enumerate(ALL) if j < 4 or i >= 300
        ]
        (tmp_path / "log.csv").write_text("Timestamp,Tag,Value\n" + "".join(lines))
        events += command("watch", "log.csv", *pace, "--state", "state", "--json")
    assert added(events) == ["shake"] and {(310, "level"), (850, "shake")} <= blamed(events)
    assert not any(event["kind"] == "invalid" for event in events)


def test_a_renamed_tag_is_missed_until_it_is_given_its_past(rows, command, tmp_path):
    rows[610, 0] += 40
    renamed = ["FI-101", *OLD[1:]]
    write_csv(tmp_path / "1.csv", rows[:400, :4], OLD)
    write_csv(tmp_path / "2.csv", rows[400:600, :4], renamed)
    write_csv(tmp_path / "3.csv", rows[600:, :4], renamed)
    command("watch", "1.csv", "--state", "state")
    assert "flow has stopped coming" in command("watch", "2.csv", "--state", "state")
    command("state", "rename", "state", "flow", "FI-101")
    assert (610, "FI-101") in blamed(events := command("watch", "3.csv", "--state", "state", "--json"))
    assert [e["state"] for e in events if e["kind"] == "alarm" and e["reasons"] == ["missing"]] == ["cleared"]
    assert Monitor.load(tmp_path / "state").channels[:4] == renamed


def test_a_reference_fixes_the_channels(rows, command, tmp_path):
    write_csv(tmp_path / "good.csv", rows[:300, :4], OLD)
    write_csv(tmp_path / "new.csv", rows[300:], ALL)
    assert "adds 'shake'" in command("watch", "new.csv", "--reference", "good.csv", status=2)


def test_a_replaced_sensor_is_learned_again(rows, command, tmp_path):
    write_csv(tmp_path / "1.csv", rows[:300], ALL)
    write_csv(tmp_path / "2.csv", rows[400:800] + np.array([0, 0, 30, 0, 0]), ALL)
    command("watch", "1.csv", "--state", "state", "--on-shift", "hold")
    command("state", "relearn", "state", "heat")
    assert len(blamed(command("watch", "2.csv", "--state", "state", "--json"))) <= 4


def test_exclude_takes_patterns_in_a_configuration(rows, command, tmp_path):
    write_csv(tmp_path / "log.csv", rows, ALL)
    (tmp_path / "line.toml").write_text('exclude = ["S*", "spare*"]\nsensitivity = "low"\n')
    events = command("watch", "log.csv", "--config", "line.toml", "--state", "state", "--json")
    assert Monitor.load(tmp_path / "state").reference().channels == OLD[:3] and (310, "level") in blamed(events)
    assert events[0]["options"]["sensitivity"] == "low"
