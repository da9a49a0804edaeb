"""Events as one message for a person, no longer than its service takes."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from rpstream.events.event import Event
from rpstream.formats.wording import counted

LONGEST_BODY = 1500  # characters; more is not read on a phone
LOOKALIKES = str.maketrans("<>@`", "\u2039\u203a\uff20\u02cb")


class Room(NamedTuple):
    """What a service takes, in characters and lines."""

    body: int = LONGEST_BODY
    title: int = 250  # 0 where the title would be put into the body
    lines: int = 1000
    is_shared: bool = False  # the title counts against the body


def compose(events: list[Event], wording: Callable[[Event], str], room: Room) -> tuple[str, str]:
    """A title of one line, and a body with a line for each event that there is room for."""
    title = _shortened(_title(events), room.title)
    most = min(room.body - room.is_shared * len(title), LONGEST_BODY)
    order = sorted(range(len(events)), key=lambda index: _rank(events[index]))
    lines: dict[int, str] = {}
    for index in order[: room.lines - (1 < room.lines < len(events))]:
        left = most - sum(len(line) + 1 for line in lines.values()) - len(_rest(events, len(lines) + 1, most))
        line, link = _line(events[index], wording), f" {events[index].get('link', '')}".rstrip()
        if lines and len(line + link) > left:
            break
        link = link if 2 * len(link) <= left else ""
        lines[index] = _shortened(line, left - len(link)) + link
    rest = _rest(events, len(lines), most)
    body = "\n".join(lines[index] for index in sorted(lines))
    return title, body + (rest if room.lines > 1 else rest.replace("\n", " "))


def without_markup(text: str) -> str:
    """Chat services make mentions, links and code of these signs, and Apprise passes some of that on by design.

    >>> without_markup("<!channel> @all [a](b)").isascii()
    False
    """
    return text.translate(LOOKALIKES).replace("](", "\uff3d(")


def is_good_news(event: Event) -> bool:
    return event.get("state") in ("closed", "cleared")


def _title(events: list[Event]) -> str:
    streams = list(dict.fromkeys(event["stream"] for event in events))
    kinds = Counter(f"{event['kind']} {event.get('state', '')}".strip() for event in events)
    summary = ", ".join(kind if count == 1 else f"{kind} ({count:,})" for kind, count in kinds.most_common())
    return _one_line(f"rpstream: {streams[0] if len(streams) == 1 else counted(len(streams), 'stream')}: {summary}")


def _line(event: Event, wording: Callable[[Event], str]) -> str:
    return _one_line(f"{event['stream']}, {event['time'][:19].replace('T', ' ')} UTC: {wording(event)}")


def _rest(events: list[Event], shown: int, most: int) -> str:
    if shown >= len(events):
        return ""
    count = f"\nAnd {len(events) - shown:,} more."
    advice = f" To see all: rpstream alerts --state-dir FOLDER --since {events[0]['id'] - 1}"
    return count + advice if 4 * len(advice) < most else count


def _rank(event: Event) -> tuple[bool, ...]:
    """Where not all fit, bad news comes before good, and alarms of high priority first."""
    return is_good_news(event), event.get("priority") != "high", event["kind"] != "alarm", event["kind"] != "incident"


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 3] + "..." if most > 3 else ""


def _one_line(text: str) -> str:
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)
