"""The stacked Hankel matrix H, held as H·Hᴴ and updated as the window slides."""

import math

from subnyq.kernels.jit import inner, kernel
from subnyq.kernels.layout import Array, Hankel, Window
from subnyq.kernels.model import add_four, add_one

# How far a squared singular value must stand above the mean of the untracked ones to count.
_ABOVE_NOISE = 3.0
_STEPS_FROM_NOTHING = 5


@inner
def dot(re: Array, im: Array, other_re: Array, other_im: Array, count: int) -> complex:
    """With the first vector conjugated."""
    total_re = total_im = 0.0
    for j in range(count):
        total_re += re[j] * other_re[j] + im[j] * other_im[j]
        total_im += re[j] * other_im[j] - im[j] * other_re[j]
    return complex(total_re, total_im)


@inner
def add_columns(window: Window, lags: Array, first: int, stop: int, weight: float) -> None:
    """Add columns first..stop of each branch's Hankel matrix to the lag sums, times `weight`."""
    rows = lags.shape[1]
    for k in range(len(window.lengths)):
        count = min(stop, window.lengths[k] - rows + 1) - first
        re, im = window.samples[k, 0][first:], window.samples[k, 1][first:]
        for lag in range(rows if count > 0 else 0):
            if window.spec[0].is_real:
                later, total = re[lag:], 0.0
                for j in range(count):
                    total += re[j] * later[j]
                lags[0, lag] += weight * total
            else:
                product = dot(re, im, re[lag:], im[lag:], count)
                lags[0, lag] += weight * product.real
                lags[1, lag] += weight * product.imag


@inner
def recount(window: Window, lags: Array) -> None:
    for lag in range(lags.shape[1]):
        lags[0, lag] = lags[1, lag] = 0.0
    add_columns(window, lags, 0 * len(lags), window.samples.shape[2], len(lags) / 2)


@inner
def _gather_ends(window: Window, ends: Array) -> None:
    """Per branch, its last Hankel column, and its first one moved down by a row."""
    rows = ends.shape[2]
    for k in range(len(window.lengths)):
        end = window.lengths[k] - rows
        for plane in range(2 if end >= 0 else 0):
            samples, last, first = window.samples[k, plane], ends[2 * k, plane], ends[2 * k + 1, plane]
            for b in range(rows):
                last[b] = samples[end + b]
            for b in range(1, rows):
                first[b] = samples[b - 1]


@inner
def fill_gram(window: Window, hankel: Hankel) -> None:
    """Row a holds column a of H·Hᴴ. Each is the one before, shifted, with a Hankel column out and one in."""
    gram, lags, ends = hankel.gram, hankel.lags, hankel.ends
    rows = len(gram)
    _gather_ends(window, ends)
    for a in range(1, rows):
        re, im = gram[a, 0], gram[a, 1]
        for b in range(rows):
            re[b] = im[b] = 0.0
        x, y = ends[:, 0, a], ends[:, 1, a]
        for e in range(0, len(ends), 4):
            first_two = complex(x[e], -y[e]), complex(-x[e + 1], y[e + 1])
            add_four(
                re,
                im,
                ends,
                e,
                rows,
                (*first_two, complex(x[e + 2], -y[e + 2]), complex(-x[e + 3], y[e + 3])),
            )
    for plane in range(2):
        for b in range(rows):
            gram[0, plane, b] = lags[plane, b]
        for a in range(1, rows):
            before, later = gram[a - 1, plane], gram[a, plane][1:]
            for b in range(rows - 1):
                later[b] += before[b]
            gram[a, plane, 0] = -lags[1, a] if plane else lags[0, a]


@inner
def update_subspace(hankel: Hankel, directions: int) -> int:
    """One step of orthogonal iteration from the previous subspace. Returns the rank that it sees."""
    gram, old, new = hankel.gram, hankel.basis[0], hankel.basis[1]
    rows = len(gram)
    trace = 0.0
    for a in range(rows):
        trace += gram[a, 0, a]
    rest = trace
    for d in range(directions):
        re, im = new[d, 0], new[d, 1]
        # A trace of the old direction keeps a spare one alive where the signal leaves nothing else.
        for a in range(rows):
            re[a], im[a] = 1e-14 * trace * old[d, 0, a], 1e-14 * trace * old[d, 1, a]
        x, y = old[d, 0], old[d, 1]
        for a in range(0, rows - 3, 4):
            first_two = complex(x[a], y[a]), complex(x[a + 1], y[a + 1])
            add_four(
                re, im, gram, a, rows, (*first_two, complex(x[a + 2], y[a + 2]), complex(x[a + 3], y[a + 3]))
            )
        for a in range(rows - rows % 4, rows):
            add_one(re, im, gram[a, 0], gram[a, 1], rows, complex(x[a], y[a]))
        for e in range(d):
            add_one(re, im, old[e, 0], old[e, 1], rows, -dot(old[e, 0], old[e, 1], re, im, rows))
        value = math.sqrt(dot(re, im, re, im, rows).real)
        hankel.values[d] = value
        rest -= value
        for a in range(rows if value > 0 else 0):
            old[d, 0, a], old[d, 1, a] = re[a] / value, im[a] / value
    noise = max(rest / (rows - directions), 1e-12 * trace)
    rank = 0
    for d in range(directions):
        rank += hankel.values[d] > _ABOVE_NOISE * noise
    return rank


@kernel
def build_gram(window: Window, hankel: Hankel) -> int:
    """Count the Gram matrix afresh, and iterate whatever directions there are. Returns the rank they see."""
    recount(window, hankel.lags)
    fill_gram(window, hankel)
    rank = 0
    for _ in range(_STEPS_FROM_NOTHING if len(hankel.values) else 0):
        rank = update_subspace(hankel, len(hankel.values))
    return rank
