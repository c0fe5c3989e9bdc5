"""The thinned, bounded run of windows that the page draws its tracks from."""

import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

from subnyq.analysis.reports import AlarmReport, GapReport, Report, WindowReport
from subnyq.analysis.result import Estimate
from subnyq.outputs.status import MAX_STREAMS

# Seconds of signal between the windows kept: as a rule, and at least when a tone comes or goes.
STEP, LEAST_STEP = 0.05, 0.01
# Each entry weighs one, plus one for each of its tones.
MAX_WEIGHT = 60_000
# A replay can outrun real time, so the windows kept are also limited by the clock.
_PER_SECOND, _BURST = 400, 2000

Entry = WindowReport | GapReport | AlarmReport


@dataclass(slots=True)
class _Last:
    """What was last kept of a stream."""

    time: float = float("inf")
    tones: int = 0
    gap: bool = False


def _weight(entry: Entry) -> int:
    return 1 + len(entry.estimate) if isinstance(entry, WindowReport) else 1


class History:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._then, self._allowance = clock, clock(), float(_BURST)
        self._entries: deque[Entry] = deque()
        self._dropped = self._weight = 0
        self._last: dict[str, _Last] = {}
        self._lock = threading.Lock()

    def write(self, reports: list[Report]) -> None:
        now = self._clock()
        self._allowance, self._then = min(_BURST, self._allowance + (now - self._then) * _PER_SECOND), now
        for report in reports:
            last = self._last.get(report.stream) or self._meet(report.stream)
            if type(report) is WindowReport:
                found = report.estimate
                step = STEP if len(found.table) == last.tones else LEAST_STEP
                if self._allowance >= 1 and not 0 <= found.time - last.time < step:
                    self._allowance -= 1
                    last.time, last.tones, last.gap = found.time, len(found.table), False
                    # A copy, since the table may be a view that would keep its whole batch alive.
                    own = Estimate(
                        found.table.copy(), found.scheme, found.is_real, found.span, found.noise, found.time
                    )
                    self._keep(WindowReport(report.stream, own))
            elif isinstance(report, GapReport) and not last.gap:
                last.gap = True
                self._keep(report)
            elif isinstance(report, AlarmReport) and report.active:
                self._keep(report)

    def since(self, position: int, most: int) -> tuple[list[Entry], int]:
        """Up to `most` entries from `position` on, and the position to ask for next."""
        with self._lock:
            skip = min(max(0, position - self._dropped), len(self._entries))
            entries = list(islice(self._entries, skip, skip + most))
            return entries, self._dropped + skip + len(entries)

    def _meet(self, stream: str) -> _Last:
        if len(self._last) == MAX_STREAMS:
            del self._last[next(iter(self._last))]
        return self._last.setdefault(stream, _Last())

    def _keep(self, entry: Entry) -> None:
        with self._lock:
            self._entries.append(entry)
            self._weight += _weight(entry)
            while self._weight > MAX_WEIGHT:
                self._weight -= _weight(self._entries.popleft())
                self._dropped += 1
