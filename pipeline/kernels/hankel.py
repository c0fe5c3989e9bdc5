"""The stacked Hankel matrix H, held as H·Hᴴ and updated as the window slides."""

import math

from subnyq.kernels.jit import inner, kernel
from subnyq.kernels.layout import Array, Hankel, Window

# How far a squared singular value must stand above the mean of the untracked ones to count.
_ABOVE_NOISE = 3.0


@inner
def _add_scaled(target: Array, re: Array, im: Array, weight: complex) -> None:
    target_re, target_im = target[0], target[1]
    for j in range(len(target_re)):
        a, b = re[j], im[j]
        target_re[j] += weight.real * a - weight.imag * b
        target_im[j] += weight.real * b + weight.imag * a


@inner
def _dot(re: Array, im: Array, other_re: Array, other_im: Array, count: int) -> complex:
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
                product = _dot(re, im, re[lag:], im[lag:], count)
                lags[0, lag] += weight * product.real
                lags[1, lag] += weight * product.imag


@inner
def recount(window: Window, lags: Array) -> None:
    for lag in range(lags.shape[1]):
        lags[0, lag] = lags[1, lag] = 0.0
    add_columns(window, lags, 0 * len(lags), window.samples.shape[2], len(lags) / 2)


@inner
def fill_gram(window: Window, hankel: Hankel) -> None:
    """Row a holds column a of H·Hᴴ. Each is the one before, shifted, with one Hankel column out and one in."""
    gram, lags = hankel.gram, hankel.lags
    rows = len(gram)
    for a in range(rows):
        for plane in range(2):
            row, before = gram[a, plane], gram[a - 1, plane] if a else lags[plane][1:]
            later = row[1:]
            for b in range(rows - 1):
                later[b] = before[b]
        for k in range(len(window.lengths) if a else 0):
            end = window.lengths[k] - rows
            if end >= 0:
                # One sample early, so that the loop is whole rows; entry 0 is set below.
                re, im = window.samples[k, 0], window.samples[k, 1]
                _add_scaled(gram[a], re[end:], im[end:], complex(re[end + a], -im[end + a]))
                head_re, head_im, row_re, row_im = re, im, gram[a, 0][1:], gram[a, 1][1:]
                x, y = re[a - 1], -im[a - 1]
                for b in range(rows - 1):
                    c, d = head_re[b], head_im[b]
                    row_re[b] -= x * c - y * d
                    row_im[b] -= x * d + y * c
        gram[a, 0, 0], gram[a, 1, 0] = lags[0, a], -lags[1, a]


@kernel
def build_gram(window: Window, hankel: Hankel) -> None:
    recount(window, hankel.lags)
    fill_gram(window, hankel)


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
        for a in range(rows):
            _add_scaled(new[d], gram[a, 0], gram[a, 1], complex(old[d, 0, a], old[d, 1, a]))
        for e in range(d):
            _add_scaled(new[d], old[e, 0], old[e, 1], -_dot(old[e, 0], old[e, 1], re, im, rows))
        value = math.sqrt(_dot(re, im, re, im, rows).real)
        hankel.values[d] = value
        rest -= value
        for a in range(rows if value > 0 else 0):
            old[d, 0, a], old[d, 1, a] = re[a] / value, im[a] / value
    noise = max(rest / (rows - directions), 1e-12 * trace)
    rank = 0
    for d in range(directions):
        rank += hankel.values[d] > _ABOVE_NOISE * noise
    return rank
