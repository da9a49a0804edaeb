"""What is remembered of a stream's latest rows."""

from dataclasses import dataclass
from typing import Self

from rpstream.monitor.checks.runs import RUN, SPAN
from rpstream.monitor.options import WARM_UP, Options
from rpstream.monitor.window.rows import Window


@dataclass(eq=False)
class Recent:
    """Rows are counted as the stream's valid observations."""

    flagged: Window  # the latest that were flagged or suppressed
    window: Window  # all the latest, where there is a use for them
    told: int  # the regime that the user last heard of
    tell_at: int = -1
    suppressed: int = 0  # as bits, one for each of `flagged`
    lesson: int = 0  # that suppressed the last of them, if one did
    on_the_way: int = 0  # flagged rows in a row
    flagged_at: int = -2
    owner: int = 0  # the routine regime other than the active one that took the latest rows of a visit
    owned: int = 0  # and how many in a row
    provisional_at: int = -SPAN
    approved_until: int = 0  # the rows up to this follow a change between regimes that the user has approved

    @classmethod
    def of(cls, d: int, regime: int, options: Options) -> Self:
        return cls(Window.empty(RUN, d), Window.empty(WARM_UP if options.policy.freezes else SPAN, d), regime)
