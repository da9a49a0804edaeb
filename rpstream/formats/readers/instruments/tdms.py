"""NI TDMS, through npTDMS. Channels that were sampled together are the columns of a table, with scaled values."""

import logging
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.formats.bytes.sizes import check_channels, rows_per_block
from rpstream.formats.cells.seconds import IN_UTC
from rpstream.formats.job import Job, Writing
from rpstream.formats.readers.instruments.measurement import choose, require
from rpstream.formats.readers.instruments.named_arrays import much_left_out
from rpstream.formats.readers.typed import Slices, read_typed
from rpstream.formats.records import BadLine, Item, NoRows
from rpstream.formats.wording import listed

_NO_START = np.datetime64("1905-01-01")  # a waveform with relative times starts at LabVIEW's epoch, in 1904
_BLOCKS_AT_ONCE = 8  # each read costs a walk through the file's segments


def recognises(head: bytes) -> bool:
    return head.startswith(b"TDSm") and b"\0" in head[:12]


def read(path: Path, job: Job) -> Iterator[Item | None]:
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    log_manager.set_level(logging.ERROR)  # it prints what is reported here
    with path.open("rb") as file, TdmsFile.open(file) as tdms:
        is_cut = tdms.file_status.incomplete_final_segment
        awaited = (tdms.file_status.channel_statuses or {}) if is_cut else {}
        groups = {
            group.name: [channel for channel in group.channels() if len(channel) or channel.path in awaited]
            for group in tdms.groups()
        }
        if any(not len(channel) for group in groups.values() for channel in group):
            raise ValueError("a channel has no values yet")
        groups = {name: groups[name] for name in sorted(groups, key=lambda name: -_size(groups[name])) if groups[name]}
        if not groups:
            raise NoRows("it holds no values")
        everything = [channel for group in groups.values() for channel in group]
        require(8 * path.stat().st_size, max(map(len, everything)))
        name, note = choose(list(groups), "group", job)
        channels = _sampled_together(groups[name], awaited)
        if job.options.sheet is None and _are_one_table(everything):
            channels, note = everything, ""
        check_channels(len(channels))
        length = (min if is_cut or job.writing is not Writing.DONE else max)(map(len, channels))
        waveform = channels[0].properties if _interval(channels[0]) else None

        def columns(start: int, stop: int) -> list[NDArray[Any]]:
            times = [] if waveform is None else [_times(waveform, start, stop)]
            return [*times, *(_part(channel, start, stop) for channel in channels)]

        names = [*([] if waveform is None else ["time"]), *(channel.name for channel in channels)]
        others = [channel.name for channel in groups[name] if channel not in channels]
        notes = [note, f"left out {listed(others)}, sampled at other times" if others else ""]
        batches = Slices(columns, length, _BLOCKS_AT_ONCE * rows_per_block(len(names)))
        units = [""] * (waveform is not None) + [str(channel.properties.get("unit_string", "")) for channel in channels]
        yield from read_typed(batches, names, "; ".join(filter(None, notes)), job, units)
        yield from much_left_out(_size(channels), _size(everything), job)
        if is_cut and job.writing is Writing.DONE:
            yield BadLine(None, f"it is cut short, after {length:,} rows")


def _size(channels: list[Any]) -> int:
    return sum(map(len, channels))


def _interval(channel: Any) -> float:
    interval = channel.properties.get("wf_increment", 0)
    is_timed = str(channel.properties.get("wf_xname", "time")).casefold() in ("time", "")
    return float(interval) if is_timed and isinstance(interval, float | int) and 0 < interval < 1e9 else 0.0


def _sampled_together(channels: list[Any], awaited: Collection[str]) -> list[Any]:
    """The most values that share an interval. A channel under half as long as the rest is something else."""

    def fits(channel: Any, interval: float, length: int) -> bool:
        is_as_long = length / 2 < len(channel) <= length or channel.path in awaited
        return is_as_long and _interval(channel) in (interval, 0)

    kinds = sorted({(_interval(channel), len(channel)) for channel in channels})
    sets = ([channel for channel in channels if fits(channel, *kind)] for kind in kinds)
    return sorted(max(sets, key=_size), key=lambda channel: not _interval(channel))


def _are_one_table(channels: list[Any]) -> bool:
    """Groups may be kinds of sensor, or runs. Runs repeat their channels' names."""
    kinds = {(_interval(channel), len(channel)) for channel in channels}
    return len(kinds) == 1 and len({channel.name for channel in channels}) == len(channels)


def _part(channel: Any, start: int, stop: int) -> NDArray[Any]:
    with np.errstate(all="ignore"):
        values = np.asarray(channel[start:stop])
    if values.dtype.kind == "b":
        values = values.astype(np.uint8)
    if lacking := stop - start - len(values):
        values = values.astype(float) if values.dtype.kind in "iu" else values
        values = np.concatenate([values, np.full(lacking, None).astype(values.dtype)])
    return _in_utc(values) if values.dtype.kind == "M" else values


def _times(waveform: dict[str, Any], start: int, stop: int) -> NDArray[Any]:
    seconds = waveform.get("wf_start_offset", 0) + np.arange(start, stop) * waveform["wf_increment"]
    first = waveform.get("wf_start_time")
    if not isinstance(first, np.datetime64) or first < _NO_START:
        return seconds.round(12)
    return _in_utc(first + (seconds * 1e6).round().astype("m8[us]"))


def _in_utc(moments: NDArray[Any]) -> NDArray[Any]:
    return moments.astype("M8[us]").view(np.dtype("M8[us]", metadata=IN_UTC))
