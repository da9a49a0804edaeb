"""Write the fixture of the store's present version: `python -m tests.service.make_fixtures`.

The fixture of a released version is never made again. It shows that later code still opens that version.
"""

import gzip
import sqlite3
import tempfile
from contextlib import chdir, closing
from pathlib import Path

from rpstream.service.config import local_config
from rpstream.service.store import database
from tests.service.harness import eventually, frames, noise, serving

FOLDER = Path(__file__).parents[1] / "fixtures" / "daemon"


def sample_rows():
    return noise(160, 3, faults=[80, 125, 126, 127, 150])


def following(folder, rows):
    """A configuration that follows a file of this many rows."""
    lines = ["a,b", *(f"{number}.5,{number % 7}.25" for number in range(rows)), ""]
    (folder / "log.csv").write_bytes("\n".join(lines).encode())
    with chdir(folder):
        return local_config("state", follow=[{"path": "log.csv", "stream": "followed"}])


def make_store(folder):
    """As a kill would leave it: a snapshot with a log after it, an open incident, a pause and a followed file."""
    with serving(folder / "state", config=following(folder, 30)) as peer:
        peer.ask(frames("s", 0, sample_rows()[:96], channels=list("abc")))
        peer.feed("s", sample_rows()[:128], 96, batch=16)
        peer.feed("paused", noise(1))
        peer.control("pause", "paused", seconds=86_400)
        eventually(lambda: (peer.status("followed") or {}).get("rows") == 30)
        with closing(sqlite3.connect(peer.state_dir / database.FILE_NAME)) as store:
            store.execute("VACUUM INTO ?", (str(folder / "copy"),))
    return (folder / "copy").read_bytes()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        packed = gzip.compress(make_store(Path(scratch)), mtime=0)
    (FOLDER / f"store-v{database.VERSION}.sqlite.gz").write_bytes(packed)
