"""What one value of a message means: a number, a time, or a mark of quality."""

import math
import re
from datetime import datetime
from typing import Any

from rpstream.formats.cells import quality
from rpstream.service.inputs.rows import Time

SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
# A time counts in the first of these that puts it before the year 5138: seconds, then milliseconds from 1973, and on.
PER_SECOND, LATEST = (1, 1e3, 1e6, 1e9), 1e11
OPC_DA_NOT_GOOD = frozenset([*range(0, 36, 4), 64, 68, 80, 84, 88])
OPC_UA_NOT_GOOD = 2**30  # and above; as a signed number, below 0 too

_HEXADECIMAL_ID = re.compile(r"[0-9]+e[0-9]+")  # a program that writes an exponent gives it a sign or a point
_STATUS_IN_WORDS = re.compile(r"status(bad|uncertain)", re.IGNORECASE)  # as Telegraf passes on OPC UA's


def number(value: Any) -> float | None:
    """NaN for a missing value, and None for what is no value at all."""
    if isinstance(value, str):
        if (text := value.strip().lower()) in ("", "null"):
            return math.nan
        if "_" in text or (len(text) > 3 and _HEXADECIMAL_ID.fullmatch(text)):
            return None
        try:
            return float(SWITCHES.get(text, text))
        except ValueError:
            return None
    return math.nan if value is None else value if isinstance(value, int | float) else None


def is_good(mark: Any, good_code: int | None) -> bool:
    """Of a `quality`. A mark that is not understood leaves the reading in, since hiding a fault is the worse error."""
    if isinstance(mark, bool):
        return mark
    if (code := number(mark)) is None:
        return not isinstance(mark, str) or (quality.is_good(mark, "", None) and not _STATUS_IN_WORDS.search(mark))
    if code != code:
        return True
    if good_code is not None:
        return code == good_code
    return code not in OPC_DA_NOT_GOOD and 0 <= code < OPC_UA_NOT_GOOD


def is_good_status(status: Any) -> bool:
    """Of OPC UA's `StatusCode`, where 0 is good."""
    code = next((status[key] for key in ("Code", "code") if key in status), 0) if isinstance(status, dict) else status
    return 0 <= code < OPC_UA_NOT_GOOD if isinstance(code, int) else is_good(code, 0)


def epoch_seconds(time: Time) -> float | None:
    """None for a time that is not plain, as one with no zone is not."""
    if isinstance(time, str):
        try:
            moment = datetime.fromisoformat(time)
        except ValueError:
            return epoch_seconds(int(time)) if re.fullmatch("[0-9]{10,19}", time) else None
        return moment.timestamp() if moment.tzinfo else None
    return time and next((time / parts for parts in PER_SECOND if time / parts <= LATEST), None)
