"""Write the fixture of the store's present version: `python -m tests.service.make_fixtures`.

The fixture of a released version is never made again. It shows that later code still opens that version.
"""

import gzip
import sqlite3
import tempfile
import zipfile
from contextlib import chdir, closing
from pathlib import Path

from rpstream.service.config import local_config
from rpstream.service.store import database
from tests.service.harness import eventually, frames, journal, noise, serving

FOLDER = Path(__file__).parents[1] / "fixtures" / "daemon"


def sample_rows():
    return noise(160, 3, faults=[80, 125, 126, 127, 150])


def following(folder, rows, **sections):
    """A configuration that follows a file of this many rows."""
    lines = ["a,b", *(f"{number}.5,{number % 7}.25" for number in range(rows)), ""]
    (folder / "log.csv").write_bytes("\n".join(lines).encode())
    with chdir(folder):
        return local_config("state", follow=[{"path": "log.csv", "stream": "followed"}], **sections)


def make_store(folder):
    """As a kill would leave it: a snapshot with a log after it, an open incident, a pause and a followed file.

    Since version 2 also a lesson, and rows in the spool, of which the database knows one batch and not the other.
    """
    with serving(folder / "state", config=following(folder, 30)) as peer:
        peer.ask(frames("s", 0, sample_rows()[:96], channels=list("abc")))
        peer.feed("s", sample_rows()[:128], 96, batch=16)
        peer.feed("paused", noise(1))
        peer.control("pause", "paused", seconds=86_400)
        peer.feed("taught", noise(96, 2, faults=range(70, 74)))
        peer.control("teach", incident=journal(peer.state_dir, "incident", "taught")[0]["id"])
        eventually(lambda: (peer.status("followed") or {}).get("rows") == 30)
        for start, stop in ((0, 1), (1, 60), (60, 62)):
            peer.daemon._streams.writer.flush()
            peer.feed("spooled", noise(stop, 40).round(), start, batch=64)
        with closing(sqlite3.connect(peer.state_dir / database.FILE_NAME)) as store:
            store.execute("VACUUM INTO ?", (str(folder / "copy"),))
        files = {f"spool/{path.name}": path.read_bytes() for path in peer.state_dir.glob("spool/*")}
    return files | {database.FILE_NAME: (folder / "copy").read_bytes()}


def unpack_store(version, state_dir):
    if version == 1:
        state_dir.mkdir()
        (state_dir / database.FILE_NAME).write_bytes(gzip.decompress((FOLDER / "store-v1.sqlite.gz").read_bytes()))
    else:
        with zipfile.ZipFile(FOLDER / f"store-v{version}.zip") as archive:
            archive.extractall(state_dir)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        stored = make_store(Path(scratch))
    with zipfile.ZipFile(FOLDER / f"store-v{database.VERSION}.zip", "w") as archive:
        for name, content in stored.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
