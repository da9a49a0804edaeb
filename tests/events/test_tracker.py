import json

import numpy as np
import pytest

from rpstream import InputError, Monitor
from rpstream.events.event import checked_stream_name, to_json, topic
from rpstream.events.tracker import Tracker
from rpstream.views import words


def events_of(rows, batch=1000, **options):
    monitor, tracker, events = Monitor(false_alarm_rate=1e-6, **options), Tracker("line"), []
    for start in range(0, len(rows), batch):
        part = rows[start : start + batch]
        labels = [f"s{start + i}" for i in range(len(part))]
        events += tracker.observe(monitor, monitor.update_many(part), 0.0, labels=labels)
        tracker = Tracker.from_dict(json.loads(json.dumps(tracker.to_dict())))
    return [event for event in events if event["kind"] != "recalibrated"]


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
