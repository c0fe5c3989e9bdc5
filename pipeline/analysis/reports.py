"""What the processing stage tells the outputs."""

from dataclasses import dataclass
from typing import Protocol

from subnyq.analysis.result import Estimate, Floats


@dataclass(frozen=True, slots=True)
class WindowReport:
    stream: str
    estimate: Estimate


@dataclass(frozen=True)
class GapReport:
    stream: str
    time: float
    lost: int | None
    """Samples missed by each input channel, at the ADC's own rate; None where that cannot be known."""
    cause: str


@dataclass(frozen=True)
class HealthReport:
    """The state of one stream, sent a few times a second whether or not samples arrive."""

    stream: str
    time: float
    state: str
    """One of "waiting", "running", "stalled" and "ended"."""
    unit: str = ""
    acquired: int = 0
    """Samples per input channel so far, as are `analysed` and `lost`."""
    analysed: int = 0
    lost: int = 0
    gaps: int = 0
    rejected: int = 0
    """Messages dropped as malformed, repeated or of an unknown version."""
    windows: int = 0
    load: float = 0.0
    """The share of real time spent analysing."""
    delay: float = 0.0
    """Seconds from a block's sending to its estimates."""
    level: float = 0.0
    """The recent RMS of the input."""
    clipping: bool = False


@dataclass(frozen=True)
class SpectrumReport:
    """The aliased amplitude spectrum that branch 0 sees, sent a few times a second for display."""

    stream: str
    time: float
    frequency: Floats
    amplitude: Floats


@dataclass(frozen=True)
class AlarmReport:
    stream: str
    time: float
    name: str
    kind: str
    active: bool
    message: str


Report = WindowReport | GapReport | HealthReport | SpectrumReport | AlarmReport


class Sink(Protocol):
    """An output. It ignores the kinds of report that it has no use for."""

    def write(self, reports: list[Report]) -> None: ...

    def close(self) -> None: ...
