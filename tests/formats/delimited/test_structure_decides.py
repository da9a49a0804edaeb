"""Files whose names say nothing that we know, and files with one spoilt line or tag."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpstream import InputError, read
from rpstream.formats import ReadOptions, read_table

TIMES = [str(np.datetime64("2026-05-04T06:00:00") + 60 * minute) for minute in range(600)]


def joined(lines, mark="\t"):
    return "".join(mark.join(map(str, cells)) + "\n" for cells in lines)


@pytest.mark.parametrize("counts", [(400, 200, 200), (100, 60, 60), (30, 20, 20)])
def test_an_axis_may_step_back_between_detectors(write, rng, counts):
    axis = np.concatenate(list(map(np.linspace, (350, 980, 1850), (1000, 1900, 2500), counts))).round(1)
    lamp, sample = (axis * 3 + 100).round(1), rng.normal(40, 1, len(axis)).round(2)
    for header in ([], [("wavelength", "counts")]):
        assert np.array_equal(read(write(joined([*header, *zip(axis, sample, strict=True)]))).values, [sample])
    path = write(joined(zip(axis, lamp, sample, strict=True)))
    with pytest.raises(InputError, match="--orient columns"):
        read(path)
    table = read(path, orient="columns")
    assert np.array_equal(table.values, [lamp, sample]) and list(map(float, table.channels)) == axis.tolist()


@pytest.mark.parametrize(
    "settings_lines",
    [
        [("# Plot", number, name, "red") for number, name in enumerate(("heat", "depth", "salt"))],
        [(f"Pen{number}", name, "solid", 2) for number, name in enumerate(("heat", "depth", "salt"))],
        [("# Axis", name, "left", "auto") for name in ("heat", "depth", "salt")],
        [("# Plot", "heat", "red", 2), ("# Lines", 40)],
    ],
)
def test_settings_are_no_header(write, noise, settings_lines):
    rows = [(time, *row) for time, row in zip(TIMES, noise, strict=False)]
    table = read(write(joined(settings_lines + rows)))
    assert table.channels is None and np.array_equal(table.values, noise)
    assert read(write(joined([*settings_lines, ("t", "a", "b", "c"), *rows]))).channels == ["a", "b", "c"]


def test_devices_are_parted_in_any_language(write, rng):
    rows = rng.normal(50, 1, (40, 3, 2)).round(2)
    lines = [(TIMES[i], unit + 1, f"K-{unit}", *rows[i, unit]) for i in range(40) for unit in range(3)]
    table = read(write(joined([("Idő", "Gép", "Név", "Áram", "Nyomás"), *lines])))
    assert table.channels[:3] == ["K-0 Áram", "K-0 Nyomás", "K-1 Áram"]
    assert np.array_equal(table.values, rows.reshape(40, 6))

    path = write(joined([("Idő", "Gép", "Áram", "Nyomás"), *(line[:2] + line[3:] for line in lines)]))
    with pytest.raises(InputError, match=r"--tag-column 2 if those are devices, or --tag-column none"):
        read(path)
    assert np.array_equal(read(path, tag_column=2).values, table.values)
    assert len(read(path, tag_column="none").values) == 120


@pytest.mark.parametrize(
    "odd", ["Débit 1", "débit 1.", "débit\u00a01", "débit  1", "dé\u200bbit 1", "de\u0301bit 1", "\u200edébit\u202f1"]
)
@pytest.mark.parametrize("at", [0, 50])
def test_tags_that_look_the_same_are_one(write, odd, at):
    lines = [[time, tag, 1.5] for time in TIMES[:40] for tag in ("débit 1", "niveau")]
    lines[at][1] = odd
    table = read(write(joined([("time", "tag", "value"), *lines], ",")))
    assert sorted(table.channels) == ["débit 1", "niveau"] and np.isfinite(table.values).all()


def test_tags_that_come_once_are_refused(write):
    start = np.datetime64("2026-05-04T06:00:00")
    lines = [(start + second, f"lot{max(second, 1)}", 1.5) for second in range(4000)]
    with pytest.raises(InputError, match=r"4,000 readings would make .* of 3,999 tags"):
        read(write(joined([("time", "tag", "value"), *lines], ",")))


GARBAGE = st.lists(st.sampled_from([*'\t\t\t,;" #x§ÿ\x01\x02\x0779.-:', "12", "ab"]), min_size=1, max_size=24)


@settings(max_examples=80)
@given(
    GARBAGE, st.sampled_from([0, 1, 20, 39]), st.integers(0, 40), st.sampled_from(["", "\t"]), st.sampled_from("\t,")
)
def test_a_garbled_line_costs_only_itself(write, garbage, at, cut, ending, mark):
    lines = [f"{TIMES[i]}\t{i}.5\t{i % 7}.25\t{i % 3}.75{ending}\n" for i in range(40)]
    lines[at] = lines[at][:-1][:cut] + "".join(garbage) + "\n"
    table = read_table(write("".join(["time\ta\tb\tc\n", *lines]).replace("\t", mark)), ReadOptions())
    assert table.channels == ["a", "b", "c"]
    assert {i + 0.5 for i in range(40) if i != at} <= set(table.values[:, 0])
