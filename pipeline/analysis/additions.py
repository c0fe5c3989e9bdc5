"""The repair's moves that add tones, from what the residual holds."""

from collections.abc import Iterator

import numpy as np

from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.huddles import HUDDLE
from subnyq.analysis.peaks import loudest, power_near
from subnyq.analysis.tones import bin_width, distances, extended, line_widths, new_tones
from subnyq.analysis.tried import Tried
from subnyq.kernels.layout import Array

# Lines that turn out not to be tones, before the rest are taken to be no better.
_MOST_FAILED_LINES = 4
# In a tone's line widths: the nearest that a line of its own can lie, and where misfit has died away.
_BESIDE, _DISTANT = 1.5, 6.0
# A line's power over that on the tone's other side.
_ONE_SIDED = 5.0
_RINGING_DECAYS, _RINGING_SHARE = (8.0, 32.0, 128.0), 0.1


class Additions:
    def __init__(self, fitter: Fitter, tried: Tried) -> None:
        self._fitter, self._tried = fitter, tried
        self._window = fitter.window
        self._bin = bin_width(fitter.window)
        self._loudest, self._loudest_at = (0j, 0.0), 0.0
        self.failed = 0

    def lines(self, fit: Fit) -> Iterator[Array]:
        if not len(fit.lines) or self.failed >= _MOST_FAILED_LINES:
            return
        unmet = self._unmet(fit)
        room = self._fitter.capacity - len(fit.tones)
        if min(len(unmet), room) > 1 and self._tried.first_time("lines", unmet[0]):
            yield self._with_lines(fit, unmet[:room])
        for one in unmet if room else []:
            if self.failed < _MOST_FAILED_LINES and self._tried.first_time("line", one):
                yield self._with_lines(fit, np.array([one]))
                self.failed += 1

    def own_lines(self, fit: Fit) -> Iterator[Array]:
        """These are no tone's misfit, so they need not wait until every tone is polished."""
        if not len(fit.lines):
            return
        frequency = self._unmet(fit)
        apart = distances(self._window, frequency, fit.tones["exponent"].imag, aliased=True)
        apart /= line_widths(self._window, fit.tones)
        own = np.asarray((apart > _DISTANT).all(axis=1))
        for i in np.flatnonzero(~own & (apart > _BESIDE).all(axis=1))[:4]:
            own[i] = self._is_one_sided(fit, frequency[i], fit.tones[apart[i] <= _DISTANT])
        lines = frequency[own][: self._fitter.capacity - len(fit.tones)]
        if len(lines) and self._tried.first_time("own", lines[0]):
            yield self._with_lines(fit, lines)

    def _is_one_sided(self, fit: Fit, frequency: float, neighbours: Array) -> bool:
        """A tone that wanders, starts or stops leaves about as much on one side of it as on the other."""
        centres = neighbours["exponent"].imag
        if self._window.spec[0]["is_real"]:
            centres = centres * np.where(np.cos(centres - frequency) < np.cos(centres + frequency), -1, 1)
        power = np.array([power_near(self._fitter, fit, f) for f in (frequency, *(2 * centres - frequency))])
        return bool(power[0] > _ONE_SIDED * power[1:].max())

    def _unmet(self, fit: Fit) -> Array:
        """The frequencies of the residual's lines that have not been tried, strongest first."""
        frequency, energy = fit.lines["frequency"], fit.lines["energy"]
        bins = distances(self._window, frequency, frequency, aliased=True) / self._bin
        # What a stronger line leaks is no line of its own.
        leaked = np.tril(energy / np.maximum(bins, 1) ** 2 > energy[:, None], -1).any(axis=1)
        return np.array([f for f in frequency[~leaked] if not self._tried.holds("line", f)])

    def ringing(self, fit: Fit, apart: bool) -> Iterator[Array]:
        """A tone that dies early is so wide that it raises the floor which it should stand out of.

        With `apart`, only one that cannot be another tone's misfit.
        """
        window, tones = self._window, fit.tones
        if fit.white or len(tones) >= self._fitter.capacity or window.spec[0]["undamped"]:
            return
        if window.samples.shape[2] < 2 * max(_RINGING_DECAYS):
            return
        if not 0.95 * self._loudest_at < fit.cost < 1.05 * self._loudest_at:
            self._loudest, self._loudest_at = loudest(self._fitter, fit, _RINGING_DECAYS), fit.cost
        exponent, energy = self._loudest
        near = distances(window, np.array([exponent.imag]), tones["exponent"].imag)[0]
        if apart and np.any(near < HUDDLE * (line_widths(window, tones) - exponent.real / 2)):
            return
        if energy > _RINGING_SHARE * fit.cost and self._tried.first_time("ringing", exponent.imag):
            yield extended(tones, new_tones(window, [exponent]))

    def _with_lines(self, fit: Fit, frequencies: Array) -> Array:
        added = new_tones(self._window, 1j * frequencies)
        spec = self._window.spec[0]
        for edge in ((0.0, spec["half_band"]) if spec["on_grid"] else (0.0,)) if spec["is_real"] else ():
            place = np.array([edge])
            near = distances(self._window, added["exponent"].imag, place)[:, 0] < 0.3 * self._bin
            taken = np.any(fit.tones["edge"] & (fit.tones["exponent"].imag == edge))
            # Beside an edge tone, or exactly on the edge, a free tone would have nowhere to go.
            added["exponent"][near] = 1j * abs(edge - 0.5 * self._bin) if taken else 1j * edge
            added["edge"][near] = not taken
        return extended(fit.tones, added)
