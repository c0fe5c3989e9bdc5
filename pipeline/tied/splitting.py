"""Modes that are too close for any one channel. Where their shapes differ, no one line fits all channels."""

import numpy as np

from subnyq.engine.state import ALIAS, COLLISION, VALID
from subnyq.tied.descent import Work, descend
from subnyq.tied.grid import Array
from subnyq.tied.lines import AT, Lines
from subnyq.tied.noise import NEIGHBOURS, quantile
from subnyq.tied.shared_fit import SharedFit
from subnyq.tied.shared_verdict import Verdict, are_resolved, exponent_covariance

_MOST_SPLITS, _STEPS = 3, 12
# In widths: where the halves start, and how near a line must be to be fitted with them.
_START, _NEAR = 0.2, 1.5


def split_candidates(verdict: Verdict) -> Array:
    """The lines on whose exponent the channels disagree, clearest first."""
    fit, floor = verdict.fit, verdict.floor
    excess = fit.split_evidence() / (floor * quantile(verdict.total_floor / floor, fit.grid.odds))
    able = ~(fit.lines.offset | fit.lines.edge | fit.lines.wide) & (verdict.energies.sum(axis=1) > floor)
    chosen = np.flatnonzero(able & (excess > 1) & (len(fit.samples) > 1))
    return np.asarray(chosen[np.argsort(-excess[chosen])])


def try_split(verdict: Verdict, line: int, work: Work) -> Lines | None:
    """All the lines, with this one as two or more, if those are resolved and explain clearly more."""
    whole, grid, floor, total = verdict.fit, verdict.fit.grid, verdict.floor[line], verdict.total_floor[line]
    frequencies = whole.lines.frequencies
    near = grid.apart(frequencies, frequencies[line]) < _NEAR * whole.lines.widths(grid)[line]
    rest = whole.residual + whole.model(near)
    fit = SharedFit(grid, rest, whole.lines[near], whole.weights, whole.undamped)
    line_powers, before = verdict.powers[:, line, NEIGHBOURS], fit.cost
    bins, needed = line_powers.shape[1], floor * quantile(total / floor, grid.odds)
    # Some of the evidence lies in the line's own bin, which is not among its neighbours.
    misfit = max(line_powers.sum() - floor * quantile(bins * total / floor, grid.margin), 0.0)
    best, which = None, int(np.count_nonzero(near[:line]))
    for _ in range(_MOST_SPLITS):
        trial = descend(fit.with_lines(_halved(fit, which)), lambda _: floor, _STEPS, work)
        if fit.cost - trial.cost < needed:
            break
        fit, level = trial, np.full(len(trial.lines), floor + max(misfit - (before - trial.cost), 0) / bins)
        totals = total + level - floor
        if are_resolved(fit, level, totals, exponent_covariance(fit, level, totals)).all():
            best = fit.lines
        evidence = fit.split_evidence() * ~(fit.lines.offset | fit.lines.edge)
        if evidence.max() < needed or work.is_spent:
            break
        which = int(np.argmax(evidence))
    return None if best is None else whole.lines[~near] + best


def _halved(fit: SharedFit, which: int) -> Lines:
    """The line as two plain ones with its gates."""
    pair = fit.lines[[which, which]].steadied()
    pair.rows[~np.isin(pair.reasons, (ALIAS, COLLISION)), AT["reason"]] = VALID
    pair = pair.moved(_START * pair.widths(fit.grid) * np.array([-1j, 1j]), fit.grid)
    return fit.lines[np.arange(len(fit.lines)) != which] + pair
