"""`--output`: which file each record goes to, and what happens while it cannot be written."""

import logging
import time
from collections import deque
from collections.abc import Callable
from itertools import groupby
from pathlib import Path

from subnyq.config.errors import InputError, RunError
from subnyq.outputs.log_file import LogFile
from subnyq.outputs.text import count
from subnyq.reports.types import Report
from subnyq.reports.utc import to_iso

log = logging.getLogger(__name__)

_FORMATS = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl"}
_BACKLOG_BYTES = 2**24


def format_of(path: Path, given: str) -> str:
    """As given, or else as the name says."""
    if given == "table" and path.suffix.lower() not in _FORMATS:
        raise InputError(
            f"--output {path} does not tell its format: end it in .csv or .jsonl, or give --format"
        )
    return _FORMATS[path.suffix.lower()] if given == "table" else given


class Logbook:
    """A `live` run outlasts a full disk, since its alarms must go on: lines wait in memory for room."""

    def __init__(
        self, path: Path, render: Callable[[list[Report]], bytes], header: bytes, *, daily: bool, live: bool
    ) -> None:
        self._path, self._render, self._header, self._daily, self._live = path, render, header, daily, live
        self._backlog: deque[tuple[Path, bytes]] = deque()
        self._waiting = self._dropped = 0  # bytes and lines
        self._fault: str | None = None
        if not path.name:
            raise InputError(f"--output {path} names no file: give a name such as mains.csv")
        first = self._path_of(self._day(None))
        self._unused = None if not daily or first.exists() else first  # a replay may be of another day
        try:
            self._file: LogFile | None = LogFile(first, header)
        except OSError as error:
            raise InputError(f"cannot write {first}: {error.strerror}; give another --output") from error

    def write(self, reports: list[Report]) -> None:
        days = (
            groupby(reports, lambda report: self._day(report.utc)) if self._daily else [("", iter(reports))]
        )
        for day, run in days:
            if not (lines := self._render(list(run))):
                continue
            if self._waiting > _BACKLOG_BYTES:
                self._dropped += lines.count(b"\n")
            else:
                self._backlog.append((self._path_of(day), lines))
                self._waiting += len(lines)
        self._flush()
        if self._fault and not self._live:
            raise RunError(f"{self._fault}; make room, or give another --output")

    def close(self) -> None:
        if not self._daily and not self._backlog:
            self._backlog.append((self._path, b""))  # a run with no results still leaves its header
        self._flush()
        self._let_go()
        if lost := self._dropped + sum(lines.count(b"\n") for _, lines in self._backlog):
            self._backlog.clear()
            self._dropped, fault = 0, self._fault or f"{self._path} could not be written for a time"
            raise RunError(f"{fault}; {count(lost, 'line')} lost: make room, or give another --output")

    def _day(self, utc: float | None) -> str:
        return (to_iso(utc) or to_iso(time.time()) or "")[:10] if self._daily else ""

    def _path_of(self, day: str) -> Path:
        return self._path.with_name(f"{self._path.stem}-{day}{self._path.suffix}") if day else self._path

    def _flush(self) -> None:
        while self._backlog:
            path, lines = self._backlog[0]
            try:
                if self._file is None or self._file.path != path or not self._file.is_in_place():
                    self._let_go()
                    self._file = LogFile(path, self._header)
                self._file.append(lines)
            except (OSError, InputError) as error:
                fault = f"cannot write {path}: {error.strerror}" if isinstance(error, OSError) else str(error)
                if self._live and not self._fault:
                    log.warning("%s; the results wait in memory, and alarms go on", fault)
                self._fault = fault
                return
            self._backlog.popleft()
            self._waiting -= len(lines)
        if self._fault:
            log.info("writing %s again, with %s lost", self._path, count(self._dropped, "line"))
            self._fault = None

    def _let_go(self) -> None:
        if (file := self._file) is not None:
            empty = file.path == self._unused and file.is_in_place() and not file.path.stat().st_size
            self._file = None
            file.close()
            if empty:
                file.path.unlink()
