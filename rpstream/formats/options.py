"""The user's overrides of what the reader would otherwise work out."""

import re
from dataclasses import dataclass

from rpstream.errors import InputError

CHOICES = {
    "orient": ("auto", "rows", "columns", "spectrum"),
    "header": ("auto", "yes", "no"),
    "decimal": ("auto", "point", "comma"),
    "date_order": ("auto", "dmy", "mdy", "ymd"),
}
EACH_FILE = "file"  # in place of a column of batches
DELIMITER_NAMES = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_SECONDS_IN = {"ms": 0.001, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_DURATION = re.compile(rf"([0-9]*\.?[0-9]+(?:e-?[0-9]{{1,2}})?) ?({'|'.join(_SECONDS_IN)})?")
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 1e-4, 366 * 86400
_SYNONYMS = {
    "header": {True: "yes", False: "no"},
    "decimal": {".": "point", ",": "comma"},
    "delimiter": {**DELIMITER_NAMES, "\\t": "\t"},
}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. The defaults leave everything to be recognised; `rpstream.read` explains each field."""

    orient: str = "auto"
    delimiter: str | None = None
    decimal: str = "auto"
    encoding: str | None = None
    skip_lines: int = 0
    header: str = "auto"
    time_column: str | None = None
    label_column: str | None = None
    columns: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    date_order: str = "auto"
    sheet: str | None = None
    pattern: str = "*"
    tag_column: str | None = None
    value_column: str | None = None
    quality_column: str | None = None
    every: float | None = None
    hold: float | None = None
    batch_column: str | None = None

    def __post_init__(self) -> None:
        self._normalise()
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{_flag(name)} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        if self.delimiter is not None and not _can_delimit(self.delimiter):
            names = ", ".join(DELIMITER_NAMES)
            raise InputError(f"--delimiter must be one of {names} or a punctuation mark, not {self.delimiter!r}")
        if type(self.skip_lines) is not int or self.skip_lines < 0:
            raise InputError(f"--skip-lines must be a whole number, 0 or more, not {self.skip_lines!r}")
        if not isinstance(self.pattern, str) or not self.pattern:
            raise InputError(f"--pattern must be a pattern for file names such as '*.csv', not {self.pattern!r}")
        if self.encoding is not None:
            try:
                "\n".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(f"--encoding {self.encoding!r} is not known; try utf-8, cp1252 or cp932") from None

    def _normalise(self) -> None:
        for name, synonyms in _SYNONYMS.items():
            if isinstance(value := getattr(self, name), str | bool):
                object.__setattr__(self, name, synonyms.get(value, value))  # type: ignore[attr-defined]
        for name in ("sheet", *(f"{role}_column" for role in ("time", "label", "tag", "value", "quality", "batch"))):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, str(value))
        if self.batch_column == "none":
            object.__setattr__(self, "batch_column", None)
        for name in ("every", "hold"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _seconds(name, value))
        for name in ("columns", "exclude", "missing"):
            value = getattr(self, name)
            items = () if value is None else [value] if isinstance(value, str | int | float) else value
            object.__setattr__(self, name, tuple(map(str, items)))


def _seconds(name: str, given: object) -> float:
    found = _DURATION.fullmatch(str(given).strip().lower())
    seconds = float(found[1]) * _SECONDS_IN[found[2] or "s"] if found else -1
    least = _SHORTEST_INTERVAL if name == "every" else 0
    if not least <= seconds <= _LONGEST_INTERVAL:
        raise InputError(f"{_flag(name)} must be a time such as 30, 500ms, 5min or 2h, up to a year, not {given!r}")
    return seconds


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _can_delimit(mark: object) -> bool:
    return isinstance(mark, str) and len(mark) == 1 and not mark.isalnum() and mark not in '"\r\n\0.+-'
