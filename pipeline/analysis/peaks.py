"""The one tone that would take the most out of a residual, whether or not it stands out of its floor."""

import math

import numpy as np

from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.tones import TURN, aliases, steering
from subnyq.analysis.windows import joined


def loudest(fitter: Fitter, fit: Fit, decays: tuple[float, ...]) -> tuple[complex, float]:
    """Its exponent and about its energy. `decays` are those to try, over the whole window."""
    window = fitter.window
    is_real, columns = window.spec[0]["is_real"], window.samples.shape[2]
    fitter.load(fit)
    fitter.budget -= len(decays) * (50_000 + 60 * fitter.count)
    residual = joined(fitter.model.residual, is_real)
    size = 1 << (2 * columns - 1).bit_length()
    best = (0j, -1.0)
    for decay in decays:
        envelope = np.exp(-decay / columns * np.arange(columns))
        spectra = np.fft.fft((residual * envelope).astype(np.complex64), size)
        peak = int(np.argmax((np.abs(spectra) ** 2).sum(axis=0)))
        # Off the bin's middle, so that a real tone never starts on its own mirror image.
        frequency = math.remainder(TURN * (peak + 0.1) / size, TURN)
        turns = aliases(window, frequency)
        gathered = np.abs(
            steering(window, turns).conj() @ (spectra[:, peak] * np.exp(-1j * frequency * window.starts))
        )
        energy = gathered.max() ** 2 / (envelope @ envelope * len(spectra)) * (2 if is_real else 1)
        if energy > best[1]:
            best = complex(-decay / columns, frequency + TURN * turns[np.argmax(gathered)]), float(energy)
    return best


def power_near(fitter: Fitter, fit: Fit, frequency: float) -> float:
    """The most that the residual holds within half a bin of an aliased frequency."""
    window = fitter.window
    columns = window.samples.shape[2]
    fitter.load(fit)
    fitter.budget -= 20_000 + 10 * fitter.count
    shifted = joined(fitter.model.residual, window.spec[0]["is_real"]) * np.exp(
        -1j * frequency * np.arange(columns)
    )
    edges = np.linspace(0, columns, min(columns, 16), endpoint=False).astype(int)
    spectra = np.fft.fft(np.add.reduceat(shifted, edges, axis=1), 2 * len(edges))[:, [-1, 0, 1]]
    return float((np.abs(spectra) ** 2).sum(axis=0).max())
