"""Follow a source's time on the acquiring host's wall clock, and measure its ADC's rate against that."""

import math
from collections import deque
from typing import Protocol

import numpy as np

from subnyq.config.limits import MAX_PPM
from subnyq.drivers.base import Block, Gap
from subnyq.stream.timebase import Timebase

# Blocks are only ever late, so the least lag in each period is the one that tells the time.
_PERIOD_SECONDS = 5.0
_OFFSET_PERIODS, _LEAST_PERIODS, _MOST_PERIODS = 3, 10, 720
# The wall clock has stepped when it gains or loses this much on the monotonic one between two readings.
_STEP_SECONDS = 0.05
# A change of lag beyond this many standard deviations is a jump, such as from samples lost unnoticed.
_JUMP = 5.0
# A timebase is renewed only once it is this far off, since each new one must be parsed at the far end.
_TOLERANCE_SECONDS = 1e-4


class Clock(Protocol):
    def timebase(self, item: Block | Gap | None, monotonic: float, wall: float) -> Timebase:
        """Called as each item is sent, with the host's two clocks."""


class FixedClock:
    """For a file that states its dates, or a replay that does not keep to real time."""

    def __init__(self, timebase: Timebase) -> None:
        self._timebase = timebase

    def timebase(self, item: Block | Gap | None, monotonic: float, wall: float) -> Timebase:
        return self._timebase


class HostClock:
    """For a source whose time is the host's monotonic clock from `origin` on, as an oscilloscope's is."""

    def __init__(self, origin: float) -> None:
        self._origin, self._timebase = origin, Timebase(0.0, -math.inf)

    def timebase(self, item: Block | Gap | None, monotonic: float, wall: float) -> Timebase:
        if abs((utc := wall - (monotonic - self._origin)) - self._timebase.utc) > _TOLERANCE_SECONDS:
            self._timebase = Timebase(0.0, utc)
        return self._timebase


class AdcClock:
    """For a source whose time counts its samples.

    A block's lag is the wall clock, less its steps, minus the time of the block's end. The least recent lag
    dates the samples, and the slope of the least lags over the last hour is the ADC's error. A replay has
    no ADC to `measure`.
    """

    def __init__(self, measure: bool = True) -> None:
        self._measure = measure
        self._timebase: Timebase | None = None
        self._skew = self._steps = 0.0  # the wall clock minus the monotonic one, and minus the stepless one
        self._lags: deque[tuple[float, float, int]] = deque(maxlen=_MOST_PERIODS)  # time, lag, stretch
        self._recent: deque[tuple[float, float]] = deque(maxlen=_OFFSET_PERIODS)  # the last is still open
        self._stretch, self._period_end = 0, -math.inf
        self._slope, self._fit_at = 0.0, -math.inf
        self._error: tuple[float, float] | tuple[None, None] = (None, None)

    def timebase(self, item: Block | Gap | None, monotonic: float, wall: float) -> Timebase:
        if self._timebase is None:
            self._timebase, self._steps = Timebase(item.time if item else 0.0, wall), wall
        elif abs(step := wall - monotonic - self._skew) > _STEP_SECONDS:
            self._steps += step
        self._skew = wall - monotonic
        if isinstance(item, Gap):  # its size may be unknown, or itself be taken from the clock
            self._stretch, self._period_end = self._stretch + 1, -math.inf
            self._recent.clear()
        elif item is not None and (columns := item.samples.shape[1]):
            end = item.time + columns / item.scheme.branch_rate
            self._note(end, wall - self._steps - end)
            utc = self._steps + end + min(lag + self._slope * (end - at) for at, lag in self._recent)
            old = self._timebase
            if abs(utc - old.utc_at(end)) > _TOLERANCE_SECONDS or old.ppm != self._error[0]:
                self._timebase = Timebase(end, utc, *self._error)
        return self._timebase

    def _note(self, time: float, lag: float) -> None:
        if time >= self._period_end:
            if self._recent and self._measure:
                self._lags.append((*self._recent[-1], self._stretch))
                if time >= self._fit_at:  # one more period changes a long fit little
                    self._fit_at = time + _PERIOD_SECONDS * (len(self._lags) // 60)
                    self._fit()
            self._period_end = time + _PERIOD_SECONDS
            self._recent.append((time, lag))
        elif lag < self._recent[-1][1] + self._slope * (time - self._recent[-1][0]):
            self._recent[-1] = (time, lag)

    def _fit(self) -> None:
        """Least squares with one slope, and an offset for each stretch between gaps and jumps."""
        time, lag, stretch = np.array(self._lags).T
        apart, rise = np.diff(time), np.diff(lag)
        # A backlog that is being worked off, as a pipe's is at first, tells nothing of the ADC.
        joined = (np.diff(stretch) == 0) & (abs(rise) < 5e-6 * MAX_PPM * apart)
        rough = float(np.median(rise[joined] / apart[joined])) if joined.any() else 0.0
        if joined.sum() < _LEAST_PERIODS:
            # Without a slope, the least lag would always be found at one end of its period.
            self._slope, self._error = rough if abs(rough) < 1e-6 * MAX_PPM else 0.0, (None, None)
            return
        surprise = abs(rise - rough * apart)
        joined &= surprise <= _JUMP * 1.4826 * np.median(surprise[joined]) + 1e-6
        run = np.concatenate([[0], np.cumsum(~joined)])
        x, y = (each - (np.bincount(run, each) / np.bincount(run))[run] for each in (time, lag))
        slope = float(x @ y / (x @ x))
        left = y - slope * x
        # Neighbouring lags err alike, which leaves fewer independent ones.
        alike = min(max(left[1:] @ left[:-1] / (left @ left or 1.0), 0.0), 0.99)
        variance = left @ left / (joined.sum() - 1) / (x @ x) * (1 + alike) / (1 - alike)
        if abs(slope) < 1e-6 * MAX_PPM / 1.01:
            self._slope, self._error = slope, (-1e6 * slope / (1 + slope), 1e6 * math.sqrt(variance))
        else:
            self._slope, self._error = 0.0, (None, None)
