"""Estimates from a stream, window after window."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from subnyq.analysis.estimator import estimate_with
from subnyq.analysis.sliding import REACH, Stretch
from subnyq.analysis.tracks import Tracks
from subnyq.analysis.windows import as_numbers, check_scheme
from subnyq.config.errors import InputError
from subnyq.config.limits import MAX_WINDOW_SAMPLES, MIN_WINDOW
from subnyq.config.scheme import Scheme
from subnyq.engine.options import Options, check_count
from subnyq.engine.result import Estimate

_CAPTURES_REMEMBERED = 8
# A tone may move by this share of its frequency in the dead time between two captures.
_CAPTURE_DRIFT = 1e-3


class Tracker:
    """Follows the tones of a stream. How the stream is cut into blocks never changes a result.

    Each window slides the Hankel matrix's Gram matrix, updates its singular subspace, and refits the
    previous tones to its own samples, all in compiled code and without the GIL. The full estimator runs
    only when the singular values or the residual show a change, within a budget of work.

    Parameters
    ----------
    scheme
        Where the samples lie in time.
    window, hop
        A window's length, and the step from one to the next, in samples per branch. The hop defaults to
        a quarter of the window.
    method, order, max_tones, undamped, band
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
    ) -> None:
        self._check(scheme, window)
        self._scheme, self._window = scheme, int(window)
        check_count("hop", self._window // 4 if hop is None else hop, 1, 2**40)
        self._hop = self._window // 4 if hop is None else int(hop)
        self._options = Options(method, order, max_tones, undamped, band)
        self._tracks = Tracks()
        self._stretch: Stretch | None = None
        self._time = 0.0
        self._captures = 0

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
        if self._stretch is None:
            self._stretch = Stretch(
                self._scheme, self._window, self._hop, self._options, is_real, self._tracks, self._time
            )
        elif self._stretch.is_real and not is_real:
            raise InputError("this stream began with real samples: use a new Tracker for complex ones")
        return self._stretch.push(samples)

    def restart(self, time: float, scheme: Scheme | None = None) -> None:
        """Mark a gap: no window spans it, and track ids carry across. The next sample is at `time` s."""
        if not math.isfinite(time):
            raise InputError(f"time must be a finite number of seconds, not {time}")
        self._check(scheme or self._scheme, self._window)
        self._time = float(time)
        if self._stretch is not None:
            self._stretch.restart(self._time)
        if scheme is not None and scheme != self._scheme:
            self._scheme, self._stretch = scheme, None

    def capture(
        self, branches: ArrayLike | Sequence[ArrayLike], time: float, scheme: Scheme | None = None
    ) -> Estimate:
        """Estimate one separate record of any length, taken at `time` seconds. Track ids carry across."""
        found = estimate_with(branches, scheme or self._scheme, self._options)
        found.time = float(time)
        self._captures += 1
        self._tracks.forget_before(self._captures - _CAPTURES_REMEMBERED)
        found.table[:, -1] = self._tracks.match(found.frequency, found.amplitude**2)
        reaches = REACH / found.span + np.abs(found.decay) + _CAPTURE_DRIFT * np.abs(found.frequency)
        self._tracks.note(found.track, found.frequency, reaches, self._captures)
        return found

    @staticmethod
    def _check(scheme: Scheme, window: int) -> None:
        check_scheme(scheme)
        check_count("window", window, MIN_WINDOW, MAX_WINDOW_SAMPLES // scheme.branches)
