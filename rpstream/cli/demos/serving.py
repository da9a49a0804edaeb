"""`rpstream demo --serve`: a real daemon in a temporary folder, fed by a small plant."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count
from tempfile import TemporaryDirectory

import numpy as np

from rpstream.cli.demos.data import (
    AXIS_NAME,
    RESTING,
    RUNNING,
    SENSORS,
    WAVENUMBERS,
    demo_run,
    normal_spectra,
    peak,
    pump_cycles,
    pump_readings,
)
from rpstream.cli.flags.common import Interrupts
from rpstream.formats import Block
from rpstream.service.config import local_config
from rpstream.service.daemon import Daemon
from rpstream.service.remote.client import Client
from rpstream.views.live import LivePage

TICK_SECONDS = 0.25
HEAD_START = 300  # rows sent at once, so that there is something to see
REPLAYED_LIVE = 400  # the last rows of the demo's run
SETTINGS = {
    "web": {"bind": "127.0.0.1:0"},
    "defaults": {"silence_seconds": 15},
    "streams": [{"match": "simulated-pump-*", "on_shift": "hold"}],
}

Feed = Iterator[Block | None]  # what a stream sends at each tick


def serve_demo(tell: Callable[[str], None]) -> None:
    interrupts = Interrupts()
    with suppress(KeyboardInterrupt), TemporaryDirectory(prefix="rpstream-demo-") as folder:
        name, story, block = demo_run()
        feeds = {
            name: _replay(block),
            "simulated-spectrometer": _spectrometer(),
            "simulated-duty-cycle": _duty_cycle(),
            "simulated-pump-1": _pump(1),
            "simulated-pump-2": _pump(2, valve_sticks=True),
            "simulated-pump-new": _pump(3, head_start=1, ticks_between=8),
            "simulated-pump-unplugged": iter([next(_pump(4))]),
        }
        daemon = Daemon(local_config(folder, **SETTINGS))
        assert daemon.config.web
        with (
            LivePage(daemon.config.web, daemon.view) as page,
            daemon.running(page),
            Client(daemon.endpoints["ingest"], timeout=None) as client,
        ):
            page.board.axis_names = {name: AXIS_NAME, "simulated-spectrometer": AXIS_NAME}
            tell(f"{name}: {story} The other streams are simulated.")
            tell(f"The live page is at {page.url} until Ctrl-C.")
            try:
                _send_for_ever(client, feeds)
            finally:
                interrupts.ignore()


def _send_for_ever(client: Client, feeds: dict[str, Feed]) -> None:
    while True:
        for stream, feed in feeds.items():
            if block := next(feed, None):
                client.send(stream, block.values, channels=block.channels)
        time.sleep(TICK_SECONDS)


def _replay(block: Block) -> Feed:
    yield block.part(0, len(block) - REPLAYED_LIVE)
    for start in range(len(block) - REPLAYED_LIVE, len(block), 2):
        yield block.part(start, start + 2)


def _spectrometer() -> Feed:
    rng, names = np.random.default_rng(1), [f"{wavenumber:g}" for wavenumber in WAVENUMBERS]
    yield Block(normal_spectra(rng, HEAD_START), names)
    for tick in count():
        row = normal_spectra(rng, 1)
        if tick % 70 == 10:  # a cosmic ray
            row[0, rng.integers(len(names))] += 0.1
        if 100 <= tick % 400 < 106:  # an impurity
            row += 0.03 * peak(1650, 8)
        yield Block(row, names)


def _pump(seed: int, head_start: int = HEAD_START, ticks_between: int = 0, valve_sticks: bool = False) -> Feed:
    rng = np.random.default_rng(seed)

    yield Block(pump_readings(rng, head_start), SENSORS)
    for tick in count():
        stuck = valve_sticks and 8 <= tick % 240 < 100
        yield Block(pump_readings(rng, 1) + stuck * np.array([-4.0, 0.25, 0, 0, 0]), SENSORS)
        yield from [None] * ticks_between


def _duty_cycle() -> Feed:
    """A pump whose starts have become routine."""
    rng = np.random.default_rng(5)
    yield pump_cycles()
    for tick in count(step=2):
        yield Block(pump_readings(rng, 2, running=tick % (RESTING + RUNNING) >= RESTING), SENSORS)
