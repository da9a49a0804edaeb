import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from rpstream import InputError
from rpstream.service.config.settings import Feed, Limits
from rpstream.service.inputs.wire import parse_input, parse_message
from rpstream.service.replies import Refusal
from rpstream.service.streams.commands import parse_command
from tests.service.harness import frames

LIMITS = Limits()
ROWS = np.zeros((2, 3))
ANY_TEXT = st.text(st.characters(exclude_categories=()), max_size=8)  # lone surrogates too
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers(-(10**400), 10**400) | st.integers(-1, 4) | st.floats() | ANY_TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(ANY_TEXT, inner, max_size=3),
    max_leaves=5,
)
KEYS = st.sampled_from(["stream", "producer", "seq", "dtype", "shape", "channels", "times", "time", "values"])


def row(**fields):
    return [json.dumps({"stream": "s", "values": [1, 2]} | fields).encode()]


@given(
    arrays.arrays(
        st.sampled_from(["<f8", ">f8", "<f4", "<i2", ">u4", "|u1"]), arrays.array_shapes(min_dims=2, max_dims=2)
    )
)
def test_binary_rows_arrive_as_sent(rows):
    np.testing.assert_array_equal(parse_message(frames("s", 0, rows), LIMITS).values, rows)


@given(st.lists(st.none() | st.floats(), min_size=1))
def test_json_rows_arrive_as_sent_with_null_and_nan_missing(values):
    np.testing.assert_array_equal(parse_message(row(values=values), LIMITS).values[0], np.array(values, float))


@settings(max_examples=400)
@given(st.dictionaries(KEYS | ANY_TEXT, ANY_JSON, max_size=2), st.booleans())
def test_any_fields_give_a_batch_or_a_one_line_refusal(fields, binary):
    header, *payload = frames("s", 0, ROWS) if binary else row()
    try:
        batch = parse_message([json.dumps(json.loads(header) | fields).encode(), *payload], LIMITS)
    except Refusal as refusal:
        assert "\n" not in str(refusal) and json.dumps(refusal.details)
    else:
        assert batch.values.ndim == 2 and batch.values.size and batch.stream.isprintable()
        json.dumps(batch.times, allow_nan=False)


@given(st.lists(st.binary(max_size=30), min_size=1, max_size=3), st.sampled_from([None, "<f4"]))
def test_any_bytes_are_refused_or_read(message, dtype):
    with pytest.raises(Refusal):
        parse_message(message, LIMITS)
    with suppress(InputError):
        assert parse_input(message, Feed("sub", topic="t", stream="s", dtype=dtype), LIMITS).values.size


@given(st.dictionaries(st.sampled_from(["command", "stream", "window", "seconds"]), ANY_JSON))
def test_any_command_is_refused_or_complete(fields):
    with suppress(InputError):
        command = parse_command(json.dumps({"command": "pause", "stream": "s", "seconds": 1} | fields).encode())
        assert command.seconds > 0


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ([b"not json"], "not JSON"),
        ([b"[" * 100_000], "not JSON"),
        ([b"[1, 2]"], "JSON object"),
        (row(values=["high"]), r"values\[0\]: expected a number, got text"),
        (row(values=[]), "empty"),
        (row(values=[0] * 20_001), "limits.channels"),
        (row(stream="a/b"), "no slash"),
        (row(stream="s" * 129), "limits.name_length"),
        (row(values={"c" * 129: 1}), "limits.name_length"),
        (row(seq=3), "go together"),
        (row(producer="p", seq=-1), "seq"),
        (row(time=float("nan")), "finite"),
        (row(unit="K"), "unknown key 'unit'"),
        (frames("s", 0, ROWS)[:1], "one frame of rows"),
        ([*frames("s", 0, ROWS), b""], "one frame of rows"),
        (frames("s", 0, ROWS, dtype="|O"), "dtype"),
        (frames("s", 0, ROWS, shape=[3, 3]), "takes 72 bytes, not 48"),
        (frames("s", 0, ROWS, channels=["a"]), "channels has 1"),
        (frames("s", 0, ROWS, times=[1]), "times has 1"),
        (frames("s", 0, np.zeros((10_001, 1))), "10,000 rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(message, cause):
    with pytest.raises(Refusal, match=cause):
        parse_message(message, LIMITS)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (Feed("pull"), row()),
        (Feed("sub"), [b"topic", *row()]),
        (Feed("sub"), [b"topic", *frames("s", 0, np.array([[1.0, 2.0]]))]),
        (Feed("sub", topic="t ", stream="s"), [b"t [1, 2]"]),
        (Feed("sub", topic="t", stream="s"), [b"t1", b'{"a": 1, "b": 2}']),
        (Feed("pull", stream="s", dtype="<u2"), [b"\1\0\2\0"]),
    ],
)
def test_the_forms_of_an_input(source, message):
    batch = parse_input(message, source, LIMITS)
    assert (batch.stream, batch.values.tolist()) == ("s", [[1, 2]])
