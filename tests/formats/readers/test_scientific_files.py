"""netCDF's conventions, HDF5 files that are still open, and MATLAB's other shapes."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file, savemat

from rpstream import InputError, read
from rpstream.formats import Source
from rpstream.formats.readers.instruments.conventions import decoded

h5py = pytest.importorskip("h5py")
AXIS = np.linspace(900, 1700, 50)


@pytest.mark.parametrize(
    ("stored", "attributes", "is_netcdf", "meant"),
    [
        (np.float32([1, -999.9, 9.969209968386869e36]), {"missing_value": -999.9}, False, [1, np.nan, np.nan]),
        (np.int16([1, -1, -2]), {"missing_value": [-1, -2], "scale_factor": 0.5}, False, [0.5, np.nan, np.nan]),
        (np.int16([1, -9, -32767]), {"missing_value": b"-9"}, True, [1, np.nan, np.nan]),
        (np.int16([-32767, 0]), {"_FillValue": 0}, True, [-32767, np.nan]),
        (np.uint16([65535]), {}, False, [65535]),
        (np.int8([-128, -1, 3]), {"_Unsigned": b"true", "_FillValue": np.int8(-1)}, True, [128, np.nan, 3]),
    ],
)
def test_gaps_and_signs(stored, attributes, is_netcdf, meant):
    assert_array_equal(decoded(stored, attributes, is_netcdf=is_netcdf), meant)


@pytest.mark.parametrize(
    ("units", "number", "moment"),
    [
        ("hours since 2026-03-02", 1.5, "2026-03-02T01:30"),
        ("seconds since 1992-10-8 15:15:42.5 -6:00", 0.5, "1992-10-08T21:15:43"),
        ("days since 1970-01-01T00:00:00Z", 20000 + 1 / 3, "2024-10-04T08:00"),
        ("hours since 1-1-1 00:00:0.0", 17067072, "1948-01-01"),  # counted from a Julian date
    ],
)
def test_times_since(units, number, moment):
    assert decoded(np.array([number]), {"units": units}, is_netcdf=True)[0] == np.datetime64(moment)
    assert decoded(np.array([number]), {"units": units, "calendar": "360_day"}, is_netcdf=True)[0] == number


@pytest.mark.parametrize("version", [3, 4])
def test_a_netcdf_log(tmp_path, noise, version):
    noise[5, 0] = -999
    variables = {
        "obs": (np.arange(40) / 2, "hours since 2026-03-02"),
        "flow": (noise[:, 0], "l/s"),
        "heat": (noise[:, 1], "K"),
    }
    path = tmp_path / "log.nc"
    with netcdf_file(path, "w") if version == 3 else h5py.File(path, "w") as file:
        if version == 3:
            file.createDimension("obs", None)
        for name, (values, unit) in variables.items():
            if version == 3:
                variable = file.createVariable(name, "d", ("obs",))
                variable[:], variable.units, variable.missing_value = values, unit, -999
            else:
                file.create_dataset(name, data=values).attrs.update(units=unit, missing_value=-999)
    table = read(path)
    assert (table.channels, table.units, table.times[1]) == (["flow", "heat"], ["l/s", "K"], "2026-03-02T00:30:00Z")
    assert_array_equal(table.values, np.where(noise == -999, np.nan, noise)[:, :2])


def test_an_hdf5_file_is_followed_while_its_writer_never_pauses(tmp_path, noise, poll):
    with h5py.File(path := tmp_path / "live.h5", "w", libver="latest") as file:
        arrays = [file.create_dataset(name, data=noise[:30, at], maxshape=(None,)) for at, name in enumerate("abc")]
        with pytest.raises(InputError, match="its writer has not closed it"):
            read(path)
        file.swmr_mode = True
        source = Source(path, follow=True)
        blocks = poll(source, [0])
        for at, array in enumerate(arrays):
            array.resize((40,))
            array[30:] = noise[30:, at]
            array.flush()
            os.utime(path, (at, at))
            blocks += poll(source, [0.1])
    assert list(map(len, blocks)) == [30, 10]
    assert_array_equal(np.vstack([block.values for block in blocks]), noise)


def save_structures(path, fields, version):
    if version == 5:
        elements = list(zip(*fields.values(), strict=True))
        return savemat(path, {"scans": np.array(elements, [(name, object) for name in fields])})
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("scans").attrs["MATLAB_class"] = np.bytes_("struct")
        for name, values in fields.items():
            references = file.create_dataset(f"scans/{name}", (len(values), 1), h5py.ref_dtype)
            for at, value in enumerate(values):
                is_text = isinstance(value, str)
                cells = np.uint16(list(map(ord, value))) if is_text else np.ravel(value)
                element = file.create_dataset(f"#refs#/{name}{at}", data=cells[:, None])
                element.attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
                references[at, 0] = element.ref


@pytest.mark.parametrize("version", [5, 7.3])
def test_an_array_of_structures_has_a_row_for_each(tmp_path, rng, version):
    spectra, names = rng.normal(size=(70, 50)), [f"pill {number}" for number in range(70)]
    save_structures(path := tmp_path / "s.mat", {"name": names, "wavelength": [AXIS] * 70, "y": list(spectra)}, version)
    table = read(path)
    assert_array_equal(table.values, spectra)
    assert_allclose(list(map(float, table.channels)), AXIS)
    assert table.labels == names
    save_structures(path, {"name": names[:2], "y": [spectra[0], spectra[1, :40]]}, version)
    with pytest.raises(InputError, match="more than one array could be the table"):
        read(path)


def test_matlab_4(tmp_path, rng):
    savemat(path := tmp_path / "old.mat", {"nm": AXIS, "spectra": (spectra := rng.normal(size=(9, 50)))}, format="4")
    table = read(path)
    assert_array_equal(table.values, spectra)
    assert table.channels[0] == "900"
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short or damaged"):
        read(path)
