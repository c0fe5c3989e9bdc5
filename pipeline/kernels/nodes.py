"""Each node's coefficient in every branch, and how well each of its aliases explains them."""

import math
from typing import NamedTuple

from subnyq.kernels.hankel import dot
from subnyq.kernels.jit import inner, kernel
from subnyq.kernels.layout import TILE, Array, Window
from subnyq.kernels.model import add_one, exp, fill_powers, power_of
from subnyq.kernels.sums import geometric

# Keeps nodes that a short branch cannot tell apart from making its matrix singular.
_RIDGE = 1e-11


class Projection(NamedTuple):
    """The Vandermonde least-squares problem of each branch."""

    grams: Array  # (branch, node, node)
    sums: Array  # (branch, node): the right side
    coefficients: Array  # (branch, node)
    weights: Array  # (branch, node): their inverse variances, per unit of noise
    inverse: Array  # (node, node) of scratch
    tables: Array  # (node + 1, plane, TILE) of scratch


class Aliases(NamedTuple):
    """Each node's aliases, from `first` whole turns up."""

    amplitudes: Array  # (alias, node)
    explained: Array  # (alias, node): the weighted energy of the coefficients; -1 outside the band
    best: Array  # (node,): the alias that explains the most
    scores: Array  # (3, node): what that explains, its lead over the next, and what it leaves
    phasors: Array  # (2, branch) of scratch


@inner
def _invert(gram: Array, inverse: Array) -> None:
    """Gauss-Jordan. A positive definite matrix needs no pivoting."""
    size = len(gram)
    for a in range(size):
        for b in range(size):
            inverse[a, b] = gram[a, b]
    for p in range(size):
        pivot = 1 / max(abs(inverse[p, p].real), 0.1 * _RIDGE * gram[p, p].real)
        inverse[p, p] = 1
        for b in range(size):
            inverse[p, b] *= pivot
        for a in range(size):
            if a != p:
                share, inverse[a, p] = inverse[a, p], 0j
                for b in range(size):
                    inverse[a, b] -= share * inverse[p, b]


@inner
def _solve_branch(window: Window, exponents: Array, work: Projection, k: int) -> None:
    length, count = window.lengths[k], len(exponents)
    repeated = k > 0 and length == window.lengths[k - 1]
    for a in range(count):
        for b in range(a + 1):
            if repeated:
                value = work.grams[k - 1, a, b]
            else:
                value = geometric(exp(exponents[a].conjugate() + exponents[b]), length)[0]
                value = complex(value.real * (1 + _RIDGE)) if a == b else value
            work.grams[k, a, b], work.grams[k, b, a] = value, value.conjugate()
        total = 0j
        for first in range(0, length, TILE):
            re, im = window.samples[k, 0][first:], window.samples[k, 1][first:]
            product = dot(work.tables[a, 0], work.tables[a, 1], re, im, min(TILE, length - first))
            total += product * exp(exponents[a].conjugate() * first) if first else product
        work.sums[k, a] = total
    if not repeated:
        _invert(work.grams[k], work.inverse)
    for a in range(count):
        total = 0j
        for b in range(count):
            total += work.inverse[a, b] * work.sums[k, b]
        work.coefficients[k, a], work.weights[k, a] = total, 1 / abs(work.inverse[a, a].real)


@inner
def _left_in_branch(window: Window, exponents: Array, work: Projection, k: int) -> float:
    """Counted from the samples, since a difference of energies would lose it where there is no noise."""
    re, im, energy = work.tables[len(exponents), 0], work.tables[len(exponents), 1], 0.0
    for first in range(0, window.lengths[k], TILE):
        count = min(TILE, window.lengths[k] - first)
        source_re, source_im = window.samples[k, 0][first:], window.samples[k, 1][first:]
        for j in range(count):
            re[j], im[j] = source_re[j], source_im[j]
        for a in range(len(exponents)):
            weight = work.coefficients[k, a] * exp(exponents[a] * first) if first else work.coefficients[k, a]
            add_one(re, im, work.tables[a, 0], work.tables[a, 1], count, -weight)
        energy += dot(re, im, re, im, count).real
    return energy


@inner
def _weigh_aliases(window: Window, exponent: complex, work: Projection, aliases: Aliases, i: int) -> None:
    spec, branches = window.spec[0], len(window.lengths)
    first = -(len(aliases.explained) // 2)
    reach = spec.half_band if spec.on_grid else spec.half_band + math.pi / spec.span
    terms, turns = aliases.phasors[0], aliases.phasors[1]
    norm, whole = 1e-300, 0.0
    for k in range(branches):
        course = exp((exponent + 2j * math.pi * first) * window.starts[k])
        terms[k] = work.weights[k, i] * course.conjugate() * work.coefficients[k, i]
        norm += work.weights[k, i] * power_of(course)
        whole += work.weights[k, i] * power_of(work.coefficients[k, i])
    aliases.best[i], most, second = 0, -1.0, -1.0
    for alias in range(len(aliases.explained)):
        total = 0j
        for k in range(branches):
            total += terms[k]
            terms[k] *= turns[k]
        inside = 1e-9 - reach <= exponent.imag + 2 * math.pi * (first + alias) < reach + 1e-9
        explained = power_of(total) / norm if inside else -1.0
        aliases.amplitudes[alias, i], aliases.explained[alias, i] = total * (1 / norm), explained
        if explained > most:
            aliases.best[i] = alias
        most, second = max(most, explained), max(second, min(most, explained))
    aliases.scores[0, i], aliases.scores[1, i], aliases.scores[2, i] = most, most - second, whole - most


@kernel
def project(window: Window, exponents: Array, work: Projection, aliases: Aliases) -> float:
    """Fill `work` and `aliases` for the nodes exp(exponents). Returns the noise level that they leave."""
    spec, longest = window.spec[0], window.samples.shape[2]
    for a in range(len(exponents)):
        fill_powers(work.tables[a], exp(exponents[a]), min(TILE, longest))
    left = freedom = 0.0
    for k in range(len(window.lengths)):
        _solve_branch(window, exponents, work, k)
        aliases.phasors[1, k] = exp(-2j * math.pi * window.starts[k])
        if window.lengths[k] == longest:
            left += _left_in_branch(window, exponents, work, k)
            freedom += max(longest - len(exponents), 1)
    for i in range(len(exponents)):
        _weigh_aliases(window, exponents[i], work, aliases, i)
    return float(max(left / freedom, 1e-16 * spec.energy))
