"""Which reports go to which topics. docs/monitoring.md lists them."""

import math
import time
from dataclasses import dataclass

from subnyq.outputs.mqtt.address import check_topic, level, parse_address
from subnyq.outputs.mqtt.connection import OFFLINE, ONLINE, Connection
from subnyq.outputs.mqtt.discovery import describe
from subnyq.reports import json_lines
from subnyq.reports.types import PATIENCE, AlarmReport, Report, WatchReport

_MAX_TONES = 1024


@dataclass
class _Tone:
    topic: str
    heard: float = math.inf
    due: float = -math.inf
    present: bool | None = None


class Mqtt:
    """Each watched tone's reading is published every so many `seconds`, and when it comes or goes."""

    def __init__(self, url: str, ca_file: str | None, discovery: str, seconds: float) -> None:
        address = parse_address(url)
        self._topic, self._seconds = address.topic, seconds
        self._discovery = check_topic(discovery.strip("/"), "--mqtt-discovery")
        self._tones: dict[tuple[str, str], _Tone] = {}
        self._connection = Connection(address, ca_file, self._expire)

    def write(self, reports: list[Report]) -> None:
        for report in reports:
            if type(report) is AlarmReport and (tone := self._tone_of(report)):
                self._connection.add_event(_alarm_topic(tone, report), _payload(report))
            elif type(report) is WatchReport and (tone := self._tone_of(report)):
                self._watch(tone, report)

    def close(self) -> None:
        self._connection.close()

    def _tone_of(self, report: AlarmReport | WatchReport) -> _Tone | None:
        key = (report.stream, report.name)
        if key not in self._tones and len(self._tones) < _MAX_TONES:
            self._tones[key] = _Tone("/".join([self._topic, *map(level, key)]))
        return self._tones.get(key)

    def _watch(self, tone: _Tone, watch: WatchReport) -> None:
        connection, now, present = self._connection, time.monotonic(), watch.frequency is not None
        if tone.present is None:
            if self._discovery:
                for message in describe(self._discovery, connection.status_topic, tone.topic, watch):
                    connection.set_state(*message)
            # The broker may still hold an alarm of an earlier run.
            for alarm in watch.alarms:
                if not connection.knows(topic := _alarm_topic(tone, alarm)):
                    connection.set_state(topic, _payload(alarm))
        if now >= tone.due or present != tone.present:
            tone.due = now + self._seconds
            connection.set_state(f"{tone.topic}/tone", _payload(watch))
        tone.heard, tone.present = now, present
        connection.set_state(f"{tone.topic}/status", ONLINE if present else OFFLINE)

    def _expire(self) -> None:
        """When reports stop, an old reading must not pass for a new one."""
        for tone in list(self._tones.values()):
            if time.monotonic() - tone.heard > PATIENCE:
                self._connection.set_state(f"{tone.topic}/status", OFFLINE)


def _alarm_topic(tone: _Tone, alarm: AlarmReport) -> str:
    return f"{tone.topic}/alarm/{level(alarm.kind)}"


def _payload(report: Report) -> bytes:
    return json_lines.encode([report]).rstrip()
