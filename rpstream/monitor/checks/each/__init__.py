"""The checks, one a file. To add one, write its file and put it in this list, among those of its scope."""

from rpstream.monitor.checks.check import Scope
from rpstream.monitor.checks.each import band, channel, mode, radius, scatter, sequential, step, sustained

CHECKS = tuple(module.CHECK for module in (sequential, radius, channel, band, mode, step, sustained, scatter))

NAMES = tuple(check.name for check in CHECKS)
PLACE = {name: place for place, name in enumerate(NAMES)}
ALONE = sum(check.scope == Scope.ROW for check in CHECKS)  # the first this many need no time order
INSTANT = sum(check.scope < Scope.AVERAGE for check in CHECKS)  # and the first this many average nothing
