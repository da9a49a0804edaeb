"""What an operator does to a running test: accept, resize, retune, teach, reject and undo."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64
from rpstream.monitor.checks.runs import RUN, SPAN, hold_in_shift
from rpstream.monitor.engines.whitened import WhitenedTest
from rpstream.monitor.learning.calibrated import News
from rpstream.monitor.learning.model import Model
from rpstream.monitor.options import FEWEST_ROWS, WARM_UP, Options
from rpstream.monitor.regimes.library import ACCEPTED, NEW, REJECTED, ROUTINE, Entry
from rpstream.monitor.regimes.recent import Recent
from rpstream.monitor.regimes.sensitivity_loss import Baseline
from rpstream.monitor.regimes.suppression import MOST_LESSONS, MOST_TAUGHT, Lesson


def accept(test: WhitenedTest, options: Options, news: News) -> None:
    """Take the present as normal. A frozen regime has refused the latest rows, so it starts again from them."""
    if test.provisional:
        test.lessons = [lesson for lesson in test.lessons if lesson.taught or lesson.regime != test.provisional_id]
        test.provisional.lesson = ACCEPTED
        if options.policy.freezes:
            _freeze(test.provisional, test, options)
        test.make_routine(test.provisional, "accepted", news)
    elif test.active.model.clock.fixed and test.recent.window.n >= FEWEST_ROWS:
        test.active.model, test.active.baseline = Model.seeded(test.recent.window.rows(), options, test.floor), None
        test.active.model.clock.fixed = True
        test.active.model.recalibrate(options, news)
        test.share_tolerances()
    elif not test.active.model.warm_started:
        test.active.baseline = Baseline.of(test.active.model)


def _freeze(entry: Entry, test: WhitenedTest, options: Options) -> None:
    """At once if it has rows enough for a model of its own, and otherwise as soon as it has."""
    if entry.model.window.n < min(WARM_UP, options.window):
        entry.model.fit_window_to(replace(options, window=options.warm_up))
    elif not entry.model.clock.fixed:
        _rebuild(entry, entry.model.window.rows(), test, options)
        entry.model.clock.fixed = True
        test.share_tolerances()


def resize(test: WhitenedTest, options: Options, news: News) -> None:
    for entry in test.library.entries:
        if not entry.model.warm_started:
            _rebuild(entry, entry.model.window.rows(), test, options)
        elif entry in (test.active, test.provisional):
            entry.model.fit_window_to(options)
    test.active.model.recalibrate(options, news)
    test.share_tolerances()


def convert(test: WhitenedTest, conversion: Callable[[F64], F64], options: Options) -> None:
    """Some channels are to be read in another way, which `conversion` turns the stored rows into."""
    for entry in test.library.entries:
        _rebuild(entry, conversion(entry.model.window.rows()), test, options)
        entry.baseline = entry.baseline and Baseline.of(entry.model)
    test.lessons = [replace(lesson, rows=conversion(lesson.rows)) for lesson in test.lessons]
    test.recent = Recent.of(len(test.floor), test.recent.told, options)


def _rebuild(entry: Entry, rows: F64, test: WhitenedTest, options: Options) -> None:
    old, entry.model = entry.model, Model.seeded(rows, options, test.floor, fitted=entry.model.clock.fixed)
    model = entry.model
    model.checks.runs, model.clock.fixed = old.checks.runs, old.clock.fixed
    model.clock.fixed |= options.policy.freezes and model.window.n == model.window.size
    if entry.baseline:
        entry.baseline.looked_at = 0


def retune(test: WhitenedTest, before: Options, options: Options) -> None:
    if options.false_alarm_rate != before.false_alarm_rate:
        for entry in test.library.entries:
            entry.model.change_rate(options.false_alarm_rate)
            if entry.baseline:  # limits that the user has moved are not dull
                entry.baseline.limits = entry.model.detection_limits() / entry.baseline.last_growth
    if options.on_shift != before.on_shift:
        test.recent.window = Recent.of(len(test.floor), 0, options).window
        for entry in test.library.entries:
            model = entry.model
            model.clock.fixed = options.policy.freezes and (model.clock.warm_until or model.window.n) == options.window
            if entry in (test.active, test.provisional):
                model.fit_window_to(options)


def teach(test: WhitenedTest, rows: F64, options: Options, news: News) -> int:
    """A run's worth of rows makes their regime routine, or a routine regime of its own if they have none."""
    lesson = _new_lesson(test, rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_TAUGHT)).astype(int)])
    if len(rows) < RUN:
        return lesson.id
    entry = test.library.match(lesson.rows, test.active)
    if entry and entry.standing != ROUTINE:
        lesson.regime, lesson.was, entry.lesson = entry.id, entry.standing, lesson.id
        test.make_routine(entry, "taught", news)
    elif not entry and (model := _model_of_taught(test, rows, options)):
        entry = test.library.add(model, ROUTINE)
        lesson.regime, lesson.was, entry.lesson, entry.left_at = entry.id, NEW, lesson.id, test.seen
        test.share_tolerances()
        test.trim(options)
    return lesson.id


def _model_of_taught(test: WhitenedTest, rows: F64, options: Options) -> Model | None:
    """None for rows that the active regime mostly passes, or that are too few and too varied for a model."""
    active = test.active.model
    if np.median(active.scores_alone(rows)) <= 1:
        return None
    if len(rows) < WARM_UP and (model := active.warm_start(rows, options)).sharp:
        return model
    if len(rows) < SPAN:
        return None
    model = Model.seeded(rows, options, test.floor, fitted=True)
    model.clock.fixed = options.policy.freezes
    return model


def reject(test: WhitenedTest, regime: int | None, options: Options) -> int:
    entry = test.present if regime is None else test.library[regime]
    if entry.standing == REJECTED:
        return entry.lesson
    if not test.library.routine(entry):
        raise _nothing_left(entry)
    lesson = _new_lesson(test, np.empty((0, len(test.floor))))
    for earlier in test.lessons:
        if earlier.id == entry.lesson and not earlier.regime:  # it was taught before it had a regime
            earlier.regime, earlier.was = entry.id, NEW
    lesson.regime, lesson.was, entry.lesson = entry.id, entry.standing, lesson.id
    _demote(test, entry, REJECTED, options)
    return lesson.id


def undo(test: WhitenedTest, number: int, options: Options) -> None:
    lesson = next((lesson for lesson in test.lessons if lesson.id == number), None)
    if lesson is None:
        known = ", ".join(str(lesson.id) for lesson in test.lessons) or "none"
        raise InputError(f"there is no lesson {number!r}; the monitor has {known}")
    changed = [entry for entry in test.library.entries if entry.lesson == number]
    was = {entry.id: lesson.was if entry.id == lesson.regime else NEW for entry in changed}
    if not any(was.get(entry.id, entry.standing) == ROUTINE for entry in test.library.entries):
        raise _nothing_left(changed[0])
    test.lessons.remove(lesson)
    others = [other for other in test.lessons if other.regime and other.regime == lesson.regime]
    if later := [other for other in others if other.id > number]:
        later[0].was = lesson.was
    for entry in changed:
        entry.lesson = others[-1].id if others and entry.id == lesson.regime else 0
        if was[entry.id] == ROUTINE:
            entry.standing = ROUTINE
            if entry is test.provisional:
                test.return_to(entry, options, at_once=True)
        else:
            entry.visits, entry.rows = 1, entry.model.window.n  # or it would be routine again at once
            _demote(test, entry, was[entry.id], options)


def _nothing_left(entry: Entry) -> InputError:
    return InputError(f"regime {entry.id} is the only routine one, so nothing would be left to call normal")


def check_room_for_a_lesson(test: WhitenedTest) -> None:
    if len(test.lessons) >= MOST_LESSONS:
        raise InputError(f"a monitor keeps {MOST_LESSONS} lessons at most; undo one first")


def _new_lesson(test: WhitenedTest, rows: F64) -> Lesson:
    check_room_for_a_lesson(test)
    test.last_lesson += 1
    test.lessons.append(Lesson(test.last_lesson, rows))
    return test.lessons[-1]


def _demote(test: WhitenedTest, entry: Entry, standing: str, options: Options) -> None:
    entry.standing = standing
    if entry is test.active:
        provisional, active = test.present, test.library.routine(entry)[-1]
        entry.model.break_order()
        test.library.enter(active, options)
        hold_in_shift(active.model.checks.runs)
        test.move(active, provisional)
