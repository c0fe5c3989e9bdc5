"""One stream inside the processing stage: its messages in, its reports out."""

import logging
import math
from collections.abc import Callable
from time import monotonic

from subnyq.config.errors import InputError, RunError
from subnyq.config.settings import AnalysisSettings
from subnyq.drivers.base import Block, Gap
from subnyq.reports.types import Report
from subnyq.stream.clock import Shedding
from subnyq.stream.inbox import Arrival
from subnyq.stream.ledger import Ledger
from subnyq.stream.notices import Throttled
from subnyq.stream.processor import Processor
from subnyq.stream.recordings import Record

log = logging.getLogger(__name__)

_HEALTH_SECONDS = 0.25
_STALL_SECONDS = 1.5
# With this much delay, messages that the publisher's queue dropped were dropped because we are slow.
_BACKLOG_SECONDS = 0.05

Deliver = Callable[[list[Report]], None]


class Lane:
    """If `strict`, settings that do not suit the stream's first block are an error, and not a gap."""

    def __init__(self, first: Arrival, analysis: AnalysisSettings, record: Record, strict: bool) -> None:
        self.sender = first.sender
        self._processor = Processor(first.message.info, analysis, stream=first.sender.name)
        self._ledger, self._shedding = Ledger(), Shedding(analysis.max_delay)
        self._record, self._strict = record, strict
        self._warn = Throttled(log)
        self._state = "waiting"
        self._delay = 0.0
        self._last_block, self._stall_at, self._health_at = monotonic(), math.inf, 0.0

    def take(self, arrival: Arrival, deliver: Deliver) -> None:
        reports = self._analyse(arrival)
        started = monotonic()
        deliver(reports)
        self._processor.busy += monotonic() - started

    def _analyse(self, arrival: Arrival) -> list[Report]:
        _, message, sent = arrival
        item, now = message.item, monotonic()
        self._processor.info = message.info
        if not message.lossless and self._delay > _BACKLOG_SECONDS:
            self._ledger.blame_overload()
        if not isinstance(item, Block):
            if item in ("ended", "stopped"):
                self._state = "ended" if item == "ended" else "stalled"
            return self._feed(self._ledger.accept(message))
        pause = now - self._last_block if item.capture else item.samples.shape[1] / item.scheme.branch_rate
        self._state, self._last_block = "running", now
        skipped = not message.lossless and self._shedding.skips(now - sent)
        reports = self._feed(self._ledger.skip(message) if skipped else self._ledger.accept(message))
        now = monotonic()
        self._delay, self._stall_at = now - sent, now + _STALL_SECONDS + 2 * min(pause, 60)
        return reports

    def status(self, now: float) -> list[Report]:
        """The health and the spectrum, where they are due."""
        if now < self._health_at:
            return []
        self._health_at = now + _HEALTH_SECONDS
        if self._state == "running" and now > self._stall_at:
            self._state = "stalled"
        spectrum = self._processor.spectrum() if self._state == "running" else None
        return [self._health(), *([spectrum] if spectrum else [])]

    def finish(self) -> list[Report]:
        """The last reports, in which every sample that arrived is accounted for."""
        reports = self._feed(self._ledger.settle())
        spectrum = self._processor.spectrum()
        return [*reports, *([spectrum] if spectrum else []), self._health()]

    def shortfall(self) -> InputError | RunError | None:
        """Why the stream gave no estimate, if it has ended without one."""
        fruitless = self._state == "ended" and not self._processor.windows
        return self._processor.why_no_window() if fruitless else None

    def _health(self) -> Report:
        return self._processor.health(self._state, rejected=self.sender.link.rejected, delay=self._delay)

    def _feed(self, items: list[Block | Gap]) -> list[Report]:
        reports: list[Report] = []
        for item in items:
            self._record(item, self._processor.info)
            try:
                reports += self._processor.feed(item)
            except (ValueError, ArithmeticError) as error:  # one block must not end a run of weeks
                misconfigured = isinstance(error, InputError) and not self._processor.analysed
                if isinstance(item, Gap) or (self._strict and misconfigured):
                    raise
                self._warn(f"cannot analyse {self.sender.name}: {error}")
                lost = item.input_samples(self._processor.info.rate)
                reports += self._processor.feed(Gap(item.time, lost, "unusable block"))
        return reports
