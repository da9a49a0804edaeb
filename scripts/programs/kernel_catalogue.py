"""Run streams of every kind, and list the kernels that they call in the catalogue."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

import rpstream
from rpstream.cli import app
from rpstream.monitor.jit.catalogue import FILE
from rpstream.monitor.jit.dispatcher import Kernel
from rpstream.monitor.jit.fingerprint import used_by
from rpstream.monitor.jit.signatures import encode, name_of

WIDTHS = 1, 2, 8, 40, 300
RULES = {0: {"direction": "up"}, 2: {"limits": [-50, 50]}, 3: {"input": True}, 4: {"period": 360}, 5: {"least": 1}}


def plant(width: int, count: int = 1200) -> np.ndarray:
    """Correlated channels, with a lone outlier, a spike, and a channel that goes wrong for good."""
    rng = np.random.default_rng(width)
    rows = rng.standard_normal((count, 3)) @ rng.standard_normal((3, width)) + rng.standard_normal((count, width))
    rows[500] += 40
    rows[600, width // 2] += 200
    rows[1000:, 0] += 30
    return rows


def untidy(rows: np.ndarray) -> np.ndarray:
    """With gaps from the start, a lost row, repeated rows, a channel of few values, and one that is held."""
    rows = rows.copy()
    rows[:, -1] = rows[:, -1].round()
    rows[:, 0] = rows[::4, 0].repeat(4)
    rows[np.random.default_rng(0).random(rows.shape) < 0.02] = np.nan
    rows[700], rows[710:720], rows[730, 0] = np.nan, rows[709], np.inf
    return rows


def forms_of(rows: np.ndarray) -> Iterator[Any]:
    """Each layout in memory would have a kernel of its own, if it got as far as one."""
    yield from (np.asfortranarray(rows), rows.astype(np.float32), rows.repeat(2, axis=0)[::2], rows.tolist())
    yield np.frombuffer(rows.tobytes()).reshape(rows.shape)
    yield np.frombuffer(bytearray(b"x" + rows.tobytes()), offset=1).reshape(rows.shape)


def use(monitor: rpstream.Monitor, rows: np.ndarray, published: bool = False) -> None:
    monitor.update_many(rows[:400])
    monitor = rpstream.Monitor.from_bytes(monitor.to_bytes())
    rpstream.Watcher(monitor).update(rows[400:])
    for form in forms_of(rows[300:310]):
        monitor.update_many(form), monitor.update(form[0]), monitor.test_many(form), monitor.test(form[0])
    if not published:
        monitor.explain(rows[500]), monitor.expected(rows[0]), monitor.detection_limits()
        monitor.teach(rows[:40] - 50)
    monitor.resize(128)
    monitor.update_many(rows[:300])


def command(*arguments: object) -> None:
    app([str(argument) for argument in arguments], standalone_mode=False)


def use_everything(folder: Path) -> None:
    for width in WIDTHS:
        for rows in (plant(width), untidy(plant(width))):
            use(rpstream.Monitor(), rows)
            np.savetxt(folder / "rows.csv", rows, delimiter=",", fmt="%.3f")
            if width in (8, 300):
                command("watch", folder / "rows.csv", "--report", folder / "report.html")
    for rows in (plant(8), plant(300)):
        use(rpstream.Monitor.paper(), untidy(rows), published=True)
        use(rpstream.Monitor(on_shift="frozen", snv=True).fit(rows[:400]), rows)
        use(rpstream.Monitor(on_shift="hold", exclude=[1], rules=RULES), untidy(rows))
        for form in forms_of(rows[:100]):
            rpstream.Monitor(window=64).fit(form)
        rpstream.scan(untidy(rows)[450:550], repeats=1)


def size_of(kernel: Any) -> int:
    """The length of its code with all that it calls, which the time to compile follows."""
    parts = [part for part in used_by(kernel.py_func) if hasattr(part, "py_func")]
    return len(kernel.py_func.__code__.co_code) + sum(map(size_of, parts))


def show(what: str) -> None:
    """Print the kernels that streams of every kind have called, or a plain one of some width."""
    if what == "all":
        with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
            use_everything(Path(folder))
    else:
        rpstream.Monitor().update_many(plant(int(what))[:499])
    ours = [module for name, module in sys.modules.items() if name.startswith("rpstream")]
    kernels = {value for module in ours for value in vars(module).values() if isinstance(value, Kernel)}
    for kernel in sorted(kernels, key=lambda kernel: (-size_of(kernel), name_of(kernel))):
        for types in sorted(kernel.overloads, key=str):
            compiled = kernel.stats.cache_misses[types] > 0
            print(json.dumps({"kernel": name_of(kernel), "types": encode(types), "compiled": compiled}))


def called_by(what: str) -> list[tuple[str, Any]]:
    run = subprocess.run([sys.executable, __file__, what], capture_output=True, text=True)
    if run.returncode:
        sys.exit(run.stderr)
    return [(found["kernel"], found["types"]) for found in map(json.loads, run.stdout.splitlines())]


def write() -> None:
    called_by("all")  # a kernel that only others call shows while they compile, and not once they are cached
    narrow, wide = called_by("8"), called_by("300")
    lines = [
        json.dumps({"kernel": entry[0], "usual": entry in narrow and entry in wide, "types": entry[1]}) + "\n"
        for entry in called_by("all")
    ]
    FILE.write_text("".join(lines), newline="\n")


if __name__ == "__main__":
    show(sys.argv[1]) if sys.argv[1:] else write()
