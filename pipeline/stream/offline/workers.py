"""Where pieces are estimated: in processes on this machine, or on a Dask cluster."""

import logging
import multiprocessing
import os
import re
import signal
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

from subnyq import system
from subnyq.config.errors import InputError, RunError, require_extra
from subnyq.reports.types import Report
from subnyq.stream.offline.pieces import Piece, estimate_piece

Pending = Callable[[], list[Report]]
"""Waits for a piece's reports."""

log = logging.getLogger(__name__)

_ADDRESS = re.compile(r"(?:(?:tcp|tls|wss?)://)?(?:[\w.-]+|\[[\da-fA-F:.]+\]):(\d{1,5})")
_ATTEMPTS = 3
_CONNECT_SECONDS = 10
_MOST_IN_FLIGHT = 256
_KEEPS_DYING = "it killed every worker that tried it: check the workers' memory, or use --jobs 1"


class WorkersLost(RunError):
    """No file can be analysed any more."""


class Workers(Protocol):
    def capacity(self) -> int:
        """How many pieces to keep in flight. It bounds the memory in use."""

    def submit(self, piece: Piece) -> Pending: ...

    def close(self) -> None: ...


class LocalWorkers:
    """Processes start as they are needed. If one dies, the unfinished pieces go to new ones."""

    def __init__(self, count: int) -> None:
        self._count = min(count, system.MOST_POOL_WORKERS)
        self._pool: ProcessPoolExecutor | None = None
        # Ctrl-C cannot land in this thread, where it would leave a process half started.
        self._launcher = ThreadPoolExecutor(1)
        self._waiting: dict[object, tuple[Piece, Future[list[Report]]]] = {}

    def capacity(self) -> int:
        return 2 * self._count + 1

    def submit(self, piece: Piece) -> Pending:
        ticket = object()
        self._waiting[ticket] = piece, self._start(piece)
        return partial(self._collect, ticket)

    def close(self) -> None:
        self._launcher.submit(self._stop).result()

    def _stop(self) -> None:
        for process in multiprocessing.active_children():
            process.kill()
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

    def _start(self, piece: Piece) -> Future[list[Report]]:
        return self._launcher.submit(self._launch, piece).result()

    def _launch(self, piece: Piece) -> Future[list[Report]]:
        if self._pool is None:
            self._pool = ProcessPoolExecutor(self._count, multiprocessing.get_context("spawn"), _serve_parent)
        try:
            with system.children_ignore_ctrl_c():
                return self._pool.submit(estimate_piece, piece)
        except (BrokenProcessPool, OSError, ValueError):  # a dying pool closes its pipes under our hands
            failed: Future[list[Report]] = Future()
            failed.set_exception(BrokenProcessPool())
            return failed

    def _collect(self, ticket: object) -> list[Report]:
        piece, future = self._waiting.pop(ticket)
        while not wait([future], 0.1).done:  # on Windows, Ctrl-C cannot cut a wait short
            pass
        with suppress(BrokenProcessPool):
            return future.result()
        log.warning("a worker died: doing its share again")
        try:
            # Alone, so that a piece is blamed only for the deaths that it causes.
            for _ in range(_ATTEMPTS - 1):
                self.close()
                with suppress(BrokenProcessPool):
                    return self._start(piece).result()
            self.close()
            raise RunError(_KEEPS_DYING)
        finally:
            for other, (piece, future) in self._waiting.items():
                if future.done() and isinstance(future.exception(), BrokenProcessPool):
                    self._waiting[other] = piece, self._start(piece)


def _serve_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


class ClusterWorkers:
    """A Dask cluster. Each task holds its samples, so the scheduler can give a dead worker's to another."""

    def __init__(self, address: str) -> None:
        self._distributed = require_extra("distributed", "cluster", "--scheduler")
        self._address = address
        # Dask logs tracebacks for faults that get one line here.
        for name in ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
        warnings.filterwarnings("ignore", "Sending large graph")
        # A client that fails on its address hangs at exit.
        match = _ADDRESS.fullmatch(address)
        if not match or int(match[1]) > 65535:
            raise InputError(f"--scheduler {address} is no address: give tcp://HOST:PORT")
        try:
            self._client = self._distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, RuntimeError, TypeError) as error:
            raise RunError(
                f"no Dask scheduler answers at {address}: start one, or check the address"
            ) from error
        self._threads = 0

    def capacity(self) -> int:
        return min(2 * self._threads + 2, _MOST_IN_FLIGHT)

    def submit(self, piece: Piece) -> Pending:
        try:
            self._threads = sum(self._client.nthreads().values())
            return partial(self._collect, self._client.submit(estimate_piece, piece, pure=False))
        except Exception as error:  # Dask raises plain exceptions once its scheduler is gone.
            raise self._lost() from error

    def close(self) -> None:
        with suppress(OSError, TimeoutError):
            self._client.close(timeout=1)

    def _collect(self, future: Any) -> list[Report]:
        try:
            self._wait(future)
            return list(future.result())
        except (InputError, RunError):
            raise
        except self._distributed.KilledWorker as error:
            raise RunError(_KEEPS_DYING) from error
        except (CancelledError, OSError) as error:
            raise self._lost() from error
        except Exception as error:
            if self._client.status != "running":
                raise self._lost() from error
            raise WorkersLost(
                f"the cluster cannot run subnyq ({str(error).strip().splitlines()[0][:200]}): install the "
                "same version on its scheduler and on every worker"
            ) from error

    def _wait(self, future: Any) -> None:
        told = False
        while not future.done():
            with suppress(TimeoutError):
                future.exception(timeout=2)
            if not (told or future.done() or self._client.nthreads()):
                log.warning("waiting for a worker to join the cluster at %s", self._address)
                told = True

    def _lost(self) -> WorkersLost:
        return WorkersLost(f"lost the Dask scheduler at {self._address}: restart it, and run the rest again")
