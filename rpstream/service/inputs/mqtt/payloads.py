"""What devices and gateways publish, as rows and readings. Nothing here touches a socket."""

import math
import re
import zlib
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from rpstream.errors import InputError
from rpstream.formats.wording import listed, quoted
from rpstream.service.config.settings import Limits
from rpstream.service.inputs.mqtt.cells import epoch_seconds, is_good, is_good_status, number
from rpstream.service.inputs.rows import Row, Time, checked_row, is_unit
from rpstream.service.replies import Refusal
from rpstream.service.streams.batch import check_channels
from rpstream.service.validation import parse_json


def _spellings(*keys: str) -> tuple[str, ...]:
    forms = ((key, key.lower(), key.upper(), key.capitalize(), key[0].upper() + key[1:]) for key in keys)
    return tuple(dict.fromkeys(form for spellings in forms for form in spellings))


TIME_KEYS = frozenset(_spellings("time", "timeStamp", "ts", "dateTime", "sourceTimestamp", "serverTimestamp"))
VALUE_KEYS = _spellings("value")
QUALITY_KEYS, STATUS_KEYS = _spellings("quality"), _spellings("statusCode")
UNIT_KEYS = _spellings("unit", "units", "uom", "engineeringUnits")
NAME_KEYS = _spellings("tagName", "tag", "name", "id", "tagId", "nodeId", "key", "path", "sensor", "channel", "device")
NO_NAMES = {*VALUE_KEYS, *QUALITY_KEYS, *STATUS_KEYS, *UNIT_KEYS, *TIME_KEYS, *_spellings("type", "dataType", "status")}
LISTS = _spellings("values", "tags", "metrics", "data", "readings", "items")  # these say nothing of what they hold
SHORT_KEYS = {"v": "value", "q": "quality", "t": "time"}  # Kepware's; elsewhere they are volts, vars and degrees
DEEPEST = 8  # levels of objects and lists

_PLAIN = {float, int}
_ID_KEY = re.compile(r"(?i:(.*[_ .-])?(id|uuid|serial|mac|imei|eui))|.*[a-z](Id|ID|EUI)")
_TELLS_OF_OTHERS = frozenset([*QUALITY_KEYS, *STATUS_KEYS])


class Cell(NamedTuple):
    name: str
    value: float
    time: Time


class Payloads:
    """Reads one source's messages.

    A stream that an earlier release began may have a channel under a name that would no longer be given. So a name
    that it `knows` is kept, and `former_names` says which tag or series has each of those that went by their places.
    """

    def __init__(self, limits: Limits, good_quality: int | None = None) -> None:
        self.limits, self._good_quality = limits, good_quality
        self._known, self._known_places = frozenset[str](), frozenset[str]()
        self.former_names: dict[str, str] = {}
        self.units: dict[str, str] = {}  # by channel, or under no name for a list of numbers
        self.doubts: dict[str, str] = {}  # the marks of the channels that have had a reading that was not good
        self._is_reading = False

    def knows(self, channels: Collection[str], former_names: dict[str, str]) -> None:
        self._known = frozenset(channels)
        self._known_places = frozenset(name[: dot.start()] for name in channels for dot in re.finditer(r"\.", name))
        self.former_names = {own: place for own, place in former_names.items() if place in self._known_places}

    def rows(self, payload: bytes) -> list[Row]:
        """A list of numbers, or an object. An object that holds nothing but one such list, text and a time is that."""
        content, time, self._is_reading = parse_json(self._checked(payload)), None, False
        if isinstance(content, dict):
            time = self._pop_time(content)
            if set(map(type, content.values())) <= _PLAIN and _TELLS_OF_OTHERS.isdisjoint(content):
                return [checked_row(tuple(content), list(content.values()), time, self.limits)]
            members = [value for key, value in content.items() if key in self._known or not _is_text(key, value)]
            if len(members) == 1 and _is_vector(members[0]):
                self.units |= {"": unit.strip()} if is_unit(unit := _first(content, UNIT_KEYS)) else {}
                content = members[0]
        elif not isinstance(content, list):
            raise InputError("a row is a JSON list or object; where each topic has one value, set `every`")
        if not _is_vector(content):
            return self._as_rows(list(self._cells("", content, time, 0)))
        check_channels(len(content), self.limits)
        values = content if set(map(type, content)) <= _PLAIN else list(map(number, content))
        if None in values:
            raise InputError(f"entry {values.index(None)} of the list is not a number")
        return [checked_row(None, values, time, self.limits)]

    def readings(self, channel: str, payload: bytes) -> list[Row]:
        """One value, an object with a `value`, or several, which become `channel.key`. A row for each time."""
        text, self._is_reading = self._checked(payload).strip(), True
        content = parse_json(text) if text[:1] in (b"{", b"[", b'"') else text.decode(errors="replace")
        by_time: dict[Time, list[Cell]] = {}
        for cell in self._cells(channel, content, None, 0):
            by_time.setdefault(cell.time, []).append(cell)
        if not by_time:
            raise InputError(f"{text[:40].decode(errors='replace')!r} holds no number")
        return [row for time in sorted(by_time, key=_in_order) for row in self._as_rows(by_time[time])]

    def _checked(self, payload: bytes) -> bytes:
        if len(payload) > self.limits.message_bytes:
            cause = f"a message of {len(payload):,} bytes is over limits.message_bytes = {self.limits.message_bytes}"
            raise Refusal(cause, "limit")
        return payload.removesuffix(b"\0") if payload.count(0) == 1 else payload  # C programs send the string's end too

    def _as_rows(self, cells: list[Cell]) -> list[Row]:
        """One, unless a channel comes several times."""
        if len({cell.name for cell in cells}) < len(cells):
            cells.sort(key=lambda cell: _in_order(cell.time))
        parts: list[dict[str, Cell]] = [{}]
        for cell in cells:
            if cell.name in parts[-1]:
                parts.append({})
            parts[-1][cell.name] = cell
        times = [max({cell.time for cell in part.values()} - {None}, key=_in_order, default=None) for part in parts]
        return [
            checked_row(tuple(part), [cell.value for cell in part.values()], time, self.limits)
            for part, time in zip(parts, times, strict=True)
        ]

    def _pop_time(self, content: dict[str, Any]) -> Time:
        """A clock would make a poor channel, so it is taken out even where it cannot be read."""
        keys = sorted(TIME_KEYS & content.keys(), key=lambda key: (key.lower() == "servertimestamp", key))
        for time in [content.pop(key) for key in keys]:
            if type(time) is str and len(time) <= self.limits.name_length and time.isprintable():
                return time
            if type(time) in _PLAIN and abs(time) < 2**63:
                return time
        return None

    def _cells(self, name: str, content: Any, time: Time, depth: int, is_tag: bool = False) -> Iterator[Cell]:
        if not isinstance(content, dict | list):
            if (value := number(content)) is not None:
                yield Cell(name, value, time)
            return
        if depth >= DEEPEST:
            raise InputError(f"the message is nested over {DEEPEST} deep")
        if isinstance(content, dict):
            check_channels(len(content), self.limits)
            own = self._pop_time(content)
            time = time if own is None else own
            read = self._of_series if _series_of(content) else self._of_object
            yield from read(name, content, time, depth, is_tag or (self._is_reading and not depth))
        elif _is_vector(content):
            check_channels(len(content), self.limits)
            for index, member in enumerate(content):
                yield from self._cells(_joined(name, index), member, time, depth + 1)
        else:
            yield from self._of_list(name, "", content, time, depth)

    def _of_object(self, name: str, content: dict[str, Any], time: Time, depth: int, is_tag: bool) -> Iterator[Cell]:
        """The `value` of a tag has the tag's own name."""
        value_key = next((key for key in VALUE_KEYS if key in content), None)
        unit, doubt = _first(content, UNIT_KEYS), self._pop_doubt(name, content, bool(value_key), is_tag)
        for key, member in content.items():
            place = name if is_tag and key == value_key else _joined(name, key)
            if _is_text(key, member) and place not in self._known:
                continue
            if key in LISTS and isinstance(member, list) and not _is_vector(member):
                yield from self._of_list(name, key, member, time, depth + 1)
                continue
            is_meant = key == value_key if value_key else key not in _TELLS_OF_OTHERS
            own_unit = unit.get(key) if isinstance(unit, dict) else unit if is_meant else None
            for cell in self._cells(place, member, time, depth + 1):
                if own_unit and is_unit(own_unit) and len(self.units) < self.limits.channels:
                    self.units[cell.name] = own_unit.strip()
                if doubt and is_meant and len(self.doubts) < self.limits.channels:
                    self.doubts[cell.name] = doubt
                yield cell._replace(value=math.nan) if doubt and is_meant else cell

    def _pop_doubt(self, name: str, content: dict[str, Any], has_value: bool, is_tag: bool) -> str | None:
        """The mark, if it is not good. With no `value` beside it, a quality may be a measurement, as the air's is."""
        doubt = None
        for key in _TELLS_OF_OTHERS & content.keys():
            mark = content[key]
            if has_value or (is_tag and (isinstance(mark, bool) or number(mark) is None)):
                if not (is_good(mark, self._good_quality) if key in QUALITY_KEYS else is_good_status(mark)):
                    doubt = f"its {key} is {quoted(str(mark))}"
                if _joined(name, key) not in self._known:
                    del content[key]
        return doubt

    def _of_list(self, name: str, key: str, members: list[dict[str, Any]], time: Time, depth: int) -> Iterator[Cell]:
        """Tags that say which they are, samples that say when they were taken, or else objects in a fixed order."""
        if depth >= DEEPEST:
            raise InputError(f"the message is nested over {DEEPEST} deep")
        stamps = {str(_first(member, TIME_KEYS)) for member in members}
        are_samples = "None" not in stamps and len(stamps) == len(members)
        whole = _joined(name, key) if key else name
        for index, member in enumerate(members):
            by_place, name_key = _joined(whole, index), _name_key(member)
            if name_key:
                own = _joined(name if key in LISTS else whole, _series_of(member) or member[name_key])
                if former := self._former(own, by_place):
                    yield from self._of_object(former, member, self._pop_time(member) or time, depth + 1, False)
                elif _series_of(member):
                    yield from self._cells(name if key in LISTS else whole, member, time, depth + 1)
                else:
                    is_short = "v" in member and member.keys() <= {name_key, *SHORT_KEYS, *NO_NAMES}
                    tag = {SHORT_KEYS.get(k, k) if is_short else k: v for k, v in member.items() if k != name_key}
                    yield from self._cells(own, tag, time, depth + 1, is_tag=True)
            elif are_samples and by_place not in self._known_places:
                yield from self._cells(whole, member, time, depth + 1, is_tag=bool(whole))
            else:
                yield from self._cells(by_place, member, time, depth + 1)

    def _former(self, own: str, place: str) -> str | None:
        """The name that the stream already has for this tag or series. The first to come in its `place` keeps it."""
        is_nameless = own not in self.former_names and own not in self._known_places and own not in self._known
        if is_nameless and place in self._known_places and place not in self.former_names.values():
            self.former_names[own] = place
        return self.former_names.get(own)

    def _of_series(self, name: str, metric: dict[str, Any], time: Time, depth: int, _: bool) -> Iterator[Cell]:
        place = _joined(name, _series_of(metric))
        place = self._former(place, _joined(name, "fields")) or place
        if len(place) > (room := self.limits.name_length * 3 // 4):
            place = f"{place[: room - 9]}~{zlib.crc32(place.encode(errors='replace')):08x}"
        doubt = self._pop_doubt(place, metric["fields"], False, True)
        for cell in self._of_object(place, metric["fields"], time, depth + 1, False):
            if doubt and len(self.doubts) < self.limits.channels:
                self.doubts[cell.name] = doubt
            yield cell._replace(value=math.nan) if doubt else cell


def _joined(name: str, key: object) -> str:
    return f"{name}.{key}" if name else str(key)


def _first(content: dict[str, Any], keys: Collection[str]) -> Any:
    return next((content[key] for key in keys if key in content), None)


def _in_order(time: Time) -> tuple[float, str]:
    return epoch_seconds(time) or 0.0, str(time)


def _is_text(key: str, value: Any) -> bool:
    """An id is text even where it has only digits."""
    return isinstance(value, str) and (number(value) is None or key in UNIT_KEYS or bool(_ID_KEY.fullmatch(key)))


def _is_vector(content: Any) -> bool:
    return isinstance(content, list) and not (content and all(isinstance(member, dict) for member in content))


def _series_of(content: dict[str, Any]) -> str | None:
    """Telegraf's name for it: the measurement, and the values of its tags."""
    name, tags = content.get("name"), content.get("tags", {})
    if not (isinstance(name, str) and isinstance(tags, dict) and isinstance(content.get("fields"), dict)):
        return None
    return ".".join([name, *(str(tags[key]) for key in sorted(tags))])


def _name_key(member: dict[str, Any]) -> str | None:
    """The key that says which tag this member of a list is. Only beside a value can any text be taken for that."""
    if key := next((key for key in NAME_KEYS if type(member.get(key)) in (str, int)), None):
        return key
    if "v" not in member and member.keys().isdisjoint(VALUE_KEYS):
        return None
    texts = [key for key, value in member.items() if _is_text(key, value) and key not in NO_NAMES | SHORT_KEYS.keys()]
    if len(texts) > 1:
        raise InputError(f"cannot tell which of {listed(texts)} names the tags of a list; call that key id or name")
    return texts[0] if texts else None
