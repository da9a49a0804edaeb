"""`rpstream serve`."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rpstream.cli import compiling
from rpstream.cli.daemon.notify import wording
from rpstream.cli.flags import common
from rpstream.views.terminal import say

if TYPE_CHECKING:
    from rpstream.service.config import Config

POLL_SECONDS = 0.05


def serve(
    config_file: Annotated[Path, typer.Option("--config", metavar="FILE", help="The configuration, in TOML.")],
    check: Annotated[bool, typer.Option("--check", help="Only validate the configuration.")] = False,
    log_json: common.LogJson = False,
) -> None:
    """Run the daemon: take rows from sockets, files, MQTT and OPC UA, and journal and send out their events."""
    logger = common.start_log(log_json)
    signals = [] if check else _catch_signals()

    from rpstream.monitor.jit.ahead import Compilation
    from rpstream.service import log, systemd
    from rpstream.service.config import load_config
    from rpstream.service.daemon import Daemon

    config = load_config(config_file) if check else _load_unless_stopped(config_file, signals)
    if check:
        say(f"{config_file} is valid.")
        return
    compilation = Compilation()
    daemon, page = Daemon(config, wording, compilation), None
    with ExitStack() as stack:
        if config.web:
            from rpstream.views.live import LivePage

            page = stack.enter_context(LivePage(config.web, daemon.view))
        stack.enter_context(daemon.running(page))
        if compilation.total:
            log.write("info", "starting", state_dir=str(config.state_dir), **daemon.endpoints)
            compiling.announce(logger)
        if config.settings.security.insecure:
            log.write("warning", "security.insecure is set: whoever reaches a socket may use it")
        told: str | None = ""
        while daemon.alive:
            if told is not None and told != (told := daemon.view.health().starting):
                if told:
                    systemd.say_starting(told)
                else:
                    log.write("info", "serving", state_dir=str(config.state_dir), **daemon.endpoints)
                    systemd.say_ready()
            if not signals:
                time.sleep(POLL_SECONDS)
            elif signals.pop(0) == "SIGHUP":
                daemon.reload()
            else:
                break
        else:
            raise typer.Exit(1)
        log.write("info", "stopping")
    log.write("info", "stopped")


def _load_unless_stopped(config_file: Path, signals: list[str]) -> "Config":
    """On another thread, because no signal handler can end the wait for a file on a dead network share."""
    from rpstream.service import log
    from rpstream.service.config import load_config
    from rpstream.service.config.reloading import warning_if_slow

    with ThreadPoolExecutor(1) as pool, warning_if_slow():
        loading = pool.submit(load_config, config_file)
        while wait([loading], POLL_SECONDS).not_done:
            if set(signals) - {"SIGHUP"}:
                log.write("info", "stopped")
                os._exit(0)  # nothing is open yet, and an ordinary exit would wait for that thread
    return loading.result()


def _catch_signals() -> list[str]:
    """Windows has SIGBREAK to stop with, and `ctl reload` in place of SIGHUP."""
    caught: list[str] = []
    for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, _: caught.append(signal.Signals(number).name))
    return caught
