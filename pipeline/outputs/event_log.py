"""Alarms and losses on standard error, for when the results go where nobody is looking."""

import logging
import math
import time

from subnyq.outputs.text import count, describe, printable
from subnyq.reports.types import AlarmReport, GapReport, Report
from subnyq.reports.utc import to_iso

log = logging.getLogger(__name__)

# An overload makes gaps all the time, so after the first they are summed for this many seconds.
_QUIET_SECONDS = 10.0


class EventLog:
    def __init__(self) -> None:
        self._quiet_until = -math.inf
        self._gaps = self._lost = 0

    def write(self, reports: list[Report]) -> None:
        now = time.monotonic()
        for report in reports:
            if type(report) is AlarmReport:
                _tell(report)
            elif type(report) is GapReport:
                if now < self._quiet_until or self._gaps:
                    self._gaps, self._lost = self._gaps + 1, self._lost + (report.lost or 0)
                else:
                    self._quiet_until = now + _QUIET_SECONDS
                    _tell(report)
        if self._gaps and now >= self._quiet_until:
            self._quiet_until = now + _QUIET_SECONDS
            self._sum_up()

    def close(self) -> None:
        if self._gaps:
            self._sum_up()

    def _sum_up(self) -> None:
        log.info("%s, with at least %s lost", count(self._gaps, "more gap"), count(self._lost, "sample"))
        self._gaps = self._lost = 0


def _tell(event: AlarmReport | GapReport) -> None:
    date = f" ({utc[:19]}Z)" if (utc := to_iso(event.utc)) else ""
    log.info("%s at %.2f s: %s%s", printable(event.stream), event.time, describe(event), date)
