import json
from dataclasses import asdict

import numpy as np
import pytest

from rpstream import InputError, Monitor, Watcher
from rpstream.events.event import checked_stream_name, to_json, topic
from rpstream.events.tracker import Tracker
from rpstream.views import words


def events_of(rows, batch=1000, **options):
    watcher, events = Watcher(Monitor(false_alarm_rate=1e-6, **options), "line"), []
    for start in range(0, len(rows), batch):
        part = rows[start : start + batch]
        labels = [f"s{start + i}" for i in range(len(part))]
        events += watcher.update(part, labels=labels, now=0.0)
        watcher.tracker = Tracker.from_dict(json.loads(json.dumps(asdict(watcher.tracker))))
    return [event for event in events if event["kind"] not in ("recalibrated", "model", "alarm")]


@pytest.fixture
def faulty(rng):
    rows = rng.standard_normal((600, 4))
    rows[[300, 400, 402, 404, 410], 1] = 50, 50, 50, 50, -90
    rows[350] = np.nan
    return rows


def test_a_run_is_one_incident_and_a_lone_outlier_is_none(faulty):
    events = events_of(faulty)
    assert [(event["kind"], event["row"]) for event in events] == [
        ("outlier", 300),
        ("invalid", 350),
        ("outlier", 400),
        ("outlier", 402),
        ("outlier", 404),
        ("incident", 404),
        ("outlier", 410),
        ("incident", 426),
    ]
    closed = events[-1]
    assert [closed[name] for name in ("state", "first_row", "last_row", "outliers")] == ["closed", 400, 410, 4]
    assert (closed["peak_row"], closed["peak"]) == (410, events[-2]["score"])
    assert closed["channels"][0]["channel"] == 1 and closed["channels"][0]["deviation"] < -50


@pytest.mark.parametrize("batch", [1, 7])
def test_batches_do_not_change_the_events(faulty, batch):
    assert [(e["kind"], e["row"], e["label"]) for e in events_of(faulty, batch)] == [
        (e["kind"], e["row"], f"s{e['row']}") for e in events_of(faulty)
    ]


def test_an_event_is_json_with_a_utc_time_and_a_topic(faulty):
    event = events_of(faulty)[0]
    assert json.loads(to_json(event)) == event
    assert (event["time"], topic(event)) == ("1970-01-01T00:00:00.000Z", b"outlier/line/")


def test_neighbouring_wavelengths_are_told_as_one_band(spectra, peak):
    rows = spectra(400)
    rows[-1] += 14 * peak
    (event,) = events_of(rows, channels=[f"{1450 + 2 * j}.0" for j in range(300)])
    (band,) = event["bands"]
    assert 1636 <= float(band["first"]) < 1650 < float(band["last"]) <= 1664
    assert band["deviation"] == pytest.approx(14, rel=0.25)
    assert words.culprits(event).startswith("1,64") and words.culprits(event).endswith("times the noise")


@pytest.mark.parametrize("name", ["", "a/b", "a\nb"])
def test_a_name_that_would_break_a_topic_is_refused(name):
    with pytest.raises(InputError, match="no slash"):
        checked_stream_name(name)


def story(events):
    """The news among them, without the outliers."""
    told = [(e["kind"], e.get("cause") or e.get("state")) for e in events]
    return [cause or kind for kind, cause in told if kind in ("incident", "shift", "regime")]


@pytest.mark.parametrize("batch", [1, 37, 2000])
@pytest.mark.parametrize(
    ("policy", "expected"),
    [("adapt", ["opened", "shift", "adopted", "returned"]), ("hold", ["opened", "shift", "returned", "recovered"])],
)
def test_a_lasting_fault_is_not_called_recovered_and_its_end_is_no_new_fault(policy, expected, batch, rng):
    rows = rng.standard_normal((1200, 8))
    rows[500:900, 3] += 25
    events = events_of(rows, batch, on_shift=policy)
    assert story(events) == expected
    assert all(event["row"] >= 900 for event in events if event.get("cause") in ("returned", "recovered"))


def test_an_accepted_change_closes_as_adopted(rng):
    watcher = Watcher(Monitor(false_alarm_rate=1e-6, on_shift="hold"))
    rows = rng.standard_normal((700, 8)) + 25 * (np.arange(700) >= 400)[:, None]
    events = watcher.update(rows[:600])
    watcher.monitor.accept()
    events += watcher.update([]) + watcher.update(rows[600:])
    assert story(events) == ["opened", "shift", "accepted", "adopted"]


def test_rows_that_cannot_be_tested_are_no_recovery(rng):
    rows = rng.standard_normal((600, 4))
    rows[400:404, 1] += 50
    rows[404:500] = np.nan
    assert [e["row"] for e in events_of(rows) if e.get("cause") == "recovered"] == [515]


@pytest.mark.parametrize("batch", [1, 7, 4000])
def test_a_repeated_row_is_one_outlier_and_three_such_are_an_incident(batch, rng):
    rows = rng.standard_normal((600, 6))
    rows[[300, 400, 401, 402], 1] += 50
    events = events_of(np.repeat(rows, 5, axis=0), batch)
    assert [e["row"] for e in events if e["kind"] == "outlier"] == [1500, 2000, 2005, 2010]
    assert story(events) == ["opened", "recovered"]


def test_a_stream_that_sticks_on_a_fault_has_an_incident(rng):
    rows = rng.standard_normal((500, 6))
    rows[400:] = 50
    assert story(events_of(rows))[0] == "opened"


def test_rows_on_the_way_to_a_routine_regime_are_no_incident(rng):
    speed = np.tile(np.r_[np.zeros(150), 0.2, 0.4, 0.6, 0.8, np.ones(100), 0.75, 0.5, 0.25], 12)[:, None]
    events = events_of(speed * [60, 40, 90, 30] + rng.standard_normal((len(speed), 4)))
    assert set(story([event for event in events if event["row"] > len(speed) / 2])) == {"returned"}


def test_rows_on_either_side_of_a_gap_are_no_neighbours(rng):
    walk = np.cumsum(rng.standard_normal((700, 6)), axis=0)
    rows, watcher = np.r_[walk[:600], walk[500:520]], Watcher()
    times = (1.8e9 + 60 * np.r_[0:600, 1320:1340]).tolist()
    (gap,) = [e for e in watcher.update(rows, times) if e["kind"] == "gap"]
    assert (gap["row"], gap["row_time"], words.what(gap)) == (600, times[600], "the rows' times jump ahead by 12 hours")
    assert "step" in Monitor().update_many(rows)[600].reasons and "step" not in watcher.verdicts[600].reasons


def test_a_tracker_of_the_first_release_goes_on_with_its_incident(rng):
    waiting = [{"row": row, "score": 2.0, "reasons": ["channel"], "channels": []} for row in (297, 299)]
    stored = {"stream": "line", "rows": 300, "tested": 236, "outliers": 2, "invalid": 0}
    tracker = Tracker.from_dict(stored | {"incidents": {"latest": waiting, "current": None}})
    monitor, rows = Monitor(false_alarm_rate=1e-6).fit(rng.standard_normal((256, 4))), rng.standard_normal((20, 4))
    rows[0] += 50
    watcher = Watcher(monitor)
    watcher.tracker = tracker
    incidents = [e for e in watcher.update(rows) if e["kind"] == "incident"]
    assert [(event["first_row"], event["row"]) for event in incidents] == [(297, 300), (297, 316)]
