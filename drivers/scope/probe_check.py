"""Judge captures of a scope's probe-compensation signal, a square wave on which the scope triggers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from subnyq.drivers.scope.instrument import Capture, Oscilloscope
from subnyq.drivers.scope.replies import Waveform

# The signal is no precision reference. Errors of a driver are far larger.
_FREQUENCY_TOLERANCE, _VOLTS_TOLERANCE = 0.03, 0.1
# In periods: how far the second capture is delayed, and how far from the trigger its edge may lie.
_DELAY, _EDGE_TOLERANCE = 0.1, 0.02
_LEAST_SAMPLES_PER_PERIOD = 20
_SET_UP = "connect the probe to the compensation terminal, and show 3 to 20 periods"


class Finding(NamedTuple):
    check: str
    passed: bool | None
    """None where there was nothing to compare with."""
    detail: str


class Square(NamedTuple):
    volts: float
    """Peak to peak."""
    period: float
    edges: NDArray[np.float64]
    """In seconds after the trigger, rising and falling in turn."""


def check_probe_signal(scope: Oscilloscope, frequency: float, volts: float | None) -> Iterator[Finding]:
    """Open `scope` with the setting `unchecked`, so that a capture which disagrees can still be judged."""
    capture = scope.capture(delay=0.0)
    yield Finding("capture", True, f"{capture.length} points at {capture.rate:g} Hz")
    yield _agreement("settings", capture)
    if (square := measure_square(capture.waveforms[0])) is None:
        yield Finding("signal", False, f"{scope.names[0]} shows no square wave: {_SET_UP}")
        return
    close = abs(square.period * frequency - 1) < _FREQUENCY_TOLERANCE
    yield Finding("frequency", close, f"{1 / square.period:.5g} Hz, against a --frequency of {frequency:g}")
    level = f"{square.volts:.3g} V peak to peak"
    if capture.waveforms[0].clipped().any():
        yield Finding("level", False, "the signal clips: choose more volts a division")
    elif volts is None:
        yield Finding("level", None, f"{level}: compare it with the screen, or give --volts")
    else:
        yield Finding(
            "level", abs(square.volts / volts - 1) < _VOLTS_TOLERANCE, f"{level}, against {volts:g}"
        )
    yield _edge_at_trigger("time origin", square, capture)
    delay = _DELAY / frequency
    delayed = scope.capture(delay)
    moved = delayed.waveforms[0].scaling.origin - capture.waveforms[0].scaling.origin
    follows = abs(abs(moved) - delay) < delay / 10 + 2 / capture.rate
    yield Finding("delay", follows, f"a delay of {delay:.3g} s moved the record by {moved:.3g} s")
    yield _agreement("delayed settings", delayed)
    yield _edge_at_trigger("delayed origin", measure_square(delayed.waveforms[0]), delayed)


def measure_square(waveform: Waveform) -> Square | None:
    """None unless the record holds a whole period of a signal that dwells at two levels."""
    volts = waveform.volts()
    low, high = np.percentile(volts, [20, 80]).tolist()
    settled = np.flatnonzero(np.minimum(np.abs(volts - low), np.abs(volts - high)) < (high - low) / 8)
    changes = np.flatnonzero(np.diff(volts[settled] > (low + high) / 2))
    if len(changes) < 3 or len(settled) < 0.8 * len(volts):
        return None
    # An edge lies midway between the last sample at one level and the first at the other.
    edges = (settled[changes] + settled[changes + 1]) / 2
    period = float(np.mean(edges[2:] - edges[:-2]))
    if period < _LEAST_SAMPLES_PER_PERIOD:
        return None
    return Square(high - low, period / waveform.rate, waveform.scaling.origin + edges / waveform.rate)


def _agreement(check: str, capture: Capture) -> Finding:
    detail = "; ".join(capture.disagreements) or "the record agrees with the scope's own settings"
    return Finding(check, not capture.disagreements, detail)


def _edge_at_trigger(check: str, square: Square | None, capture: Capture) -> Finding:
    if square is None:
        return Finding(check, False, f"the record shows no square wave: {_SET_UP}")
    nearest = float(square.edges[np.abs(square.edges).argmin()])
    passed = abs(nearest) < _EDGE_TOLERANCE * square.period + 2 / capture.rate
    remedy = "" if passed else ": check that the scope triggers on this channel"
    return Finding(check, passed, f"the nearest edge is {nearest:.2g} s from the trigger{remedy}")
