import copy
import hashlib
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rpstream
from rpstream import InputError, Monitor, Watcher
from rpstream.views import words

NAMES = ["flow", "level", "heat", "speed"]
RULES = {"heat": {"limits": (-np.inf, 60)}, "speed": {"valid": (0, 100)}}
MINUTES = pd.date_range("2026-03-02", periods=900, freq="min", tz="Europe/Berlin")


def watcher(**options):
    return Watcher(Monitor(channels=NAMES, rules=RULES, on_shift="hold", false_alarm_rate=1e-6, **options), "tank")


def eventful():
    rows = np.random.default_rng(0).normal(50, 1, (900, 4))
    rows[20:30, 2] = 70
    rows[400:460, 1] += 30
    rows[600:624, 3] = 32767
    rows[700:730] = np.nan
    return rows


def alarms(events):
    return [event for event in events if event["kind"] == "alarm"]


def outline(events):
    kept = ("kind", "row", "state", "alarm", "first_row", "since", "row_time", "model", "cause")
    return [[event.get(name) for name in kept] for event in events]


def test_each_fault_is_one_alarm_from_its_start_to_its_end():
    events = alarms(watcher().update(eventful(), MINUTES, units={"heat": "°C"}))
    assert [(event["alarm"], event["state"]) for event in events] == [
        (number, state) for number in (1, 2, 3, 4) for state in ("raised", "cleared")
    ]
    limit, learned, invalid, untested = events[::2]
    assert [event["first_row"] for event in (limit, invalid, untested)] == [20, 600, 700]
    assert words.what(limit) == (
        "id 1, raised, high priority: heat reads 70 °C, over its limit of 60, since 2026-03-02T00:20:00+01:00"
    )
    assert learned["channels"][0]["channel"] == "level" and events[3]["row"] >= 460
    assert (invalid["reasons"], invalid["channels"][0]["value"]) == (["invalid"], 32767)
    assert (untested["since"], untested["row_time"]) == (MINUTES[700].isoformat(), MINUTES[715].isoformat())
    assert json.loads(json.dumps(events, allow_nan=False)) == events


@settings(max_examples=8)
@given(
    st.lists(st.integers(0, 900), max_size=6), st.sampled_from([copy.deepcopy, lambda w: pickle.loads(pickle.dumps(w))])
)
def test_neither_batches_nor_copies_change_the_events(cuts, duplicate):
    frame, broken, events = pd.DataFrame(eventful(), MINUTES, NAMES), watcher(), []
    for start, stop in zip([0, *sorted(cuts)], [*sorted(cuts), 900], strict=True):
        events += broken.update(frame[start:stop])
        broken = duplicate(broken)
    assert outline(events) == outline(watcher().update(frame))


def test_a_saved_watcher_has_its_standing_alarms_and_opens_as_a_monitor(tmp_path):
    first = watcher()
    first.update(eventful()[:430])
    first.save(tmp_path / "tank")
    second = Watcher.load(tmp_path / "tank")
    assert second.alarms() == first.alarms() and [alarm["alarm"] for alarm in second.alarms()] == [2]
    assert [(event["alarm"], event["cause"]) for event in alarms(second.finish())] == [(2, "end of input")]
    assert Monitor.load(tmp_path / "tank").rows_seen == 430 and second.alarms() == []


def test_a_fault_that_outlasts_a_pause_pages_again():
    paused, rows = watcher(), eventful()
    rows[460:, 1] += 30
    paused.update(rows[:430])
    paused.tracker.end(0.0, "paused")
    [page] = alarms(paused.update(rows[430:590]))
    assert (page["alarm"], page["state"]) == (3, "raised") and page["row"] <= 462


def test_a_shelved_channel_pages_when_the_shelving_ends_and_others_meanwhile():
    shelving = watcher()
    shelving.tracker.alarms.shelved["level"] = 1.0
    assert [event["alarm"] for event in alarms(shelving.update(eventful()[:430]))] == [1, 1]
    [page] = shelving.tracker.unshelve(0.0, "level")
    assert (page["state"], page["channels"][0]["channel"]) == ("raised", "level") and shelving.alarms() == [page]


def limit_events(readings, limits=(-np.inf, 120)):
    rows = np.c_[readings, np.random.default_rng(0).standard_normal(len(readings))]
    events = alarms(Watcher(Monitor(rules={0: {"limits": limits}})).update(rows))
    return [event for event in events if event["reasons"] == ["limit"]]


def test_a_limit_never_adapts_and_does_not_chatter(rng):
    creep = np.minimum(110 + np.arange(3000) / 100, 125) + 0.3 * rng.standard_normal(3000)
    assert [event["state"] for event in limit_events(creep)] in (["raised"], ["raised", "cleared", "raised"])
    assert len(limit_events(119.5 + 0.3 * rng.standard_normal(3000))) <= 3  # of some 140 crossings


def test_a_limit_that_flaps_pages_ever_less_and_clears_with_its_peak(rng):
    readings = rng.normal(50, 1, 2500)
    readings[100:2000:45], readings[1000] = 130, 150
    *_, last = events = limit_events(readings)
    assert len(events) <= 6 and (last["cause"], last["channels"][0]["value"], last["peak_row"]) == (
        "recovered",
        150,
        1000,
    )


def test_an_infinite_reading_is_past_its_limit():
    assert limit_events([1.0, np.inf])[0]["channels"][0]["value"] is None


def test_a_whole_spectrum_past_its_limits_is_one_alarm(rng):
    rows = rng.standard_normal((60, 200))
    rows[10:20] += 100
    events = alarms(Watcher(Monitor(snv=True, rules={"*": {"limits": (-50, 50)}})).update(rows))
    assert [(event["state"], len(event["channels"])) for event in events] == [("raised", 5), ("cleared", 5)]


def missing_events(rows, batch):
    sparse = Watcher(Monitor(channels=NAMES))
    return alarms([event for at in range(0, len(rows), batch) for event in sparse.update(rows[at : at + batch])])


@pytest.mark.parametrize("batch", [7, 1000])
def test_a_tag_that_goes_is_one_alarm_even_if_it_never_moved(batch, rng):
    rows = rng.normal(50, [1, 1, 0, 1], (900, 4))
    rows[300:400, 1], rows[600:, 2] = np.nan, np.nan
    assert [(e["state"], e["reasons"], e["channels"][0]["channel"], e["row"]) for e in missing_events(rows, batch)] == [
        ("raised", ["missing"], "level", 323),
        ("cleared", ["missing"], "level", 415),
        ("raised", ["missing"], "heat", 623),
    ]


def test_a_tag_that_comes_seldom_or_never_is_not_missing(rng):
    rows = rng.normal(50, 1, (2000, 4))
    rows[np.arange(2000) % 100 > 0, 1], rows[:, 2] = np.nan, np.nan
    assert [event for event in missing_events(rows, 500) if event["reasons"] == ["missing"]] == []


def test_dropping_a_limit_clears_its_alarm():
    ruled = watcher()
    ruled.update(eventful()[:25])
    ruled.monitor.retune(rules={})
    assert [event["state"] for event in alarms(ruled.update(eventful()[25:26]))] == ["cleared"]


def test_events_name_their_model_and_a_change_makes_a_new_one(rng):
    rows, monitor = eventful(), Monitor().fit(rng.normal(50, 1, (100, 4)))
    snapshot, fitted = hashlib.sha256(monitor.to_bytes()).hexdigest(), Watcher(monitor)
    first, *rest = fitted.update(rows[:50])
    assert (first["kind"], first["release"], first["snapshot"]) == ("model", rpstream.__version__, snapshot)
    assert rest and {event["model"] for event in rest} == {first["model"]}
    monitor.retune(false_alarm_rate=0.01)
    second = fitted.update(rows[50:60])[0]
    assert (second["row"], second["previous"], second["options"]["false_alarm_rate"]) == (50, first["model"], 0.01)
    assert second["model"] != first["model"]


def test_no_notice_of_a_long_batch_is_lost(rng):
    steps = np.where(np.arange(22_000) % 20 == 19, np.where(np.arange(22_000) % 40 == 19, 1e3, 1e5), 1)
    events = Watcher().update(rng.standard_normal((22_000, 1)), np.cumsum(steps))
    assert sum(event["kind"] == "gap" for event in events) == 1100


def test_what_cannot_be_used_is_refused_and_changes_nothing():
    refusing = watcher()
    for arguments, cause in (({"labels": ["a"]}, "1 labels for 900 rows"), ({"times": [1]}, "1 times")):
        with pytest.raises(InputError, match=cause):
            refusing.update(eventful(), **arguments)
    with pytest.raises(InputError, match="needs a Monitor"):
        Watcher("tank")
    assert outline(refusing.update(eventful()[:30])) == outline(watcher().update(eventful()[:30]))


def test_a_tag_that_goes_during_another_fault_pages_once(rng):
    rows = rng.standard_normal((900, 6))
    rows[600:, 0] += 20
    rows[750:, 3] = np.nan
    events = Watcher(Monitor(on_shift="hold")).update(rows)
    pages = [event for event in events if event["kind"] == "alarm"]
    assert [(page["state"], page["channels"][0]["channel"]) for page in pages] == [("raised", 0), ("raised", 3)]


def test_a_jump_past_a_limit_pages_once_and_again_if_it_then_stays_just_inside(rng):
    rows = rng.normal(50, 1, (1200, 4))
    rows[600:640, 2] = rng.normal(90, 1, 40)
    rows[640:, 2] += 30 * (np.arange(560) < 300)
    events = Watcher(Monitor(channels=NAMES, rules={"heat": {"limits": (0, 87)}}, on_shift="hold")).update(rows)
    limit, learned = (event for event in alarms(events) if event["state"] == "raised")
    assert (limit["reasons"], limit["row"]) == (["limit"], 600)
    assert learned["channels"][0]["channel"] == "heat" and learned["row"] > 640 + 16


def test_a_jump_past_a_limit_that_ends_is_one_alarm(rng):
    rows = rng.normal(50, 1, (1200, 4))
    rows[900:920, 2] += 200
    found = alarms(watcher().update(rows))
    assert [(event["state"], event["reasons"]) for event in found] == [("raised", ["limit"]), ("cleared", ["limit"])]


def test_an_alarm_that_stands_at_the_end_is_told_at_its_worst(rng):
    rows, tank = rng.normal(50, 1, (1300, 4)), watcher()
    rows[1100:, 0] += np.linspace(0, 40, 200)
    raised, *_ = alarms(tank.update(rows, units={"flow": "l/s"}))
    [cleared] = alarms(tank.finish())
    first, worst = (event["channels"][0] for event in (raised, cleared))
    assert first["value"] < 70 < 75 < worst["value"] and worst["unit"] == "l/s" and cleared["peak_row"] > 1230
