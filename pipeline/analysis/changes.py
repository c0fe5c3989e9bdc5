"""One tone that starts, stops, jumps or drifts, perhaps beside steady ones, fitted at baseband."""

import math
from collections.abc import Iterator

import numpy as np

from subnyq.analysis.baseband import CELLS, Baseband, Offer, signed_terms
from subnyq.analysis.fitting import Fitter
from subnyq.analysis.tones import TURN, are_gated, bin_width, extended, new_tones, unfolded_frequency
from subnyq.kernels.layout import Array, Window

_MOST_BINS_SWEPT, _FEWEST_CELLS, _ROUNDS = 48, 2, 4
# A member may be a tone in its own right if this share of it is its own, and it lasts.
_OWN, _MOST_STEADY = 0.05, 3
# Of the energy to be explained: what a rough guess must hold to be worth polishing.
_PROMISING = 0.7
# Decay over the window.
_STEEPEST = 60.0


def changing_tones(fitter: Fitter, band: Baseband, members: Array) -> Iterator[Offer]:
    window = fitter.window
    for choice in steady_choices(window, members):
        steady = members[choice]
        fitter.budget -= 400_000
        down = band.counts * np.exp(-1j * band.centre * band.times)
        rest = band.sums - down * signed_terms(window, steady, band.times)
        reported = unfolded_frequency(window, steady["exponent"].imag)
        beside = new_tones(window, steady["exponent"].real + 1j * (reported - band.centre))
        for guess, energy in (_switch(window, band, rest), drifting(window, band, rest)):
            if energy > _PROMISING * band.energy(rest):
                fitter.budget -= 150_000 * _ROUNDS
                tones, left = _polished(fitter, band, extended(guess, beside))
                tones["exponent"] += 1j * band.centre
                if len(tones):
                    yield Offer(tones, left / band.noise, fitter.price(tones))


def steady_choices(window: Window, members: Array) -> Iterator[Array]:
    """Masks of the members that may be no part of an imitation.

    None, all that look steady, and all of those but one, which may be the tone that changes.
    """
    yield np.zeros(len(members), bool)
    lasts = np.abs(members["exponent"].real) < 0.5 * bin_width(window)
    own = members["unique"] > _OWN * members["energy"]
    steady = lasts & own & ~(are_gated(members) | members["drifts"] | members["edge"])
    if 0 < steady.sum() <= _MOST_STEADY:
        yield steady
        for i in np.flatnonzero(steady) if steady.sum() > 1 else ():
            yield steady & (np.arange(len(members)) != i)


def drifting(window: Window, band: Baseband, sums: Array) -> tuple[Array, float]:
    """The drifting tone that holds the most of `sums`, relative to the band's centre, and that energy."""
    most = min(_MOST_BINS_SWEPT, len(sums) // 3, round(2 * band.reach / bin_width(window)))
    chirps = np.arange(-most, most + 1) * math.pi / window.samples.shape[2] ** 2
    middle = band.times.mean()
    dechirped = sums * np.exp(-1j * chirps[:, None] * (band.times - middle) ** 2)
    power = np.abs(np.fft.fft(dechirped, 4 * CELLS)) ** 2
    row, peak = np.unravel_index(np.argmax(power), power.shape)
    tone = new_tones(window, [1j * TURN * np.fft.fftfreq(4 * CELLS, band.step)[peak]])
    tone["origin"], tone["chirp"], tone["drifts"] = middle, chirps[row], True
    return tone, float(power[row, peak] / band.counts.sum())


def _switch(window: Window, band: Baseband, sums: Array) -> tuple[Array, float]:
    """A tone that stops and one that starts a cell later, which together hold the most of `sums`."""
    most = min(round(3 * band.reach / bin_width(window)), 3 * len(sums) // 2)
    frequencies = np.arange(-most, most + 1) * bin_width(window) / 3
    running = np.cumsum(sums * np.exp(-1j * frequencies[:, None] * band.times), axis=1)
    counts = np.cumsum(band.counts)
    before = np.abs(running[:, :-2]) ** 2 / counts[:-2]
    after = np.abs(running[:, -1:] - running[:, 1:-1]) ** 2 / (counts[-1] - counts[1:-1])
    held = before.max(axis=0) + after.max(axis=0) + (np.abs(sums) ** 2 / band.counts)[1:-1]
    at = int(np.argmax(held))
    tones = new_tones(window, 1j * frequencies[[np.argmax(before[:, at]), np.argmax(after[:, at])]])
    _switch_at(band, tones, at + 1)
    return tones, float(held[at])


def _switch_at(band: Baseband, tones: Array, cell: int) -> None:
    """The cell itself holds some of each, so it is left out."""
    cell = min(max(cell, _FEWEST_CELLS), len(band.times) - 1 - _FEWEST_CELLS)
    tones["stops"][0], tones["end"][0] = True, band.times[cell] - band.step / 2
    tones["origin"][1] = tones["onset"][1] = band.times[cell] + band.step / 2


def _polished(fitter: Fitter, band: Baseband, tones: Array) -> tuple[Array, float]:
    """Gauss-Newton steps, and the energy that is left. A switch's two tones come first."""
    root, columns, count = np.sqrt(band.counts), fitter.window.samples.shape[2], len(tones)
    wave, switches, drifts = band.sums / root, tones["stops"][0], tones["drifts"]
    for _ in range(_ROUNDS):
        on = (band.times > tones["onset"][:, None]) | (tones["onset"][:, None] <= 0)
        on &= (band.times < tones["end"][:, None]) | ~tones["stops"][:, None]
        u = band.times - np.where(drifts, tones["origin"], on @ band.times / on.sum(axis=1))[:, None]
        shapes = root * np.exp((tones["exponent"][:, None] + 1j * tones["chirp"][:, None] * u) * u)
        u /= columns
        used = on[:2].any(axis=0)
        basis = np.concatenate([shapes * on, u * shapes * on, (u**2 * shapes)[drifts]]) * used
        weights = np.linalg.lstsq(basis.T, wave, rcond=None)[0]
        left = (wave - weights @ basis) * used
        amplitudes = weights[:count] + 1e-300
        terms = (amplitudes[:, None] + weights[count : 2 * count, None] * u) * shapes
        steps = weights[count : 2 * count] / amplitudes
        steps /= np.maximum(1, np.abs(steps) * on.mean(axis=1) / 2)
        tones["exponent"] += (1j * steps.imag if fitter.window.spec[0]["undamped"] else steps) / columns
        tones["exponent"].real = np.clip(tones["exponent"].real, -_STEEPEST / columns, _STEEPEST / columns)
        tones["chirp"][drifts] += (
            np.clip((weights[2 * count :] / amplitudes[drifts]).imag, -4, 4) / columns**2
        )
        if switches:
            early, late = np.abs(wave - terms[2:].sum(axis=0) - terms[:2]) ** 2
            _switch_at(band, tones, int(np.argmin(np.cumsum(early - late) - early)))
    for cell in np.flatnonzero(~used):
        # Or a click would pass for a switch.
        blends = np.linspace(terms[0, cell], terms[1, cell], 65) + terms[2:, cell].sum()
        left[cell] = np.abs(wave[cell] - blends).min()
    energies = np.sum(np.abs(terms) ** 2 * on, axis=1)
    audible = energies > fitter.threshold * band.noise
    return tones[audible], float(np.vdot(left, left).real + energies[~audible].sum())
