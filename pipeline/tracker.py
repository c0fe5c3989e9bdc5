"""Estimates from a stream, window after window."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from subnyq.config.errors import InputError
from subnyq.config.limits import MAX_WINDOW_SAMPLES, MIN_WINDOW
from subnyq.config.scheme import Scheme
from subnyq.engine.driver import estimates, seed
from subnyq.engine.memory import new_engine
from subnyq.engine.options import Options, check_count
from subnyq.engine.result import Estimate
from subnyq.engine.samples import as_numbers, check_scheme, distinct_branches, fill_planes
from subnyq.engine.state import Engine
from subnyq.engine.thresholds import FALSE_ALARM
from subnyq.engine.tracks import identify_capture, new_tracks
from subnyq.engine.tuning import MOST_GROUP_LINES, TRACKING
from subnyq.estimator import estimate_with
from subnyq.kernels.structs import Array
from subnyq.paper.unfolding import find_exponents

_WINDOWS_PER_CALL = 32
# How long a track that is not seen is remembered, in window lengths and in captures.
_LENGTHS_REMEMBERED = 4
_CAPTURES_REMEMBERED = 8
# Between two captures, a tone may move by so many bins and this share of its frequency.
_CAPTURE_REACH, _CAPTURE_DRIFT = 3.0, 1e-3


class Tracker:
    """Follows the tones of a stream. How the stream is cut into blocks never changes a result.

    Each window starts from the lines of the one before, and runs the same compiled engine as `estimate`,
    without the GIL. Its work is bounded, and does not depend on what earlier windows took.

    Parameters
    ----------
    scheme
        Where the samples lie in time.
    window, hop
        A window's length, and the step from one to the next, in samples per branch. The hop defaults to
        a quarter of the window.
    method, order, max_tones, undamped, band, false_alarm
        As for `estimate`.
    """

    def __init__(
        self,
        scheme: Scheme,
        window: int = 256,
        hop: int | None = None,
        *,
        method: str = "esprit",
        order: int | None = None,
        max_tones: int = 32,
        undamped: bool = False,
        band: tuple[float, float] | None = None,
        false_alarm: float = FALSE_ALARM,
    ) -> None:
        self._check(scheme, window)
        self._scheme, self._window = scheme, int(window)
        check_count("hop", self._window // 4 if hop is None else hop, 1, 2**40)
        self._hop = self._window // 4 if hop is None else int(hop)
        self._options = Options(method, order, max_tones, undamped, band, false_alarm)
        self._effort = TRACKING
        self._tracks = new_tracks(self._options.most_tones + MOST_GROUP_LINES, 1)
        self._engine: Engine | None = None
        # The first window after the last gap, and its time.
        self._first, self._time = 0, 0.0

    @property
    def scheme(self) -> Scheme:
        return self._scheme

    @property
    def window(self) -> int:
        return self._window

    @property
    def hop(self) -> int:
        return self._hop

    def push(self, block: ArrayLike) -> list[Estimate]:
        """Take the next (branches, n) samples, and return an estimate for each window that they complete.

        A window that holds a NaN or an infinity gives no tones and the flag "non-finite".
        """
        samples = as_numbers(block)
        if samples.ndim == 1 and self._scheme.branches == 1:
            samples = samples[None]
        if samples.ndim != 2 or len(samples) != self._scheme.branches:
            raise InputError(
                f"a block must have the shape ({self._scheme.branches}, n), not {samples.shape}: "
                "give one row per branch, such as scheme.split(x)"
            )
        if not samples.shape[1]:
            return []
        is_real = samples.dtype.kind != "c"
        if self._engine is None:
            self._engine = self._new_engine(is_real)
        elif not is_real and self._engine.window.is_real:
            raise InputError("this stream began with real samples: use a new Tracker for complex ones")
        engine, found, samples = self._engine, [], samples[self._kept]
        while samples.shape[1]:
            samples = self._take(engine, samples)
            while engine.next + self._window <= engine.filled:
                if self._options.method != "esprit" and engine.fresh:
                    self._seed(engine)
                found += estimates(engine, self._scheme, self._time, self._first)
        return found

    def _new_engine(self, is_real: bool) -> Engine:
        window, self._first = self._window, 0
        scheme, self._kept = distinct_branches(self._scheme, (window,) * self._scheme.branches)
        self._distinct = scheme
        buffer = np.zeros((scheme.branches, 2 - is_real, window + max(window, 2048)))
        lengths = (window,) * scheme.branches
        engine = new_engine(
            scheme, lengths, buffer, self._options, self._effort, self._tracks, _WINDOWS_PER_CALL
        )
        engine.hop, self._tracks.memory = self._hop, 1 + math.ceil(_LENGTHS_REMEMBERED * window / self._hop)
        return engine

    @staticmethod
    def _take(engine: Engine, samples: Array) -> Array:
        """Append as many samples to the buffer as fit, and return the rest."""
        buffer, first, filled = engine.buffer, engine.next, engine.filled
        if filled + samples.shape[1] > buffer.shape[2] and first:
            kept = max(filled - first, 0)
            buffer[:, :, :kept] = buffer[:, :, first : first + kept]
            engine.next, filled = first - (filled - kept), kept
        count = min(samples.shape[1], buffer.shape[2] - filled)
        fill_planes(buffer[:, :, filled:], samples[:, :count])
        engine.filled = filled + count
        return samples[:, count:]

    def _seed(self, engine: Engine) -> None:
        planes = engine.buffer[:, :, engine.next : engine.next + self._window]
        if np.isfinite(planes).all():
            rows = planes[:, 0] if engine.window.is_real else planes[:, 0] + 1j * planes[:, 1]
            seed(engine, find_exponents(rows, self._distinct, self._options))

    def restart(self, time: float, scheme: Scheme | None = None) -> None:
        """Mark a gap: no window spans it, and track ids carry across. The next sample is at `time` s."""
        if not math.isfinite(time):
            raise InputError(f"time must be a finite number of seconds, not {time}")
        self._check(scheme or self._scheme, self._window)
        self._time = float(time)
        if scheme is not None and scheme != self._scheme:
            self._scheme, self._engine = scheme, None
        if (engine := self._engine) is not None:
            engine.next = engine.filled = engine.seeded = 0
            self._first, engine.due, engine.fresh = engine.windows, -1, True

    def capture(
        self, branches: ArrayLike | Sequence[ArrayLike], time: float, scheme: Scheme | None = None
    ) -> Estimate:
        """Estimate one separate record of any length, taken at `time` seconds. Track ids carry across."""
        found = estimate_with(branches, scheme or self._scheme, self._options)
        found.time = float(time)
        new, self._tracks.memory = self._tracks.new[: len(found)], _CAPTURES_REMEMBERED + 1
        new["frequency"], new["strength"] = found.frequency, np.minimum(found.amplitude, 1e150) ** 2
        new["reach"] = (
            _CAPTURE_REACH / found.span + np.abs(found.decay) + _CAPTURE_DRIFT * np.abs(found.frequency)
        )
        self._tracks.captured = len(found)
        identify_capture(self._tracks)
        found.table[:, -1] = new["track"]
        return found

    @staticmethod
    def _check(scheme: Scheme, window: int) -> None:
        check_scheme(scheme)
        check_count("window", window, MIN_WINDOW, MAX_WINDOW_SAMPLES // scheme.branches)
