"""A monitor for dicts whose keys may be reordered, appear or vanish."""

import math
import struct
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.monitor.arrays import F64
from rpstream.monitor.intake.rows import as_rows, is_pattern
from rpstream.monitor.intake.ruling import ruling_for
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.options import WARM_UP, channel_name
from rpstream.monitor.rules import nearest


class FeatureMonitor:
    """Keeps one `Monitor` on the features that are present, and refits it on its own window when they change."""

    # The last row learned, and its score from before that. A default here, since older pickles lack it.
    judged: tuple[dict[Any, Any], float] | None = None

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options = _with_lists(options)
        self.monitor = Monitor(**options)
        warn_of_limits(options.get("rules"))
        self._declared = options["channels"] is not None
        self._keys: list[Any] = list(options["channels"]) if self._declared else []
        self._late: dict[Any, dict[int, float]] = {}  # each late feature's values, by row number
        self._absent_since: dict[Any, int] = {}
        self._learned: list[int] = []  # while features wait: the numbers of the rows that entered the window
        self._rows = 0
        self._scored: tuple[dict[Any, Any], F64] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scored": None}

    def score(self, x: Mapping[Any, Any]) -> float:
        if self.judged and self.judged[0] == x:  # a pipeline has its filter learn a row, and only then score it
            return self.judged[1]
        if not self.monitor.ready:
            return 0.0
        row = self._row(x)
        self._scored = dict(x), row
        return self.monitor.test(row).score

    def learn(self, x: Mapping[Any, Any]) -> None:
        if not self._keys:
            if not x:
                return
            self._lay_out(_in_order(x))
        scored, self._scored = self._scored, None
        copy, row = scored if scored and scored[0] == x else (dict(x), self._row(x))
        complete = len(x) == len(row) and not math.isnan(row[row.argmax()])  # a NaN counts as the largest
        steady = self._declared or (complete and not (self._late or self._absent_since))
        late = {} if steady else {key: self._number(key, x[key]) for key in x.keys() - self._keys}
        before = 0 if steady else Internal(self.monitor).rows_learned
        self.judged = copy, self.monitor.update(row).score
        self._rows += 1
        if not steady:
            self._track(x, late, entered=Internal(self.monitor).rows_learned != before)

    def retune(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Returns the changes as they are kept."""
        options = _with_lists(self._options | changes)
        blank = Monitor(**options)
        if self._keys:
            present = options if self._declared else _for_features(options, self._keys)
            self.monitor.retune(**{name: present[name] for name in changes})
        else:
            self.monitor = blank
        self._options, self.judged = options, None
        return {name: options[name] for name in changes}

    def score_frame(self, frame: Any) -> F64:
        values, keys = as_rows(frame, None)[0], list(frame.columns)
        return self.monitor.test_many(self._arranged(values, keys)).scores if self._keys else np.zeros(len(values))

    def learn_frame(self, frame: Any) -> None:
        values, keys = as_rows(frame, None)[0], list(frame.columns)
        if not self._keys and keys:
            self._lay_out(_in_order(keys))
        self._scored = self.judged = None
        if self._declared or (set(keys) == set(self._keys) and not (self._late or self._absent_since)):
            self.monitor.update_many(self._arranged(values, keys))
            self._rows += len(values)
        else:
            for row in values.tolist():
                self.learn(dict(zip(keys, row, strict=True)))

    def _row(self, x: Mapping[Any, Any]) -> F64:
        values = list(x.values()) if list(x) == self._keys else [x.get(key, np.nan) for key in self._keys]
        row = np.empty(len(values))
        try:
            struct.pack_into(f"{len(values)}d", row.data, 0, *values)  # three times as fast as np.array
        except (struct.error, OverflowError):
            row[:] = [self._number(key, value) for key, value in zip(self._keys, values, strict=True)]
        return row

    def _number(self, key: Any, value: Any) -> float:
        try:
            return np.nan if value is None or key in (self._options["exclude"] or ()) else float(value)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"feature {key!r} is {value!r}, not a number; encode it, or exclude it") from None

    def _arranged(self, values: F64, keys: list[Any]) -> F64:
        """`values` in the monitor's columns, with NaN for those that `keys` lacks."""
        places = {key: place for place, key in enumerate(keys)}
        return np.c_[values, np.full(len(values), np.nan)][:, [places.get(key, -1) for key in self._keys]]

    def _track(self, x: Mapping[Any, Any], late: dict[Any, float], entered: bool) -> None:
        """Note the features that are new or absent, and change the layout when one has waited long enough."""
        now, patience = self._rows, max(self._options["window"], WARM_UP)
        self._absent_since = {key: self._absent_since.get(key, now) for key in self._keys if key not in x}
        self._learned = [*self._learned[-patience:], *[now] * entered] if late or self._late else []
        for key, value in late.items():
            if np.isfinite(value):
                self._late.setdefault(key, {})[now] = value
        for key, values in list(self._late.items()):
            values.pop(now - patience, None)
            if not values:
                del self._late[key]
        enough = WARM_UP if self.monitor.ready else 1
        joining = [key for key, values in self._late.items() if len(values) >= enough]
        gone = {key for key, since in self._absent_since.items() if now - since >= patience}
        if ((joining or gone) and self._options["on_shift"] != "frozen") or (joining and not self.monitor.ready):
            self._change_layout(joining, gone)

    def _change_layout(self, joining: list[Any], gone: set[Any]) -> None:
        if not gone and (self.monitor.lessons() or len(self.monitor.regimes()) > 1) and self._add(joining):
            return
        keys = _in_order([key for key in self._keys if key not in gone] + joining)
        inside, was_ready = Internal(self.monitor), self.monitor.ready
        as_steps = any(rule.get("counter") or "period" in rule for rule in inside.options.rules.values())
        if not keys or inside.options.snv or inside.options.derivative or as_steps:
            return  # a preprocessed window cannot be cut or widened
        rows = inside.window_rows()
        numbers = ([0] * len(rows) + self._learned)[len(self._learned) :]
        new = [[self._late[key].get(number, np.nan) for key in joining] for number in numbers]
        tested = [key for key in self._keys if channel_name(key) in set(inside.tested)]
        self._lay_out(keys)
        rows = self._arranged(np.c_[rows, np.reshape(new, (len(rows), len(joining)))], tested + joining)
        if was_ready and (2 * np.isnan(rows).sum(axis=1) <= len(keys)).sum() >= inside.options.warm_up:
            self.monitor.fit(rows)
        else:
            self.monitor.update_many(rows)
        self._late = {key: values for key, values in self._late.items() if key not in joining}
        self._absent_since = {key: since for key, since in self._absent_since.items() if key not in gone}

    def _add(self, joining: list[Any]) -> bool:
        """This keeps the regimes and lessons, which a refit would lose, but the new features start with no values."""
        try:
            self.monitor.add_channels(joining)
        except InputError:
            return False
        self._keys = [*self._keys, *joining]
        self._late = {key: values for key, values in self._late.items() if key not in joining}
        rules = _for_features(self._options, self._keys)["rules"]
        if rules.keys() != Internal(self.monitor).options.rules.keys():
            self.monitor.retune(rules=rules)
        return True

    def _lay_out(self, keys: list[Any]) -> None:
        options = _for_features(self._options, keys)
        if not self._keys and (
            unused := [key for key in self._options.get("rules") or () if key not in options["rules"]]
        ):
            warnings.warn(
                f"no feature so far matches the rule for {unused[0]!r}{nearest(unused[0], keys)}", stacklevel=4
            )
        self.monitor, self._keys = Monitor(**options), keys


def warn_of_limits(rules: Mapping[Any, Mapping[str, Any]] | None) -> None:
    if any("limits" in rule for rule in (rules or {}).values()):
        warnings.warn(
            "the rule limits raises alarms, which come from rpstream.Watcher; it changes no score", stacklevel=3
        )


def _for_features(options: dict[str, Any], keys: list[Any]) -> dict[str, Any]:
    """Options may name features that are not there yet, or no longer."""
    excluded = [key for key in options["exclude"] or () if key in keys or is_pattern(key, keys)]
    present = {"channels": keys, "exclude": excluded}
    if isinstance(options["resolution"], Mapping):
        options = options | {"resolution": {key: step for key, step in options["resolution"].items() if key in keys}}
    names, rules = [channel_name(key) for key in keys], options.get("rules") or {}
    return options | present | {"rules": {key: rule for key, rule in rules.items() if _matches(key, names)}}


def _matches(key: Any, names: list[Any]) -> bool:
    try:
        ruling_for({channel_name(key): {}}, names, np.ones(len(names), bool))
    except InputError:
        return False
    return True


def _with_lists(options: dict[str, Any]) -> dict[str, Any]:
    """An array has no truth value, and an iterator can be read only once. `Monitor` refuses what is neither."""
    given = {name: options.get(name) for name in ("channels", "exclude")}
    return options | {name: list(keys) for name, keys in given.items() if np.iterable(keys) and not np.isscalar(keys)}


def _in_order(keys: Any) -> list[Any]:
    """Wavelengths by number and other names by text, so that a dict's order changes nothing."""
    try:
        return sorted(keys, key=lambda key: (float(key), str(key)))
    except (TypeError, ValueError):
        return sorted(keys, key=lambda key: (len(str(key)), str(key)))  # so that x2 comes before x10
