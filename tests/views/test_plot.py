import io

import numpy as np
import pytest

from rpstream import InputError, Monitor, plot_row
from tests.views.streams import WAVELENGTHS, sensors, spectra

Figure = pytest.importorskip("matplotlib.figure").Figure


def line_of(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_a_spectrum_is_drawn_on_its_axis_with_the_guilty_band_shaded(rng):
    monitor = Monitor(channels=WAVELENGTHS, channel_range=(1100, 1300)).fit(spectra(rng, 200))
    row, before, ax = spectra(rng, 1)[0], monitor.to_bytes(), Figure().subplots()
    row[100] += 1
    assert plot_row(monitor, row, ax) is ax
    x, y = line_of(ax, "this row").get_data()
    assert (x[0], x[-1]) == (1100, 1300)
    np.testing.assert_array_equal(y, row[50:151])
    shaded = ax.patches[0]
    assert 1190 < shaded.get_x() < 1200 < shaded.get_x() + shaded.get_width() < 1210
    assert ax.get_title("left").startswith("Outlier")
    assert monitor.to_bytes() == before


def test_sensors_share_a_scale_and_their_names_stay_text(rng):
    names = ["flow", r"$\nonsense{$", "a", "b", "c"]
    monitor = Monitor(channels=names).fit(sensors(rng, 200))
    row = dict(zip(names, sensors(rng, 1)[0] + [0, 3, 0, 0, 0], strict=True))
    ax = plot_row(monitor, row, Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    assert [label.get_text() for label in ax.get_xticklabels()] == names
    assert line_of(ax, "this row").get_ydata() == pytest.approx([0, 30, 0, 0, 0], abs=7)


def test_a_row_that_cannot_be_drawn_is_refused(rng):
    with pytest.raises(InputError, match="no rows yet"):
        plot_row(Monitor(), [1.0, 2.0])
    monitor = Monitor().fit(sensors(rng, 50))
    with pytest.raises(InputError, match="infinite"):
        plot_row(monitor, [np.inf, 1, 1, 1, 1])
    with pytest.raises(InputError, match="5 channels"):
        plot_row(monitor, [1.0, 2.0])
