"""Tell a reader of the alarms that turned while it was not listening."""

from dataclasses import replace

from subnyq.reports.types import AlarmReport, Report, WatchReport

_MAX_STANDING = 65_536


class StandingAlarms:
    """A late joiner, or one that lost a message, finds the state of each alarm in the watches."""

    def __init__(self) -> None:
        self._standing: set[tuple[str, str, str]] = set()

    def complete(self, reports: list[Report]) -> list[Report]:
        """`reports`, with an alarm ahead of each watch that shows a turn not yet reported."""
        if {AlarmReport, WatchReport}.isdisjoint(map(type, reports)):
            return reports
        out: list[Report] = []
        for report in reports:
            if isinstance(report, AlarmReport):
                self._turns(report)
            elif isinstance(report, WatchReport):
                # Only a sender that began anew has nothing to say of an alarm that stood.
                alarms = [
                    replace(alarm, stream=report.stream, message=alarm.message or "the sender restarted")
                    for alarm in report.alarms
                ]
                out += [alarm for alarm in alarms if self._turns(alarm)]
            out.append(report)
        return out

    def _turns(self, alarm: AlarmReport) -> bool:
        key = (alarm.stream, alarm.name, alarm.kind)
        stood = key in self._standing
        if not alarm.active:
            self._standing.discard(key)
        elif len(self._standing) < _MAX_STANDING:
            self._standing.add(key)
        return stood != (key in self._standing)
