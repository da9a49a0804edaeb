import numpy as np
import pytest

from rpstream import InputError, Monitor

NM = np.arange(1100.0, 1700, 2)
WATER = (NM >= 1400) & (NM <= 1480)
WAYS = {
    "left out": {"exclude": ["1400..1480"]},
    "kept": {"channel_range": [(1482, 1700), (1398, 1100)]},
    "listed": {"exclude": NM[WATER]},
}


@pytest.mark.parametrize("options", WAYS.values(), ids=WAYS)
def test_a_water_band_is_not_tested(options, spectra, peak):
    monitor, row = Monitor(channels=NM, **options).fit(spectra(200)), spectra(1)[0]
    monitor = Monitor.from_bytes(monitor.to_bytes())
    assert monitor.reference().channels == NM[~WATER].tolist()
    assert not monitor.test(row + 1000 * WATER).outlier and monitor.test(row + 10 * peak).outlier


@pytest.mark.parametrize("way", [*WAYS, "absent from the file"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_derivative_does_not_cross_the_band(way, order, spectra):
    """So each side may rise or fall as a whole, and nothing that is tested changes."""
    rows, columns = spectra(80), slice(None) if way in WAYS else ~WATER
    medians = [
        Monitor(channels=NM[columns], derivative=order, **WAYS.get(way, {})).fit(each[:, columns]).reference().median
        for each in (rows, rows + 500 * (NM > 1440))
    ]
    assert np.allclose(*medians, atol=1e-3)


def test_a_derivative_crosses_one_bad_pixel_and_an_uneven_axis(spectra):
    rows = spectra(80)
    plain = Monitor(derivative=1).fit(np.delete(rows, 150, axis=1)).reference().median
    uneven = Monitor(
        channels=1e7 / np.linspace(4000, 400, 300), derivative=1, exclude=[1e7 / np.linspace(4000, 400, 300)[150]]
    )
    assert np.array_equal(uneven.fit(rows).reference().median, plain)


def test_a_side_with_no_readings_leaves_the_other_tested(spectra, peak):
    monitor = Monitor(channels=NM, derivative=1, exclude=["1400..1480"]).fit(spectra(200))
    row = np.where(NM > 1440, np.nan, spectra(1)[0])
    assert (monitor.test(row).status, monitor.test(row + 30 * peak).status) == ("regular", "outlier")


def test_patterns_exclude_and_follow_a_rename(rng):
    monitor = Monitor(channels=["flow", "heat", "level", "Spare 1", "spare 2"], exclude=["spare*"])
    monitor.fit(rng.standard_normal((80, 5)))
    monitor.rename({"spare 2": "old probe"})
    monitor.add_channels(["spare 3"])
    assert monitor.reference().channels == ["flow", "heat", "level"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"exclude": ["140..148"]}, "exclude: no channel lies from 140 to 148; they run from 1100 to 1698"),
        ({"channel_range": [(1100, 1200), (1800, 1900)]}, "channel_range: no channel lies from 1800"),
        ({"channel_range": [(1100, 1200), 1300]}, "two numbers, or a list of such pairs"),
        ({"channel_range": []}, "two numbers"),
        ({"exclude": ["1..2"], "channels": ["a", "b"]}, "exclude: a range needs channels named by numbers"),
    ],
)
def test_a_range_that_means_nothing_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Monitor(**{"channels": NM} | options)
