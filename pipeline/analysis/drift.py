"""Telling one drifting tone from the huddle of steady ones that can imitate it."""

import math

import numpy as np

from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.tones import TURN, new_tones, unfolded_frequency, waveform
from subnyq.analysis.windows import joined
from subnyq.kernels.layout import Array

_POINTS = 128
_MOST_BINS_SWEPT = 48
_LEAST_SHARE = 0.7


def as_one_drifting_tone(fitter: Fitter, fit: Fit, members: Array) -> Array | None:
    """The drifting tone that best replaces these tones, if one holds most of what they hold."""
    window = fitter.window
    is_real, columns = window.spec[0]["is_real"], window.samples.shape[2]
    fitter.load(fit)
    fitter.budget -= 400_000 + 40 * (len(members) + 1) * fitter.count
    times = window.starts[:, None] + np.arange(columns)
    present = np.arange(columns) < window.lengths[:, None]
    reported = unfolded_frequency(window, members["exponent"].imag)
    centre = float(np.average(reported, weights=members["unique"] + 1e-300))
    held = np.zeros(times.shape, complex)
    for tone, frequency in zip(members, reported, strict=True):
        term = tone["amplitude"] * waveform(tone, times)
        mirrored = (
            is_real
            and abs(math.remainder(tone["exponent"].imag - frequency, 2 * window.spec[0]["half_band"])) > 1e-9
        )
        held += term.conj() if mirrored else term
    down = np.exp(-1j * centre * times) * present
    step = -(-columns // _POINTS)
    edges = np.arange(0, columns, step)
    held = np.add.reduceat((held * down).sum(axis=0), edges)
    left = joined(fitter.model.residual, is_real) * (2 if is_real else 1)
    baseband = held + np.add.reduceat((left * down).sum(axis=0), edges)
    counts = np.add.reduceat(present.sum(axis=0), edges)

    most = min(_MOST_BINS_SWEPT, len(edges) // 3)
    chirps = np.arange(-most, most + 1) * math.pi / columns**2
    middle = window.starts.mean() + (columns - 1) / 2
    u = window.starts.mean() + edges + (step - 1) / 2 - middle
    power = np.abs(np.fft.fft(baseband * np.exp(-1j * chirps[:, None] * u**2), 4 * _POINTS)) ** 2
    row, peak = np.unravel_index(np.argmax(power), power.shape)
    if power[row, peak] / counts.sum() < _LEAST_SHARE * np.sum(np.abs(held) ** 2 / counts):
        return None
    tone = new_tones(window, [1j * (centre + TURN * np.fft.fftfreq(4 * _POINTS, step)[peak])])
    tone["origin"], tone["chirp"], tone["drifts"] = middle, chirps[row], True
    return tone
