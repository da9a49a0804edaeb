"""The rows that `demo` watches."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from rpstream.errors import missing_extra
from rpstream.formats import Block, read

AXIS_NAME = "Wavenumber (cm⁻¹)"
WAVENUMBERS = np.arange(800.0, 1800.0, 2)  # of the simulated spectrometer
REAL = (
    "A real run: {rows:,} infrared spectra of one fermentation, at {channels:,} wavenumbers "
    "(Cabaneros Lopez and others, from the chemotools package). The instrument fails in the last three."
)
SIMULATED = (
    "A simulated spectrometer: {rows:,} spectra at {channels:,} wavenumbers, with a cosmic ray at row 400, an impurity "
    "in rows 700 to 705 and a failing lamp in the last three. " + missing_extra("A real run", "demo")
)
SENSORS = ["flow (l/min)", "pressure (bar)", "current (A)", "vibration (mm/s)", "temperature (°C)"]
RESTING, RUNNING = 160, 80  # rows of each of the simulated pump's cycles
STARTS, BLOCKED_START = 8, 7
LIT = (950, 1550)  # wavenumbers at which enough light comes through the broth
FAILING = 3  # the last rows of either run
DEPOSIT_AT, DEPOSIT_WIDTH, DEPOSIT_HEIGHT = 1240, 10, 0.03
FOULED = (
    "{source} Every other spectrum is the reference, and the remaining {rows:,} are watched from {low} to "
    "{high:,} cm⁻¹. One fault has been added: from row {start} on, a deposit slowly grows at {centre:,} cm⁻¹."
)
SOURCES = {
    "fermentation": "Real infrared spectra of a fermentation (Cabaneros Lopez and others; the chemotools package).",
    "simulated": f"A simulated spectrometer. {missing_extra('A real run', 'demo')}.",
}


def demo_run() -> tuple[str, str, Block]:
    """The stream's name, a sentence about it, and its rows."""
    package = find_spec("chemotools")  # not imported: that would load scikit-learn for one file's sake
    path = (
        Path(package.origin).parent / "datasets/data/fermentation_spectra.csv" if package and package.origin else None
    )
    if path and path.is_file():
        table = read(path)
        name, story, block = "fermentation", REAL, Block(table.values, table.channels)
    else:
        name, story, block = "simulated", SIMULATED, _simulate()
    return name, story.format(rows=len(block), channels=block.values.shape[1]), block


def fouled_run() -> tuple[str, str, np.ndarray, Block]:
    """The stream's name, what it is, its reference, and the rows in which a deposit grows."""
    name, _, whole = demo_run()
    values = whole.values[:-FAILING] if name == "fermentation" else normal_spectra(np.random.default_rng(0), 1600)
    rows, start = values[1::2].copy(), 400
    band = np.exp(-0.5 * ((np.array(whole.channels, float) - DEPOSIT_AT) / DEPOSIT_WIDTH) ** 2)
    rows[start:] += np.outer(np.linspace(0, DEPOSIT_HEIGHT, len(rows) - start), band)
    facts = {"rows": len(rows), "low": LIT[0], "high": LIT[1], "start": start, "centre": DEPOSIT_AT}
    return name, FOULED.format(source=SOURCES[name], **facts), values[::2], Block(rows, whole.channels)


def peak(centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((WAVENUMBERS - centre) / width) ** 2)


def normal_spectra(rng: np.random.Generator, rows: int) -> np.ndarray:
    baseline = np.ones_like(WAVENUMBERS)
    compounds = np.array([peak(1050, 30) + 0.4 * peak(1420, 20), peak(1250, 45), peak(1600, 120), baseline])
    return rng.normal([0.8, 0.5, 0.3, 0.1], 0.02, (rows, 4)) @ compounds + rng.normal(0, 0.002, (rows, len(baseline)))


def pump_readings(rng: np.random.Generator, rows: int, running: bool = True) -> np.ndarray:
    if not running:
        return rng.normal([0.2, 1.0, 0.1, 0.1, 66.0], [0.05, 0.01, 0.01, 0.01, 0.3], (rows, len(SENSORS)))
    load = rng.standard_normal((rows, 1)) * [0.3, 0.02, 0.05, 0.01, 0.0]
    return load + rng.normal([32.0, 2.4, 6.1, 1.2, 68.0], [0.2, 0.02, 0.04, 0.05, 0.3], (rows, len(SENSORS)))


def pump_cycles() -> Block:
    rng, parts = np.random.default_rng(0), []
    for start in range(1, STARTS + 1):
        parts += [pump_readings(rng, RESTING, running=False), pump_readings(rng, RUNNING)]
        if start == BLOCKED_START:
            parts[-1][40:45, :2] += [-4.0, 0.25]
    return Block(np.concatenate(parts), SENSORS)


def _simulate() -> Block:
    spectra = normal_spectra(np.random.default_rng(0), 1200)
    spectra[400, 130] += 0.08
    spectra[700:706] += 0.025 * peak(1650, 8)
    spectra[-FAILING:] *= 0.5
    return Block(spectra, [f"{wavenumber:g}" for wavenumber in WAVENUMBERS])
