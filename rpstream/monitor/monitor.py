"""`Monitor`, which every front end drives."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from rpstream.disk import write_atomically
from rpstream.errors import InputError
from rpstream.monitor import alarming, pipeline, retuning, tags
from rpstream.monitor.arrays import F64
from rpstream.monitor.conditions.states import without_codes
from rpstream.monitor.engines import operating
from rpstream.monitor.engines.whitened import WhitenedTest
from rpstream.monitor.intake.batch import Batch, batch_of_row, batch_of_rows
from rpstream.monitor.intake.rows import as_rows
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.learning.self_check import SelfCheck
from rpstream.monitor.options import Options, channel_list, checked_range, read_table, split_resolution
from rpstream.monitor.state import MOST_NOTICES, State
from rpstream.monitor.stored import snapshot
from rpstream.monitor.stored.container import MAGIC
from rpstream.monitor.verdict import Channel, Deviation, Lesson, Notice, Outcome, Regime, Verdict, Verdicts
from rpstream.monitor.window.rows import Window, column_quantiles


@dataclass(eq=False)
class Reference:
    """For each tested channel: the window's median, and the band that holds 95% of its values."""

    channels: list[Channel]
    median: F64
    low: F64
    high: F64

    @classmethod
    def _of(cls, window: Window, names: list[Channel]) -> Self:
        weighted = window.weights[window.latest()] > 0
        rows = window.rows()[weighted] if weighted.any() else window.rows()
        return cls(list(names), *column_quantiles(rows, (0.5, 0.025, 0.975)))


class Monitor:
    """Tests each row of one stream against a rolling window of its regime, and remembers the regimes that it has seen.

    It assumes that most rows are normal and that they come in time order. It is weakest just after the warm-up of 64
    rows, and against a fault that looks like the stream's usual variation. NaN is a missing cell.

    Args:
        window: How many reference rows to keep.
        false_alarm_rate: The share of normal rows that may be flagged.
        on_shift: What follows the announcement of a lasting change. "adapt" adopts it. "hold" flags it until
            `accept`. "frozen" does too, and learns nothing once the window is full or fitted.
        seed: Fixes the random directions.
        channels: The channels' names, unless a data frame or a mapping brings them.
        resolution: The step of a quantised sensor: one number, or a mapping from channels to theirs.
        exclude: Channels not to test: names, patterns such as "spare*", or wavelengths such as "1400..1480".
        channel_range: Test only the wavelengths between these two numbers, or in any of several such pairs.
        snv: Standardise each row by its own mean and spread first (standard normal variate).
        derivative: 1 or 2, to test a Savitzky-Golay derivative over 11 channels.
        calibration: The path of a table from `rpstream calibrate`, to take (a, b) from.
        rules: For channels by name, index or pattern: any of `limits`, `valid`, `least`, `direction`, `period`,
            `counter`, `input`, `running` and `states`.
        sensitivity: Makes alarms rarer or more frequent: "lowest", "low", "normal", "high" or "highest".

    >>> rng = np.random.default_rng(0)
    >>> monitor = Monitor().fit(rng.standard_normal((200, 500)))
    >>> row = rng.standard_normal(500)
    >>> monitor.test(row).status
    'regular'
    >>> row[42] -= 12
    >>> monitor.update(row).status, monitor.explain(row)[0].channel
    ('outlier', 42)
    """

    def __init__(
        self,
        window: int = 256,
        false_alarm_rate: float = 1e-3,
        on_shift: str = "adapt",
        seed: int = 0,
        channels: Iterable[Any] | None = None,
        *,
        resolution: float | Mapping[Any, float] | None = None,
        exclude: Iterable[Any] | None = None,
        channel_range: tuple[float, float] | Iterable[tuple[float, float]] | None = None,
        snv: bool = False,
        derivative: int = 0,
        calibration: str | os.PathLike[str] | None = None,
        rules: Mapping[Any, Mapping[str, Any]] | None = None,
        sensitivity: str = "normal",
    ) -> None:
        options = Options(
            window,
            seed,
            false_alarm_rate,
            on_shift,
            exclude=[] if exclude is None else channel_list("exclude", exclude),
            channel_range=checked_range(channel_range),
            snv=snv,
            derivative=derivative,
            table=read_table(calibration),
            rules={} if rules is None else rules,  # type: ignore[arg-type]
            sensitivity=sensitivity,
            **split_resolution(resolution),
        )
        self._state = State(options)
        if channels is not None:
            names = channel_list("channels", channels)
            self._state.set_layout(len(names), names)

    @classmethod
    def paper(
        cls,
        window: int = 256,
        projections: int = 50,
        seed: int = 0,
        channels: Iterable[Any] | None = None,
        *,
        alpha: float = 0.05,
        delta: float = 0.05,
        calibration: str | os.PathLike[str] | None = None,
    ) -> Self:
        """The published test alone, on plain Gaussian directions. See `calibrate` for the options."""
        monitor = cls(window, seed=seed, channels=channels, calibration=calibration)
        state = monitor._state
        state.options = replace(state.options, published=True, projections=projections, alpha=alpha, delta=delta)
        return monitor

    def fit(self, rows: Any, times: Any = None) -> Self:
        """Take these rows as the reference. Of more than `window`, the earlier ones only inform the limits."""
        batch = batch_of_rows(rows, times, self._state.names)
        state = replace(self._laid_out(batch), notices=list(self._state.notices))
        pipeline.fit(state, batch)
        self._state = state
        return self

    def test(self, row: Any, times: Any = None) -> Verdict:
        """Judge a row as if it were the next, and change nothing."""
        return self._test(batch_of_row(row, times, self._state.names)).verdict(0)

    def test_many(self, rows: Any, times: Any = None) -> Verdicts:
        """Judge each row as if it were the next, and change nothing."""
        batch = batch_of_rows(rows, times, self._state.names)
        return self._verdicts(self._test(batch), batch)

    def update(self, row: Any, times: Any = None) -> Verdict:
        """Judge a row, then learn from it. `times` is its time: epoch seconds, a datetime or ISO text."""
        batch = batch_of_row(row, times, self._state.names)
        self._state = self._laid_out(batch)
        return pipeline.update(self._state, batch).verdict(0)

    def update_many(self, rows: Any, times: Any = None) -> Verdicts:
        """The same as `update` on each row in turn, and faster. A data frame or a table brings its own `times`."""
        batch = batch_of_rows(rows, times, self._state.names)
        if not len(batch):
            return self._verdicts(Outcome.untested(0, 0, 0), batch)
        self._state = self._laid_out(batch)
        outcome = pipeline.update(self._state, batch)
        # The monitor keeps a lone row's arrays, in case it is repeated.
        return self._verdicts(outcome.last() if len(outcome.scores) == 1 else outcome, batch)

    def explain(self, row: Any) -> list[Deviation]:
        """The tested channels, most deviant first. All deviations are 0 during the warm-up and in an invalid row."""
        batch = batch_of_row(row, None, self._state.names)
        state = self._laid_out(batch)
        deviations, tested = pipeline.test(state, batch).deviations[0], state.preparation.names
        return [Deviation(tested[j], deviations.item(j)) for j in np.argsort(-np.abs(deviations), kind="stable")]

    def expected(self, row: Any) -> F64:
        """For each tested channel, in the units of `reference`: what it should read, given the others and the past."""
        state = self._state
        self._whitened("expected values")
        state.check_width(values := batch_of_row(row, None, state.names).values)
        rows, valid = state.preparation(values, state.carried, state.darkness)
        assert state.memory
        return state.memory.expected(rows[0] if valid is None or valid[0] else np.full_like(rows[0], np.nan))

    def notices(self) -> list[Notice]:
        """Hand over the notices since the last call, oldest first."""
        notices, self._state.notices = self._state.notices, []
        return notices

    def regimes(self) -> list[Regime]:
        """The ways of being normal that the monitor remembers, oldest first."""
        engine = self._state.engine
        if not isinstance(engine, WhitenedTest):
            return [Regime(1, engine.window.count, 1, "routine")] if engine else []
        return [Regime(e.id, e.rows, e.visits, e.standing) for e in sorted(engine.library.entries, key=lambda e: e.id)]

    def reference(self) -> Reference:
        """What normal rows look like now, after any preprocessing."""
        window = self._state.window
        if window is None:
            raise InputError("the monitor has seen no rows yet")
        return Reference._of(window, self._state.preparation.names)

    def detection_limits(self) -> F64:
        """For each tested channel, in the units of `reference`: the move of it alone, in one row, that is flagged half
        the time. It is infinite for a channel that is muted, or has too few values to be tested. Where `teach` has
        made regimes routine, it is the largest among those and the present one."""
        state, test = self._state, self._whitened("detection limits")
        limits = test.detection_limits(state.options)
        if test.tolerances:
            limits = np.maximum(limits, np.minimum(*test.tolerances))
        limits[state.preparation.muted] = np.inf
        return limits

    def resize(self, window: int) -> None:
        """Keep this many reference rows from now on, and recalibrate."""
        state, news = self._state, News()
        options = replace(state.options, window=window)
        if state.width:
            options.check_width(len(state.preparation.names))
        if isinstance(state.engine, WhitenedTest):
            operating.resize(state.engine, options, news)
        elif state.engine:
            state.engine = state.engine.resized(options, news)
        state.options = options
        self._publish(news)
        pipeline.resize_warm_up(state)

    def recalibrate(self) -> None:
        """Compute (a, b) for the window's present size now, rather than at the next scheduled time."""
        state, news = self._state, News()
        if state.engine:
            state.engine.model(state.options).recalibrate(state.options, news)
        self._publish(news)

    def accept(self) -> None:
        """Take the present as normal: a regime that is not routine becomes so, and a standing alarm is cleared."""
        state, news = self._state, News()
        if isinstance(state.engine, WhitenedTest):
            operating.accept(state.engine, state.options, news)
        self._publish(news)
        alarming.accept(state)

    def retune(
        self,
        *,
        false_alarm_rate: float | None = None,
        on_shift: str | None = None,
        exclude: Iterable[Any] | None = None,
        rules: Mapping[Any, Mapping[str, Any]] | None = None,
        sensitivity: str | None = None,
    ) -> None:
        """Change these from the next row on, and keep what was learned. `exclude` and `rules` replace the old."""
        if self._state.options.published:
            raise InputError("the published test has none of the options that retune changes")
        muted = None if exclude is None else channel_list("exclude", exclude)
        given = {"false_alarm_rate": false_alarm_rate, "on_shift": on_shift, "exclude": muted, "rules": rules}
        given["sensitivity"] = sensitivity
        retuning.retune(self._state, {name: value for name, value in given.items() if value is not None})

    def add_channels(self, names: Iterable[Any]) -> None:
        """Rows have these channels at their end from now on. Each is tested once it has some values."""
        tags.add(self._state, channel_list("channels", names))

    def rename(self, names: Mapping[Any, Any]) -> None:
        """Give channels new names. Their rules, and all that was learned, stay theirs."""
        tags.rename(self._state, names)

    def relearn(self, names: Iterable[Any]) -> None:
        """Learn the level of these channels again, as after a sensor was replaced, and keep all else."""
        tags.relearn(self._state, channel_list("channels", names))

    def teach(self, rows: Any) -> int:
        """These rows are normal: their like is no longer flagged, under any policy. Returns the lesson's id."""
        return self._teach(as_rows(rows, self._state.names)[0], slice(None))

    def reject(self, regime: int | None = None) -> int:
        """The present regime, or the one with this id, is a fault however often it comes. Returns the lesson's id."""
        return operating.reject(self._whitened("rejecting"), regime, self._state.options)

    def lessons(self) -> list[Lesson]:
        """What `teach` and `reject` were told, oldest first."""
        engine = self._state.engine
        lessons = engine.lessons if isinstance(engine, WhitenedTest) else []
        return [
            Lesson(x.id, "taught", len(x.rows), None) if x.taught else Lesson(x.id, "rejected", 0, x.regime)
            for x in lessons
        ]

    def undo(self, lesson: int) -> None:
        """Take back a `teach` or a `reject`."""
        operating.undo(self._whitened("lessons"), lesson, self._state.options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a snapshot atomically. A monitor loaded from it goes on exactly as this one would."""
        write_atomically(path, self.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a snapshot. A missing file raises `FileNotFoundError`, and a damaged or newer one `InputError`."""
        with Path(path).open("rb") as file:
            start = file.read(len(MAGIC))
            return cls._restore(start + file.read() if start == MAGIC else start, str(path))

    def to_bytes(self) -> bytes:
        """The snapshot that `save` would write."""
        return snapshot.dumps(self._state)

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        return cls._restore(bytes(content), "monitor")

    @property
    def ready(self) -> bool:
        """Whether the warm-up is over."""
        return self._state.engine is not None

    @property
    def self_check(self) -> SelfCheck | None:
        """What `fit` found when it checked its reference against itself. A snapshot does not keep it."""
        return self._state.self_check

    @property
    def rows_seen(self) -> int:
        """How many rows `update` has had, invalid ones included."""
        return self._state.rows_seen

    @property
    def channels(self) -> list[Channel] | None:
        """The names of all channels, tested or not, or None where they have none."""
        return self._state.names and list(self._state.names)

    @property
    def n(self) -> int:
        """How many rows the window holds."""
        return self._state.window.n if self._state.window else 0

    @property
    def a(self) -> float | None:
        """The sequential test accepts below this. None during the warm-up."""
        return self._state.engine.model(self._state.options).pair.a if self._state.engine else None

    @property
    def b(self) -> float | None:
        """The sequential test never flags below this. None during the warm-up."""
        return self._state.engine.model(self._state.options).pair.b if self._state.engine else None

    def __repr__(self) -> str:
        state, options = self._state, self._state.options
        kind = f"false_alarm_rate={options.false_alarm_rate:g}, on_shift={options.on_shift!r}"
        stage = f"a={self.a:.4g}, b={self.b:.4g}" if self.ready else "warming up"
        return (
            f"<Monitor: {'published test' if options.published else kind}; {state.width or 'no'} channels, "
            f"{self.n} of {options.window} reference rows, {state.rows_seen:,} rows seen; {stage}>"
        )

    def __getstate__(self) -> bytes:
        return self.to_bytes()

    def __setstate__(self, content: bytes) -> None:
        self._state = snapshot.loads(content, "pickled monitor")

    def _whitened(self, wanted: str) -> WhitenedTest:
        if self._state.options.published:
            raise InputError(f"the published test has no {wanted}")
        if not isinstance(self._state.engine, WhitenedTest):
            raise InputError(
                f"there can be no {wanted} until the warm-up of {self._state.options.warm_up} rows is over"
            )
        return self._state.engine

    def _teach(self, rows: F64, taught: slice) -> int:
        """The other `rows` only give counters their last reading."""
        state, test, news = self._state, self._whitened("teaching"), News()
        if len(rows):
            state.check_width(rows)
            carried = state.carried and state.carried._replace(last=np.full_like(state.carried.last, np.nan))
            rows, valid = state.preparation(rows, carried, state.darkness)
            rows = rows[taught] if valid is None else rows[taught][valid[taught]]
        if not len(rows):
            raise InputError("there is no usable row to teach")
        operating.check_room_for_a_lesson(test)
        alarming.teach(state, rows)
        lesson = operating.teach(test, without_codes(rows, state.preparation.states), state.options, news)
        self._publish(news)
        return lesson

    def _publish(self, news: News) -> None:
        if news:
            self._state.publish(news)
            del self._state.notices[:-MOST_NOTICES]

    @classmethod
    def _restore(cls, content: bytes, place: str) -> Self:
        monitor = cls.__new__(cls)
        monitor._state = snapshot.loads(content, place)
        return monitor

    def _laid_out(self, batch: Batch) -> State:
        """The state, or a copy of it that has taken its width and names from these first rows."""
        state = self._state
        if batch.values.shape[1] != state.width > 0:
            state.check_width(batch.values)
        if not state.width or (batch.channels and not state.names):
            state = replace(state)
            state.set_layout(batch.values.shape[1], batch.channels)
        return state

    def _test(self, batch: Batch) -> Outcome:
        return pipeline.test(self._laid_out(batch), batch) if len(batch.values) else Outcome.untested(0, 0, 0)

    def _verdicts(self, outcome: Outcome, batch: Batch) -> Verdicts:
        scale = self._state.memory.scale if self._state.memory and len(batch) else None
        tested = self._laid_out(batch).preparation.names if len(batch.values) else []
        return Verdicts(outcome, tested, batch.stamps if batch.index is None else batch.index, scale)
