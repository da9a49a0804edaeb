"""Statistical conditions, made from incidents and from the notices of flat and clipped channels."""

from rpstream.events.event import Event

_FROM_THE_PEAK = ("first_row", "channels", "bands", "whole_row", "peak", "peak_row")
HIGH = 3.0  # times the limit


def with_conditions(events: list[Event]) -> list[Event]:
    found = []
    for event in events:
        found.append(event)
        change = {"kind": "alarm", "row": event["row"], "condition": event["kind"], "first_row": event["row"]}
        change |= {name: event[name] for name in _FROM_THE_PEAK if name in event}
        if event["kind"] == "incident":
            change |= {"reasons": ["outliers"], "priority": "high" if event["peak"] > HIGH else "low"}
            ending = {"state": "cleared", "cause": event.get("cause")}
            found.append(change | ({"state": "raised"} if event["state"] == "opened" else ending))
        elif event["kind"] in ("flat", "clipped"):
            change |= {"reasons": [event["kind"]], "priority": "low"}
            found += [change | {"state": "raised"}, change | {"state": "cleared", "cause": "adopted"}]
    return found
