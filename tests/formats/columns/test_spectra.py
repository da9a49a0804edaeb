"""Axes, in a header or down a column, in files laid out as instruments lay them out."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rpstream import InputError, read
from rpstream.formats import ReadOptions, read_table

AXIS = np.round(400 + 0.37 * np.arange(40) + 1e-4 * np.arange(40) ** 2, 3)
RAMP = np.linspace(0, 1, 40)
SPECTRA = {
    "noise": lambda rng: rng.normal(size=(30, 40)),
    "counts near the axis": lambda rng: rng.poisson(410, size=(30, 40)),
    "monotonic": lambda rng: RAMP * rng.uniform(0.5, 2, (30, 1)) + rng.normal(0, 1e-3, (30, 40)),
    "straight": lambda rng: RAMP * rng.uniform(0.5, 2, (30, 1)) + rng.normal(size=(30, 1)),
    "first far off": lambda rng: np.exp(RAMP) * np.r_[5, rng.uniform(0.9, 1.1, 29)][:, None],
    "first without its peak": lambda rng: RAMP + np.r_[0, rng.random(29)][:, None] * np.exp(-100 * (RAMP - 0.5) ** 2),
    "waves": lambda rng: np.sin(2 * RAMP + rng.uniform(0, 6, (30, 1))),
}


@pytest.mark.parametrize("kind", SPECTRA)
def test_a_first_row_is_a_header_only_if_it_is_an_axis(kind, write, rng, as_text):
    for _ in range(4):
        values = np.round(SPECTRA[kind](rng), 6)
        assert_array_equal(read(write(as_text(values))).values, values)
        table = read(write(as_text([AXIS]) + as_text(values)))
        assert_array_equal(table.values, values)
        assert table.channels == list(map(str, AXIS))


def test_headerless_noise_of_any_shape_loses_nothing(write, rng, as_text):
    for _ in range(60):
        shape = rng.integers(1, 30), rng.integers(1, 9)
        for values in (rng.normal(size=shape), rng.integers(10, size=shape)):
            assert_array_equal(read(write(as_text(values))).values, values)


def test_columns_numbered_from_zero_are_a_header(write, noise, as_text):
    assert read(write("0,1,2\n" + as_text(noise))).channels == ["0", "1", "2"]


@pytest.mark.parametrize(
    ("above", "delimiter", "below"),
    [
        ("", ",", ""),
        ("Data from a.txt\nPixels: 40\n>>>>>Begin Spectral Data<<<<<\n", "\t", ">>>>>End Spectral Data<<<<<\n"),
        ("Serial 12\0\0\nWave   ;Sample\n[nm]   ;[counts]\n", ";", ""),
        ("XUNITS,NANOMETERS\nNPOINTS,40\nMINY,0.1\nXYDATA\n", ",", "\nBand width,2\nDate: 1/2/2020 10:00\n"),
        ("#Wave\t\t#Intensity\n", "\t", ""),
        ("Długość fali;Natężenie\n", ";", ""),
        ("PE IR SPECTRUM\n-1\n400.0\n1\n#DATA\n", "  ", ""),
        ("".join(f"coefficient{i},0.{i}\n" for i in range(300)) + "\nWavelength,Counts\n", ",", ""),
    ],
)
def test_one_spectrum_a_file(above, delimiter, below, write, rng, as_text):
    axis, spectrum = 400 + np.arange(400) / 2, rng.normal(size=400)
    table = read(write(above + as_text(np.c_[axis, spectrum], delimiter) + below))
    assert_array_equal(table.values, [spectrum])
    assert table.channels[:2] == ["400", "400.5"]


@pytest.mark.parametrize("header", ["time,level\n", "Время (s),level\n"])
def test_a_log_of_one_channel_is_not_a_spectrum(header, write, noise, as_text):
    assert read(write(header + as_text(np.c_[AXIS, noise[:, 0]]))).values.shape == (40, 1)


@pytest.mark.parametrize("header", ["Wave;Dark;Ref;Sample;Transmittance\n", "Aalto;Pimeä;Vertailu;Näyte;Läpäisy\n", ""])
def test_the_processed_column_is_taken_in_any_language(header, write, rng, as_text):
    dark, reference, raw = rng.normal([[50], [9000], [4000]], 20, size=(3, 40))
    processed = 100 * (raw - dark) / (reference - dark)
    path = write(header + as_text(np.c_[AXIS, dark, reference, raw, processed], ";"))
    assert_array_equal(read(path).values, [processed])
    assert "from the processed column" in read(path).description
    assert_array_equal(read(path, columns=[4]).values, [raw])


@pytest.mark.parametrize(
    ("names", "width", "taken"),
    [
        ("Sample;Dark;Reference", 3, [0]),
        ("Sample;Dark;Reference;Scope", 3, [0]),
        ("Sample;Dark;Reference;Scope Corrected for Dark", 4, [3]),
        ("Processed;Raw;Dark;Processed;Raw;Dark", 6, [0, 3]),
    ],
)
def test_readings_are_told_from_results_by_name(names, width, taken, write, rng, as_text):
    values = rng.normal(size=(40, width))
    table = read(write(f"Wave;{names}\n[nm];[counts];[counts]\n\n" + as_text(np.c_[AXIS, values], ";")))
    assert_array_equal(table.values, values.T[taken])


def test_an_axis_with_no_corner_cell_stands_over_the_last_columns(write, rng, as_text):
    values = rng.normal(size=(5, 40))
    table = read(write(as_text([AXIS], " ") + as_text(values, " ", "2024-05-01 10:0{}".format)))
    assert_array_equal(table.values, values)
    assert (table.channels[0], table.times[1]) == ("400.0", "2024-05-01T10:01:00")


def test_wavelengths_are_preferred_to_pixels(write, noise, as_text):
    table = read(write("Pixel,Wavelength (nm),Processed,Raw,Dark\n" + as_text(np.c_[AXIS, noise], before=str)))
    assert_array_equal(table.values, [noise[:, 0]])
    assert (table.axis_name, table.channels[0]) == ("Wavelength (nm)", "400")


def test_one_spectrum_a_column(write, noise, as_text):
    table = read(write("nm,s1,s2,s3\n" + as_text(np.c_[AXIS, noise])))
    assert_array_equal(table.values, noise.T)
    assert table.labels == ["s1", "s2", "s3"]
    paired = read(write("nm,A,nm,A\n" + as_text(np.c_[AXIS, noise[:, 0], AXIS, noise[:, 1]])))
    assert_array_equal(paired.values, noise.T[:2])


def test_an_unnamed_axis_beside_several_columns_needs_orient(write, noise, as_text):
    path = write(as_text(np.c_[AXIS, noise]))
    with pytest.raises(InputError, match=r"could be a spectral axis or a time; say --orient columns"):
        read(path)
    with pytest.raises(InputError, match="3 columns could be the spectrum"):
        read(path, orient="spectrum")
    assert_array_equal(read(path, orient="columns").values, noise.T)
    assert_array_equal(read(path, orient="rows").values, noise)


def test_columns_without_an_axis(write, noise, as_text):
    table = read(write(as_text(noise, before=lambda i: f"sensor {i}")), orient="columns")
    assert_array_equal(table.values, noise.T)
    assert table.channels[1] == "sensor 1"


def test_a_bad_point_is_missing_and_the_axis_stays_whole(write, as_text):
    table = read_table(write(as_text(np.c_[AXIS, -AXIS]).replace(",-400.37\n", ",sat\n")), ReadOptions())
    assert_array_equal(table.values[0], np.where(AXIS == 400.37, np.nan, -AXIS))
    assert [bad.line for bad in table.skipped] == [2]


def test_a_series_with_two_clocks_under_an_axis(write, rng, as_text):
    values = np.round(rng.normal(size=(2, 40)), 2)
    rows = as_text(values, "\t", lambda i: f"11:22:1{i}.161\t146900293{i}161")
    table = read(write("Scans: 1\nXAxis mode: Raman Shifts\n>>>>>Begin<<<<<\n\t\t" + as_text([AXIS], "\t") + rows))
    assert_array_equal(table.values, values)
    assert (table.axis_name, table.times[0]) == ("Raman Shifts", "2016-07-20T08:22:10.161000+00:00")


def test_toa5(write):
    table = read(
        write(
            '"TOA5","site","CR6","T"\n"TIMESTAMP","RECORD","T(1,1)","T(1,2)"\n"TS","RN","K","K"\n"","","Avg","Smp"\n'
            '"2022-07-12 23:45:00",8,1.5,"NAN"\n"2022-07-13 00:00:00",9,2.5,"NAN"\n'
        )
    )
    assert_array_equal(table.values, [[1.5, np.nan], [2.5, np.nan]])
    assert (table.channels, table.labels) == (["T(1,1)", "T(1,2)"], ["8", "9"])


def test_labview(write):
    table = read(
        write(
            "LabVIEW Measurement\t\n***End_of_Header***\t\n\t\nSamples\t9\t\t9\t\nX0\t0,0\t\t0,0\t\n"
            "***End_of_Header***\t\t\t\t\nX_Value\tU\tX_Value\tI\tComment\n"
            "0,0\t1,5\t0,0\t2,5\n0,1\t3,5\t0,1\t0,5\tvalve shut\n0,2\t1,0\t0,2\t2,0\n"
        )
    )
    assert (table.values.tolist(), table.channels) == ([[1.5, 2.5], [3.5, 0.5], [1, 2]], ["U", "I"])


def test_real_exports(public_data):
    for name, expected in json.loads((public_data / "exports/expected.json").read_text()).items():
        values = read(public_data / "exports" / name, orient="columns" if "andor" in name else "auto").values
        found = [*values.shape, values[0, 0], values[-1, -1], np.isnan(values).sum()]
        wanted = [expected[key] for key in ("rows", "channels", "first", "last", "missing")]
        assert_allclose(found, wanted, rtol=1e-5, err_msg=name)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("fermentation_ftir.csv.gz", (1629, 1047)),
        ("octane.csv", (39, 226)),
        ("wine_nmr.csv", (40, 397)),
        ("tablet_nir.csv", (460, 650)),
        ("skab/valve1-0.csv", (1147, 10)),
        ("tep/d01_te.dat.gz", (960, 52)),
    ],
)
def test_real_tables(name, shape, public_data):
    assert read(public_data / name).values.shape == shape
