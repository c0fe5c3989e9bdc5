"""A file of CSV or JSON Lines that is only ever added to, by whole lines."""

import csv
import io
import json
import logging
import os
import stat
from contextlib import suppress
from pathlib import Path

from subnyq import system
from subnyq.config.errors import InputError

log = logging.getLogger(__name__)

_CSV_START = ["type", "stream", "time"]
_JSON_START = b'{"type":'
_BLOCK = 1 << 16


class LogFile:
    """`header` is the first line of CSV, or empty for JSON Lines. Opening mends what a crash left."""

    def __init__(self, path: Path, header: bytes) -> None:
        self.path, self._header = path, header
        self._columns = self._own_columns = _cells(header)
        with suppress(FileNotFoundError):
            if not stat.S_ISREG(path.stat().st_mode):
                raise InputError(f"{path} is not an ordinary file: give --output a file's name")
        self._file = path.open("a+b", buffering=0)
        try:
            if not system.try_lock(self._file):
                raise InputError(f"another run is writing {path}: give each its own --output")
            self._check_kind()
            self._mend_end()
        except BaseException:
            self._file.close()
            raise

    def is_in_place(self) -> bool:
        """False once it has been moved or deleted, as by logrotate."""
        try:
            return os.path.samestat(self.path.stat(), os.fstat(self._file.fileno()))
        except OSError:
            return False

    def append(self, lines: bytes) -> None:
        """All of `lines`, or on an OSError none."""
        if not (size := self._file.seek(0, os.SEEK_END)):
            lines, self._columns = self._header + lines, self._own_columns
        elif self._columns != self._own_columns:
            lines = self._in_its_columns(lines)
        try:
            while lines:
                lines = lines[self._file.write(lines) :]
        except BaseException:
            self._file.truncate(size)
            raise

    def close(self) -> None:
        self._file.close()

    def _read(self, start: int, count: int) -> bytes:
        self._file.seek(start)
        return self._file.read(count)

    def _check_kind(self) -> None:
        first, newline, _ = self._read(0, _BLOCK).removeprefix(b"\xef\xbb\xbf").partition(b"\n")
        if not newline and (self._header or _JSON_START).startswith(first):
            return
        if not (_cells(first)[:3] == _CSV_START if self._header else first.startswith(_JSON_START)):
            kind = "CSV" if self._header else "JSON Lines"
            raise InputError(f"{self.path} holds something other than subnyq's {kind}: give another --output")
        if self._header:
            self._columns = _cells(first)
            if missing := [name for name in self._own_columns if name not in self._columns]:
                log.warning(
                    "%s has no column for %s: start a new file to log that too", self.path, ", ".join(missing)
                )

    def _mend_end(self) -> None:
        size = start = self._file.seek(0, os.SEEK_END)
        while start:
            begin = max(0, start - _BLOCK)
            if (at := self._read(begin, start - begin).rfind(b"\n")) >= 0:
                start = begin + at + 1
                break
            start = begin
        if start == size:
            return
        if self._is_whole(self._read(start, min(size - start, 256 * _BLOCK))):  # as an editor may leave it
            self._file.write(b"\n")
        else:
            self._file.truncate(start)
            log.warning("%s ended in an unfinished line of %d bytes, now removed", self.path, size - start)

    def _is_whole(self, line: bytes) -> bool:
        if self._header:
            return b"\0" not in line and len(_cells(line)) == len(self._columns)
        try:
            return isinstance(json.loads(line), dict)
        except (ValueError, RecursionError):
            return False

    def _in_its_columns(self, lines: bytes) -> bytes:
        """A file that another release began keeps its own header."""
        text = io.StringIO()
        writer = csv.DictWriter(text, self._columns, extrasaction="ignore", lineterminator="\n")
        writer.writerows(csv.DictReader(io.StringIO(lines.decode()), self._own_columns))
        return text.getvalue().encode()


def _cells(line: bytes) -> list[str]:
    try:
        return next(csv.reader([line.decode(errors="replace").rstrip("\r\n")]), [])
    except csv.Error:
        return []
