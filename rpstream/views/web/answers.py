"""The JSON that the live page asks for: all streams, one stream, and one alarm."""

import time
from typing import Any

from rpstream.events import phrases
from rpstream.service.observer import DaemonView, RunningDaemon, StreamStatus
from rpstream.views import words
from rpstream.views.history.archive import Archive
from rpstream.views.history.evidence import points
from rpstream.views.history.keeper import Keeper
from rpstream.views.history.ranking import DAY, first_bucket, ranking
from rpstream.views.web import acting
from rpstream.views.web.board import Board, Watched


class Answers:
    def __init__(self, view: DaemonView, board: Board, archive: Archive, keeper: Keeper) -> None:
        self._view, self._board, self._archive, self._keeper = view, board, archive, keeper
        self.daemon: RunningDaemon | None = None

    def trouble(self) -> str | None:
        health = self._view.health()
        if health.store_error is not None:
            return f"the store cannot be written: {health.store_error}"
        if health.stuck:
            return "the loop is stuck"
        return health.starting and f"starting: {health.starting}"

    def streams(self, worst_first: bool, most: dict[str, int]) -> dict[str, Any]:
        tiles = [self._tile(status) for status in self._view.streams()]
        connections = [_connection(each) for each in self._view.connections()]
        alarms = self._archive.listed(None, worst_first, most)
        return self._dated(streams=tiles, connections=connections, alarms=alarms)

    def stream(self, name: str, worst_first: bool, most: dict[str, int], period: str, place: int | None) -> Any:
        status, story, regime = self._view.stream(name), None, ""
        alarms = self._archive.listed(name, worst_first, most)
        if status is None:
            return self._dated(state=None, alarms=alarms)
        if watched := self._board.watched(name):
            with watched.lock:
                story, regime = watched.recording.overview(), watched.regime_words
            for finding in story["findings"]:
                if self.daemon and (number := finding.get("id")):
                    verbs = self.daemon.lessons_open_to(number)
                    finding["commands"] = acting.commands(self.daemon, [(verb, [str(number)]) for verb in verbs])
        told = {"state": _state(status, watched), "sentences": _sentences(status, regime), "lastRow": _last_row(status)}
        told |= {"caution": _caution(status, watched), "ranking": self._ranking(name, period, place)}
        return self._dated(**told, story=story, alarms=alarms)

    def alarm(self, number: int) -> dict[str, Any]:
        if (found := self._archive.find(number)) is None or self.daemon is None:
            return self._dated(alarm=None)
        history, alarm = found
        with history.lock:
            told, evidence = alarm.to_dict(), history.following.get(number) or history.finished.get(number)
            told |= evidence.to_dict() if evidence else {}
        if evidence is None and (stored := self._keeper.evidence(number)):
            told |= stored.to_dict()
        axis_name = self._board.axis_names.get(alarm.stream) or (history.channels and history.channels.axis_name)
        offers = acting.offers(self.daemon, alarm, self._view.stream(alarm.stream))
        return self._dated(alarm=told, offers=offers, axisName=axis_name or "")

    def has_alarm(self, number: int) -> bool:
        return self._archive.find(number) is not None

    def close_up(self, name: str, row: int) -> dict[str, Any] | None:
        if (watched := self._board.watched(name)) is None:
            return None
        with watched.lock:
            close_up = watched.recording.close_up(row)
        return close_up.to_dict(watched.recording.channels) if close_up else None

    def _dated(self, **answer: Any) -> dict[str, Any]:
        lost = self._keeper.trouble and f"alarms' pictures will not outlive a restart ({self._keeper.trouble})"
        return answer | {"now": time.time(), "trouble": self.trouble() or lost}

    def _ranking(self, name: str, period: str, place: int | None) -> dict[str, Any] | None:
        if (history := self._archive.streams.get(name)) is None:
            return None
        with history.lock:
            series, channels = history.series, history.channels
            if channels is None or not series.used or not (ranked := ranking(series, channels, period))["channels"]:
                return None
            if place is None or place >= len(channels.names):
                place = ranked["channels"][0]["place"]
            first_row = series.rows.item(first_bucket(series, period), 0)
            course = points(series.pooled(slice(place, place + 1), 0))
        course |= {"label": channels.label(place), "unit": "", "limit": None}
        return ranked | {"course": course, "place": place, "firstRow": first_row, "zoned": history.zoned}

    def _tile(self, status: StreamStatus) -> list[Any]:
        watched, alarms = self._board.watched(status.stream), list(self._archive.alarms(status.stream))
        notes: dict[str, Any] = {"lastRow": _last_row(status)}
        remark = _remark(status, watched)
        if standing := [alarm for alarm in alarms if alarm.stands and "silence" not in alarm.reasons]:
            worst = max(standing, key=lambda alarm: (not alarm.acknowledged, alarm.severity))
            more = f", and {words.counted(len(standing) - 1, 'more alarm')}" * (len(standing) > 1)
            told = worst.what + " (acknowledged)" * worst.acknowledged + more
            remark = "; ".join(filter(None, [_interruption(status), told]))
        elif ended := [alarm for alarm in alarms if (alarm.cleared_at or 0) > time.time() - DAY]:
            latest = max(ended, key=lambda alarm: alarm.cleared_at or 0)
            notes["recent"] = {key: latest.brief()[key] for key in ("end", "zoned", "what")}
        if caution := _caution(status, watched):
            notes["caution"] = caution
        drawn = [watched.regime_words, watched.trace] if watched else ["", ""]
        return [status.stream, _state(status, watched), remark, *drawn, notes]


def _state(status: StreamStatus, watched: Watched | None) -> str:
    """The group that a stream is shown in."""
    if status.state in ("failed", "paused", "silent"):
        return status.state
    return "alarm" if status.alarms else "idle" if watched and watched.is_idle else status.state


def _last_row(status: StreamStatus) -> int:
    return round(time.time() - status.last_row_age)


def _remark(status: StreamStatus, watched: Watched | None) -> str:
    if status.state == "incident" and watched and (incident := watched.recording.findings.open):
        return f"{words.culprits(incident, most=1)} ({words.counted(incident['outliers'], 'outlier')})"
    if _state(status, watched) == "idle":
        return "not running, so not tested"
    if status.state == "warming_up":
        return f"{words.counted(status.n, 'row')} so far"
    return _interruption(status) or f"{status.outliers:,} of {status.tested:,} flagged"


def _caution(status: StreamStatus, watched: Watched | None) -> str:
    """The channels whose silence means nothing."""
    kinds = {"gone": watched and watched.gone, "not tested": watched and watched.untested, "shelved": status.shelved}
    named = {kind: [{"channel": name} for name in names] for kind, names in kinds.items() if names}
    return "; ".join(f"{kind}: {phrases.names({'channels': parts}, most=3)}" for kind, parts in named.items())


def _connection(status: dict[str, Any]) -> dict[str, str]:
    way = (
        f"to {status['address']}"
        if status["direction"] == "out"
        else f"from {status['address']} into {status['stream']}"
    )
    counts = [f"{status['passed']:,} passed", f"{status['backlog']:,} waiting", f"{status['dropped']:,} dropped"]
    what = ", ".join(counts) + (f": {status['error']}" if status["error"] else "")
    return {"state": status["state"], "name": status["name"], "way": f"{status['kind']} {way}", "what": what}


def _interruption(status: StreamStatus) -> str:
    if status.state == "silent":
        return "nothing to test"
    if status.pause_left is not None:
        return f"resumes in {words.duration(round(status.pause_left))}"
    return status.failure or ""


def _sentences(status: StreamStatus, regime: str) -> list[str]:
    tested = words.against_chance(status.outliers, status.tested, status.false_alarm_rate)
    about = f"{words.counted(status.rows, 'row')} of {words.counted(status.channels, 'channel')}. "
    about += f"The window holds {status.n:,} of {status.window:,} rows." + (f" It is in {regime}." if regime else "")
    return [tested if status.tested else "No row has been tested yet.", about, _interruption(status)]
