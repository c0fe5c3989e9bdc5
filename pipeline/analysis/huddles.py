"""Telling a tone that drifts, starts or stops from the huddle of steady ones that can imitate it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.tones import (
    TURN,
    are_gated,
    bin_width,
    distances,
    line_widths,
    new_tones,
    unfolded_frequency,
    waveform,
)
from subnyq.analysis.windows import joined
from subnyq.kernels.layout import UNSTEADY, Array, Window

HUDDLE = 2.5
"""The most bins between two neighbours in one."""
_POINTS = 128
_MOST_BINS_SWEPT = 48
_MOST_PIECES, _FEWEST_COLUMNS = 3, 4
# Offsets from the spectrum's peak, in bins, and decays over the window.
_OFFSETS, _DECAYS = np.linspace(-1, 1, 9), np.array([0.0, 2, 6, 18, 54])
# Of the huddle's energy: what a drift may leave, what gates may leave, and what is worth one more piece.
_DRIFT_LEAVES, _GATES_LEAVE, _PIECE_SHARE = 0.3, 0.015, 0.02
# Of the misfit beside a lone tone: what gates may leave.
_LONE_LEAVES = 0.3
# In bins, beyond the huddle.
_MARGIN = 6


class _Baseband(NamedTuple):
    """The samples around a huddle, shifted to 0 Hz and summed in cells."""

    held: Array  # by the huddle's tones
    sums: Array  # with the residual
    counts: Array
    times: Array
    step: int
    centre: float
    reach: float

    def energy(self, sums: Array) -> float:
        """Within reach of the centre."""
        near = TURN * np.abs(np.fft.fftfreq(len(sums), self.step)) <= self.reach
        return float(np.mean(near * np.abs(np.fft.fft(sums / np.sqrt(self.counts))) ** 2))


def neighbours(window: Window, tones: Array) -> Array:
    """For each two tones, whether they lie in one huddle. A tone is its own neighbour."""
    frequency, widths = tones["exponent"].imag, line_widths(window, tones)
    reach = (HUDDLE - 2) * bin_width(window) + widths + widths[:, None]
    return np.asarray(distances(window, frequency, frequency) < reach)


def huddle_of(close: Array, i: int) -> Array:
    """Tone i, its neighbours, theirs, and so on."""
    members = close[i]
    while (more := close[members].any(axis=0)).sum() > members.sum():
        members = more
    return np.asarray(members)


def signed_terms(window: Window, tones: Array, times: Array) -> Array:
    """Their complex sum, with each real tone at the frequency that it is reported at."""
    spec, total = window.spec[0], np.zeros(times.shape, complex)
    for tone, frequency in zip(tones, unfolded_frequency(window, tones["exponent"].imag), strict=True):
        term = tone["amplitude"] * waveform(tone, times)
        apart = math.remainder(tone["exponent"].imag - frequency, 2 * spec["half_band"])
        total += term.conj() if spec["is_real"] and abs(apart) > 1e-9 else term
    return total


def simpler_tones(fitter: Fitter, fit: Fit, members: Array) -> Iterator[Array]:
    """Sets of tones that hold most of what these hold: gated ones, and one that drifts."""
    band = _baseband(fitter, fit, members)
    held, misfit = band.energy(band.held), band.energy(band.sums - band.held)
    tones, left = _gated(fitter.window, band)
    allowed = _LONE_LEAVES * misfit if len(members) == 1 else misfit + _GATES_LEAVE * held
    if (are_gated(tones).any() or are_gated(members).sum() > 1) and band.energy(left) < allowed:
        yield tones
    if len(members) > 1 or members["reason"][0] == UNSTEADY:
        tones, energy = _drifting(fitter.window, band)
        if energy > (1 - _DRIFT_LEAVES) * held:
            yield tones


def _baseband(fitter: Fitter, fit: Fit, members: Array) -> _Baseband:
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
    step = -(-columns // _POINTS)
    edges = np.arange(0, columns, step)
    residual = joined(fitter.model.residual, is_real) * (2 if is_real else 1)
    held, left, counts = (
        np.add.reduceat(x.sum(axis=0), edges) for x in (held * down, residual * down, present)
    )
    middles = window.starts.mean() + edges + (step - 1) / 2
    reach = np.max(np.abs(reported - centre) + line_widths(window, members)) + _MARGIN * bin_width(window)
    return _Baseband(held, held + left, counts, middles, step, centre, reach)


def _drifting(window: Window, band: _Baseband) -> tuple[Array, float]:
    most = min(_MOST_BINS_SWEPT, len(band.sums) // 3)
    chirps = np.arange(-most, most + 1) * math.pi / window.samples.shape[2] ** 2
    middle = band.times.mean()
    dechirped = band.sums * np.exp(-1j * chirps[:, None] * (band.times - middle) ** 2)
    power = np.abs(np.fft.fft(dechirped, 4 * _POINTS)) ** 2
    row, peak = np.unravel_index(np.argmax(power), power.shape)
    tone = new_tones(window, [1j * (band.centre + TURN * np.fft.fftfreq(4 * _POINTS, band.step)[peak])])
    tone["origin"], tone["chirp"], tone["drifts"] = middle, chirps[row], True
    return tone, float(power[row, peak] / band.counts.sum())


def _gated(window: Window, band: _Baseband) -> tuple[Array, Array]:
    """Gated tones and what they leave. A small jump is one tone that stops beside one that starts."""
    columns, left = window.samples.shape[2], band.sums.copy()
    decays = _DECAYS[:1] if window.spec[0]["undamped"] else _DECAYS
    frequencies = TURN * np.fft.fftfreq(4 * _POINTS, band.step)
    least, pieces = _PIECE_SHARE * band.energy(band.sums), []
    for _ in range(_MOST_PIECES):
        peak = frequencies[
            np.argmax(np.abs(np.fft.fft(left, 4 * _POINTS)) * (np.abs(frequencies) <= band.reach))
        ]
        exponents = (1j * (peak + TURN * _OFFSETS / columns) - decays[:, None] / columns).ravel()
        waves = np.exp(exponents[:, None] * band.times)
        best, first, stop, energy = _best_gate(left * waves.conj(), band.counts * np.abs(waves) ** 2)
        if energy < least or (stop - first) * band.step < _FEWEST_COLUMNS:
            break
        exponent = _take_out(
            left[first:stop], band.counts[first:stop], band.times[first:stop], exponents[best]
        )
        pieces.append((exponent + 1j * band.centre, first, stop))
    tones = new_tones(window, [exponent for exponent, _, _ in pieces])
    for tone, (_, first, stop) in zip(tones, pieces, strict=True):
        tone["onset"] = tone["origin"] = band.times[first] - band.step / 2 if first else 0.0
        tone["end"], tone["stops"] = band.times[stop - 1] + band.step / 2, stop < len(left)
    return tones, left


def _take_out(sums: Array, counts: Array, times: Array, exponent: complex) -> complex:
    """Subtract a tone and its derivative in place, and return the exponent that the two stand for."""
    wave = np.exp(exponent * (times - times[0]))
    weights = counts * np.abs(wave) ** 2
    u = times - np.average(times, weights=weights)
    amplitude = np.vdot(wave, sums) / weights.sum()
    slope = np.vdot(u * wave, sums) / (weights @ u**2 + 1e-300)
    sums -= counts * wave * (amplitude + slope * u)
    step = slope / amplitude
    return complex(exponent + step / max(1, abs(step) * np.ptp(times) / 2))


def _best_gate(sums: Array, norms: Array) -> tuple[int, int, int, float]:
    """The row and the range of cells that gather the most energy, by moving one end at a time."""
    first, stop = 0, sums.shape[1]
    for _ in range(2):
        gathered = _gathered(sums[:, :stop][:, ::-1], norms[:, :stop][:, ::-1])
        first = stop - 1 - int(np.argmax(gathered.max(axis=0)))
        gathered = _gathered(sums[:, first:], norms[:, first:])
        stop = first + 1 + int(np.argmax(gathered.max(axis=0)))
    row = int(np.argmax(gathered.max(axis=1)))
    return row, first, stop, float(gathered.max())


def _gathered(sums: Array, norms: Array) -> Array:
    return np.asarray(np.abs(np.cumsum(sums, axis=1)) ** 2 / np.cumsum(norms, axis=1))
