"""What one file settles for the next: the axis, and the order of day and month."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rpstream
from rpstream.formats import BadLine, Block, Source, align

AXIS = 1100 + 2.0 * np.arange(60)
TWO_DETECTORS = np.r_[400 + 1.5 * np.arange(40), 450 + 6.0 * np.arange(20)]


def names(axis):
    return [f"{x:.4f}" for x in axis]


def band(axis):
    return np.exp(-0.5 * ((axis - 1150) / 10) ** 2) + axis / 500


def scans(write, first, shifts):
    for number, shift in enumerate(shifts, first):
        lines = (f"{x:.4f},{y:.6f}\n" for x, y in zip(AXIS + shift, band(AXIS + shift), strict=True))
        write("nm,counts\n" + "".join(lines), f"scan{number}.csv")


def stored(position):
    return json.loads(json.dumps(position))


def test_a_moved_axis_is_resampled_and_told_once(write, tmp_path):
    scans(write, 0, [0, 0, 0, 0.6, 0.6])
    blocks = list(Source(tmp_path))
    assert [block.axis_move for block in blocks] == [None, None, None, (0.3, True), None]
    assert all(np.allclose(block.values, band(AXIS), atol=1e-4) for block in blocks)
    assert "from 'scan3.csv' on, the axis has moved by up to 30% of a step" in rpstream.read(tmp_path).description

    scans(write, 5, [0.6, -0.2, -0.2, 3])
    *later, bad = Source(tmp_path, position=stored(blocks[-1].position), channels=blocks[0].channels)
    assert [block.axis_move for block in later] == [None, (0.1, True), None]
    assert isinstance(bad, BadLine) and "it has 1103 where 1100 was" in bad.cause


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("light_moves", [False, True])
def test_the_spectra_say_whether_more_than_the_labels_moved(write, tmp_path, rng, restarts, light_moves):
    def scan(number, shift):
        counts = rng.normal(1, 0.05) * band(AXIS + shift * light_moves) + rng.normal(0, 0.002, 60)
        write("nm,counts\n" + "".join(f"{x},{y}\n" for x, y in zip(AXIS + shift, counts, strict=True)), f"{number}.csv")
        return counts

    for number in range(10):
        scan(number, 0)
    *_, last = Source(tmp_path)
    position = stored(last.position) if restarts else None
    for number, shift, move in ((10, 0.2, (0.1, light_moves)), (11, 0.2, None), (12, 0.5, (0.25, light_moves))):
        counts = scan(number, shift)
        *_, last = Source(tmp_path, position=position, channels=last.channels)
        assert last.axis_move == move and np.array_equal(last.values[0], counts) != light_moves
        position = stored(last.position) if restarts else None


def test_an_axis_that_moves_with_every_spectrum_is_told_once(write, tmp_path, rng):
    scans(write, 0, [0, *rng.uniform(0.1, 0.5, 8)])
    assert sum(block.axis_move is not None for block in Source(tmp_path)) == 1


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(0.02, 0.9), st.sampled_from([-1, 1]), st.sampled_from([AXIS, AXIS[::-1], TWO_DETECTORS]))
def test_a_slope_is_resampled_exactly_on_each_detector(steps, sign, axis):
    moved = (axis + sign * steps * np.abs(np.diff(axis)).min() + 0.02).round(4)
    offsets = 100.0 * (np.arange(60) >= 40) * (axis is TWO_DETECTORS)
    if np.abs(moved - axis).max() > 0.021:
        with pytest.warns(UserWarning, match="resampled"):
            assert np.allclose(align((3 * moved + offsets)[None], names(moved), names(axis)), 3 * axis + offsets)


@pytest.mark.filterwarnings("ignore:the axis has moved")
def test_a_gap_does_not_spread_and_an_end_may_lose_a_point():
    values = band(AXIS + 0.4)[None]
    values[0, 50] = np.nan
    assert np.flatnonzero(np.isnan(align(values, names(AXIS + 0.4), names(AXIS)))).tolist() == [50]
    shorter = AXIS[:-1] + 1
    assert np.allclose(align(band(shorter)[None], names(shorter), names(AXIS)), band(AXIS), atol=1e-3)


@pytest.mark.parametrize("axis", [AXIS + 2, AXIS[:-1], np.r_[AXIS[:5], AXIS[5] + 1, AXIS[6:]]])
def test_other_changes_are_refused(axis):
    with pytest.raises(rpstream.InputError, match="the axis has changed"):
        align(np.ones((1, len(axis))), names(axis), names(AXIS))


def day(write, number, month=1, long=False):
    stamps = [f"{number:02}/{month:02}/2026 10:{minute:02}" for minute in range(30)]
    if long:
        lines = ["time,tag,value", *(f"{stamp},{tag},1.5" for stamp in stamps for tag in "ab")]
    else:
        lines = ["time,a,b", *(f"{stamp},1.5,2.5" for stamp in stamps)]
    write("\n".join(lines) + "\n", f"log{month}-{number}.csv")


@pytest.mark.parametrize("long", [False, True])
def test_one_file_settles_day_and_month_for_the_others(write, tmp_path, long):
    for number, month in ((11, 1), (31, 1), (1, 2)):
        day(write, number, month, long)
    assert [time[:10] for time in rpstream.read(tmp_path).times[::30]] == ["2026-01-11", "2026-01-31", "2026-02-01"]
    *_, last = Source(tmp_path)
    day(write, 3, 2, long)
    blocks = [item for item in Source(tmp_path, position=stored(last.position)) if isinstance(item, Block)]
    assert blocks[0].times[0] == "2026-02-03T10:00:00"
