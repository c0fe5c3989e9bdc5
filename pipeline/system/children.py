"""Child processes that Ctrl-C does not reach, so that we end them in order, and that never outlive us.

Each holds one end of a pipe, its lifeline. Ours closes when we ask it to end, and also when we are killed.
Standard input would not do: it may carry samples, and on Windows loading a DLL waits for a read of it.
"""

import os
import threading
from collections.abc import Callable
from typing import Any

from subnyq import system

_LIFELINE = "SUBNYQ_LIFELINE"


class Child:
    """Python, run with these arguments. `streams` are Popen's stdin, stdout and stderr."""

    def __init__(self, *arguments: str, environment: dict[str, str] | None = None, **streams: Any) -> None:
        theirs, ours = os.pipe()
        self._lifeline = os.fdopen(ours, "wb", buffering=0)
        try:
            self.process = system.start_python(
                ["-P", *arguments], os.environ | (environment or {}), (_LIFELINE, theirs), **streams
            )
        finally:
            os.close(theirs)

    def ask_to_end(self) -> None:
        self._lifeline.close()
        system.signal_end(self.process)

    def kill(self) -> None:
        self.process.kill()
        self._lifeline.close()


def follow_parent(end: Callable[[], object] = lambda: os._exit(0)) -> None:
    """In a `Child`: have a thread call `end` once the parent asks for that, or is gone."""
    system.crash_quietly()  # the parent reports it
    lifeline = system.open_inherited(_LIFELINE)

    def follow() -> None:
        os.read(lifeline, 1)
        end()

    threading.Thread(target=follow, daemon=True).start()
