"""Spectra one below another, and X,Y pairs."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rpstream import InputError, read
from rpstream.formats import Block, ReadOptions, Source, read_table


def stacked(header, line, spectra, axis=None):
    axis = 1800 - 2.5 * np.arange(spectra.shape[1]) if axis is None else axis
    points = ((n, x, y) for n, row in enumerate(spectra.tolist()) for x, y in zip(axis, row, strict=True))
    return header + "".join(line.format(n=n, x=x, y=y) + "\n" for n, x, y in points)


@pytest.mark.parametrize("points", [40, 700])
@pytest.mark.parametrize(
    ("header", "line", "label", "time"),
    [
        ("", "{n}\t{x}\t{y}", "4", None),
        ("time,shift,counts\n", "{n},{x},{y}", None, "4"),
        ("#X\t\t#Y\t\t#Wave\t\t#Intensity\n", "1.5\t{n}.5\t{x}\t{y}", "1.5 4.5", None),
        ("wavelength,sample,absorbance\n", "{x},s{n},{y}", "s4", None),
        ("Date,Wavenumber,Abs\n", "2026-03-02 10:0{n}:00,{x},{y}", None, "2026-03-02T10:04:00"),
        ("Raman shift,counts\n", "{x},{y}", None, None),
    ],
)
def test_each_run_of_the_axis_is_a_row(header, line, label, time, points, write, rng):
    spectra = rng.random((5, points)).round(4)
    table = read(write(stacked(header, line, spectra)))
    assert_array_equal(table.values, spectra)
    assert table.channels[:2] == ["1800", "1797.5"]
    assert (table.labels and table.labels[-1], table.times and table.times[-1]) == (label, time)


@pytest.mark.parametrize(
    ("header", "axis"),
    [("unit,cycle,wear\n", np.arange(1, 41)), ("", np.arange(40) / 2), ("run,t,x\n", np.arange(5, 45))],
)
def test_runs_of_a_process_stay_rows(header, axis, write, rng):
    assert len(read(write(stacked(header, "{n},{x},{y}", rng.random((5, 40)), axis))).values) == 200


def test_a_last_spectrum_that_is_cut_short_is_reported_or_waited_for(write, rng, poll):
    spectra = rng.random((4, 40)).round(4)
    lines = stacked("", "{n},{x},{y}", spectra).splitlines(keepends=True)
    path = write("".join(lines[:-7]))
    assert [bad.cause for bad in read_table(path, ReadOptions()).skipped] == [
        "spectrum 4 is cut short or on another axis"
    ]
    source = Source(path, follow=True)
    items = poll(source)
    write("".join(lines))
    items += poll(source)
    assert all(isinstance(item, Block) for item in items)
    assert_array_equal(np.vstack([item.values for item in items]), spectra)


def test_a_damaged_key_or_point_costs_one_spectrum_at_most(write, rng):
    spectra = rng.random((4, 40)).round(4)
    text = stacked("scan,wavelength,counts\n", "{n},{x},{y}", spectra)
    table = read(write(text.replace("1,1800.0", ",1800.0")))
    assert table.labels == list("0123") and np.array_equal(table.values, spectra)
    with pytest.warns(UserWarning, match="2 skipped"):
        assert_array_equal(read(write(text.replace("1,1790.0", "1,"))).values, spectra[[0, 2, 3]])


def test_stacks_that_are_not_one_stream_are_refused(write, rng):
    points = [(n, 400 + 0.3 * n + x, rng.random()) for n in range(4) for x in range(30)]
    with pytest.raises(InputError, match="4 spectra are on different axes"):
        read(write("scan,wavelength,counts\n" + "".join(f"{n},{x},{y}\n" for n, x, y in points)))
    with pytest.raises(InputError, match="sort them by 'sample'"):
        read(
            write("nm,sample,abs\n" + "".join(f"{400 + x},s{n},{rng.random()}\n" for x in range(30) for n in range(4)))
        )


@pytest.mark.parametrize(("header", "orient"), [("Wavelength,Abs," * 2 + "Wavelength,Abs\n", "auto"), ("", "columns")])
def test_pairs_must_share_their_axis(header, orient, write, rng, as_text):
    axis, spectra = 400.5 + np.arange(30), rng.random((3, 30)).round(4)
    path = write(header + as_text(np.c_[axis, spectra[0], axis + 7, spectra[1], axis + 7, spectra[2]]))
    with pytest.raises(InputError, match=r"different axes \(columns 1 and 3\)"):
        read(path, orient=orient)
    table = read(path, orient=orient, columns=[4, 6])
    assert_array_equal(table.values, spectra[1:])
    assert table.channels[0] == "407.5"
