"""Step 3: the tones that share one node. Its coefficients α(k) are a short sum over the node's aliases."""

import math
from itertools import combinations

import numpy as np

from subnyq.config.scheme import Scheme
from subnyq.engine.memory import starts_of
from subnyq.kernels.structs import Array

_MOST_TERMS = 12
_PAIR_SHORTLIST = 48
# In noise levels: what one more term must explain.
_WORTH = 12.0


def separate(
    scheme: Scheme, frequencies: Array, atoms: Array, coefficients: Array, noise: float, own_mirror: bool
) -> Array:
    """The aliases whose `atoms` (alias, branch) add up to the coefficients.

    A real signal's node at 0 or π is its own mirror image: each alias there stands for a pair.
    """
    starts, half_band = starts_of(scheme), math.pi * scheme.r
    edges = np.zeros(len(atoms), bool)
    if own_mirror:
        top = scheme.on_grid & (np.abs(frequencies - half_band) < 1e-4)
        frequencies = np.where(np.abs(frequencies) < 1e-4, 0.0, np.where(top, half_band, frequencies))
        keep = frequencies >= 0
        frequencies, atoms, edges = frequencies[keep], atoms[keep], (top | (frequencies == 0))[keep]
        atoms = atoms * np.exp(-1j * frequencies * starts[0])[:, None]
        columns = np.stack([atoms.real, np.where(edges[:, None], 0, atoms.imag)], axis=1)
        target, noise = coefficients.real, 2 * noise
    else:
        columns = np.stack(
            [np.hstack([atoms.real, atoms.imag]), np.hstack([-atoms.imag, atoms.real])], axis=1
        )
        target = np.hstack([coefficients.real, coefficients.imag])
    # An edge tone has one parameter in place of two, and is far likelier than a tone exactly on its alias.
    prices = np.where(edges, 0.5, 1.0) * (_WORTH * noise + 1e-9 * (target @ target))
    best: tuple[float, list[int]] = (math.inf, [])
    chosen: list[int] = []
    for size in range(1, min(_MOST_TERMS, len(atoms), (len(target) + 1) // 2) + 1):
        guesses = [[*chosen, _best_addition(columns, target, prices, chosen)]]
        if size == 2:
            guesses.append(_best_pair(columns, target, prices))
        elif size > 2 and not own_mirror:
            guesses.extend(_by_prony(starts, atoms, coefficients, size))
        cost, chosen = min(_exchange(columns, target, prices, guess) for guess in guesses)
        best = min(best, (cost, chosen))
        if best[0] < prices[chosen].sum() + prices.min():
            break
    return frequencies[best[1]]


def _misfits(columns: Array, target: Array, subsets: Array) -> Array:
    """What each subset of aliases leaves of the target, by least squares."""
    design = columns[subsets].reshape(len(subsets), -1, len(target))
    gram = design @ design.transpose(0, 2, 1)
    gram += (1e-12 * gram.max() + 1e-300) * np.eye(gram.shape[1])
    weights = np.linalg.solve(gram, (design @ target)[..., None])
    return np.asarray(((target - (weights * design).sum(axis=1)) ** 2).sum(axis=1))


def _best_addition(columns: Array, target: Array, prices: Array, chosen: list[int]) -> int:
    subsets = np.empty((len(columns), len(chosen) + 1), int)
    subsets[:, :-1], subsets[:, -1] = chosen, np.arange(len(columns))
    costs = _misfits(columns, target, subsets) + prices
    costs[chosen] = np.inf
    return int(np.argmin(costs))


def _best_pair(columns: Array, target: Array, prices: Array) -> list[int]:
    """Two neighbouring aliases blur into one peak between them, where a greedy choice sticks."""
    alone = _misfits(columns, target, np.arange(len(columns))[:, None])
    pairs = np.array(list(combinations(np.argsort(alone, kind="stable")[:_PAIR_SHORTLIST], 2)))
    return [int(i) for i in pairs[np.argmin(_misfits(columns, target, pairs) + prices[pairs].sum(axis=1))]]


def _by_prony(starts: Array, atoms: Array, coefficients: Array, size: int) -> list[list[int]]:
    """The paper's way (section 4.1), for even shifts: α(k) is an exponential sum in k, with nodes λ^ρ."""
    steps = np.diff(starts)
    if len(coefficients) < 2 * size or not np.allclose(steps, steps[0]):
        return []
    sequence = coefficients / (np.abs(atoms[0]) + 1e-300)
    hankel = np.lib.stride_tricks.sliding_window_view(sequence, len(sequence) // 2 + 1).T
    signal = np.linalg.svd(hankel, full_matrices=False)[0][:, :size]
    nodes = np.linalg.eigvals(np.linalg.lstsq(signal[:-1], signal[1:])[0])
    misses = np.abs(np.angle(nodes[:, None] * (atoms[:, 0] * atoms[:, 1].conj())))
    nearest = sorted(set(np.argmin(misses, axis=1).tolist()))
    return [nearest] if len(nearest) == size else []


def _exchange(columns: Array, target: Array, prices: Array, chosen: list[int]) -> tuple[float, list[int]]:
    """Choose each alias again with the others held, until none changes."""
    for _ in range(4 if len(chosen) > 1 else 0):
        before = set(chosen)
        for _ in range(len(chosen)):
            chosen = [*chosen[1:], _best_addition(columns, target, prices, chosen[1:])]
        if set(chosen) == before:
            break
    return float(_misfits(columns, target, np.array([chosen]))[0] + prices[chosen].sum()), sorted(chosen)
