"""The samples around some close tones, with all else taken out, shifted to 0 Hz and summed in cells."""

import math
from typing import NamedTuple

import numpy as np

from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.tones import TURN, bin_width, line_widths, unfolded_frequency, waveform
from subnyq.analysis.windows import joined
from subnyq.kernels.layout import Array, Window

CELLS = 128
# In bins, beyond the tones.
_MARGIN = 6


class Baseband(NamedTuple):
    held: Array  # by the tones
    sums: Array  # with the residual
    counts: Array
    times: Array
    step: int
    centre: float
    reach: float
    noise: float  # the energy that one cell takes up from noise

    def energy(self, sums: Array) -> float:
        """Within reach of the centre."""
        near = TURN * np.abs(np.fft.fftfreq(len(sums), self.step)) <= self.reach
        return float(np.mean(near * np.abs(np.fft.fft(sums / np.sqrt(self.counts))) ** 2))


class Offer(NamedTuple):
    """Tones that could take the place of a baseband's."""

    tones: Array
    left: float  # the energy that they leave, in noise levels
    price: float

    @property
    def score(self) -> float:
        return self.left + self.price


def baseband(fitter: Fitter, fit: Fit, members: Array) -> Baseband:
    window = fitter.window
    is_real, columns = window.spec[0]["is_real"], window.samples.shape[2]
    fitter.load(fit)
    fitter.budget -= 800_000 + 40 * (len(members) + 1) * fitter.count
    times = window.starts[:, None] + np.arange(columns)
    present = np.arange(columns) < window.lengths[:, None]
    reported = unfolded_frequency(window, members["exponent"].imag)
    centre = float(np.average(reported, weights=members["unique"] + 1e-300))
    held = signed_terms(window, members, times)
    down = np.exp(-1j * centre * times) * present
    step = -(-columns // CELLS)
    # Whole cells only, so that their times are even.
    cells = columns // step
    residual = joined(fitter.model.residual, is_real) * (2 if is_real else 1)
    held, left, counts = (
        x.sum(axis=0)[: cells * step].reshape(cells, step).sum(axis=1)
        for x in (held * down, residual * down, present)
    )
    middles = window.starts.mean() + step * np.arange(cells) + (step - 1) / 2
    reach = np.max(np.abs(reported - centre) + line_widths(window, members)) + _MARGIN * bin_width(window)
    noise = float(members["floor"].min()) * (2 if is_real else 1)
    return Baseband(held, held + left, counts, middles, step, centre, reach, noise)


def signed_terms(window: Window, tones: Array, times: Array) -> Array:
    """Their complex sum, with each real tone at the frequency that it is reported at."""
    spec, total = window.spec[0], np.zeros(times.shape, complex)
    for tone, frequency in zip(tones, unfolded_frequency(window, tones["exponent"].imag), strict=True):
        term = tone["amplitude"] * waveform(tone, times)
        apart = math.remainder(tone["exponent"].imag - frequency, 2 * spec["half_band"])
        total += term.conj() if spec["is_real"] and abs(apart) > 1e-9 else term
    return total
