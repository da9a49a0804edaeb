"""Which channels a stream should have, judged from its latest rows, so that no single message decides them."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence

from rpstream.service.inputs.rows import Layout, Row

REMEMBERED = 64  # rows
CORE_SHARE = 0.4  # of the commonest name's count; under a half, so that two kinds of message may take turns
BENEFIT_OF_DOUBT = 16  # rows, for which a channel that has come only once is kept
PATIENCE = 128  # rows of a warm-up, after which a new channel no longer starts it again
LOST_ROWS = 8  # that cannot be tested, after which a stream that is ready gives up its stray channels


class Roster:
    """`is_stray` tells a name that was heard just once, where rows repeat a reading for as long as it stands."""

    def __init__(self, is_stray: Callable[[str], bool] = lambda _: False) -> None:
        self.is_stray = is_stray
        self._recent: deque[Layout] = deque(maxlen=REMEMBERED)
        self._warming = self._changed_at = 0  # rows of this warm-up, restarts included

    @property
    def is_patient(self) -> bool:
        return self._warming < PATIENCE

    def note(self, rows: Sequence[Row], is_ready: bool, has_changed: bool) -> None:
        """For rows that are stored."""
        self._recent.extend(map(_shape, rows[-REMEMBERED:]))
        self._warming = 0 if is_ready else self._warming + len(rows)
        self._changed_at = self._warming if has_changed or is_ready else self._changed_at

    def choose(self, present: Layout | None, rows: Sequence[Row], is_ready: bool, learned: int) -> Layout:
        """The channels for these next rows. Any other than `present` cost the rows that the monitor has `learned`."""
        if present is not None and is_ready and (isinstance(present, int) or _fills(_shape(rows[-1]), present)):
            return present
        shapes = [*self._recent, *map(_shape, rows)][-REMEMBERED:]
        if present is None:
            return self._wanted(shapes, ())
        is_lost = not any(_fills(shape, present) for shape in shapes[-LOST_ROWS:])
        if is_ready:
            return self._without_strays(present, shapes[-1]) if is_lost else present
        if len(shapes) < min(learned, BENEFIT_OF_DOUBT):  # the daemon has just started, and knows less than the stream
            return present
        wanted = self._wanted(shapes, present)
        if self.is_patient or wanted == present:
            return wanted
        # Ever more seldom, so that rows with nothing in common end as a silence.
        is_due = self._changed_at < PATIENCE or self._warming >= 2 * self._changed_at
        if not is_due or not (is_lost or (isinstance(present, tuple) and any(map(self.is_stray, present)))):
            return present
        return wanted if isinstance(wanted, int) else tuple(n for n in wanted if not self.is_stray(n)) or present

    def _wanted(self, shapes: list[Layout], present: Layout) -> Layout:
        kinds = Counter(shapes)
        named = {shape: count for shape, count in kinds.items() if isinstance(shape, tuple)}
        votes = {shape: count for shape, count in kinds.items() if isinstance(shape, int)} | {0: sum(named.values())}
        incumbent = present if isinstance(present, int) else 0
        if width := max(votes, key=lambda width: (votes[width], width == incumbent)):
            return present if isinstance(present, tuple) and len(present) == width else width
        had = present if isinstance(present, tuple) else ()
        counts = _count(named.items())
        least = CORE_SHARE * max(counts.values())
        core = {name for name, count in counts.items() if count >= least}
        # A rarer channel must come along with the usual ones, and leave the usual row at least half full.
        beside = _count(kind for kind in named.items() if 2 * len(core.intersection(kind[0])) >= len(core))
        excused = set(had) if len(shapes) < BENEFIT_OF_DOUBT else set()
        rare = [name for name, count in beside.most_common() if name not in core and (count > 1 or name in excused)]
        chosen, standing = core.union(rare[: len(core)]), set(next(s for s in reversed(shapes) if isinstance(s, tuple)))
        ordered = dict.fromkeys([*had, *counts])
        return tuple(n for n in ordered if n in chosen and (n in standing or not self.is_stray(n))) or had

    def _without_strays(self, present: Layout, last: Layout) -> Layout:
        if isinstance(present, int) or isinstance(last, int):
            return present
        standing = set(last)
        kept = tuple(name for name in present if name in standing or not self.is_stray(name))
        return kept if kept and _fills(last, kept) else present


def _shape(row: Row) -> Layout:
    return row.names or len(row.values)


def _count(kinds: Iterable[tuple[tuple[str, ...], int]]) -> Counter[str]:
    counts = Counter[str]()
    for names, count in kinds:
        counts.update(dict.fromkeys(names, count))
    return counts


def _fills(shape: Layout, layout: Layout) -> bool:
    """Whether such a row has enough of the channels to be tested."""
    if isinstance(shape, tuple) and isinstance(layout, tuple):
        return shape == layout or 2 * len(set(shape).intersection(layout)) >= len(layout)
    return (shape if isinstance(shape, int) else len(shape)) == (layout if isinstance(layout, int) else len(layout))
