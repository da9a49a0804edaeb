import gc
import json
import signal
import sys
import warnings

import numpy as np
import pytest
import structlog

from rpstream.cli import main
from rpstream.cli.flags import common


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs in this process, since starting another takes longer than any of these commands."""
    monkeypatch.chdir(tmp_path)
    # What a command sets for its whole process must not reach other tests.
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(gc, "freeze", lambda: None)
    monkeypatch.setattr(common, "announce_compiling", lambda _: None)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)

    def run(*arguments, status=0):
        """What it printed: the results, or the one line of a refusal."""
        monkeypatch.setattr(sys, "argv", ["rpstream", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        assert (ending.value.code or 0) == status, err
        if status:
            return err.splitlines()[-1] if status == 2 else out
        return list(map(json.loads, out.splitlines())) if "--json" in arguments else out

    yield run
    structlog.reset_defaults()


@pytest.fixture
def write_log(tmp_path):
    def write(rows, names=("flow", "level", "heat", "speed"), minutes=None):
        times = np.datetime64("2026-01-12T00:00:00") + 60 * (np.arange(len(rows)) if minutes is None else minutes)
        lines = [["time", *names], *([time, *row] for time, row in zip(times, rows.round(4).tolist(), strict=True))]
        (tmp_path / "log.csv").write_text("".join(",".join(map(str, line)) + "\n" for line in lines))

    return write
