import numpy as np
import pytest

import rpstream
from rpstream.formats import Block, ReadOptions, Source


def runs(rng, names, length=30):
    rows = rng.normal(20, 1, (len(names) * length, 2)).round(3)
    return [name for name in names for _ in range(length)], rows


@pytest.mark.parametrize(
    "names", [["7", "8", "12"], ["A 1", "A 2", "rework"], ["101", "101R", "102"], ["2026-01-05", "2026-01-06"]]
)
@pytest.mark.parametrize("layout", ["{batch},{minute},{a},{b}", "{minute},{a},{b},{batch}"])
def test_a_column_of_batches_is_no_channel(write, rng, names, layout):
    batches, rows = runs(rng, names)
    lines = [layout.format(batch=batches[i], minute=i % 30 / 2, a=a, b=b) for i, (a, b) in enumerate(rows)]
    path = write("\n".join([layout.format(batch="run", minute="time", a="heat", b="value"), *lines]) + "\n")
    table = rpstream.read(path, batch_column="run")
    assert (table.batches, table.channels, table.labels) == (batches, ["heat", "value"], None)
    assert np.array_equal(table.values, rows) and "batches from 'run'" in table.description
    (block,) = Source(path, ReadOptions(batch_column="run"))
    assert block.part(29, 31).batches == names[:2]


def test_batches_in_a_typed_table_with_a_gap(tmp_path, rng):
    records = np.rec.fromarrays([[7, 7, np.nan, 8], *rng.normal(size=(2, 4))], names="lot,a,b")
    np.save(tmp_path / "lots.npy", records)
    assert rpstream.read(tmp_path / "lots.npy", batch_column=1).batches == ["7", "7", "", "8"]


def test_each_file_is_a_batch(write, tmp_path, noise, as_text):
    for name, count in (("run2.csv", 30), ("run10.csv", 40)):
        write("a,b,c\n" + as_text(noise[:count]), name)
    assert rpstream.read(tmp_path, batch_column="file").batches == ["run2.csv"] * 30 + ["run10.csv"] * 40
    assert rpstream.read(tmp_path).batches is None
    with pytest.raises(rpstream.InputError, match="--batch-column 'lot' matches no column"):
        rpstream.read(tmp_path / "run2.csv", batch_column="lot")


def test_stacked_spectra_have_batches(write, rng):
    lines = [f"{'AAB'[k]},s{k},{400 + 2 * i},{rng.normal():.3f}" for k in range(3) for i in range(20)]
    table = rpstream.read(write("\n".join(["lot,scan,wavelength,counts", *lines])), batch_column="lot")
    assert (table.values.shape, table.batches, table.labels) == ((3, 20), ["A", "A", "B"], ["s0", "s1", "s2"])


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("flow,heat,pump\nm3/h,°C,\n", ["m3/h", "°C", ""]),
        ("flow (m3/h),heat [°C],pump (east)\n", ["m3/h", "°C", ""]),
        ("flow,heat,pump\n", None),
        ("flow,heat,pump\ninlet,inlet,outlet\n", None),
    ],
)
def test_units(write, noise, as_text, header, units):
    assert rpstream.read(write(header + as_text(noise))).units == units


def test_units_follow_their_channels(write, noise, as_text):
    source = Source(write("flow,heat,head\nl/s,K,m\n" + as_text(noise)), channels=["head", "flow", "heat"])
    assert [block.units for block in source if isinstance(block, Block)] == [["m", "l/s", "K"]]


@pytest.mark.parametrize("by_tag", [False, True])
@pytest.mark.parametrize("is_a_tag", [False, True])
def test_a_long_table_names_its_batches_in_a_column_or_a_tag(write, by_tag, is_a_tag):
    batches = ["L1"] * 12 + ["L2"] * 9 + ["L3"] * 9
    lines = []
    for minute, batch in enumerate(batches):
        time = f"2026-03-02 10:{minute:02}"
        if is_a_tag and batch not in batches[:minute]:
            lines.append((time, "lot", batch, ""))
        for tag, unit in (("flow", "l/s"), ("heat", "K")):
            lines.append((time, tag, f"{minute}.5", unit) + (batch,) * (not is_a_tag))
    header = "time,tag,value,unit" + ",lot" * (not is_a_tag) + "\n"
    text = [",".join(line) + "\n" for line in (sorted(lines, key=lambda line: line[1]) if by_tag else lines)]
    table = rpstream.read(path := write(header + "".join(text)), batch_column="lot")
    assert (table.batches, table.channels, table.units) == (batches, ["flow", "heat"], ["l/s", "K"])
    with pytest.raises(rpstream.InputError, match="matches no column and no tag"):
        rpstream.read(path, batch_column="run")
    if not by_tag:
        options = ReadOptions(batch_column="lot")
        (first,) = Source(write(header + "".join(text[: 32 + 2 * is_a_tag])), options)
        (rest,) = Source(write(header + "".join(text)), options, position=first.position)
        assert (first.batches + rest.batches, rest.units) == (batches, table.units)
