import time

import numpy as np
import pytest

import rpstream.formats.following.file
import rpstream.formats.following.listing


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def write(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def noise(rng):
    return np.round(rng.normal(size=(40, 3)), 4)


@pytest.fixture
def as_text():
    """Rows as lines. `before` gives the cell that opens line i."""

    def as_text(rows, delimiter=",", before=None):
        lines = ([*([before(i)] if before else []), *map(str, row)] for i, row in enumerate(np.asarray(rows).tolist()))
        return "".join(delimiter.join(cells) + "\n" for cells in lines)

    return as_text


class StoppedClock:
    """Stands in for the `time` module, so that a test decides how long a file has stood still."""

    def __init__(self):
        self.now = 1000.0

    def monotonic(self):
        return self.now

    time = staticmethod(time.time)


@pytest.fixture
def clock(monkeypatch):
    clock = StoppedClock()
    monkeypatch.setattr(rpstream.formats.following.file, "time", clock)
    monkeypatch.setattr(rpstream.formats.following.listing, "time", clock)
    return clock


@pytest.fixture
def poll(clock):
    """The items of a followed source up to its next pause, at each of `seconds` from now."""

    def poll(source, seconds=(0, 5)):
        items, start = [], clock.now
        for second in seconds:
            clock.now = start + second
            items += iter(source.__next__, None)
        return items

    return poll
