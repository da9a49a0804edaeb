"""An outlier monitor for spectrometers, sensor arrays and other wide streams.

The names in `__all__` are the public interface. They load on first use, so that `rpstream --help` need not wait for
numba or river.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rpstream.errors import InputError
from rpstream.version import __version__ as __version__

if TYPE_CHECKING:
    from rpstream.events.watcher import Watcher
    from rpstream.formats import read
    from rpstream.integrations.river import RandomProjectionDetector, RandomProjectionFilter
    from rpstream.method.calibration import calibrate, outlier_radius
    from rpstream.monitor.monitor import Monitor
    from rpstream.monitor.scan import scan
    from rpstream.service.remote.client import Client
    from rpstream.views.notebook import report
    from rpstream.views.plot import plot_row

__all__ = [
    "Client",
    "InputError",
    "Monitor",
    "RandomProjectionDetector",
    "RandomProjectionFilter",
    "Watcher",
    "calibrate",
    "outlier_radius",
    "plot_row",
    "read",
    "report",
    "scan",
]

_HOMES = {
    "Client": "service.remote.client",
    "Monitor": "monitor.monitor",
    "RandomProjectionDetector": "integrations.river",
    "RandomProjectionFilter": "integrations.river",
    "Watcher": "events.watcher",
    "calibrate": "method.calibration",
    "outlier_radius": "method.calibration",
    "plot_row": "views.plot",
    "read": "formats",
    "report": "views.notebook",
    "scan": "monitor.scan",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rpstream' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"rpstream.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
