"""Telling brief tones from a burst of noise, such as a strike, which enough of them can imitate.

The terms in question are set against noise whose level follows their envelope, by description length.
Noise cannot be compressed, so terms that merely copy it never pay for their own parameters.
"""

import numpy as np

from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.tones import waveform
from subnyq.analysis.windows import joined
from subnyq.kernels.layout import BURST, Array

# The most spread in time, as a share of a steady tone's and in samples. No longer term stems from a burst.
_BRIEF, _LONGEST = 0.5, 1024
# In those spreads: how far from its middle a term is followed.
_REACH = 40
# The fewest samples that a noise level is measured over.
_CELL = 6
# The log-likelihood that a burst's own length and level cost. Its place is that of the terms.
_BURST_PRICE = 3.0


def mark_bursts(fitter: Fitter, fit: Fit) -> None:
    """The terms stay in the fit, where they keep the burst from leaking into the tones."""
    if fit.bursts_marked:
        return
    terms, fit.bursts_marked = _burst_terms(fitter, fit), True
    if terms.any():
        fit.tones["burst"][terms], fit.tones["reason"][terms] = True, BURST
        fit.plain = False


def _burst_terms(fitter: Fitter, fit: Fit) -> Array:
    """Which of a fit's tones explain the samples no better than a burst of noise would."""
    window, tones = fitter.window, fit.tones
    branches, _, columns = window.samples.shape
    suspect = np.asarray(tones["spread"] < min((_BRIEF * columns) ** 2 / 12, (_LONGEST / branches) ** 2))
    if not suspect.any():
        return suspect
    brief = tones[suspect]
    cells = _Cells(fitter, fit, brief)
    # A burst that lies at other frequencies than a term is no noise to it.
    apart = np.maximum(0.5 * fit.level / brief["noise"], 1.0)
    left = np.ones(len(brief), bool)
    while left.any():
        gains = np.where(left, cells.gains(left) * apart, -np.inf)
        if gains.max() < fitter.threshold:
            break
        left[np.argmax(gains)] = False
    # A term has about as many places as samples, and four parameters as precise as the quiet allows.
    prices = np.log1p(4 * branches * np.sqrt(brief["spread"]))
    prices += np.log1p(brief["unique"] / cells.quiet) + np.log1p(brief["energy"] / cells.quiet)
    saved = cells.length(left) - cells.length(np.zeros_like(left))
    suspect[suspect] = left & (saved + _BURST_PRICE < prices[left].sum())
    return suspect


class _Cells:
    """Short runs of samples, each with the inner products of the brief terms and, last, the residual."""

    def __init__(self, fitter: Fitter, fit: Fit, brief: Array) -> None:
        window = fitter.window
        is_real, (branches, _, columns) = window.spec[0]["is_real"], window.samples.shape
        spreads = np.sqrt(brief["spread"])
        step = max(-(-_CELL // branches), int(spreads.min() / 2))
        edges = np.arange(0, columns, step)
        fitter.load(fit)
        residual = joined(fitter.model.residual, is_real)
        counts = np.clip(window.lengths[:, None] - edges, 0, step).sum(axis=0)
        powers = np.add.reduceat((np.abs(residual) ** 2).sum(axis=0), edges) / counts
        self.quiet = max(float(np.median(powers)), 1e-30 * window.spec[0]["energy"] / fitter.count)
        near = (np.abs(edges - brief["origin"][:, None]) < step + _REACH * spreads[:, None]).any(axis=0)
        at = (edges[near, None] + np.arange(step)).ravel()
        times, present = window.starts[:, None] + at, at < window.lengths[:, None]
        terms = np.array([tone["amplitude"] * waveform(tone, times) for tone in brief])
        parts = np.array([*(terms.real if is_real else terms), residual[:, np.minimum(at, columns - 1)]])
        parts = np.where(present, parts, 0).reshape(len(parts), branches, -1, step).transpose(2, 0, 1, 3)
        parts = parts.reshape(len(parts), len(brief) + 1, -1)
        self._products = (parts @ parts.conj().transpose(0, 2, 1)).real / counts[near, None, None]
        self._freedom = counts[near] * (0.5 if is_real else 1.0)
        fitter.budget -= 100_000 + (40 + len(brief)) * parts.size

    def length(self, as_noise: Array) -> float:
        """The negative log-likelihood of the residual together with these terms."""
        chosen = np.append(as_noise, True).astype(float)
        return float(self._lengths(self._products @ chosen @ chosen))

    def gains(self, as_noise: Array) -> Array:
        """How much less that is when each term alone is taken for a tone."""
        chosen = np.append(as_noise, True).astype(float)
        across = self._products @ chosen
        without = (across @ chosen)[:, None] - 2 * across + np.diagonal(self._products, axis1=1, axis2=2)
        return np.asarray(self.length(as_noise) - self._lengths(without.T[:-1]))

    def _lengths(self, powers: Array) -> Array:
        # A fit can all but erase the noise in a few samples, which is no evidence for it.
        levels = np.maximum(powers, self.quiet)
        return np.asarray((np.log(levels) + powers / levels) @ self._freedom)
