"""Rows from a file, a folder or standard input, in order."""

import os
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Self

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.bytes.byte_stream import ByteStream, Pipe, open_pipe
from rpstream.formats.following.expected import Expected, with_batches
from rpstream.formats.following.file import FileReader
from rpstream.formats.following.folder import FolderReader
from rpstream.formats.following.recalibration import Recalibration
from rpstream.formats.job import Findings, Job
from rpstream.formats.options import ReadOptions
from rpstream.formats.positions import VERSION, check_position
from rpstream.formats.readers.detect import read_stream
from rpstream.formats.records import BadLine, Block, Floats, Item, NoRows, Position
from rpstream.formats.wording import axis_moved, counted, listed, quoted

_PIPE_WAIT_SECONDS = 0.1


class Source:
    """Iterating yields `Block`, `BadLine` and, when following, None whenever there is nothing new.

    It never sleeps: after None the caller does, and iterates on. A followed path that does not exist yet is waited for
    if its folder does. A pipe ends when its writer closes it, and has no position to resume from.

    Every block has the same channels in the same order: `channels` (names, or a number of unnamed ones) if given, else
    the first block's. A file that differs raises `InputError`, or is a `BadLine` if it is in a folder or replaces a
    followed file. Spectra whose axis has moved by less than a step are resampled, with an `axis_move`.

    With `tags_may_change`, a file need have only half of those channels. The rest are NaN in its blocks, and new tags
    follow them, as do those that come late in JSON Lines or a long table.

    `resumable` says that a later run will go on from the last position. A last line with no line end is then left for
    that run, if the file was modified in the last few minutes.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        options: ReadOptions | None = None,
        *,
        follow: bool = False,
        resumable: bool = False,
        position: Position | None = None,
        channels: Sequence[str] | int | None = None,
        tags_may_change: bool = False,
    ) -> None:
        self._path, self._options, self._follow = os.fspath(path), options or ReadOptions(), follow
        self._resumable = resumable
        self._name = "standard input" if self._path == "-" else self._path
        self._position = check_position(position)
        self._expected = Expected(
            channels,
            self._position.pop("dates", None),
            Recalibration(self._position.pop("axis", None)),
            tags_may_change,
        )
        self._axis_note = ""
        self._reader: FileReader | FolderReader | None = None
        self._pipe_findings = Findings()
        self._rows = self._bad_lines = self._width = 0
        self._has_ended = False
        needed = Path(self._path).parent if follow else self._path
        if self._path != "-" and not (self._path and os.path.exists(needed)):  # noqa: PTH110 - never raises
            raise InputError(f"{self._name}: no such file or folder")
        self._items = self._counted()

    def __iter__(self) -> Iterator[Item | None]:
        return self

    def __next__(self) -> Item | None:
        return next(self._items)

    def close(self) -> None:
        self._items.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _findings(self) -> Findings:
        return self._reader.findings if self._reader else self._pipe_findings

    @property
    def description(self) -> str:
        """How the input was understood, in one line. Once it has all been read, this counts rows and bad lines too."""
        line = self._reader.held_line if self._reader else None
        held = f"; the last line ({line:,}) has no line end yet, and is left for the next run" if line else ""
        if not self._rows:
            return f"{self._name}: {'no new rows' if self._has_ended else 'waiting for rows'}{held}"
        parts = [counted(self._width, "channel"), str(self._findings)]
        if self._has_ended:
            parts[0] = f"{counted(self._rows, 'row')} of {parts[0]}"
        if isinstance(self._reader, FolderReader):
            parts[0] += f" from {counted(self._reader.files_read, 'file') if self._has_ended else 'its files'}"
            parts[1] = f"in the first: {parts[1]}"
        if self._axis_note:
            parts.append(self._axis_note)
        if self._has_ended and self._bad_lines:
            parts.append(f"{self._bad_lines:,} unreadable and skipped")
        return f"{self._name}: {'; '.join(parts)}{held}"

    @property
    def axis_name(self) -> str | None:
        return self._findings.axis_name

    def without_events(self, values: Floats, channels: list[str] | None) -> tuple[Floats, list[str] | None]:
        """All the rows, less the columns that only the whole input shows to be a logger's events."""
        suspects = set(self._findings.event_channels)
        if not suspects or not channels:
            return values, channels
        is_event = np.array([name in suspects for name in channels]) & np.isnan(values).all(axis=0)
        if is_event.any() and not is_event.all():
            events = list(compress(channels, is_event))
            self._findings.afterthoughts["events"] = f"left out {listed(events)}, which hold no number"
            values, channels = np.ascontiguousarray(values[:, ~is_event]), list(compress(channels, ~is_event))
            self._width = len(channels)
        return values, channels

    @property
    def progress(self) -> float | None:
        """The share read so far, or None for an input with no known end."""
        if self._has_ended:
            return 1.0
        return self._reader.progress if self._reader and not self._follow else None

    def _counted(self) -> Generator[Item | None, None, None]:
        try:
            for item in self._read():
                if isinstance(item, Block):
                    self._rows, self._width = self._rows + len(item), item.values.shape[1]
                    if item.axis_move:
                        self._axis_note = f"from {quoted(Path(item.file).name)} on, {axis_moved(*item.axis_move)}"
                self._bad_lines += isinstance(item, BadLine)
                if item is not None and item.position and (memory := self._expected.memory):
                    item = replace(item, position=item.position | memory)
                if item is not None or self._follow:
                    yield item
        except InputError as error:
            raise InputError(f"{self._name}{', ' if str(error).startswith('line ') else ': '}{error}") from None
        self._has_ended = True

    def _read(self) -> Iterator[Item | None]:
        path = Path(self._path)
        while self._follow and self._path != "-" and not path.exists() and not self._position:
            yield None
        if pipe := open_pipe(self._path, 0 if self._follow else _PIPE_WAIT_SECONDS):
            try:
                yield from self._read_pipe(pipe)
            finally:
                pipe.close()
            return
        while not path.exists() and "folder" in self._position and self._follow:
            yield None
        kind = FolderReader if path.is_dir() else FileReader
        self._reader = reader = kind(path, self._options, self._expected, self._position)
        if not self._follow:
            yield from reader.read(resumable=self._resumable)
            return
        reported = None
        while True:
            for item in reader.poll():
                reported = None
                yield item
            if isinstance(reader, FileReader) and (failure := reader.failure) and not isinstance(failure, NoRows):
                if not self._rows and not self._position:
                    raise failure
                if str(failure) != reported:
                    reported = str(failure)
                    yield BadLine(None, reported, self._name, reader.position)
            yield None

    def _read_pipe(self, pipe: Pipe) -> Iterator[Item | None]:
        while not pipe.ready():
            yield None
        job = Job(self._options, self._pipe_findings, expected=self._expected.names)
        job = replace(job, takes_late_tags=self._expected.tags_may_change)
        for item in read_stream(ByteStream(pipe), job):
            fitted = item
            if isinstance(item, Block):
                fitted = self._expected.fit(with_batches(item, self._options, self._name))
            yield None if fitted is None else replace(fitted, file=self._name, position={"version": VERSION})
