import copy
import gzip
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rpstream import InputError, Monitor, Watcher, read
from rpstream.batches import alignment, stored
from rpstream.batches.covariance import Covariance
from rpstream.batches.model import BatchModel
from tests.batches.processes import TAGS, coating, fermentation

FIXTURE = Path(__file__).parents[1] / "fixtures/stored/batches-1.gz"


def judged(watcher, batches):
    events = [event for name, rows in enumerate(batches) for event in watcher.update(rows, batches=name, now=0)]
    return [event for event in events + watcher.finish(now=0) if event["kind"] != "model"]


def abnormal(watcher, batches):
    return sum(event.get("verdict") == "abnormal" for event in judged(watcher, batches))


def test_good_batches_raise_nothing_but_their_verdicts(watcher, rng):
    batches = [coating(rng) for _ in range(12)]
    told = [(e["kind"], e["batch"], e["rows"], e["verdict"]) for e in judged(watcher, batches)]
    assert told == [("batch", str(name), len(rows), "normal") for name, rows in enumerate(batches)]
    assert watcher.suspect_batches() == []


def test_a_batch_that_goes_wrong_raises_one_alarm_while_it_runs(watcher, rng):
    rows = coating(rng, "hot")
    raised, verdict, cleared = judged(watcher, [rows])
    culprit, start = raised["channels"][0], 15 + np.flatnonzero(rows[:, 2])[0]
    assert (raised["state"], raised["batch"], raised["reasons"]) == ("raised", "0", ["trajectory"])
    assert start <= raised["first_row"] <= raised["row"] < start + 6
    assert (culprit["channel"], culprit["value"]) == ("exhaust", rows[raised["row"], 1])
    assert culprit["value"] - culprit["expected"] == pytest.approx(8, abs=2)
    assert verdict["verdict"] == "abnormal" and verdict["score"] > 1
    assert (cleared["state"], cleared["cause"], cleared["alarm"]) == ("cleared", "end of batch", raised["alarm"])


@pytest.mark.parametrize(("fault", "reason"), [("short", "unfinished"), ("slow", None), ("backwards", None)])
def test_a_batch_that_leaves_its_course_is_abnormal_and_the_next_is_not(fault, reason, watcher, rng):
    events = judged(watcher, [coating(rng, fault), coating(rng)])
    first, second = (event for event in events if event["kind"] == "batch")
    assert (first["verdict"], second["verdict"]) == ("abnormal", "normal")
    assert reason is None or first["reasons"] == [reason]
    assert [event["batch"] for event in events if event.get("state") == "raised"] == ["0"]


def test_a_skipped_part_is_a_jump_and_a_glitch_is_nothing(watcher, rng):
    rows = coating(rng)
    glitch = rows.copy()
    glitch[30, 3] += 500
    skipped, glitched = (
        e for e in judged(watcher, [np.delete(rows, slice(30, 38), 0), glitch]) if e["kind"] == "batch"
    )
    assert (skipped["reasons"][0], skipped["channels"][0]["channel"]) == ("jump", "sprayed")
    assert glitched["verdict"] == "normal"


@pytest.mark.parametrize("rows", [60, 450])
def test_an_impurity_in_wide_spectra_is_placed_and_holes_are_no_fault(rows, rng):
    watcher = Watcher().fit_batches([fermentation(rng, rows=rows) for _ in range(10)])
    holed = [np.where(rng.random(b.shape) < 0.02, np.nan, b) for b in (fermentation(rng, rows=rows) for _ in range(2))]
    events = judged(watcher, [*holed, fermentation(rng, "impure", rows)])
    assert [event["verdict"] for event in events if event["kind"] == "batch"] == ["normal", "normal", "abnormal"]
    assert abs(events[2]["channels"][0]["channel"] - 0.65 * 119) < 3


def test_events_depend_neither_on_how_rows_come_nor_on_a_save(watcher, rng, tmp_path):
    batches = [coating(rng, "hot"), np.ones((5, 6)), coating(rng, "short"), coating(rng)]
    rows, names = np.concatenate(batches), np.repeat(["a", "", "b", "c"], list(map(len, batches)))
    times, twin, piecewise = 1.8e9 + 30 * np.arange(len(rows)), copy.deepcopy(watcher), []
    for start in range(0, len(rows), 23):
        piece = slice(start, start + 23)
        piecewise += twin.update(rows[piece], times[piece], batches=names[piece], now=0)
        twin.save(tmp_path / "state")
        twin = Watcher.load(tmp_path / "state")
    whole = watcher.update(rows, times, batches=names, now=0) + watcher.finish(now=0)
    assert piecewise + twin.finish(now=0) == whole
    assert [event["batch"] for event in whole if event["kind"] == "batch"] == ["a", "b", "c"]


def test_a_batch_of_no_usable_rows_is_not_called_normal(watcher):
    events = judged(watcher, [np.full((70, 6), np.nan)])
    assert [event["reasons"] for event in events if event["kind"] == "batch"] == [["unreadable"]]
    assert {event["batch"] for event in events if event["kind"] == "invalid"} == {"0"}


def test_a_bad_batch_among_the_good_is_named_and_a_frame_names_its_batches(good, rng):
    batches = [*good, coating(rng, "hot")]
    frame = pd.concat(pd.DataFrame(rows, columns=TAGS).assign(lot=float(i)) for i, rows in enumerate(batches))
    watcher = Watcher().fit_batches(frame, batch_column="lot")
    assert watcher.suspect_batches() == ["14"]
    watcher.update(frame[frame.lot == 3].iloc[:, ::-1])
    assert [(event["batch"], event["verdict"]) for event in watcher.finish()] == [("3", "normal")]


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda w, g: Watcher().fit_batches(g[:2]), "at least 3 good batches"),
        (lambda w, g: Watcher().fit_batches([*g, g[0][:, :3]]), "good batch '14': it has 3 channels"),
        (lambda w, g: Watcher().fit_batches([*g, g[0] * np.nan]), "'14' has too few usable rows"),
        (lambda w, g: Watcher().fit_batches([rows[:2] for rows in g]), "at least 4 rows"),
        (lambda w, g: Watcher().fit_batches(pd.DataFrame(g[0])), "with a batch_column"),
        (lambda w, g: Watcher(Monitor(rules={3: {"counter": True}})).fit_batches(g), "'counter' does not apply"),
        (lambda w, g: Watcher().update(g[0], batches="a"), "fit_batches first"),
        (lambda w, g: w.update(g[0]), "do not say which"),
        (lambda w, g: w.update(g[0], batches=["a"]), "1 batch names"),
        (lambda w, g: w.update(g[0][:, :3], batches="a"), "3 values"),
        (lambda w, g: stored.loads('{"version": 2}'), "newer rpstream"),
        (lambda w, g: stored.loads('{"version": 1, "content": {"kind": "model"}}'), "damaged"),
    ],
)
def test_what_cannot_be_used_is_refused(act, cause, watcher, good):
    with pytest.raises(InputError, match=cause):
        act(watcher, good)


def test_the_path_is_the_likeliest_of_all(rng):
    aligner = alignment.Aligner(
        np.arange(2), np.zeros(2), np.ones(2), np.empty((0, 0)), rng.normal(0, 3, (6, 2)), np.ones((6, 2))
    )
    steps = rng.normal(0, 3, (4, 2))
    evidence, ends = [aligner.evidence(step) for step in steps], aligner._start()
    moves = dict(enumerate(alignment.MOVES))

    def chance(path):
        made = sum(moves.get(b - a + (a == 5), alignment.LEAP) for a, b in pairwise(path))
        return made + ends[path[0]] + ends[5 - path[-1]] + sum(e[s] for e, s in zip(evidence, path, strict=True))

    paths = [path for path in product(range(6), repeat=4) if list(path) == sorted(path)]
    assert tuple(aligner.path(steps)) == max(paths, key=chance)


def test_the_distance_against_a_plain_inverse(rng):
    covariance, row = (
        Covariance.of([rng.normal(size=(30, 3)) @ rng.normal(size=(3, 50))] * 4, np.zeros(50)),
        rng.random(50),
    )
    precision = np.linalg.inv(covariance.loadings @ covariance.loadings.T + np.diag(covariance.own))
    distance, deviations = covariance.judge(row * covariance.spread)
    assert distance == pytest.approx(np.sqrt(row @ precision @ row / 50))
    np.testing.assert_allclose(deviations, precision @ row / np.sqrt(precision.diagonal()), atol=1e-9)


def small_model():
    rng = np.random.default_rng(2)
    return BatchModel.fit([fermentation(rng, rows=12, width=5) for _ in range(4)])


def test_a_model_of_version_1_opens():
    model = stored.loads(gzip.decompress(FIXTURE.read_bytes()).decode())
    batch = fermentation(np.random.default_rng(3), rows=12, width=5)
    assert (model.course.peaks(batch) < model.limits()).all()
    assert (model.course.peaks(batch + np.arange(5)) > model.limits()).any()


def test_real_nylon_batches(public_data):
    table = read(public_data / "batches/nylon.csv.gz", batch_column="batch_id")
    batches = [table.values[np.array(table.batches) == str(name)] for name in range(1, 48)]
    watcher = Watcher().fit_batches(batches[:36])
    assert abnormal(watcher, batches[36:]) == 0
    assert abnormal(watcher, [np.delete(rows, slice(40, 70), axis=0) for rows in batches[36:40]]) == 4


if __name__ == "__main__":
    FIXTURE.write_bytes(gzip.compress(stored.dumps(small_model()).encode(), mtime=0))
