import gzip
import json
import struct
import sys
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rpstream import InputError, read
from rpstream.formats import BadLine, Block, ReadOptions, Source, read_table
from rpstream.formats.readers.instruments import apart

LIBRARIES = {
    "spc": "spcfile",
    "opus": "brukeropus",
    "omnic": "spectrochempy_omnic",
    "wdf": "renishawWiRE",
    "spe": "imageio",
    "spe3": "imageio",
    "tdms_table": "nptdms",
    "hdf5_table": "h5py",
    "matlab_table": "scipy",
}
SPECTROMETERS = list(LIBRARIES)[:6]
for library in LIBRARIES.values():
    pytest.importorskip(library, reason="needs the instruments extra")


@pytest.fixture
def spectra(rng):
    return rng.random((5, 40)).astype("f4")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("kind", SPECTROMETERS)
def test_spectra_keep_their_axis_and_times(kind, count, pack, spectra, make, write):
    table = read(write(pack(getattr(make, kind)(spectra[:count])), "no-suffix"))
    assert_array_equal(table.values, spectra[:count])
    assert (table.channels[::13], bool(table.axis_name)) == (["4000", "3870", "3740", "3610"], True)
    minutes = 30 if kind.startswith("spe") else 28 + 2 * count
    assert table.times[-1].startswith(f"2026-03-14T09:{minutes}:00")


def test_another_block_or_region_can_be_chosen(spectra, make, write):
    path = write(make.opus(spectra[:1]))
    assert "Bruker OPUS; block 'a', not 'sm', 'rf' (--sheet)" in read(path).description
    assert read(path).times == ["2026-03-14T09:30:00-05:00"]
    assert_array_equal(read(path, sheet="RF").values, spectra[:1] + 2)
    with pytest.raises(InputError, match="no block is called 'x'; choose among 'a'"):
        read(path, sheet="x")
    assert read(write(make.spe(spectra, 3)), sheet="2").values.tolist() == [[7, 8]] * 5


def test_spc_variants(spectra, make, write):
    axis = np.arange(40) ** 1.5
    assert_array_equal(read(write(make.spc(spectra, subfile_exponent=0))).values, spectra)
    assert read(write(make.spc(spectra, [axis] * 5))).channels[4] == "8"
    with pytest.raises(InputError, match="different axes"):
        read(write(make.spc(spectra, axis + np.arange(5)[:, None])))
    with pytest.raises(InputError, match="before 1996"):
        read(write(b"\0M" + make.spc(spectra)[2:]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-be", "utf-16-le", "utf-32-be", "utf-32-le"])
@pytest.mark.parametrize("name", ["K", "AK", "ML", "MATLAB", "TDSm", "WDF1", "PEPE"])
def test_text_that_starts_like_a_mark_is_text(name, encoding, write, noise, as_text):
    text = f"{name},b,c\n{as_text(noise)}"
    assert read(write(text, encoding=encoding), encoding=encoding).channels[0] == name


@pytest.mark.parametrize("kind", list(LIBRARIES)[:-1])
def test_without_the_extra_the_format_and_the_command_are_named(kind, spectra, make, write, monkeypatch):
    path = write(getattr(make, kind)(spectra))
    write("raise ImportError", "h5py.py")  # for the reader that has a process of its own
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(apart, "_idle", [])
    for module in [name for name in sys.modules if name.partition(".")[0] == LIBRARIES[kind]]:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"reading this [A-Z].* file needs .*pip install '\.\[instruments\]'"):
        read(path)


@pytest.mark.parametrize("kind", LIBRARIES)
def test_a_file_cut_short_never_gives_other_values(kind, spectra, make, write):
    whole = getattr(make, kind)(spectra)
    for length in range(1, len(whole), len(whole) // 40):
        try:
            table = read_table(write(whole[:length]), ReadOptions())
        except InputError:
            continue
        assert_array_equal(table.values, spectra[: len(table.values)])
        assert len(table.values) == len(spectra) or "cut short" in table.skipped[0].cause


@pytest.mark.parametrize("kind", LIBRARIES)
def test_damage_is_an_input_error_at_worst(kind, spectra, make, write, rng):
    whole, refusals = getattr(make, kind)(spectra), 0
    for at in [*rng.integers(4, len(whole), 20), 20, 140]:
        for content in (whole[:at] + b"\xff\xff\xff\x7f" + whole[at + 4 :], whole[:at].ljust(len(whole), b"\0")):
            try:
                read_table(write(content), ReadOptions())
            except InputError:
                refusals += 1
    assert refusals


@pytest.mark.parametrize("kind", LIBRARIES)
def test_a_followed_folder_goes_past_a_half_written_file_and_comes_back(kind, spectra, make, write, tmp_path, poll):
    files = [getattr(make, kind)(spectra + number) for number in range(3)]
    write(files[0], "scan0"), write(files[1][: len(files[1]) // 3], "scan1"), write(files[2], "scan2")
    source = Source(tmp_path, follow=True)
    items = poll(source, (0, 5, 10))
    assert [type(item) for item in items] == [Block, BadLine, Block]
    write(files[1], "scan1")
    assert_array_equal(poll(source, (0, 5, 10))[0].values, spectra + 1)


@pytest.mark.parametrize("kind", SPECTROMETERS)
def test_the_limit_on_size_holds(kind, spectra, make, write, monkeypatch):
    monkeypatch.setattr("rpstream.formats.bytes.sizes.MAX_WHOLE_BYTES", 500)
    with pytest.raises(InputError, match="over the limit"):
        read(write(getattr(make, kind)(spectra)))


def test_a_matlab_variable_that_would_unpack_too_far_is_refused(spectra, make, write):
    packed = zlib.compress(struct.pack("<II", 14, 2**31))
    with pytest.raises(InputError, match="over the limit"):
        read(write(make.matlab_table(spectra)[:128] + struct.pack("<II", 15, len(packed)) + packed))


@pytest.mark.parametrize("fault", ["import os; os.abort()", "while True: pass"])
def test_a_library_that_crashes_or_hangs_costs_only_its_file(fault, spectra, make, write, monkeypatch):
    path = write(make.hdf5_table(spectra))
    with monkeypatch.context() as patch:
        patch.syspath_prepend(write(fault, "h5py.py").parent)
        patch.setattr(apart, "_idle", [])
        patch.setattr(apart, "PATIENCE_SECONDS", 0.2)
        with pytest.raises(InputError, match=r"HDF5 file is cut short or damaged: .*crashed or hung"):
            read(path)
    assert_array_equal(read(path).values, spectra)


def test_tdms_waveforms_and_groups(noise, make, write):
    a, b, c = noise.T.copy()
    start = np.datetime64("2026-03-14T09:30:00")
    table = read(write(make.tdms({"hot": {"a": a, "b": b}, "cold": {"c": c}}, wf_increment=0.5, wf_start_time=start)))
    assert_array_equal(table.values, noise)
    assert (table.channels, table.times[2]) == (["a", "b", "c"], "2026-03-14T09:30:01Z")
    runs = write(make.tdms({"run 1": {"a": a, "b": b[:-1], "gain": c[:1]}, "run 2": {"a": c, "b": c[:-1]}}))
    with pytest.warns(UserWarning, match="only 79 of its 159 values were read"):
        table = read(runs)
    assert table.channels == ["a", "b"] and np.isnan(table.values[-1, 1]) and "left out 'gain'" in table.description
    assert_array_equal(read(runs, sheet="run 2").values[:, 0], c)


@pytest.mark.parametrize("kind", ["hdf5", "matlab"])
def test_the_table_is_found_among_named_arrays(kind, spectra, noise, make, write):
    def table_of(arrays, **options):
        return read(write(getattr(make, kind)(arrays)), **options)

    axis, names = 400.0 + 2 * np.arange(40), np.array(list("vwxyz"))
    for stored in (spectra, spectra.T):
        table = table_of({"X": stored, "wavelength": axis, "time": 1773480600.0 + np.arange(5), "id": names})
        assert_array_equal(table.values, spectra)
        assert (table.channels[1], table.axis_name, table.labels[0]) == ("402", "wavelength", "v")
        assert table.times[1] == "2026-03-14T09:30:01+00:00"
    assert table_of({"map": np.stack([spectra] * 3), "shift": axis}).values.shape == (15, 40)
    assert table_of({"counts": spectra[0], "wavelength": axis}).values.shape == (1, 40)
    log = table_of({"log/flow": noise[:, 0], "log/head": noise[:, 1], "log/time": np.arange(40) / 2})
    assert (log.channels, log.times[1]) == (["flow", "head"], "0.5")
    with pytest.raises(InputError, match="more than one array could be the table"):
        table_of({"a": spectra, "g/b": spectra + 1})
    assert_array_equal(table_of({"a": spectra, "g/b": spectra + 1}, sheet="g/b").values, spectra + 1)


def test_hdf5_records_matlab_73_and_other_files(spectra, noise, tmp_path):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file["log"] = np.rec.fromarrays(noise.T, names="a,b,c")
    assert read(path).channels == ["a", "b", "c"]
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("X", data=spectra.T).attrs["MATLAB_class"] = np.bytes_("single")
    assert_array_equal(read(path).values, spectra)
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["link"] = h5py.ExternalLink(str(path), "X")
        file.create_dataset("raw", (5, 5), "f4", external=[(str(path), 0, 100)])
    with pytest.raises(InputError, match="no array of numbers"):
        read(tmp_path / "b.h5")
    with h5py.File(path, "w") as file:
        file.create_dataset("empty", (10**9, 100), "f4", chunks=(10, 100))
    with pytest.raises(InputError, match="unpacks to over"):
        read(path)


def test_real_files(public_data):
    for name, expected in json.loads((public_data / "exports/totals.json").read_text()).items():
        if expected.get("refused"):
            with pytest.raises(InputError, match=r"second table|different axes"):
                read(public_data / "exports" / name)
        else:
            values = read(public_data / "exports" / name).values
            assert_allclose(
                [*values.shape, np.nansum(values)], [*expected["shape"], expected["total"]], 1e-5, err_msg=name
            )
