"""The manual's walk-throughs, step by step as they are written. Only their addresses are changed."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.commands import in_process
from tests.service.harness import PATIENCE, Process, eventually, run
from tests.service.plant import HOST

PAGE = (Path(__file__).parents[2] / "docs/walkthroughs.md").read_text(encoding="utf-8")
SECTIONS = dict(section.split("\n", 1) for section in PAGE.split("\n## ")[1:])


def steps(section):
    return re.findall(r"^```(\w+)\n(.*?)^```", section, re.DOTALL | re.MULTILINE)


def python(code, folder):
    subprocess.run([sys.executable, "-c", code], cwd=folder, check=True, timeout=PATIENCE)


def shell(line, folder, *more, run=run):
    program, *arguments = shlex.split(line, comments=True)
    result = run(*arguments, *more, cwd=folder)
    assert program == "rpstream" and result.returncode == 0, result.stderr
    return result.stderr + result.stdout


def check_shown(promised, output):
    for line in promised.splitlines():
        assert re.search(f"^{'.*'.join(map(re.escape, line.split('…')))}$", output, re.MULTILINE), (line, output)


@pytest.mark.parametrize("title", ["A folder of spectra", "A historian's export"])
def test_from_files(title, tmp_path):
    (_, making), *rest = steps(SECTIONS[title])
    python(making, tmp_path)
    if rest[0][0] == "toml":
        (tmp_path / re.search(r"`(\w+\.toml)`", SECTIONS[title])[1]).write_text(rest.pop(0)[1])
    for (_, command), (_, promised) in zip(rest[::2], rest[1::2], strict=True):
        check_shown(promised, shell(command, tmp_path, run=in_process))


def test_a_plant_over_mqtt(tmp_path, broker, hook, monkeypatch):
    section = SECTIONS["A plant over MQTT"].replace("1883", str(broker.start().port))
    config, starting, publishing, asking, promised = (code for _, code in steps(section))
    export, notify, serve = starting.splitlines()
    monkeypatch.setenv(re.match(r"export (\w+)=", export)[1], hook.start().url)
    free_port = f'bind = "tcp://{HOST}:*"\n'
    config = config.replace("[control]\n", f"[ingest]\n{free_port}[alerts]\n{free_port}[control]\n{free_port}")
    (tmp_path / "plant.toml").write_text(config)

    shell(notify, tmp_path)
    assert [event["kind"] for event in hook.taken] == ["test"]

    with Process(tmp_path) as daemon, daemon.log.open("w") as log:
        command = [sys.executable, "-m", *shlex.split(serve, comments=True), "--log-json"]
        daemon.process = subprocess.Popen(command, cwd=tmp_path, stderr=log)
        eventually(lambda: daemon.logged("serving") or daemon.process.poll() is not None)
        [daemon.endpoints] = daemon.logged("serving")
        eventually(
            lambda: any(c["kind"] == "mqtt" and c["state"] == "up" for c in daemon.control("status")["connections"])
        )
        python(publishing, tmp_path)
        eventually(lambda: (daemon.status("boiler") or {}).get("rows") == 600)

        status, alerts = asking.splitlines()
        assert "boiler" in shell(status, tmp_path, "--to", daemon.endpoints["control"])
        check_shown(promised, shell(alerts, tmp_path))
        eventually(lambda: any(event.get("state") == "cleared" for event in hook.taken))
