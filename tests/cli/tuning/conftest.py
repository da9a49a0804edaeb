import json

import numpy as np
import pytest

from tests.commands import in_process


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        """What it printed: the results, or the one line of a refusal."""
        done = in_process(*arguments)
        assert done.returncode == status, done.stderr
        if status:
            return done.stderr.splitlines()[-1] if status == 2 else done.stdout
        return list(map(json.loads, done.stdout.splitlines())) if "--json" in arguments else done.stdout

    return run


@pytest.fixture
def write_log(tmp_path):
    def write(rows, names=("flow", "level", "heat", "speed"), minutes=None):
        times = np.datetime64("2026-01-12T00:00:00") + 60 * (np.arange(len(rows)) if minutes is None else minutes)
        lines = [["time", *names], *([time, *row] for time, row in zip(times, rows.round(4).tolist(), strict=True))]
        (tmp_path / "log.csv").write_text("".join(",".join(map(str, line)) + "\n" for line in lines))

    return write
