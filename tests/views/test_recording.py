import base64
import pickle
from dataclasses import replace

import numpy as np
import pytest

from rpstream import Monitor, Watcher
from rpstream.views.report import BUDGET
from rpstream.views.story.recording import Recording
from rpstream.views.web.board import LEAN
from tests.views.streams import SENSORS, WAVELENGTHS, report_of, sensors, spectra, story_in

SMALL = replace(BUDGET, columns=64, alerts=10, findings=8)


def record(rows, channels, budget=SMALL, batch=256, seconds_a_row=0.0, **options):
    watcher, scores = Watcher(monitor := Monitor(channels=channels, **options), "s"), []
    recording = Recording(monitor, 0, budget)
    for first in range(0, len(rows), batch):
        part = rows[first : first + batch]
        events, verdicts = watcher.update(part, now=0.0), watcher.verdicts
        recording.add(monitor, first, part, verdicts, events, now=1e9 + first * seconds_a_row)
        scores += verdicts.scores.tolist()
    return recording, np.array(scores)


def heat(recording, name):
    timeline = recording.overview()["timeline"]
    shades = np.frombuffer(base64.b64decode(timeline[name]), np.int8)
    return np.sinh(shades / timeline["shadesPerUnit"]).reshape(len(timeline["peaks"]), -1)


@pytest.mark.parametrize("batch", [1, 37, 3000])
def test_thinning_keeps_every_peak(rng, batch):
    rows = sensors(rng, 3000)
    rows[[500, 1501, 2999], 0] += 20
    recording, scores = record(rows, SENSORS, batch=batch)
    timeline = recording.overview()["timeline"]
    stretches = np.split(scores, range(64, 3000, 64))
    assert timeline["width"] == 64
    assert timeline["peaks"] == pytest.approx([stretch.max() for stretch in stretches], abs=1e-3)
    assert timeline["flagged"] == [(stretch > 1).sum() for stretch in stretches]
    assert {500, 1501, 2999} <= set(timeline["peakRows"])
    assert recording.overview()["warmUntil"] == 64


@pytest.mark.parametrize("batch", [1, 37, 1000])
@pytest.mark.parametrize("policy", ["adapt", "hold"])
def test_a_close_up_has_the_reference_from_before_the_fault_and_the_rows_around_it(rng, batch, policy):
    rows = sensors(rng, 1000)
    rows[500:, 0] += 20
    rows[490] = np.inf
    recording, _ = record(rows, SENSORS, replace(BUDGET, alerts=1000), batch, on_shift=policy)
    drawn = recording.close_up(500).to_dict(recording.channels)
    assert drawn["x"][0] == "flow"
    assert 28.5 < drawn["low"][0] < drawn["median"][0] < drawn["high"][0] < 31.5
    assert drawn["traces"]["first"] == 404
    expected = np.where(np.isinf(rows[404:532, 0]), np.nan, rows[404:532, 0])
    np.testing.assert_allclose(np.array(drawn["traces"]["values"][0], dtype=float), expected)


def test_the_last_row_has_its_traces_so_far(rng):
    rows = sensors(rng, 300)
    rows[-1, 3] += 2
    recording, _ = record(rows, SENSORS)
    assert recording.close_up(299).to_dict(recording.channels)["traces"]["values"][0][-1] == pytest.approx(rows[-1, 3])


@pytest.mark.parametrize("batch", [1, 256])
def test_a_mild_incident_keeps_its_peak_among_worse_alerts(rng, batch):
    rows = sensors(rng, 2000)
    rows[400:430, 0] += 500
    rows[1500:1503, 3] += [1.5, 1, 1]
    recording, scores = record(rows, SENSORS, batch=batch, on_shift="hold")
    overview = recording.overview()
    kept = [alert["row"] for alert in overview["alerts"]]
    assert len(kept) == 10
    assert {1500, scores.argmax()} <= set(kept)
    assert overview["alertsLeftOut"] == (scores > 1).sum() - 10


def test_the_maps_show_a_recurring_fault_and_a_drift(rng):
    rows = spectra(rng, 4096)
    rows[:, 30] += np.linspace(0, 0.4, len(rows))
    rows[300::256, 150] -= 0.5
    recording, _ = record(rows, WAVELENGTHS, replace(SMALL, groups=200))
    assert (heat(recording, "residuals")[4::4].argmin(axis=1) == 150).all()
    drift = heat(recording, "drift")
    assert drift[-1].argmax() == 30
    assert drift[-1, 30] > 1.5 * drift[32, 30] > 6
    assert np.abs(drift[:, 100]).max() < 2


def test_a_live_recording_drops_what_is_old_and_stays_level(rng):
    rows = sensors(rng, 30_000)
    rows[300::100, 0] += 200 * rng.choice([-1, 1], 297)
    recording, _ = record(rows, SENSORS, LEAN, seconds_a_row=1.0, on_shift="hold")
    overview = recording.overview()
    assert 3600 <= 30_000 - overview["timeline"]["start"] < 4 * 3600
    assert overview["alerts"][-1]["row"] >= 29_900
    assert len(overview["timeline"]["times"]) == len(recording.timeline.times)
    assert len(pickle.dumps(recording)) < 40_000


def test_rows_left_out_by_a_pause_leave_a_gap(rng):
    monitor = Monitor(channels=SENSORS)
    recording = Recording(monitor, 0, LEAN)
    for first in (0, 10**9):
        rows = sensors(rng, 90)
        recording.add(monitor, first, rows, monitor.update_many(rows), [], now=1e9 + first)
    timeline = recording.overview()["timeline"]
    assert timeline["end"] == 10**9 + 90
    assert max(timeline["peakRows"]) > 10**9


def test_a_very_wide_row_is_thinned_around_its_peak(rng):
    rows = rng.standard_normal((80, 5000))
    rows[70, 4321] += 100
    recording, _ = record(rows, range(5000), LEAN)
    drawn = recording.close_up(70).to_dict(recording.channels)
    assert len(drawn["x"]) <= LEAN.curve_points
    assert drawn["x"][np.argmax(drawn["values"])] == 4321


def test_a_report_full_of_alerts_stays_small(tmp_path, rng):
    rows = rng.standard_normal((2100, 400))
    rows[300::3, 7] += 50
    path = report_of(tmp_path, rows, None, on_shift="frozen")
    assert story_in(path)["alertsLeftOut"] > 0
    assert path.stat().st_size < 10_000_000


@pytest.mark.parametrize("batch", [1, 256])
def test_a_flagged_row_is_drawn_against_its_own_regime(rng, batch):
    rows, running = sensors(rng, 2000), np.arange(2000) % 200 >= 120
    rows[running, 0] += 100
    rows[[1700, 1730], 0] += 10
    recording, _ = record(rows, SENSORS, BUDGET, batch)
    resting, working = (recording.close_up(row).to_dict(recording.channels) for row in (1700, 1730))
    assert 28 < resting["low"][0] < resting["high"][0] < 32 and 128 < working["low"][0] < working["high"][0] < 132
    assert recording.overview()["timeline"]["regimes"][1600:] == (1 + running[1600:]).tolist()
    assert np.abs(heat(recording, "drift")[1800:]).max() < 6  # a routine change is no drift
