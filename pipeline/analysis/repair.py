"""Step 6: changing the set of tones, one move at a time, for as long as the fit gets better."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from subnyq.analysis.additions import Additions
from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.gates import with_better_gates, with_pieces_joined
from subnyq.analysis.huddles import huddle_of, neighbours, simpler_tones
from subnyq.analysis.rivals import better_rivals
from subnyq.analysis.tones import (
    TURN,
    are_gated,
    bin_width,
    distances,
    extended,
    new_tones,
    unfolded_frequency,
)
from subnyq.analysis.tried import Tried
from subnyq.kernels.layout import UNSTEADY, Array
from subnyq.kernels.verdict import ALIAS_MARGIN, DRIFT_GAIN, RESOLVED

_MOST_MOVES = 120
_MOST_HUDDLES, _GATE_ROUNDS = 12, 3
DISTINCT = 0.3
# Noise beside a tone, over that around it, which suggests that the tone is not steady.
_DISTURBED = 2.5
_MUCH_LOWER = 0.7
_SURE = 8 * ALIAS_MARGIN


class Repair:
    """Each move yields a changed set of tones. It is kept if its fit scores better."""

    def __init__(self, fitter: Fitter, distinct: bool = False) -> None:
        """With `distinct`, no tone is kept that its neighbours could largely stand in for."""
        self._fitter, self._distinct = fitter, distinct
        self._window = fitter.window
        self._bin = bin_width(fitter.window)
        self._tried = Tried(self._bin)
        self._additions = Additions(fitter, self._tried)
        self._firm = 2 * fitter.threshold

    def run(self, fit: Fit, reserve: float = 0.0) -> Fit:
        """Improve a fit until no move helps, or only `reserve` is left of the budget."""
        # Most often one tone is missing and nothing else is wrong, which is far cheaper to try than to prove.
        for tones in islice(Additions(self._fitter, Tried(self._bin)).lines(fit), 1):
            if (trial := self._fitter.settle(tones)).plain:
                return trial
        for _ in range(_MOST_MOVES):
            if fit.plain:
                break
            fit.cut_short = True
            if self._fitter.budget <= reserve:
                break
            for tones in self._moves(fit):
                trial = self._settle(tones)
                if self._is_better(trial, fit):
                    fit = trial
                    break
                if self._fitter.budget <= reserve:
                    return fit
            else:
                fit.cut_short = False
                break
        return fit

    def _settle(self, tones: Array) -> Fit:
        guessed = np.any(are_gated(tones) & (tones["norm"] == 0))  # only a fit sets the norm
        fit = self._fitter.settle(tones)
        # A gate that is a few samples off leaves enough to lose against any imitation.
        for _ in range(_GATE_ROUNDS if guessed else 0):
            if (moved := next(with_better_gates(self._fitter, fit), None)) is None:
                break
            fit = self._fitter.settle(moved)
        while self._distinct and not fit.white:
            overlapping = np.flatnonzero(fit.tones["unique"] < DISTINCT * fit.tones["energy"])
            if not len(overlapping):
                break
            fit = self._fitter.settle(
                np.delete(fit.tones, overlapping[np.argmin(fit.tones["unique"][overlapping])])
            )
        return fit

    def _is_better(self, trial: Fit, fit: Fit) -> bool:
        if trial.score < fit.score - 0.01:
            return True
        # A loud tone that sets in after the window's start leaks into quiet bands once it is subtracted,
        # which Whittle's likelihood holds against it.
        before, after = (
            np.count_nonzero(each.tones["unique"] > self._firm * each.tones["noise"]) for each in (fit, trial)
        )
        needed = 1.0 if len(trial.tones) > len(fit.tones) else _MUCH_LOWER
        return not trial.white and trial.cost < needed * fit.cost and bool(after > before)

    def _moves(self, fit: Fit) -> Iterator[Array]:
        tones = fit.tones
        if len(tones):
            yield from self._lone_aliases(tones)
            yield from self._edges(tones)
            yield from self._additions.ringing(fit, apart=True)
            yield from self._additions.own_lines(fit)
            yield from self._gates(fit)
            yield from self._huddles(fit)
            yield from self._drifts(fit)
            yield from self._redundant(tones)
            yield from self._crowded_aliases(fit)
        yield from self._additions.lines(fit)
        yield from self._additions.ringing(fit, apart=False)

    def _lone_aliases(self, tones: Array) -> Iterator[Array]:
        for i in np.flatnonzero(tones["rival"]):
            if self._tried.first_time("alias", tones["exponent"][i].imag):
                changed = tones.copy()
                changed["exponent"][i] += 1j * TURN * tones["rival"][i]
                yield changed

    def _crowded_aliases(self, fit: Fit) -> Iterator[Array]:
        for i, move in better_rivals(self._fitter, fit):
            if self._tried.first_time("crowd", fit.tones["exponent"][i].imag, len(fit.tones), move.tobytes()):
                changed = fit.tones.copy()
                changed["exponent"] += 1j * TURN * move
                changed["edge"] &= move == 0
                changed["margin"] = 0
                yield changed

    def _edges(self, tones: Array) -> Iterator[Array]:
        """A real tone next to 0 or rate/2, or to one of their aliases, may be exactly there."""
        spec = self._window.spec[0]
        if not spec["is_real"]:
            return
        frequency = tones["exponent"].imag
        reach = np.maximum(0.5 * self._bin, np.abs(tones["exponent"].real))
        doubtful = (tones["margin"] < _SURE) | (spec["half_band"] <= math.pi)
        for edge in (0.0, spec["half_band"]) if spec["on_grid"] else (0.0,):
            place = np.array([edge])
            aliased = doubtful & (distances(self._window, frequency, place, aliased=True)[:, 0] < reach)
            for i in np.flatnonzero(aliased | (distances(self._window, frequency, place)[:, 0] < reach)):
                if self._tried.first_time("edge", frequency[i], bool(tones["edge"][i]), len(tones)):
                    changed = tones.copy()
                    if not tones["edge"][i]:
                        changed[i] = new_tones(
                            self._window, [complex(tones["exponent"][i].real, edge)], True
                        )[0]
                        yield changed
                        if abs(tones["exponent"][i].real) > 0.1 * self._bin:
                            changed = tones.copy()
                            changed[i] = new_tones(self._window, [1j * edge], True)[0]
                            yield changed

    def _gates(self, fit: Fit) -> Iterator[Array]:
        gated = fit.tones[are_gated(fit.tones)]
        if len(gated) and self._tried.first_time("gates", 0, *gated["onset"], *gated["end"], len(fit.tones)):
            yield from with_better_gates(self._fitter, fit)
        if len(gated) > 1 and self._tried.first_time("join", 0, *gated["onset"], len(fit.tones), fit.white):
            yield from with_pieces_joined(self._window, fit.tones)

    def _huddles(self, fit: Fit) -> Iterator[Array]:
        """One tone that drifts, or that starts or stops, can be imitated by a huddle of others."""
        tones = fit.tones
        frequency, huddled = tones["exponent"].imag, neighbours(self._window, tones)
        disturbed = tones["noise"] > _DISTURBED * tones["floor"]
        if fit.click:
            # All that a tone leaves when it starts or stops near an end of the window.
            disturbed |= ~are_gated(tones)
        if not fit.white:
            disturbed |= tones["noise"] > _DISTURBED * fit.level
        suspect = self._strong(tones) & (
            (huddled.sum(axis=1) > 1) | (tones["reason"] == UNSTEADY) | disturbed
        )
        for i in np.flatnonzero(suspect)[np.argsort(-tones["energy"][suspect], kind="stable")][
            :_MOST_HUDDLES
        ]:
            members = huddle_of(huddled, i)
            lowest = unfolded_frequency(self._window, frequency[members]).min()
            if self._tried.first_time("huddle", lowest / 4, self._fitter.price(tones[members])):
                for fewer in simpler_tones(self._fitter, fit, tones[members]):
                    yield extended(tones[~members], fewer)

    def _strong(self, tones: Array) -> Array:
        return np.asarray(~tones["edge"] & (tones["energy"] > 4 * self._fitter.threshold * tones["floor"]))

    def _drifts(self, fit: Fit) -> Iterator[Array]:
        tones = fit.tones
        frequency, gain = tones["exponent"].imag, tones["drift_gain"]
        if np.any(spent := tones["drifts"] & (gain < DRIFT_GAIN)) and self._tried.first_time(
            "steady", frequency[spent][0]
        ):
            changed = tones.copy()
            changed["drifts"][spent], changed["chirp"][spent] = False, 0
            yield changed
        # A missing neighbour bends a tone too, so the larger gain goes first.
        line = fit.lines["energy"][0] * fit.level if len(fit.lines) else 0.0
        lasting = np.abs(tones["exponent"].real) < self._bin
        bent = (
            self._strong(tones)
            & lasting
            & ~tones["drifts"]
            & (gain > DRIFT_GAIN)
            & (tones["unique"] > 0.05 * tones["energy"])
        )
        bent &= (gain * tones["floor"] > 0.1 * line) | (self._additions.failed > 0)
        fresh = [i for i in np.flatnonzero(bent) if self._tried.first_time("drift", frequency[i])]
        if fresh:
            changed = tones.copy()
            changed["drifts"][fresh] = True
            yield changed

    def _redundant(self, tones: Array) -> Iterator[Array]:
        """Only a fit without it can tell whether the neighbours could do a tone's job."""
        share = tones["unique"] / tones["floor"]
        for i in np.argsort(share, kind="stable")[
            : np.count_nonzero(share < max(RESOLVED, self._fitter.threshold))
        ]:
            if self._tried.first_time("drop", tones["exponent"][i].imag, len(tones)):
                yield np.delete(tones, i)
