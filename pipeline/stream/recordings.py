"""Save each stream as a SigMF recording of its own."""

import logging
import os
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from subnyq import system
from subnyq.config.errors import InputError
from subnyq.drivers.base import Block, Gap, SignalInfo

if TYPE_CHECKING:
    from subnyq.drivers.files.recorder import Recorder

log = logging.getLogger(__name__)

Record = Callable[[Block | Gap, SignalInfo], None]


class Recordings:
    """The first stream goes to `path`, the next to NAME-2, and so on. With no path, nothing is saved."""

    def __init__(self, path: str | None, overwrite: bool = False, source: str | None = None) -> None:
        self._overwrite = overwrite
        self._live = path is not None and not _is_recording(source)
        self._count, self._counting = 0, threading.Lock()
        self._closing = ExitStack()
        self._path = None if path is None else _check(path, overwrite, source)

    def open(self, info: SignalInfo) -> Record:
        """A recording has one centre frequency, so a stream that is retuned goes on in the next file."""
        if (first := self._path) is None:
            return lambda *_: None
        recorder, is_empty = self._next_recorder(first, info), True

        def record(item: Block | Gap, now: SignalInfo) -> None:
            nonlocal recorder, is_empty, info
            if now.centre_frequency != info.centre_frequency or (is_empty and now.rate != info.rate):
                info = replace(now, name=info.name)
                recorder.close()
                if is_empty:
                    recorder = self._recorder(recorder.path, info, overwrite=True)
                else:
                    recorder = self._next_recorder(first, info)
            recorder.write(item)
            is_empty = False

        return record

    def close(self) -> None:
        self._closing.close()

    def _next_recorder(self, first: Path, info: SignalInfo) -> "Recorder":
        with self._counting:
            self._count += 1
            path = first if self._count == 1 else first.with_stem(f"{first.stem}-{self._count}")
        recorder = self._recorder(path, info, self._overwrite)
        log.info("recording %s to %s", info.name, recorder.path)
        return recorder

    def _recorder(self, path: Path, info: SignalInfo, overwrite: bool) -> "Recorder":
        from subnyq.drivers.files.recorder import Recorder

        recorder = Recorder(path, info, overwrite=overwrite, live=self._live)
        self._closing.callback(recorder.close)
        return recorder


def _is_recording(source: str | None) -> bool:
    """Only a recording can replay a scope's captures, whose dates are then not today's."""
    from subnyq.drivers.files.sigmf import is_sigmf

    return source is not None and is_sigmf(Path(source))


def _check(path: str, overwrite: bool, source: str | None) -> Path:
    """Refuse now what would otherwise fail only when the first block comes."""
    from subnyq.drivers.files.sigmf import pair_of

    if not Path(path).name:
        raise InputError(f"{path!r} names no file to record to: give a name such as take1")
    meta, data = pair_of(Path(path))
    for target in (meta, data):
        if source is not None and os.path.realpath(source) == os.path.realpath(target):
            raise InputError(f"{target} is the source itself: record to another name")
        if os.path.lexists(target) and not overwrite:
            raise InputError(f"{target} exists: choose another name, or give --overwrite")
    if not system.can_write_in(meta.parent):
        raise InputError(f"cannot record to {meta}: its folder is missing or not writable")
    return meta
