"""The entry point: load the one command asked for, and turn errors into one line and an exit status."""

import contextlib
import logging
import os
import sys
from collections.abc import Callable
from importlib import import_module
from typing import NoReturn

import typer

from subnyq.cli import interrupts
from subnyq.config.errors import InputError, RunError

# Each command is the function `command` of the module of its name.
COMMANDS = {
    "demo": "Run the whole pipeline on a built-in signal, with the truth beside the estimates.",
    "analyze": "Find the tones in files.",
    "run": "Acquire and process a live source on this machine.",
    "acquire": "Publish a source's sample blocks.",
    "process": "Turn published blocks into estimates.",
    "watch": "Show published estimates.",
    "record": "Save a source's blocks as SigMF.",
    "devices": "List the inputs.",
    "plan": "Recommend a sampling scheme.",
    "calibrate": "Measure each channel's delay and gain.",
    "simulate-scope": "Serve an oscilloscope emulator on loopback.",
    "bench": "Tell whether this machine keeps up with given settings.",
    "compile": "Compile the kernels ahead of the first run.",
    "keys": "Make the keys that encrypt streams between hosts.",
}


def build(wanted: str | None) -> typer.Typer:
    app = typer.Typer(
        add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback(help="Real-time frequency, decay, amplitude and phase from sub-Nyquist samples.")(
        lambda: None
    )
    for name, summary in COMMANDS.items():
        if name == wanted:
            app.command(name)(import_module(f"subnyq.cli.{name.replace('-', '_')}").command)
        else:
            app.command(name, short_help=summary)(lambda: None)
    return app


def main() -> None:
    run(lambda: build(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="subnyq"))


def run(job: Callable[[], object]) -> NoReturn:
    """Do a process's whole job, and exit with the status that fits how it ended."""
    # On small matrices, BLAS threads only fight each other and the other stages for the cores.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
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
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except BaseException:
        # Libraries turn an interrupt into errors of their own, such as an ImportError.
        if not interrupts.requested():
            raise
    sys.exit(interrupts.INTERRUPTED if interrupts.requested() else status)


class _Notices(logging.Handler):
    """One line on standard error per message. Names in it may come from files, devices and peers."""

    def emit(self, record: logging.LogRecord) -> None:
        text = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in record.getMessage())
        with contextlib.suppress(OSError):
            sys.stderr.write(f"subnyq: {text}\n")
            sys.stderr.flush()
