"""Standard output, where the results go."""

import os
import sys
from collections.abc import Callable

from subnyq.config.errors import RunError
from subnyq.reports.types import Report


def emit(data: bytes) -> None:
    """Write and flush. A closed pipe ends the program quietly, as it does other filters."""
    try:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    except OSError as error:
        # Or the flush at exit would fail again, with a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise SystemExit(0) from None
        raise RunError(f"cannot write the results: {error.strerror}; send them elsewhere") from error


def for_reading(text: str) -> bytes:
    """`text` in the encoding that standard output's reader expects."""
    try:
        return text.encode(sys.stdout.encoding)
    except UnicodeEncodeError:
        return text.replace("±", "~").replace("µ", "u").encode(sys.stdout.encoding, "replace")


class Printer:
    """A sink that prints what `render` makes of each batch."""

    def __init__(self, render: Callable[[list[Report]], bytes], ending: Callable[[], bytes] = bytes) -> None:
        self._render, self._ending = render, ending

    def write(self, reports: list[Report]) -> None:
        if data := self._render(reports):
            emit(data)

    def close(self) -> None:
        emit(self._ending())
