"""Historians' exports, in the layouts that their vendors use."""

import io
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rpstream import InputError, read
from rpstream.formats import ReadOptions, read_table

START = datetime(2026, 3, 14, 9)
TAGS = ["TI-101.PV", "PI-102.PV", "FI-103.PV"]
INFLUX = (
    "#group,false,false,true,true,false,false,true,true,true\n"
    "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string,string\n"
    "#default,_result,,,,,,,,\n,result,table,_start,_stop,_time,_value,_field,_measurement,host\n"
)
LAYOUTS = {  # the header, a line, and the marks for good and bad
    "plain": ("Timestamp,Tag,Value,Quality\n", "{t:%Y-%m-%dT%H:%M:%S},{tag},{v},{q}", "Good", "Bad_NoCommunication"),
    "no header": ("", "{tag}\t{t:%Y-%m-%d %H:%M:%S}\t{v}\t{q}", "192", "0"),
    "other words": ("Kiedy;Co;Ile\n", "{t:%d.%m.%Y %H:%M};{tag};{comma}", None, None),
    "pi": ("tag,time,value,status\n", "{tag},{t:%d-%b-%y %H:%M:%S},{v},{q}", "0", "-246"),
    "pi web": ("Name,Timestamp,Value,UOM,Good\n", "{tag},{t:%m/%d/%Y %I:%M:%S %p},{v},bar,{q}", "True", "False"),
    "ignition": ("path,value,quality,timestamp\n", '"{tag}","{v}","{q}","{t:%Y-%m-%d %H:%M:%S}.000"', "Good", "Bad"),
    "ignition tables": (
        "tagid,intvalue,floatvalue,stringvalue,dataintegrity,t_stamp\n",
        "{id},,{v},,{q},{ms}",
        "192",
        "8",
    ),
    "wincc": (
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"\n',
        '"{tag}";"{t:%d.%m.%Y %H:%M:%S}";{comma};{q};4609537{n:04},5',
        "1",
        "0",
    ),
    "influx": (
        INFLUX,
        ",,{id},2026-03-14T00:00:00Z,2026-03-15T00:00:00Z,{t:%Y-%m-%dT%H:%M:%SZ},{v},{tag},plant,plc1",
        None,
        None,
    ),
    "home assistant": ("entity_id,state,last_changed\n", "{tag},{v},{t:%Y-%m-%dT%H:%M:%S}.000Z", None, None),
    "canary": (
        "Tag Name,Timestamp,Value,Quality\n",
        "{tag},{t:%Y-%m-%dT%H:%M:%S}.0000000-05:00,{v},{q}",
        "0xC0",
        "0x18",
    ),
    "ip21": ("NAME,TS,VALUE,STATUS\n", "{tag},{t:%d-%b-%y %H:%M:%S}.0,{v},{q}", "Good", "Suspect"),
    "aveva": ("DateTime,TagName,Value,vValue,Quality,QualityDetail\n", "{t},{tag},{v},{v},{q},192", "0", "1"),
    "factorytalk": ("Date,Time,Millitm,Tagname,Value,Status\n", "{t:%m/%d/%Y},{t:%H:%M:%S},0,{tag},{v},", None, None),
    "opc ua": ("id,NodeId,SourceTimestamp,Value,StatusCode\n", "{n},{tag},{t},{v},{q}", "0", "2150891520"),
    "numbered sensors": ("sensor_id,epoch,temperature\n", "{id},{s},{v}", None, None),
    "java dates": ("t_stamp,path,value\n", "{t:%a %b %d %H:%M:%S CET %Y},{tag},{v}", None, None),
    "influx 1": ("name,tags,time,value\n", "plant,{tag},{s}000000000,{v}", None, None),
    "json": ("", '{{"ts": {s}, "topic": "{tag}", "value": {v}, "quality": "{q}"}}', "GOOD", "UNCERTAIN"),
}
ORDERS = {
    "time": lambda row, tag: (row, tag),
    "tag": lambda row, tag: (tag, row),
    "newest": lambda row, tag: (-row, tag),
}


def export(layout, values, order="time", bad=()):
    header, line, good_mark, bad_mark = LAYOUTS[layout]
    lines = []
    for n, (row, tag) in enumerate(sorted(np.ndindex(values.shape), key=lambda cell: ORDERS[order](*cell))):
        t, v = START + timedelta(minutes=row), values[row, tag]
        s, q = int(t.replace(tzinfo=UTC).timestamp()), bad_mark if (row, tag) in bad else good_mark
        lines.append(
            line.format(t=t, tag=TAGS[tag], id=tag + 7, v=v, comma=str(v).replace(".", ","), q=q, s=s, ms=s * 1000, n=n)
        )
    return header + "\n".join(lines) + "\n"


def lines_of(readings, header="time,tag,value\n"):
    return header + "".join(f"{START + timedelta(seconds=second)},{tag},{value}\n" for second, tag, value in readings)


@pytest.fixture
def values(rng):
    return rng.normal([20, 300, 5], 1, (300, 3)).round(4)


@pytest.mark.parametrize("rows", [12, 300])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_tag_is_a_channel(layout, order, rows, values, write):
    values, bad = values[:rows], [(2, 0), (5, 1), (6, 1)] if LAYOUTS[layout][2] else []
    table = read(write(export(layout, values, order, bad)))
    for cell in bad:
        values[cell] = np.nan
    assert_array_equal(table.values, values)
    assert table.channels == (TAGS if "{tag}" in LAYOUTS[layout][1] else ["7", "8", "9"])
    assert table.times[1][:19] == ("2026-03-14T14:01:00" if layout == "canary" else "2026-03-14T09:01:00")
    assert not bad or "3 marked" in table.description


@pytest.mark.parametrize("order", ["time", "tag"])
@pytest.mark.parametrize("names", [("time", "tag", "value"), ("kiedy", "co", "ile")])
def test_workbooks_and_parquet(order, names, values, tmp_path):
    cells = sorted(np.ndindex(values.shape), key=lambda cell: ORDERS[order](*cell))
    rows = [(START + timedelta(minutes=row), TAGS[tag], values[row, tag]) for row, tag in cells]
    book = openpyxl.Workbook()
    for row in [names, *rows]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    times, tags, numbers = zip(*rows, strict=True)
    columns = [pyarrow.array(times, pyarrow.timestamp("ns", "UTC")), pyarrow.array(tags).dictionary_encode(), numbers]
    pyarrow.parquet.write_table(pyarrow.table(dict(zip(names, columns, strict=True))), tmp_path / "a.parquet")
    for name, zone in (("a.xlsx", ""), ("a.parquet", "Z")):
        table = read(tmp_path / name)
        assert_array_equal(table.values, values)
        assert (table.channels, table.times[1]) == (TAGS, "2026-03-14T09:01:00" + zone)


@pytest.mark.parametrize("order", ["time", "tag"])
def test_a_table_too_long_to_keep_or_in_a_pipe_reads_the_same(order, values, write, monkeypatch):
    text = export("plain", values, order)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert_array_equal(read("-").values, values)
    monkeypatch.setattr("rpstream.formats.reshaping.long_reading._MOST_KEPT", 100)
    monkeypatch.setattr("rpstream.formats.bytes.byte_stream.ByteStream.read.__defaults__", (2000,))
    assert_array_equal(read(write(text)).values, values)


def test_only_a_table_out_of_time_order_is_held_whole(values, write, monkeypatch):
    monkeypatch.setattr("rpstream.formats.bytes.byte_stream.ByteStream.read.__defaults__", (2000,))
    monkeypatch.setattr("rpstream.formats.bytes.sizes.MAX_WHOLE_BYTES", 64 * 200)
    assert len(read(write(export("plain", values))).values) == 300
    with pytest.raises(InputError, match="sort it by time"):
        read(write(export("plain", values, "tag")))


def test_tags_that_are_polled_in_turn_share_a_row(values, write, rng):
    readings = [
        (10 * row - 0.3 + 0.25 * tag + rng.random() / 10, TAGS[tag], values[row, tag])
        for row, tag in np.ndindex(300, 3)
    ]
    table = read(write(lines_of(readings)))
    assert_array_equal(table.values, values)
    assert "a row every 10 s (--every), with a value held for 30 s at most (--hold)" in table.description


def test_a_slow_tag_is_held_and_a_dead_one_is_not(write):
    readings = [(second, "fast", second) for second in range(0, 3000, 10) if not 1000 < second < 2000]
    readings += [(second + 5, "dying", 1.5) for second in range(0, 500, 10)]
    readings += [(second, "slow", second) for second in (0, 600, 2400)]
    table = read(write(lines_of(sorted(readings))))
    fast, slow, dying = table.values.T
    assert table.channels == ["fast", "slow", "dying"] and not np.isnan(slow[:100]).any()
    assert np.isnan(dying[55:]).all() and not np.isnan(dying[1:50]).any()
    assert len(fast) < 210 and not np.isnan(fast).any()


def test_the_user_sets_the_interval_and_the_hold(write):
    path = write(lines_of([(0, "a", 1), (0, "b", 2), (50, "a", 3), (55, "a", 4), (170, "b", 5)]))
    table = read(path, every="1min", hold=70)
    assert_array_equal(table.values, [[1, 2], [4, 2], [4, np.nan], [np.nan, 5]])
    assert "5 readings, 1 replaced by a later one" in table.description
    with pytest.raises(InputError, match="--every must be a time"):
        read(path, every=0)


def test_states_words_and_tags_of_text(write):
    readings = [(second, "binary_sensor.door", ("off", "on")[second % 2]) for second in range(6000)]
    readings += [(second, "sensor.t", "unavailable" if second == 3 else 1.5) for second in range(6000)]
    readings += [(second, "weather.home", "sunny") for second in range(6000)]
    table = read(write(lines_of(readings, "last_changed,entity_id,state\n")))
    assert table.channels == ["binary_sensor.door", "sensor.t"] and "'weather.home'" in table.description
    assert_array_equal(table.values[2:4], [[0, 1.5], [1, np.nan]])


def test_a_status_that_may_be_an_alarm_hides_no_reading(values, write):
    for good, alarm in (("Normal", "HiHi"), ("0", "2")):
        text = export("ip21", values, bad=[(3, 0)]).replace("Good", good).replace("Suspect", alarm)
        assert_array_equal(read(write(text)).values, values)


def test_options_name_the_columns_and_choose_tags(values, write):
    path = write(
        export("plain", values, bad=[(0, 0)]).replace("Tag,Value", "A,B").replace("Good", "7").replace("Quality", "C")
    )
    told = {"tag_column": "A", "value_column": "B", "quality_column": "C"}
    assert np.isnan(read(path, **told).values).sum() == 1
    assert read(path, **told, columns="?I-10[23]*,TI*,FI*", exclude="fi*").channels == TAGS[:1]
    with pytest.raises(InputError, match="'XI' matches no tag"):
        read(path, **told, exclude="XI")
    assert read(write(export("plain", values)), tag_column="none").values.shape == (900, 1)


def test_numbered_tags_with_no_header(write):
    assert read(write(lines_of(((row, tag, row + 0.5) for row in range(30) for tag in (4, 9)), ""))).channels == [
        "4",
        "9",
    ]


def test_more_tags_than_the_first_lines_hold(write):
    readings = [(60 * row + tag / 100, f"T{tag}", row + 0.5) for row in range(8) for tag in range(600)]
    assert read(write(lines_of(readings, "time,name,value\n"))).values.shape == (8, 600)


def test_a_melted_table_needs_something_to_order_it(write):
    def melted(key):
        return write("sample,variable,value\n" + "".join(f"{key}{n // 2},{TAGS[n % 2]},{n}.5\n" for n in range(40)))

    assert read(melted("")).values[1].tolist() == [2.5, 3.5]
    with pytest.raises(InputError, match="like a long table by 'variable', but has no column of times"):
        read(melted("S"))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(
    st.sampled_from(sorted(LAYOUTS)),
    st.sampled_from(sorted(ORDERS)),
    st.integers(0, 2000),
    st.integers(0, 60),
    st.text('019.,;:-"e\n T', max_size=5),
)
def test_damage_is_an_input_error_at_worst(write, layout, order, place, removed, added):
    text = export(layout, np.arange(24).reshape(8, 3) + 0.5, order)
    place %= len(text)
    try:
        table = read_table(write(text[:place] + added + text[place + removed :]), ReadOptions())
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert table.times is None or len(table.times) == len(table.values)


def test_devices_are_kept_apart(write):
    rounds = [(START + timedelta(minutes=row), device, row + device / 2) for row in range(30) for device in (1, 2)]
    text = "".join(f"{t},pump{n},flow,{v}\n{t},pump{n},head,{-v}\n" for t, n, v in rounds)
    narrow = read(write("time,device,metric,value\n" + text))
    wide = read(write("time,device,flow,head\n" + "".join(f"{t},pump{n},{v},{-v}\n" for t, n, v in rounds)))
    assert narrow.channels == wide.channels == ["pump1 flow", "pump1 head", "pump2 flow", "pump2 head"]
    assert narrow.values[1].tolist() == wide.values[1].tolist() == [1.5, -1.5, 2, -2]


def test_columns_with_their_own_times_are_lined_up(write):
    lines = (
        f"{START + timedelta(seconds=10 * n)};{n};"
        + (f"{START + timedelta(seconds=20 * n)};{-2 * n}\n" if n < 20 else ";\n")
        for n in range(40)
    )
    table = read(write("A Time;A ValueY;B Time;B ValueY\n" + "".join(lines)))
    assert table.values[:5].tolist() == [[0, 0], [1, 0], [2, -2], [3, -2], [4, -4]] and len(table.values) == 40


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("time,pressure,mode\n", lambda n, t, v: f"{t},{v},{'run' if n // 50 % 2 else 'idle'}"),
        ("time,value,result\n", lambda n, t, v: f"{t},{v + 50 * (n % 2)},{'high' if n % 2 else 'low'}"),
        ("time,name,value\n", lambda n, t, v: f"{t},part{n},{v}"),
        ("date,sample,assay\n", lambda n, t, v: f"{START.date() + timedelta(n // 20)},S{n},{v}"),
        ("time,operator,width\n", lambda n, t, v: f"{t},{'ABC'[n % 3]}x,{v}"),
        ("batch,time,level\n", lambda n, t, v: f"B{n // 100},{n % 100},{v}"),
        ("time,site,pressure\n", lambda n, t, v: f"{t},north,{v}"),
    ],
)
def test_a_log_with_labels_is_no_long_table(header, line, values, write):
    text = "".join(line(n, START + timedelta(minutes=n), value) + "\n" for n, value in enumerate(values[:, 0]))
    assert "long table" not in read(write(header + text)).description


def test_bad_lines_are_reported_and_the_rest_is_read(values, write):
    lines = export("wincc", values).splitlines()
    lines[400:400] = [
        '"$RT_OFF$";"14.03.2026 11:12:30";0;2;1',
        '"TI-101.PV";"99.99.2026 10:00:00";1;1;1',
        '"x";"14.03.2026 11:12',
    ]
    table = read_table(write("\n".join([*lines, '"$RT_COUNT$";903;;;;\n'])), ReadOptions())
    assert_array_equal(table.values, values)
    assert [bad.line for bad in table.skipped] == [402, 403]


def test_dates_with_two_readings_keep_their_order_and_their_spelling(write):
    days = ["11/03/2026", "12/03/2026"], ["03/11/2026", "03/12/2026"]
    for first, second in days:
        text = "".join(
            f"{day} {hour}:00,{tag},{hour}.5\n" for day in (first, second) for hour in range(24) for tag in "ab"
        )
        table = read(write("time,tag,value\n" + text), every="1h")
        assert (len(table.values), table.times[-1]) == (
            48,
            f"{second} 23:00:00",
        ) and "two readings" in table.description


def test_the_hour_that_autumn_repeats_is_kept(write):
    seconds = [*range(0, 7200, 60), *range(3600, 9000, 60)]
    table = read(write(lines_of((second, tag, row) for row, second in enumerate(seconds) for tag in "ab")))
    assert table.values[:, 1].tolist() == list(range(len(seconds)))


def test_readings_that_collide_are_not_dropped_in_silence(write):
    with pytest.warns(UserWarning, match="have the time and tag of a later one"):
        read(write(lines_of((row // 3 * 60, tag, row + 0.5) for row in range(90) for tag in "ab")))
