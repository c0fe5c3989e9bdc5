"""Step 5: fitting a set of tones to one window, within a budget of work."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from subnyq.analysis.tones import are_gated, bin_width, distances
from subnyq.analysis.workspace import new_model, new_normal, new_spectrum
from subnyq.engine.result import COLUMNS, Floats
from subnyq.kernels.layout import Array, Window
from subnyq.kernels.refine import MAX_DECAY, refine
from subnyq.kernels.table import tabulate
from subnyq.kernels.verdict import DRIFT_GAIN, all_explained, all_plain, assess

MISMATCH = 3e-3
"""Errors in measured delays and gains leave up to this share of a tone on its other aliases."""
# That of five columns: a gated tone as short as this is a click.
_BRIEFEST_SPREAD = 2.0
# Room for new tones to compete with the weakest, once the limit is reached.
_SPARE_TONES = 8
_FIRST_PASSES, _LATER_PASSES, _MOST_BURSTS = 5, 12, 5
# Whittle's likelihood undervalues a lone line a little, so a tone's price is below the threshold.
_PRICE_SHARE = 0.75


@dataclass(eq=False)
class Fit:
    tones: Array
    score: float
    """Lower is better: the negative log-likelihood in coloured noise, plus a price for each tone."""
    cost: float
    level: float
    """The mean noise level, of which the lines' energies are multiples."""
    white: bool
    click: bool
    converged: bool
    lines: Array
    """Peaks in the residual, strongest first."""
    plain: bool
    """Whether there is nothing to repair or clean up: the usual case, which must not pay for the others."""
    cut_short: bool = False
    """Whether the work ran out while there were still changes to try."""
    busy: bool = False
    """Whether lines that matter were left unfitted for want of work or of room."""
    bursts_marked: bool = False
    judged: set[int] = field(default_factory=set)
    """The crowded tones whose margins are known."""

    @property
    def loud_lines(self) -> bool:
        """Whether the residual holds a line within 40 dB of the strongest tone."""
        faintest = 1e-4 * self.tones["energy"][~self.tones["edge"]].max(initial=0)
        return bool(len(self.lines) and self.lines["energy"][0] * self.level > faintest)

    @property
    def clean(self) -> bool:
        """Whether the tones explain all but white noise, so that no other model is worth a try."""
        return self.white and self.converged and not len(self.lines) and all_explained(self.tones)


class Fitter:
    """Owns the kernels' memory for one shape of window.

    Work is counted, never timed, so that the same input always gives the same output. A unit is about
    a nanosecond of a desktop core.
    """

    def __init__(self, window: Window, max_tones: int, budget: float = 0.0) -> None:
        spec = window.spec[0]
        self.window = window
        self.budget = budget
        self.threshold = float(spec["threshold"])
        self.count = int(spec["count"])
        # A tone takes two complex samples' worth, and something must be left to measure the noise by.
        self.most_possible = max(1, (self.count // (2 if spec["is_real"] else 1) - 1) // 2)
        self.max_tones = min(max_tones, self.most_possible)
        self.capacity = min(self.max_tones + _SPARE_TONES, self.most_possible)
        self.model = new_model(window, self.capacity)
        self.normal = new_normal(self.capacity)
        self.spectrum = new_spectrum(window)
        self.exacting = True
        """Whether a fit down to white noise is likely enough to pay for the moves that only find those."""
        self._loaded: Fit | None = None

    @contextmanager
    def allowance(self, work: float) -> Iterator[None]:
        """Let a stage see only this much budget, and charge what it spends to the whole."""
        whole, self.budget = self.budget, work
        yield
        self.budget = whole - (work - self.budget)

    def fit(self, tones: Array, passes: int = _LATER_PASSES, linear: bool = True) -> Fit:
        """Refine and judge exactly these tones, in place."""
        self._refine(tones, passes, linear)
        tones["margin"], tones["burst"] = 0, False
        assess(self.window, self.model, self.normal, self.spectrum, tones)
        self.budget -= 40_000 + 12 * self.spectrum.bins.size
        return self.snapshot(tones)

    def snapshot(self, tones: Array) -> Fit:
        """The fit that the kernels have just refined and assessed."""
        white, click, level, _, score, lines = self.spectrum.state[0].item()
        state = self.normal.state[0]
        score += self.price(tones)
        found = self.spectrum.lines[:lines].copy()
        if lines and not self.window.spec[0]["on_grid"]:
            on_node = distances(
                self.window, found["frequency"], tones["exponent"].imag, aliased=True
            ) < bin_width(self.window)
            found = found[
                ~(on_node & (level * found["energy"][:, None] < MISMATCH * tones["energy"])).any(axis=1)
            ]
        converged = bool(state["converged"])
        plain = white and converged and not (click or lines) and all_plain(self.window.spec, tones)
        self._loaded = Fit(tones, score, float(state["cost"]), level, white, click, converged, found, plain)
        return self._loaded

    def price(self, tones: Array) -> float:
        """What their parameters add to a fit's score."""
        terms = len(tones) - 0.5 * np.count_nonzero(tones["edge"])
        extras = sum(map(np.count_nonzero, (tones["drifts"], tones["onset"] > 0, tones["stops"])))
        return float(_PRICE_SHARE * (self.threshold * terms + DRIFT_GAIN * extras))

    def settle(self, tones: Array, linear: bool = True) -> Fit:
        """Fit in short bursts, and drop what fades into the noise, which would slow the rest."""
        fit = self.fit(tones[: self.capacity], _FIRST_PASSES, linear)
        bursts = 1
        while not fit.plain or len(fit.tones) > self.max_tones:
            tones = fit.tones
            keep = (tones["energy"] >= self.threshold * tones["floor"]) & (
                tones["exponent"].real > -MAX_DECAY
            )
            keep &= ~are_gated(tones) | (tones["spread"] > _BRIEFEST_SPREAD)
            if np.count_nonzero(keep) > self.max_tones:
                keep[
                    np.argsort(np.where(keep, -tones["unique"], np.inf), kind="stable")[self.max_tones :]
                ] = False
            if not keep.all():
                fit = self.fit(tones[keep], _FIRST_PASSES if self.budget > 0 else 1)
            elif fit.converged or bursts == _MOST_BURSTS or self.budget <= 0:
                return fit
            else:
                bursts += 1
                fit = self.fit(tones, linear=False)
        return fit

    def load(self, fit: Fit) -> None:
        """Put a fit's residual and covariances back in the kernels' memory."""
        if fit is not self._loaded:
            self._refine(fit.tones, 0, False)
            self._loaded = fit

    def varying(self, fit: Fit) -> float:
        """The window's energy, less that of its offset."""
        offset = fit.tones["energy"][np.abs(fit.tones["exponent"]) * self.window.samples.shape[2] < 1].sum()
        return max(float(self.window.spec[0]["energy"] - offset), fit.cost)

    def residual_of(self, tones: Array) -> Array:
        """What some of a fit's tones leave, as (branch, plane, column)."""
        self._refine(tones.copy(), 0, False)
        self._loaded = None
        return self.model.residual

    def table(self, fit: Fit) -> Floats:
        self.load(fit)
        table = np.empty((len(fit.tones), len(COLUMNS)))
        tabulate(self.window, self.normal, fit.tones, table)
        return table

    def noise(self, cost: float) -> float:
        """The RMS of a residual, in the input's unit."""
        return float((cost / self.count) ** 0.5 * self.window.spec[0]["scale"])

    def pass_cost(self, tones: int, drifting: int = 0) -> float:
        """The work of one step of refinement."""
        return (tones + 3 * drifting) * (
            0.7 * self.count + 60 * tones * len(self.window.lengths)
        ) + 10 * tones**3

    def _refine(self, tones: Array, passes: int, linear: bool) -> None:
        state = self.normal.state[0]
        state["tolerance"] = -1.0
        each = self.pass_cost(len(tones), int(np.count_nonzero(tones["drifts"])))
        passes = min(passes, max(2, int(self.budget / (each + 1))))
        refine(self.window, self.model, self.normal, tones, passes, linear)
        self.budget -= (1 + int(state["passes"])) * each
