"""Telling a tone that drifts, starts or stops from a huddle of steady ones: each can imitate the other."""

from collections.abc import Iterator

import numpy as np

from subnyq.analysis.baseband import CELLS, Baseband, Offer, baseband
from subnyq.analysis.changes import changing_tones, drifting
from subnyq.analysis.clusters import plain_tones
from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.tones import (
    TURN,
    are_gated,
    bin_width,
    distances,
    line_widths,
    new_tones,
)
from subnyq.kernels.layout import UNSTEADY, Array, Window

HUDDLE = 2.5
"""The most bins between two neighbours in one."""
_MOST_OFFERS = 2
# In noise levels: about what an offer still gains by being fitted.
_SLACK = 10.0
_MOST_PIECES, _FEWEST_COLUMNS = 3, 4
# Offsets from the spectrum's peak, in bins, and decays over the window.
_OFFSETS, _DECAYS = np.linspace(-1, 1, 9), np.array([0.0, 2, 6, 18, 54])
# Of the huddle's energy: what a drift may leave, what gates may leave, and what is worth one more piece.
_DRIFT_LEAVES, _GATES_LEAVE, _PIECE_SHARE = 0.3, 0.015, 0.02
# Of the misfit beside a lone tone: what gates may leave.
_LONE_LEAVES = 0.3
# Of the whole residual.
_OWN_MISFIT = 0.03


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


def simpler_tones(fitter: Fitter, fit: Fit, members: Array) -> Iterator[Array]:
    """Other sets of tones that hold what these hold: plain ones, gated ones, and one that drifts."""
    window, band = fitter.window, baseband(fitter, fit, members)
    # Real tones fit no offer to within the noise, so for them it is enough to hold most of the energy.
    held, misfit = band.energy(band.held), band.energy(band.sums - band.held)
    tones, left = _gated(window, band)
    allowed = _LONE_LEAVES * misfit if len(members) == 1 else misfit + _GATES_LEAVE * held
    gates_fit = (are_gated(tones).any() or are_gated(members).sum() > 1) and band.energy(left) < allowed
    # The offers cost more, so they wait for the commonest change, and pass over what another tone leaks.
    if gates_fit and len(tones) == 1:
        yield tones
    if fitter.exacting and (len(members) > 1 or misfit > _OWN_MISFIT * fit.cost):
        yield from _best_offers(fitter, band, members)
    if gates_fit and len(tones) != 1:
        yield tones
    if len(members) > 1 or members["reason"][0] == UNSTEADY:
        tones, energy = drifting(window, band, band.sums)
        tones["exponent"] += 1j * band.centre
        if energy > (1 - _DRIFT_LEAVES) * held:
            yield tones


def _best_offers(fitter: Fitter, band: Baseband, members: Array) -> Iterator[Array]:
    left = np.sum(np.abs(band.sums - band.held) ** 2 / band.counts) / band.noise
    now = Offer(members, left, fitter.price(members))
    offers = [*changing_tones(fitter, band, members), *plain_tones(fitter, band, members)]
    better = [
        offer
        for offer in offers
        # An offer at the same price is mostly the members over again, so it must clearly gain.
        if offer.score < now.score + (-_SLACK / 2 if offer.price == now.price else _SLACK)
    ]
    for offer in sorted(better, key=lambda offer: offer.score)[:_MOST_OFFERS]:
        yield offer.tones


def _gated(window: Window, band: Baseband) -> tuple[Array, Array]:
    """Gated tones and what they leave. A small jump is one tone that stops beside one that starts."""
    columns, left = window.samples.shape[2], band.sums.copy()
    decays = _DECAYS[:1] if window.spec[0]["undamped"] else _DECAYS
    frequencies = TURN * np.fft.fftfreq(4 * CELLS, band.step)
    least, pieces = _PIECE_SHARE * band.energy(band.sums), []
    for _ in range(_MOST_PIECES):
        peak = frequencies[
            np.argmax(np.abs(np.fft.fft(left, 4 * CELLS)) * (np.abs(frequencies) <= band.reach))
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
