"""A stream's incidents and notices, and the choice of alerts that deserve a close-up."""

from collections.abc import Sequence
from heapq import nlargest
from typing import Any

from rpstream.events.event import Event
from rpstream.events.incidents import OPENING_OUTLIERS, Incidents
from rpstream.events.kinds import KINDS
from rpstream.views import words

NOTICES = {name for name, kind in KINDS.items() if kind.is_notice}


class Findings:
    """Holds at most `most` incidents and as many notices. Incidents rank by their peaks, or the latest come first."""

    def __init__(self, most: int, latest_first: bool) -> None:
        self._most, self._latest_first = most, latest_first
        self._incidents: dict[int, Event] = {}  # by first row
        self._notices: list[Event] = []
        self.open: Event | None = None
        self.dropped = 0

    def note(self, events: Sequence[Event]) -> None:
        for event in events:
            if event["kind"] == "outlier" and self.open:
                Incidents._extend(self.open, event)  # no event reports an incident's progress
            elif event["kind"] == "incident":
                opened = self._incidents.get(event["first_row"], event)
                kept = {"row_time": opened.get("row_time"), "id": event.get("incident", opened.get("id"))}
                incident = self._incidents[event["first_row"]] = event | kept
                self.open = incident if event["state"] == "opened" else None
            elif event["kind"] in NOTICES and event.get("cause") != "returned":  # the timeline shows every return
                self._notices.append(event)
        held = len(self._incidents) + len(self._notices)
        if len(self._incidents) > self._most:
            self._incidents = {incident["first_row"]: incident for incident in self._foremost(self._most)}
        del self._notices[: -self._most]
        self.dropped += held - len(self._incidents) - len(self._notices)

    def worth_keeping(self, outliers: Sequence[Event], most: int) -> set[int]:
        """The rows of at most `most` of these outliers, which come in order: incidents' peaks, then by rank."""
        rows = [outlier["row"] for outlier in outliers]
        peaks = [incident["peak_row"] for incident in self._foremost(most // 2)]
        undecided = [] if self.open else rows[1 - OPENING_OUTLIERS :]  # one may yet be the peak of an incident
        ranked = nlargest(most, outliers, key=lambda outlier: outlier["row" if self._latest_first else "score"])
        present = set(rows)
        wanted = dict.fromkeys([*peaks, *undecided, *(outlier["row"] for outlier in ranked)])
        return set([row for row in wanted if row in present][:most])

    def to_list(self) -> list[dict[str, Any]]:
        told = [*map(_incident, self._foremost(self._most)), *map(_notice, self._notices)]
        return sorted(told, key=lambda finding: -finding["first"]) if self._latest_first else told

    def _foremost(self, count: int) -> list[Event]:
        rank = "first_row" if self._latest_first else "peak"
        return nlargest(count, self._incidents.values(), key=lambda incident: (incident is self.open, incident[rank]))


def _incident(event: Event) -> dict[str, Any]:
    first, last = event["first_row"], event["last_row"]
    size = f"{words.counted(event['outliers'], 'outlier')}, peak score {words.score(event['peak'])}"
    fate = ", still open" if event["state"] == "opened" else ", then adopted" * (event["cause"] == "adopted")
    return {
        "id": event["id"],
        "kind": "incident",
        "first": first,
        "last": last,
        "peak": event["peak_row"],
        "where": f"rows {first} to {last}" + fate,
        "time": event["row_time"],
        "what": f"{words.culprits(event, most=2)} ({size})",
    }


def _notice(event: Event) -> dict[str, Any]:
    place = {"first": event["row"], "where": f"row {event['row']}", "time": event.get("row_time")}
    return {"kind": event["kind"], **place, "what": words.what(event)}
