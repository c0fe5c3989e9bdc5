"""What all the emulated families share: arming, triggering, sampling and quantising."""

import threading
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from subnyq import system
from subnyq.drivers.scope.emulator.bench import Bench, Floats
from subnyq.drivers.scope.emulator.scpi import Rejected, Scpi, handles

MAX_DEPTH = 25_000_000
DEPTHS = (100, MAX_DEPTH)
SECONDS_PER_DIVISION = (1e-12, 1e5)
DELAYS = (-1e6, 1e6)
SKEWS = (-100e-9, 100e-9)
VOLTS_PER_DIVISION = (1e-6, 1e6)
VOLTS = (-1e6, 1e6)
SOURCES = "CHANnel1|CHANnel2|CHANnel3|CHANnel4"

_TRIGGER_WAIT = 0.02
# At a low rate, a family's usual depth would take a long time to fill.
_USUAL_SPAN, _LEAST_USUAL_DEPTH = 0.2, 1200
_LONGEST_BLOCKING = 60.0
_BANDWIDTH_LIMIT = 20e6
_AVERAGES = 16
_PACE = 0.004


@dataclass
class Acquisition:
    """One record, with the settings that it was taken with."""

    points: int
    interval: float
    origin: float
    trigger: float
    values: dict[tuple[str, int], Any]
    steps: list[float]
    """Volts per ADC level, by channel less one."""
    centres: list[float]
    lag: float
    """Seconds by which the samples lie later than `origin` says."""
    levels: dict[int, NDArray[np.int16]] = field(default_factory=dict)
    encoded: dict[Any, bytes] = field(default_factory=dict)


class EmulatedScope(Scpi):
    """Families name their settings alike: timebase, delay, depth, mode, and per channel on, scale, offset,
    limit and skew."""

    identity: ClassVar[str]
    port: ClassVar[int] = 5025
    divisions: ClassVar[int] = 10
    bits: ClassVar[int] = 8
    levels_per_division: ClassVar[float] = 25
    offset_sign: ClassVar[int] = 1
    """-1 where a positive offset moves the trace up."""
    delay_sign: ClassVar[int] = 1
    free_clock: ClassVar[bool] = True
    """Whether the trigger falls anywhere between two samples, as the reported origin then shows."""
    keeps_replies: ClassVar[bool] = False
    """Whether an unread reply waits for the next connection."""
    own_quirks: ClassVar[tuple[str, ...]] = ()
    """What it can be given beside those that any model can."""

    def __init__(
        self, bench: Bench, rate: float, points: int | None = None, quirks: Collection[str] = ()
    ) -> None:
        super().__init__()
        self.quirks = set(quirks)
        self.bench = bench
        self.lock = threading.Condition()
        self.state = "running"
        self.captures = 0
        self.stale_status = 0.0
        """Seconds after arming in which the status is still the old one."""
        self._rng = np.random.default_rng(bench.seed)
        self._armed_at = self._last_command = 0.0
        self._forced = False
        self["depth"] = points or min(self["depth"], max(_LEAST_USUAL_DEPTH, round(rate * _USUAL_SPAN)))
        self.set_rate(rate)
        self["on", 1] = True
        steps = (mantissa * 10.0**power for power in range(-3, 7) for mantissa in (1, 2, 5))
        scale = next((step for step in steps if bench.peak <= 3.8 * step), VOLTS_PER_DIVISION[1])
        for channel in range(1, self.channels + 1):
            self["scale", channel] = float(f"{scale:g}")
        self._defaults = dict(self.values)
        self.record = self._acquire()

    @property
    def rate(self) -> float:
        return float(f"{self['depth'] / (self.divisions * self['timebase']):.9g}")

    @property
    def reported_rate(self) -> float:
        return float(f"{1 / self.record.interval:.12g}") if self.state == "stopped" else self.rate

    @property
    def delay(self) -> float:
        """Seconds from the trigger to the middle of the record."""
        return float(self.delay_sign * self["delay"])

    @property
    def seems_stopped(self) -> bool:
        stale = self.state == "armed" and system.monotonic() < self._armed_at + self.stale_status
        return self.state == "stopped" or stale

    def set_rate(self, rate: float) -> None:
        self["timebase"] = float(f"{self['depth'] / (self.divisions * rate):.12g}")

    def centre(self, channel: int) -> float:
        """The voltage in the middle of the screen."""
        return float(self.offset_sign * self["offset", channel])

    def carry_out(self, header: str, arguments: str) -> str | bytes | None:
        self._advance()
        previous, self._last_command = self._last_command, system.monotonic()
        if (
            "needs-pacing" in self.quirks
            and arguments
            and "?" not in header
            and self._last_command < previous + _PACE
        ):
            return None
        return super().carry_out(header, arguments)

    def run(self) -> None:
        self.state = "running"

    def stop(self) -> None:
        if self.state == "running":
            self.record = self._acquire()
        self.state = "stopped"

    def arm(self) -> None:
        self.state, self._armed_at, self._forced = "armed", system.monotonic(), False

    def force(self) -> None:
        self._forced = True

    def finish(self) -> None:
        """Hold the connection until a single acquisition is complete."""
        deadline = system.monotonic() + _LONGEST_BLOCKING
        while self.state == "armed" and system.monotonic() < deadline:
            self.lock.wait(0.005)
            self._advance()

    def encoded(self, channel: int, dtype: str, factor: float = 1, bias: float = 0) -> bytes:
        """The record's ``levels * factor + bias`` as `dtype`."""
        key = (channel, dtype, factor, bias)
        if key not in self.record.encoded:
            values = self.levels(channel) * float(factor) + bias
            whole = np.dtype(dtype).kind != "f"
            self.record.encoded[key] = (np.floor(values) if whole else values).astype(dtype).tobytes()
        return self.record.encoded[key]

    def levels(self, channel: int) -> NDArray[np.int16]:
        """The ADC's output, which is 0 in the middle of the screen."""
        record = self.record
        if not record.values["on", channel]:
            raise Rejected(-221, "Settings conflict")
        if channel not in record.levels:
            step, top = record.steps[channel - 1], 2 ** (self.bits - 1)
            noise = 0.03 * record.values["scale", channel] if self.bench.noise is None else self.bench.noise
            volts = self._sample(channel) + self._rng.normal(0, noise, record.points)
            levels = np.rint((volts - record.centres[channel - 1]) / step)
            record.levels[channel] = np.clip(levels, -top, top - 1).astype(np.int16)
        return record.levels[channel]

    def _sample(self, channel: int) -> Floats:
        record, tones = self.record, self.bench.tones
        mode = self.filter_mode(record.values)
        frequencies = np.array([tone.frequency for tone in tones])
        response = np.ones(len(tones), complex)
        if record.values["limit", channel] not in (False, "OFF", "FULL", "FULl"):
            response /= 1 + 1j * frequencies / _BANDWIDTH_LIMIT
        if mode.startswith(("HRES", "HIRES", "HIGH", "ERES")):
            response *= np.sinc(frequencies * record.interval)
        if mode.startswith("AVE"):
            moments = np.array([self.bench.trigger_time(self._rng, False) for _ in range(_AVERAGES)])
            survives = np.exp(2j * np.pi * np.outer(frequencies, moments - record.trigger)).mean(axis=1)
            response *= np.where([bool(tone.decay) for tone in tones], 1, survives)
        first = record.origin + record.lag - record.values["skew", channel]
        times = first + record.interval * np.arange(record.points)

        def at(lag: float) -> Floats:
            jittered = times + lag + self._rng.normal(0, self.bench.jitter, record.points)
            return self.bench.volts(channel, jittered, record.trigger, list(response))

        volts = at(0)
        if mode.startswith(("PEAK", "ENV")):
            for lag in self._rng.uniform(0, record.interval, 8):
                other = at(lag)
                volts[::2], volts[1::2] = np.fmin(volts, other)[::2], np.fmax(volts, other)[1::2]
        return volts

    def filter_mode(self, values: dict[tuple[str, int], Any]) -> str:
        return str(values["mode", 0]).upper()

    def _advance(self) -> None:
        span = self.divisions * self["timebase"]
        due = self.state == "armed" and system.monotonic() > self._armed_at + _TRIGGER_WAIT + span
        if due and (self.bench.triggers or self._forced):
            self.record, self.state = self._acquire(), "stopped"
            self.captures += 1

    def _acquire(self) -> Acquisition:
        interval = 1 / self.rate
        origin = self.delay - self.divisions / 2 * self["timebase"]
        lag = self._rng.normal(0, self.bench.trigger_jitter) if self.bench.trigger_jitter else 0.0
        if "nominal-origin" in self.quirks:
            lag += self._rng.uniform(0, interval)
        elif self.free_clock:
            origin += self._rng.uniform(0, interval)
        channels = range(1, self.channels + 1)
        per_division = self.levels_per_division * 2 ** (self.bits - 8)
        return Acquisition(
            self["depth"],
            interval,
            origin,
            self.bench.trigger_time(self._rng, self._forced),
            dict(self.values),
            [self["scale", channel] / per_division for channel in channels],
            [self.centre(channel) for channel in channels],
            lag,
        )

    def refresh(self) -> None:
        """A scope that runs freely shows a new record whenever it is asked to describe one."""
        if self.state == "running":
            self.record = self._acquire()

    @handles("*IDN?")
    def _identify(self, *_: Any) -> str:
        return self.identity

    @handles("*RST")
    def _reset(self, *_: Any) -> None:
        self.values = dict(self._defaults)
        self.run()

    @handles("*CLS")
    def _clear_status(self, *_: Any) -> None:
        self.errors.clear()
        self.event_status = 0

    @handles("*ESR?")
    def _event_status(self, *_: Any) -> str:
        status, self.event_status = self.event_status, 0
        return str(status)

    @handles("*OPC?")
    def _complete(self, *_: Any) -> str:
        return "1"

    @handles("*WAI", "*OPC")
    def _wait(self, *_: Any) -> None:
        self._complete()
