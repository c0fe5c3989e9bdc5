"""What every dialect provides, and the bookkeeping that leaves a scope as it was found."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

from subnyq.drivers.scope.checks import Horizontal, Vertical
from subnyq.drivers.scope.link import Link, room_for
from subnyq.drivers.scope.replies import ScopeFault, Waveform, parse_number, without_echo

# What may be sent back to the scope as a setting's value: one command's arguments, and no further command.
_VALUE = re.compile(r"[\w.,+\- ]{1,100}")
_OFF = ("0", "+0", "OFF")


@dataclass(frozen=True)
class Filter:
    """A setting that can filter or invent samples. ``{}`` in the header stands for the channel's number."""

    name: str
    header: str
    off: str
    harmless: str
    """A pattern for the replies that mean that the samples are plain."""
    models: str = ""
    """A pattern for the models that have it."""
    certain: bool = True
    """False where it may touch only the display. It is then switched off on request, but not reported."""


class Dialect(ABC):
    """One family's commands. Channels are numbered from 1."""

    name: ClassVar[str]
    identity: ClassVar[str]
    """A pattern for the start of the reply to ``*IDN?``, from the models that are known to speak it."""
    filters: ClassVar[tuple[Filter, ...]]
    display: ClassVar[str]
    """The setting that switches a channel on. The next two are its volts per division and its offset."""
    scale: ClassVar[str | None] = None
    offset: ClassVar[str | None] = None
    source: ClassVar[str | None] = None
    """The setting that chooses the channel to transfer, where the query for the data does not name it."""
    depth: ClassVar[str | None] = None
    """The setting that gives the record's length, where a record need not fill the screen."""
    timebase: ClassVar[str]
    divisions = 10
    """The screen's width, in units of the `timebase` setting."""
    delay: ClassVar[str]
    delay_sign = 1
    """1 where a larger delay makes the record start later."""
    rate: ClassVar[str]
    force_command: ClassVar[str]
    error_query: ClassVar[str | None] = None

    def __init__(self, link: Link) -> None:
        self.link = link
        self.model = "".join(link.identity.upper().split(",")[1:2]).strip()
        self.found: dict[str, str] = {}
        """The first value seen of every setting that was changed, oldest first."""
        self._lacking: set[str] = set()
        self._readings: dict[str, float | None] = {}
        self._was_running: bool | None = None
        link.pace = self.pace()

    def pace(self) -> float:
        """The seconds that this model needs between commands."""
        return 0.0

    @abstractmethod
    def set_up(self) -> None:
        """Choose the transfer's format, through `change`."""

    @abstractmethod
    def arm(self) -> None:
        """Start a single acquisition."""

    @abstractmethod
    def is_stopped(self) -> bool: ...

    @abstractmethod
    def read(self, channel: int) -> Waveform:
        """The channel's whole memory."""

    @abstractmethod
    def resume(self, running: bool) -> None:
        """Let the scope run freely, or stop it."""

    def note_run_state(self) -> None:
        """The first exchange, so that a scope of another dialect is found out before anything is changed."""
        if self._was_running is None:
            self._was_running = not self.is_stopped()

    def prepare(self, channels: list[int]) -> None:
        for channel in channels:
            self.switch_on(channel)
        self.set_up()

    def switch_on(self, channel: int) -> None:
        header = self.display.format(channel)
        if self.setting(header) in _OFF:
            self.change(header, "ON")

    def set_delay(self, seconds: float) -> None:
        """Move the record to `seconds` later than where no delay puts it."""
        self.change(self.delay, f"{self.delay_sign * seconds:.12E}")

    def sample_rate(self) -> float:
        return self.link.number(f"{self.rate}?")

    def set_rate(self, wanted: float, present: float) -> None:
        """Scale the timebase, which is what sets the rate at a given memory depth."""
        if (timebase := self.setting(self.timebase)) is not None:
            self.change(self.timebase, f"{parse_number(timebase) * present / wanted:.9E}")

    def horizontal(self) -> Horizontal:
        """The time settings. This starts a new round of `reading`, so call it once after each capture."""
        self._readings.clear()
        timebase, delay = self.reading(self.timebase), self.screen_delay()
        span = None if timebase is None else self.divisions * timebase
        return Horizontal(span, delay, self.reference(), self.reading(self.depth))

    def screen_delay(self) -> float | None:
        return self.reading(self.delay)

    def reference(self) -> float | None:
        """Where on the screen the delay is measured to, from 0 to 1. None if that is not known."""
        return 0.5

    def vertical(self, channel: int) -> Vertical:
        """The settings of the channel that was just read."""
        source = self.setting(self.source) if self.source else None
        return Vertical(source, self.reading(self.scale, channel), self.centre(channel))

    def centre(self, channel: int) -> float | None:
        """The volts in the middle of the screen, or their negative."""
        return self.reading(self.offset, channel)

    def reading(self, header: str | None, channel: int = 0) -> float | None:
        """A setting's number, asked for once a capture. None where this model gives none."""
        if header is None:
            return None
        if (header := header.format(channel)) not in self._readings:
            value, self._readings[header] = self.setting(header), None
            with suppress(ScopeFault):
                self._readings[header] = parse_number(value or "")
        return self._readings[header]

    def query(self, header: str) -> str:
        """What asks for a setting."""
        return f"{header}?"

    def command(self, header: str, value: str) -> str:
        """What gives a setting a new value."""
        return f"{header} {value}"

    def channel_count(self) -> int:
        """Every family ends its model number with the count. Where that fails, the scope will object."""
        number = re.search(r"\d+", self.model)
        return int(number[0][-1]) if number and number[0][-1] in "2468" else 8

    def channels_in_use(self) -> list[int]:
        every = range(1, self.channel_count() + 1)
        states = {channel: self.setting(self.display.format(channel)) for channel in every}
        present = [channel for channel in every if states[channel] is not None]
        on = [channel for channel in present if states[channel] not in _OFF]
        return on if len(on) > 1 else present or list(every)

    def ask(self, query: str) -> str | None:
        """The reply to a query that some models lack, or None from those."""
        if query in self._lacking:
            return None
        if (reply := self.link.ask(query)) is None:
            self._lacking.add(query)
            self.errors()  # It is ours, and no news to the user.
        return reply

    def setting(self, header: str) -> str | None:
        """A setting's value, or None where this model lacks it."""
        if (reply := self.ask(self.query(header))) is None:
            return None
        if _VALUE.fullmatch(value := without_echo(reply)):
            return value
        self.link.check_in_step()
        return None

    def remember(self, *headers: str) -> None:
        for header in headers:
            if header not in self.found and (value := self.setting(header)) is not None:
                self.link.check_in_step()
                self.found[header] = value

    def change(self, header: str, value: str) -> None:
        self.remember(header)
        self.link.write(self.command(header, value))

    def change_if_present(self, header: str, value: str) -> None:
        self.remember(header)
        if header in self.found:
            self.change(header, value)

    def active_filters(self, channels: list[int]) -> dict[str, Filter]:
        """The filters that are on, by header."""
        filters = [each for each in self.filters if re.match(each.models, self.model)]
        headers = {each.header.format(channel): each for each in filters for channel in channels}
        return {
            header: each
            for header, each in headers.items()
            if (value := self.setting(header)) is not None and not self.is_harmless(each, value)
        }

    def is_harmless(self, kind: Filter, value: str) -> bool:
        return re.match(kind.harmless, value, re.I) is not None

    def errors(self) -> list[str]:
        """Empty the error queue."""
        messages: list[str] = []
        while self.error_query and len(messages) < 32:
            if not (reply := self.ask(self.error_query)) or re.match(r"\+?0\b", reply):
                break
            messages.append(reply)
        return messages

    def restore(self) -> None:
        if self._was_running is not None:
            self.resume(running=False)
        for header, value in reversed(self.found.items()):
            self.link.write(self.command(header, value))
        if self._was_running is not None:
            self.resume(self._was_running)
        self.link.check_in_step()


def read_pages(points: int, width: int, page: Callable[[int, memoryview], memoryview]) -> memoryview:
    """Fill a record with `page(first point, room left)`. A scope may send less than it was asked for."""
    data = room_for(points * width)
    done = 0
    while done < len(data):
        done += len(page(done // width, data[done:]))
        if done % width:
            raise ScopeFault("short block", "a page ends in the middle of a sample")
    return data
