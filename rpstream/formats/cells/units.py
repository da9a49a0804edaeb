"""The units of a table's channels, from a line below their names or from brackets in them."""

import re

from rpstream.formats.cells import vocabulary

_BRACKETED = re.compile(r"\S.*?(?:\[([^\[\]]{1,20})\]|\(([^\s()]{1,12})\))")
_LIKE_A_UNIT = re.compile(r"[/°%²³]")


def find_units(names: list[str], below: list[str]) -> list[str] | None:
    """One for each name, "" where there is none. `below` is the header's next line, which may be something else.

    >>> find_units(["flow (m3/h)", "level [cm]", "pump (east)", "bin[3]"], ["", "", "", ""])
    ['m3/h', 'cm', '', '']
    """
    filled = [cell for cell in below if cell]
    if filled and 3 * sum(map(_is_unit, filled)) >= len(filled):
        units = [cell[1:-1] if cell[:1] + cell[-1:] in ("()", "[]") else cell for cell in below]
    else:
        units = [_in_brackets(name) if name.endswith((")", "]")) else "" for name in names]
    return units if any(units) else None


def _is_unit(text: str) -> bool:
    return bool(vocabulary.UNIT.fullmatch(text) or _LIKE_A_UNIT.search(text))


def _in_brackets(name: str) -> str:
    found = _BRACKETED.fullmatch(name)
    if found and found[1]:
        return "" if found[1].isdigit() else found[1].strip()
    return found[2] if found and _is_unit(found[2]) else ""
