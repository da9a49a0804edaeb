"""Use an installed rpstream as a newcomer would, in the current folder, with its own folder and the home read-only."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

import rpstream

package = Path(rpstream.__file__).parent
assert package.is_relative_to(sys.prefix) and (package / "py.typed").exists()
# Root ignores permissions. A file where each cache folder would go stops every user from writing there.
for folder in {path.parent for path in package.rglob("*.py")}:
    subprocess.run(["rm", "-rf", folder / "__pycache__"], check=True)
    (folder / "__pycache__").touch()
subprocess.run(["chmod", "-R", "a-w", package], check=True)
environment = os.environ | {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull, "NUMBA_CACHE_DIR": ""}
command = [str(Path(sys.executable).with_name("rpstream"))]


def run(*arguments: str) -> str:
    return subprocess.check_output([*command, *arguments], env=environment, text=True, timeout=900)


def free_endpoint() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


rows = np.random.default_rng(0).standard_normal((300, 5))
rows[250, 1] = 40
np.savetxt("sample.csv", rows[220:260], delimiter=",")
assert "row 30" in run("scan", "sample.csv")

# A small scan needs few kernels. The other commands get a cache, or each would compile them all.
environment["NUMBA_CACHE_DIR"] = str(Path("kernels").resolve())
assert "simulated spectrometer" in run("demo")

np.savetxt("rows.csv", rows, delimiter=",")
assert "row 250" in run("watch", "rows.csv", "--report", "report.html")
assert Path("report.html").stat().st_size > 1e6

ingest = free_endpoint()
Path("daemon.toml").write_text(
    f"state_dir = 'state'\n[ingest]\nbind = '{ingest}'\n[alerts]\nbind = '{free_endpoint()}'\n"
)
with subprocess.Popen([*command, "serve", "--config", "daemon.toml"], env=environment) as daemon:
    try:
        run("send", "rows.csv", "--to", ingest)
    finally:
        daemon.terminate()
assert daemon.returncode == 0 and "row 250" in run("alerts", "--state-dir", "state")

subprocess.run(["chmod", "-R", "u+w", package], check=True)
for blocker in list(package.rglob("__pycache__")):
    blocker.unlink()
print("The installed package works.")
