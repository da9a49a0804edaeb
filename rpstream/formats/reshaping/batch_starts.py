"""Which batch each row of a long table is in, from the times at which a column or a tag names one."""

from bisect import bisect_right
from collections.abc import Iterable
from operator import itemgetter

from rpstream.formats.records import Floats

_SLACK = 1e-5  # seconds


class BatchStarts:
    def __init__(self, starts: Iterable[tuple[float, str]]) -> None:
        self._starts = list(starts)

    def add(self, starts: Iterable[tuple[float, str]]) -> None:
        self._starts = sorted([*self._starts, *starts], key=itemgetter(0))

    def names(self, times: Floats) -> list[str]:
        """For the next rows. Those before the first start are in no batch."""
        counts = [bisect_right(self._starts, time + _SLACK, key=itemgetter(0)) for time in times.tolist()]
        names = [self._starts[count - 1][1] if count else "" for count in counts]
        del self._starts[: max(0, counts[-1] - 1)]
        return names

    def state(self) -> list[list[float | str]]:
        return list(map(list, self._starts))
