"""Ctrl-C and SIGTERM end any command promptly, whatever it is doing."""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, NoReturn

from subnyq import system

INTERRUPTED = 130
# How long a command gets to clean up.
GRACE_SECONDS = 1.7

_SIGNALS = system.ending_signals()
_requested = threading.Event()
_deferring = False


def install() -> None:
    """Raise KeyboardInterrupt at the first signal, and end the process if that has not worked in time."""
    for number in _SIGNALS:
        signal.signal(number, _handle)
    system.watch_terminal()
    # Python's handlers wait for compiled code to return, but the wake-up socket is written at once.
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)
    threading.Thread(target=_enforce, args=(reader,), daemon=True).start()
    sys.unraisablehook = _ignore_interrupts


@contextlib.contextmanager
def deferred() -> Iterator[threading.Event]:
    """Inside, a signal only sets the event, so that a loop can stop between two steps."""
    global _deferring
    _deferring = True
    try:
        yield _requested
    finally:
        _deferring = False
    if _requested.is_set():
        raise KeyboardInterrupt


def requested() -> bool:
    return _requested.is_set()


def _handle(*_: object) -> None:
    if not _requested.is_set():  # a second signal must not break the clean-up
        _requested.set()
        if not _deferring:
            raise KeyboardInterrupt


def _enforce(reader: socket.socket) -> NoReturn:
    while reader.recv(1)[0] not in _SIGNALS:
        pass
    time.sleep(GRACE_SECONDS)
    flusher = threading.Thread(target=_flush, daemon=True)  # the output may be what is stuck
    flusher.start()
    flusher.join(0.05)
    os._exit(INTERRUPTED)


def _flush() -> None:
    with contextlib.suppress(OSError, ValueError):
        sys.stdout.flush()


def _ignore_interrupts(unraisable: Any) -> None:
    """An interrupt that lands in a callback, as while compiling, would print a traceback."""
    if not isinstance(unraisable.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(unraisable)
