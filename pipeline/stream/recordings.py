"""Save each stream as a SigMF recording of its own."""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from subnyq.config.errors import InputError
from subnyq.drivers.base import Block, Gap, SignalInfo

log = logging.getLogger(__name__)

Record = Callable[[Block | Gap], None]


class Recordings:
    """The first stream goes to `path`, the next to NAME-2, and so on. With no path, nothing is saved."""

    def __init__(self, path: str | None, overwrite: bool = False, source: str | None = None) -> None:
        self._overwrite = overwrite
        self._live = path is not None and not _is_recording(source)
        self._count = 0
        self._closing = ExitStack()
        self._path = None if path is None else _check(path, overwrite, source)

    def open(self, info: SignalInfo) -> Record:
        if self._path is None:
            return lambda _: None
        from subnyq.drivers.files.recorder import Recorder

        self._count += 1
        path = self._path if self._count == 1 else self._path.with_stem(f"{self._path.stem}-{self._count}")
        recorder = Recorder(path, info, overwrite=self._overwrite, live=self._live)
        self._closing.callback(recorder.close)
        log.info("recording %s to %s", info.name, recorder.path)
        return recorder.write

    def close(self) -> None:
        self._closing.close()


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
    if not os.access(meta.parent, os.W_OK):
        raise InputError(f"cannot record to {meta}: its folder is missing or not writable")
    return meta
