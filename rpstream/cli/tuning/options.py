"""A monitor's options from a TOML file, and what new options do to a saved monitor."""

import inspect
import tomllib
from dataclasses import replace
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from rpstream.errors import InputError
from rpstream.formats import ReadOptions, read_config_text
from rpstream.monitor.intake.rows import is_range
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor

Given = dict[str, Any]  # arguments of `Monitor`

KEYS = [name for name in inspect.signature(Monitor).parameters if name != "channels"]  # the input names those
RETUNED = ("sensitivity", "false_alarm_rate", "on_shift", "exclude", "rules")
_FIELDS = {"calibration": ("table",), "resolution": ("resolution", "resolutions")}


def read_options(path: Path) -> Given:
    """The keys are `Monitor`'s, as in a daemon's `[defaults]`. A path in the file starts from its folder."""
    text = read_config_text(path)
    try:
        given = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    for key in given.keys() - KEYS:
        near = get_close_matches(key.replace("-", "_"), KEYS, 1)
        advice = f"did you mean {near[0]!r}?" if near else f"it may be {', '.join(KEYS)}"
        raise InputError(f"{path}: unknown key {key[:40]!r}; {advice}")
    if "calibration" in given:
        given["calibration"] = path.parent / str(given["calibration"])
    try:
        Monitor(**given)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return given


def with_flags(given: Given, flags: Given) -> Given:
    """A flag overrules the file. A `--rule` is added to the file's, and `--rule none` drops those."""
    merged = given | {name: value for name, value in flags.items() if value is not None}
    if flags.get("rules"):
        old, new = given.get("rules", {}), flags["rules"]
        merged["rules"] = {key: old.get(key, {}) | new.get(key, {}) for key in old | new}
    return merged


def split_ranges(given: Given, reading: ReadOptions) -> tuple[Given, ReadOptions]:
    """Ranges of wavelengths in `--columns` and `--exclude` go to the monitor, since in many files they are lines."""
    (kept, columns), (left_out, exclude) = _ranges_in(reading.columns), _ranges_in(reading.exclude)
    if kept:
        given = given | {"channel_range": [list(map(float, text.split(".."))) for text in kept]}
    if left_out:
        given = given | {"exclude": list(dict.fromkeys([*given.get("exclude", ()), *left_out]))}
    return given, replace(reading, columns=columns, exclude=exclude)


def _ranges_in(items: tuple[str, ...]) -> tuple[list[str], tuple[str, ...]]:
    """They, and the items without them."""
    ranges = [part.strip() for item in items for part in item.split(",") if is_range(part.strip())]
    rest = (",".join(part for part in item.split(",") if part.strip() not in ranges) for item in items)
    return ranges, tuple(filter(None, rest))


def split_exclusions(monitor: Monitor, given: Given, reading: ReadOptions) -> tuple[Given, ReadOptions]:
    """`--exclude` leaves a column unread. One that the saved monitor has must still be read, so it is muted instead."""
    if not reading.exclude:
        return given, reading
    names, muted, unread = list(map(str, monitor.channels or ())), list(given.get("exclude", ())), []
    for item in reading.exclude:
        parts = [item] if _named(item, names) else [part.strip() for part in item.split(",")]
        muted += [name for part in parts for name in _named(part, names)]
        rest = [part for part in parts if not _named(part, names) and part != "none"]
        unread += [item] if rest == parts else rest
    options = Internal(monitor).options
    never_tested = options.exclude if options.dropped is None else options.dropped
    excluded = list(dict.fromkeys([*never_tested, *muted]))
    return given | {"exclude": excluded}, replace(reading, exclude=tuple(unread))


def _named(item: str, names: list[str]) -> list[str]:
    pattern = item.casefold().replace("[", "[[]")  # brackets are units here, as they are for the reader
    return [item] if item in names else [name for name in names if fnmatchcase(name.casefold(), pattern)]


def apply_options(monitor: Monitor, given: Given, path: Path) -> list[str]:
    """Change what can change in place, and return those options' names. Any other change is refused, not ignored."""
    wanted, stored = Internal(Monitor(**given)).options, Internal(monitor).options
    changed = [
        name
        for name in given
        if any(getattr(wanted, field) != getattr(stored, field) for field in _FIELDS.get(name, (name,)))
    ]
    for name in changed:
        if name not in (*RETUNED, "window"):
            flag = f"--{name.replace('_', '-')}"
            raise InputError(
                f"{path} was made with another {flag}, which needs a new model; drop it, or start a new state"
            )
    try:
        if retuned := {name: given[name] for name in changed if name in RETUNED}:
            monitor.retune(**retuned)
        if "window" in changed:
            monitor.resize(given["window"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return changed
