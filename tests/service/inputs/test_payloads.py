import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream import InputError
from rpstream.service.config.settings import Limits
from rpstream.service.inputs.mqtt.cells import epoch_seconds
from rpstream.service.inputs.mqtt.payloads import Payloads

LIMITS = Limits(channels=4, name_length=32)
NAN = math.nan
KEYS = ["time", "value", "a", "", "\ud800", "id", "v", "q", "quality", "StatusCode", "unit", "name", "tags", "fields"]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3),
)


def parse_row(payload, limits):
    [row] = Payloads(limits).rows(payload)
    return row


def parse_readings(channel, payload, limits):
    [row] = Payloads(limits).readings(channel, payload)
    return row


def by_name(rows):
    return [(dict(zip(row.names, row.values, strict=True)), row.time) for row in rows]


def metric(time, fields, **tags):
    return {"name": "pump", "tags": tags, "fields": fields, "timestamp": time}


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        (b"[1, 2.5, null, NaN]", (None, [1, 2.5, NAN, NAN], None)),
        (b'\xef\xbb\xbf{"a": 1}\r\n', (("a",), [1], None)),
        (b'{"a": 1}\0', (("a",), [1], None)),
        ('{"\xe4": 1}'.encode("utf-16"), (("\xe4",), [1], None)),
        (b'{"a": "1.5", "b": true, "c": "OFF", "site": "north"}', (("a", "b", "c"), [1.5, 1, 0], None)),
        (b'{"ts": 1700000000, "a": {"x": 1, "y": [2, 3]}}', (("a.x", "a.y.0", "a.y.1"), [1, 2, 3], 1700000000)),
        (b'{"TIMESTAMP": "08:00", "id": "nir", "values": [1, 2]}', (None, [1, 2], "08:00")),
    ],
)
def test_rows(payload, expected):
    np.testing.assert_equal(tuple(parse_row(payload, LIMITS)), expected)


@pytest.mark.parametrize(
    ("payload", "message"),
    [
        (b"21.5", "set `every`"),
        (b"1,2,3", "not JSON"),
        (b"[]", "no number"),
        (b'{"status": "online"}', "no number"),
        (b'[1, "x"]', "entry 1"),
        (b"[[1, 2], [3, 4]]", "entry 0"),
        (b'[{"site": "a", "point": "b", "value": 1}]', "cannot tell which"),
        (b"[1, 2, 3, 4, 5]", "limits.channels"),
        (b'{"%s": 1}' % (b"x" * 33), "limits.name_length"),
        (b'{"a\\nb": 1}', "printable"),
        (b"[1%s]" % (b"0" * 400), "too large"),
        (b'{"a":' * 20 + b"1" + b"}" * 20, "nested"),
    ],
)
def test_what_is_no_row(payload, message):
    with pytest.raises(InputError, match=message):
        parse_row(payload, LIMITS)


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        (b" 21.5\r\n", {"t": 21.5}),
        (b'"21.5"', {"t": 21.5}),
        (b"ON", {"t": 1}),
        (b"", {"t": NAN}),
        (b'{"value": 3, "quality": 192, "unit": "K"}', {"t": 3}),
        (b'{"value": 3, "quality": "Bad"}', {"t": NAN}),
        (b'{"x": 1, "y": 2, "time": 5}', {"t.x": 1, "t.y": 2}),
        (b'{"value": 3, "quality": 0}', {"t": NAN}),
        (b'{"value": 3, "quality": false, "setpoint": 4}', {"t": NAN, "t.setpoint": 4}),
        (b'{"Value": 3, "StatusCode": 0}', {"t": 3}),
        (b'{"Value": 3, "StatusCode": {"Code": 2147483648}}', {"t": NAN}),
        (b'{"x": {"value": 1, "quality": 24}, "y": {"value": 2}}', {"t.x.value": NAN, "t.y.value": 2}),
        (b'{"co2": 400, "quality": 0}', {"t.co2": 400, "t.quality": 0}),
        (b'{"v": 230, "q": 0, "t": 21}', {"t.v": 230, "t.q": 0, "t.t": 21}),
        (b'{"x": "1.5e3", "chip": "12e4567", "deviceId": "1234", "valid": "1"}', {"t.x": 1500, "t.valid": 1}),
    ],
)
def test_readings(payload, expected):
    names, values, _ = parse_readings("t", payload, LIMITS)
    np.testing.assert_equal(dict(zip(names, values, strict=True)), expected)


@pytest.mark.parametrize("payload", [b"1,234", b"21.5 C", b"1_0", b"\xff"])
def test_a_doubtful_reading_is_not_guessed(payload):
    with pytest.raises(InputError, match="holds no number"):
        parse_readings("t", payload, LIMITS)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            {"values": [{"id": "b", "v": 2, "q": True, "t": 8}, {"id": "a", "v": 1, "q": False, "t": 9}]},
            [({"b": 2, "a": NAN}, 9)],
        ),
        ([{"point": "b", "value": 2}, {"point": "a", "value": 1}], [({"b": 2, "a": 1}, None)]),
        ({"inputs": [{"id": 7, "value": 2}], "ts": 5}, [({"inputs.7": 2}, 5)]),
        ([{"id": "m", "v": 230, "q": 0, "p": 3}], [({"m.v": 230, "m.q": 0, "m.p": 3}, None)]),
        ([{"id": "a", "v": 2, "t": 9}, {"id": "a", "v": 1, "t": 8}], [({"a": 1}, 8), ({"a": 2}, 9)]),
        ([{"ts": 8, "a": 1}, {"ts": 9, "a": 2}], [({"a": 1}, 8), ({"a": 2}, 9)]),
        ({"zones": [{"x": 1, "mode": "auto"}, {"x": 2, "mode": "hand"}]}, [({"zones.0.x": 1, "zones.1.x": 2}, None)]),
        (metric(8, {"rpm": 1, "Quality": "StatusBad (0x80000000)"}, unit="2"), [({"pump.2.rpm": NAN}, 8)]),
        (
            {"metrics": [metric(time, {"rpm": time}, side=side) for side in "ew" for time in (8, 9)]},
            [({"pump.e.rpm": time, "pump.w.rpm": time}, time) for time in (8, 9)],
        ),
    ],
)
def test_lists_of_tags_samples_and_series(message, expected):
    np.testing.assert_equal(by_name(Payloads(LIMITS).rows(json.dumps(message).encode())), expected)


def test_a_channel_that_an_earlier_release_named_keeps_its_name_for_one_series():
    payloads = Payloads(LIMITS)
    payloads.knows({"t.fields.rpm", "t.x.quality"}, {})
    messages = [*(metric(8, {"rpm": 1}, side=side) for side in "ewe"), {"x": {"value": 1, "quality": 192}}]
    names = [payloads.readings("t", json.dumps(message).encode())[0].names for message in messages]
    assert names == [("t.fields.rpm",), ("t.pump.w.rpm",), ("t.fields.rpm",), ("t.x.value", "t.x.quality")]


def test_tags_that_an_earlier_release_knew_by_their_places_keep_those_names_in_any_order():
    payloads, zones = Payloads(LIMITS), [{"name": "north", "x": 1}, {"name": "south", "x": 2}]
    payloads.knows({"zones.0.x", "zones.1.x"}, {})
    for order in (zones, zones[::-1]):
        assert by_name(payloads.rows(json.dumps({"zones": order}).encode())) == [
            ({"zones.0.x": 1, "zones.1.x": 2}, None)
        ]


def test_units_and_a_source_s_own_code_for_good():
    payloads = Payloads(LIMITS, good_quality=0)
    assert payloads.readings("t", b'{"value": 3, "quality": 0, "unit": "K", "rssi": 1}')[0].values == [3, 1]
    payloads.rows(b'{"flow": 1, "level": 2, "units": {"flow": "m3/h", "level": "a\\nb"}}')
    assert payloads.units == {"t": "K", "flow": "m3/h"}


@given(JSON.map(lambda content: json.dumps(content).encode()) | st.binary(max_size=8))
def test_any_payload_is_numbers_within_the_limits_or_a_refusal(payload):
    for parse in (Payloads(LIMITS).rows, lambda payload: Payloads(LIMITS).readings("t", payload)):
        try:
            rows = parse(payload)
        except InputError as error:
            assert str(error).encode()
            continue
        for names, values, time in rows:
            assert 0 < len(values) <= 4 and {type(value) for value in values} == {float}
            assert names is None or len(set(names)) == len(values)
            json.dumps([names, time, epoch_seconds(time)], allow_nan=False, ensure_ascii=False).encode()


def test_only_a_plain_time_places_a_reading():
    times = [1.7e9, 1.7e12, 17 * 10**17, "1700000000", "2023-11-14T22:13:20Z", "2023-11-14T22:13:20", "noon"]
    assert list(map(epoch_seconds, times)) == [1.7e9] * 5 + [None] * 2
