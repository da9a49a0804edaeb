import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream import InputError
from rpstream.service.config.settings import Limits
from rpstream.service.inputs.payloads import Row, epoch_seconds, parse_readings, parse_row
from rpstream.service.inputs.sampling import Sampler

LIMITS = Limits(channels=4, name_length=32)
NAN = math.nan
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["time", "value", "a", "", "\ud800"]), inner, max_size=3)
    ),
)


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
    ],
)
def test_readings(payload, expected):
    names, values, _ = parse_readings("t", payload, LIMITS)
    np.testing.assert_equal(dict(zip(names, values, strict=True)), expected)


@pytest.mark.parametrize("payload", [b"1,234", b"21.5 C", b"1_0", b"\xff"])
def test_a_doubtful_reading_is_not_guessed(payload):
    with pytest.raises(InputError, match="holds no number"):
        parse_readings("t", payload, LIMITS)


@given(JSON.map(lambda content: json.dumps(content).encode()) | st.binary(max_size=8))
def test_any_payload_is_numbers_within_the_limits_or_a_refusal(payload):
    for parse in (parse_row, lambda *given: parse_readings("t", *given)):
        try:
            names, values, time = parse(payload, LIMITS)
        except InputError as error:
            assert str(error).encode()
        else:
            assert 0 < len(values) <= 4 and {type(value) for value in values} == {float}
            assert names is None or len(set(names)) == len(values)
            json.dumps([names, time, epoch_seconds(time)], allow_nan=False, ensure_ascii=False).encode()


def test_only_a_plain_time_places_a_reading():
    times = [1.7e9, 1.7e12, "2023-11-14T22:13:20Z", "2023-11-14T22:13:20", "noon"]
    assert list(map(epoch_seconds, times)) == [1.7e9, 1.7e9, 1.7e9, None, None]


def sample(sampler, readings, until):
    """`readings` are (now, tag, value), and perhaps its own time. Gives the rows by the second at which they stand."""
    rows = []
    for now, tag, value, *own in readings:
        sampler.put(Row((tag,), [value], *own), now, LIMITS)
        rows += sampler.take(now)
    return {epoch_seconds(row.time): list(row.values) for row in rows + sampler.take(until)}


def test_a_reading_stands_for_a_while_and_no_row_is_made_of_old_ones_alone():
    readings = [(1, "a", 1), (12, "b", 2), (25, "a", 3), (61, "a", 4)]
    rows = sample(Sampler(10, 30, None, 0), readings, 500)
    assert rows == {30: [3, 2], 70: [4]}


def test_a_restart_keeps_the_readings_and_rebuilds_rows_from_those_that_waited():
    before = Sampler(10, 100, None, 0)
    assert sample(before, [(1, "a", 1), (2, "b", 2)], 22) == {10: [1, 2]}
    after = Sampler(10, 100, json.loads(json.dumps(before.state())), 70)
    waited = [(70.1, "a", 3, 35), (70.2, "a", 4, 45), (70.3, "a", 5, 1e9), (75, "b", 6, 50)]
    assert sample(after, waited, 81) == {40: [3, 2], 50: [4, 2], 80: [5, 6]}


def test_a_restart_forgets_topics_that_have_gone():
    before = Sampler(1, 5, None, 0)
    sample(before, [*((0, tag, 1) for tag in "abcd"), (3, "d", 2), (20, "d", 3)], 21)
    assert sample(Sampler(1, 5, before.state(), 22), [(23.5, "e", 4)], 24) == {24: [3, 4]}


def test_rows_go_on_when_the_clock_is_set_back():
    sampler = Sampler(10, None, None, 9000)
    assert sample(sampler, [(9001, "a", 1)], 9030) == {9010: [1]}
    assert sample(sampler, [(101, "a", 2), (111, "a", 3)], 120).items() >= {120: [3]}.items()


def test_topics_past_the_limit_are_refused():
    with pytest.raises(InputError, match=r"limits\.channels"):
        sample(Sampler(1, None, None, 0), [(0, tag, 1) for tag in "abcde"], 9)
