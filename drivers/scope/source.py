"""An oscilloscope as a source of blocks, which recovers from faults by itself."""

import logging
import math
import queue
import threading
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np

from subnyq import system
from subnyq.config.errors import InputError
from subnyq.drivers.base import Block, Gap, SignalInfo
from subnyq.drivers.branching import clipped_ranges
from subnyq.drivers.scope.instrument import Oscilloscope
from subnyq.drivers.scope.link import Cancelled
from subnyq.drivers.scope.modes import Mode, Record
from subnyq.drivers.scope.replies import ScopeFault

log = logging.getLogger(__name__)

# A longer record is delivered in pieces.
MAX_BLOCK_VALUES = 1 << 21
_LONGEST_BACK_OFF = 1.0
_REPEAT_WARNINGS_AFTER = 10.0
# A run that has had no capture ends once it has failed twice and tried for this long.
_GIVE_UP_AFTER = 2.0


class ScopeSource:
    """A `BlockSource`. It owns `scope`, and reads it in a thread, since a deep record can take a minute."""

    def __init__(self, scope: Oscilloscope, mode: Mode, duration: float | None = None) -> None:
        self.info = SignalInfo(scope.link.resource, scope.rate, scope.names, unit="V")
        self._scope, self._mode = scope, mode
        self._duration = math.inf if duration is None else duration
        self._events: queue.Queue[Block | Gap | Exception | None] = queue.Queue(maxsize=1)
        self._closed = threading.Event()
        self._start = self._latest = 0.0
        self._columns = 0
        self._first_is_coming = True  # However short the duration, it gives one capture or says why not.
        self._layout: object = None
        self._warned: dict[str, float] = {}
        scope.on_no_trigger = lambda: self._put(Gap(self._clock(), None, "no trigger"))

    def blocks(self) -> Iterator[Block | Gap | None]:
        self._start = system.monotonic()
        end = self._start + self._duration
        threading.Thread(target=self._work, daemon=True, name="scope").start()
        while not self._closed.is_set() and (self._first_is_coming or system.monotonic() < end):
            try:
                event = self._events.get(timeout=0.1)
            except queue.Empty:
                yield None
                continue
            if isinstance(event, Exception):
                raise event
            if event is None:
                return
            if isinstance(event, Block) or event.cause == "no trigger":
                self._first_is_coming = False
            yield event

    def close(self) -> None:
        self._closed.set()
        self._scope.close()

    def _work(self) -> None:
        with suppress(Cancelled):
            try:
                self._capture_all()
                self._put(None)
            except Cancelled:
                raise
            except Exception as error:
                self._put(error)

    def _capture_all(self) -> None:
        taken = failures = 0
        while taken != self._scope.settings.captures:
            try:
                record = self._mode(self._scope)
            except (ScopeFault, InputError) as fault:
                # What never worked ends the run. Later, a knob was turned, and may be turned back.
                if not taken:
                    self._end_if_hopeless(fault, failures)
                cause = fault.cause if isinstance(fault, ScopeFault) else "unusable record"
                self._report(cause, fault, starts_outage=not failures)
                self._closed.wait(min(_LONGEST_BACK_OFF, 0.02 * 2 ** min(failures, 8)))
                failures += 1
            else:
                self._deliver(record)
                taken, failures = taken + 1, 0

    def _end_if_hopeless(self, fault: ScopeFault | InputError, earlier_failures: int) -> None:
        if isinstance(fault, InputError):
            raise fault
        overdue = earlier_failures and system.monotonic() > self._start + _GIVE_UP_AFTER
        if overdue or self._scope.is_hopeless(fault):
            raise self._scope.give_up(fault) from None

    def _report(self, cause: str, fault: Exception, starts_outage: bool) -> None:
        if self._closed.is_set():
            raise Cancelled
        if system.monotonic() > self._warned.get(cause, -math.inf) + _REPEAT_WARNINGS_AFTER:
            self._warned[cause] = system.monotonic()
            log.warning("%s: %s; trying again", self.info.name, fault)
        if starts_outage:
            self._put(Gap(self._clock(), None, cause))

    def _deliver(self, record: Record) -> None:
        scheme, length = record.scheme, record.samples.shape[1]
        if self._layout != (layout := (scheme.rate, scheme.r)):
            self._layout = layout
            log.info(
                "captures of %d samples a branch at %g Hz, %s: tones up to %g Hz",
                *(length, scheme.branch_rate, scheme, scheme.rate / 2),
            )
        pieces = math.ceil(length / (MAX_BLOCK_VALUES // len(record.samples)))
        edges = [length * piece // pieces for piece in range(pieces + 1)]
        start = max(record.time - self._start, self._latest)
        for first, end in pairwise(edges):
            block = Block(
                np.ascontiguousarray(record.samples[:, first:end]),
                scheme,
                self._columns + first,
                start + first / scheme.branch_rate,
                capture=True,
                clipped=clipped_ranges(np.logical_or.reduce(record.clipped[:, first:end])),
                covers=record.covers * end // length - record.covers * first // length,
            )
            self._put(block)
        self._columns += length
        self._latest = start + length / scheme.branch_rate

    def _clock(self) -> float:
        self._latest = max(self._latest, system.monotonic() - self._start)
        return self._latest

    def _put(self, event: Block | Gap | Exception | None) -> None:
        """Wait for the reader. That lengthens the dead time, and loses nothing."""
        while not self._closed.is_set():
            with suppress(queue.Full):
                return self._events.put(event, timeout=0.05)
        raise Cancelled
