"""Reading the configuration again while the daemon runs.

The file, its keys and its references may lie on a dead network share, where opening one never returns. So each reload
has a thread of its own, which nothing waits for, and a later one may overtake it.
"""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from rpstream.errors import InputError
from rpstream.service import log
from rpstream.service.config.loading import Config, load_config
from rpstream.service.replies import Answer, Refusal, Reply

MOST_UNDER_WAY = 16  # a thread that hangs cannot be ended, so their number is bounded
SLOW_SECONDS = 30.0  # fitting references seldom takes so long
STOPPING_SECONDS = 2.0  # lets a reload that is merely busy end before the interpreter does

Author = Mapping[str, str | None]
SIGNAL: Author = {"operator": None, "note": "asked for by a signal"}


class Reloads:
    """`apply` gets each new configuration that is sound, one at a time, and gives the reply."""

    def __init__(self, config: Config, apply: Callable[[Config, Author], Reply]) -> None:
        self._first, self._apply = config, apply
        self._threads: list[threading.Thread] = []
        self._begun = self._applied = 0
        self._closed, self._applying = False, threading.Lock()

    def begin(self, answer: Answer = lambda _: None, author: Author = SIGNAL) -> None:
        """Returns at once. Call it from one thread only."""
        if self._closed:
            return
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        if len(self._threads) >= MOST_UNDER_WAY:
            answer(_refusal(f"{MOST_UNDER_WAY} earlier reloads are still waiting for a file"))
            return
        self._begun += 1
        arguments = self._begun, answer, author
        self._threads.append(threading.Thread(target=self._run, args=arguments, name="reload", daemon=True))
        self._threads[-1].start()

    def close(self) -> None:
        with self._applying:
            self._closed = True
        deadline = time.monotonic() + STOPPING_SECONDS
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _run(self, number: int, answer: Answer, author: Author) -> None:
        try:
            config = self._changed_config()
            with self._applying:
                if self._closed or number < self._applied:
                    raise InputError("the daemon is stopping" if self._closed else "a later reload overtook this one")
                self._applied = number
                reply = self._apply(config, author)
        except InputError as error:
            answer(_refusal(str(error)))
        except Exception as error:
            log.write("exception", "internal error in a reload")
            answer(Refusal(f"internal error in the reload: {type(error).__name__}: {error}", "message"))
        else:
            answer(reply)

    def _changed_config(self) -> Config:
        if (path := self._first.path) is None:
            raise InputError("this daemon was started without a configuration file")
        with warning_if_slow():
            config = load_config(path)
        before, after = self._first.fixed_while_running(), config.fixed_while_running()
        if changed := [key for key in before | after if before.get(key) != after.get(key)]:
            raise InputError(f"{path}: a change to {', '.join(changed)} needs a restart")
        return config


@contextmanager
def warning_if_slow() -> Iterator[None]:
    message = "still reading the configuration; is it, or a file that it names, on a share that does not answer?"
    timer = threading.Timer(SLOW_SECONDS, log.write, ("warning", message))
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _refusal(cause: str) -> Refusal:
    log.write("error", "the configuration is not reloaded; the old one stays", cause=cause)
    return Refusal(f"{cause}; the old configuration stays", "message")
