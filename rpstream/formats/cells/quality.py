"""Whether a historian's mark of quality says that a reading is good. Each vendor has its own words and codes."""

import re
from collections import Counter

_GOOD = re.compile(r"good|gut|ok\b|valid|normal|bon|buen", re.IGNORECASE)
_BAD = re.compile(
    r"bad|uncertain|question|doubt|suspect|invalid|error|fail|fault|stale|offline|not?[ _]?(?:data|conn|good|ok|valid)"
    r"|unavail|unreliab|disabled|comm|i/o|timeout|schlecht|unsicher|ung[üu]ltig|fehler|mauvais|[bu]$",
    re.IGNORECASE,
)
_SAYS_BAD = re.compile(r"question|bad|error|invalid", re.IGNORECASE)  # names of columns in which true is bad
_SAYS_GOOD = re.compile(r"good|valid", re.IGNORECASE)
_MAY_BE_AN_ALARM = re.compile(r"status|flags?", re.IGNORECASE)
_CODE = re.compile(r"-?[0-9]{1,12}(?:\.0*)?|0x[0-9a-f]{1,8}", re.IGNORECASE)
_TRUTH = {"true": 1, "yes": 1, "wahr": 1, "false": 0, "no": 0, "falsch": 0}

OPC_GOOD = 0xC0  # in OPC DA the top two bits of the low byte; Ignition, Canary and AVEVA use it too
_WINCC_GOOD = 0x80
_UA_NOT_GOOD = 2**30  # in OPC UA, the top two bits of 32


def _code(cell: str) -> int | None:
    if not _CODE.fullmatch(cell):
        return _TRUTH.get(cell.casefold())
    return int(cell, 16) if cell[:2].lower() == "0x" else int(float(cell))


def are_marks(cells: list[str], is_named: bool) -> bool:
    """Whether a column holds marks of quality, whatever it is called."""
    good = sum(cell.casefold().startswith("good") or (cell == str(OPC_GOOD) and not is_named) for cell in cells)
    return 2 * good > len(cells)


def good_code(counts: Counter[str], name: str) -> int | None:
    """The code that means good in a column with these marks. 0 is bad in OPC DA and good in OPC UA."""
    codes = Counter[int]()
    for cell, count in counts.items():
        if (code := _code(cell)) is not None:
            codes[code] += count
    if known := [code for code in (OPC_GOOD, _WINCC_GOOD) if code in codes]:
        return known[0]
    if _SAYS_BAD.search(name):
        return 0
    if _SAYS_GOOD.search(name) or (codes and not any(map(_CODE.fullmatch, counts))):
        return 1
    return codes.most_common(1)[0][0] if codes else None


def is_good(cell: str, name: str, good: int | None) -> bool:
    """A mark that is not understood leaves the reading in: it may be an alarm, and hiding those is the worse error."""
    code = _code(cell)
    if code is None:
        return bool(_GOOD.match(cell)) or not _BAD.match(cell)
    if good is None or code == good:
        return True
    if code < 0 or code >= _UA_NOT_GOOD:
        return False
    if good in (OPC_GOOD, _WINCC_GOOD):
        return code & 0xFF >= good
    return (good == 0 and code > 0xFFFF) or (code < 0xFFFF and bool(_MAY_BE_AN_ALARM.fullmatch(name)) and good != 1)
