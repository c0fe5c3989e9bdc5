"""Turn the way that a process ends into one line on standard error and an exit status."""

import contextlib
import errno
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from subnyq import system
from subnyq.cli import interrupts
from subnyq.config.errors import InputError, RunError


def run(job: Callable[[], object]) -> NoReturn:
    """Do a process's whole job, and exit with the status that fits how it ended."""
    # On small matrices, BLAS threads only fight each other and the other stages for the cores.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    # A service may start us with a standard stream closed.
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, Path(os.devnull).open(mode))  # noqa: SIM115
    system.prepare_streams()
    log = logging.getLogger("subnyq")
    log.addHandler(_Notices())
    log.setLevel(logging.INFO)
    log.propagate = False
    status: str | int | None = 0
    try:
        interrupts.install()
        try:
            job()
        except SystemExit as end:
            # Typer answers a closed pipe with status 1.
            status = 0 if isinstance(end.__context__, BrokenPipeError) else end.code
        sys.stdout.flush()
    except (InputError, RunError) as error:
        log.error("%s", error)
        status = 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        _discard_output()
    except BaseException as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            _discard_output()
            log.error("%s: make room, or send the results elsewhere", error.strerror)
            status = 1
        # Libraries turn an interrupt into errors of their own, such as an ImportError.
        elif not interrupts.requested():
            raise
    sys.exit(interrupts.INTERRUPTED if interrupts.requested() else status)


def _discard_output() -> None:
    """Or the flush at exit would fail again, with a traceback."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class _Notices(logging.Handler):
    """One line on standard error per message. Names in it may come from files, devices and peers."""

    def emit(self, record: logging.LogRecord) -> None:
        text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in record.getMessage())
        with contextlib.suppress(OSError):
            sys.stderr.write(f"subnyq: {text}\n")
            sys.stderr.flush()
