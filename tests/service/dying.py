"""`python dying.py POINT COUNT serve ...` is rpstream, killed outright the COUNT-th time that it passes POINT."""

import os
import signal
import sys

from rpstream.cli import main
from rpstream.service.store.store import Store

POINTS = {  # the method after which to die, and for which arguments
    "rows spooled": ("commit", lambda changes, _: all(change.plain for change in changes)),
    "rows written": ("_write_state", lambda change: change.rows is not None),
    "snapshot written": ("_write_state", lambda change: bool(change.snapshot)),
    "alert committed": ("commit", lambda changes, _: any(change.events for change in changes)),
    "snapshot committed": ("commit", lambda changes, _: any(change.snapshot for change in changes)),
}


def arm(point, count):
    name, applies = POINTS[point]
    method, passes = getattr(Store, name), []

    def fatal(store, *arguments):
        method(store, *arguments)
        passes.append(applies(*arguments))
        if sum(passes) == count:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    setattr(Store, name, fatal)


if __name__ == "__main__":
    arm(sys.argv.pop(1), int(sys.argv.pop(1)))
    main()
