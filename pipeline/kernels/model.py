"""The two passes over the samples: subtracting the tones, and correlating them with what is left."""

import math

import numpy as np

from subnyq.kernels.jit import inner, loop
from subnyq.kernels.layout import TILE, Array, Model, Record, Window

# Far below rounding, and far above the subnormal numbers, on which arithmetic is slow.
_NEGLIGIBLE = 1e-120
Four = tuple[complex, complex, complex, complex]

# One vector's worth. Doubling fewer takes longer than multiplying them out.
_FIRST_POWERS = 8
_OFFSETS = np.arange(float(TILE))


@inner
def exp(z: complex) -> complex:
    size = math.exp(min(z.real, 276.0)) if z.real > -276.0 else 0.0
    return complex(size * math.cos(z.imag), size * math.sin(z.imag))


@inner
def power_of(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inner
def wrap(angle: float) -> float:
    return angle - 2 * math.pi * float(np.rint(angle / (2 * math.pi)))


@inner
def is_gated(tone: Record) -> bool:
    return bool(tone.onset > 0 or tone.stops)


@inner
def sounding(window: Window, tone: Record, k: int, first: int, stop: int) -> tuple[int, int]:
    """Of branch k's columns from `first` to `stop`, the first in which the tone sounds, and how many."""
    if is_gated(tone):
        first = max(first, math.ceil(tone.onset - window.starts[k]))
        stop = min(stop, math.ceil(tone.end - window.starts[k])) if tone.stops else stop
    return (first, stop - first) if stop > first else (0, 0)


@inner
def lifetime(spec: Record, tone: Record) -> tuple[float, float]:
    """When the tone starts within the window, and for how long it sounds."""
    onset = max(tone.onset, 0.0)
    return onset, max((min(tone.end, spec.span) if tone.stops else spec.span) - onset, 1.0)


@inner
def value_at(tone: Record, time: float) -> complex:
    """The tone's exponential at unit amplitude."""
    u = time - tone.origin
    return exp(tone.exponent * u + 1j * (tone.chirp * u * u))


@loop
def add_four(re: Array, im: Array, rows: Array, first: int, count: int, weights: Four) -> None:
    """Add four (plane, column) rows, each times its weight. Singly, loads and stores would dominate."""
    a, b, c, d = weights
    a_re, b_re, c_re, d_re = rows[first, 0], rows[first + 1, 0], rows[first + 2, 0], rows[first + 3, 0]
    a_im, b_im, c_im, d_im = rows[first, 1], rows[first + 1, 1], rows[first + 2, 1], rows[first + 3, 1]
    for j in range(count):
        total = a * complex(a_re[j], a_im[j]) + b * complex(b_re[j], b_im[j])
        total += c * complex(c_re[j], c_im[j]) + d * complex(d_re[j], d_im[j])
        re[j] += total.real
        im[j] += total.imag


@loop
def add_one(re: Array, im: Array, row_re: Array, row_im: Array, count: int, weight: complex) -> None:
    for j in range(count):
        a, b = row_re[j], row_im[j]
        re[j] += weight.real * a - weight.imag * b
        im[j] += weight.real * b + weight.imag * a


@loop
def _scale(re: Array, im: Array, row_re: Array, row_im: Array, count: int, weight: complex) -> None:
    for j in range(count):
        a, b = row_re[j], row_im[j]
        re[j] = weight.real * a - weight.imag * b
        im[j] = weight.real * b + weight.imag * a


@inner
def fill_powers(table: Array, ratio: complex, count: int) -> None:
    """Doubling: each half is the one before times a constant, which vectorises and keeps rounding small."""
    re, im = table[0], table[1]
    done, value = min(count, _FIRST_POWERS), 1 + 0j
    for j in range(done):
        re[j], im[j] = value.real, value.imag
        value *= ratio
    ratio = value
    while done < count:
        _scale(re[done:], im[done:], re, im, min(done, count - done), ratio)
        ratio = ratio * ratio if power_of(ratio) > _NEGLIGIBLE else 0j
        done *= 2


@inner
def _tabulate(tone: Record, table: Array, count: int) -> None:
    if tone.chirp == 0:
        fill_powers(table, exp(tone.exponent), count)
        return
    value, ratio, turn = 1 + 0j, exp(tone.exponent + 1j * tone.chirp), exp(2j * tone.chirp)
    for j in range(count):
        table[0, j], table[1, j] = value.real, value.imag
        value = value * ratio if power_of(value) > _NEGLIGIBLE else 0j
        ratio *= turn


@inner
def _sweep(tables: Array, row: int, frequency: float, count: int) -> int:
    """Shift a drifting tone's table to its frequency in one tile. Returns the row that holds it."""
    scratch = len(tables) - 1
    fill_powers(tables[scratch], exp(1j * frequency), count)
    re, im, own_re, own_im = tables[scratch, 0], tables[scratch, 1], tables[row, 0], tables[row, 1]
    for j in range(count):
        a, b = re[j], im[j]
        re[j] = a * own_re[j] - b * own_im[j]
        im[j] = a * own_im[j] + b * own_re[j]
    return scratch


@inner
def _place(window: Window, tone: Record, factors: Array) -> None:
    """Fill the tone's value at the start of each tile of each branch."""
    steady = tone.chirp == 0 and not is_gated(tone)
    apart, ratio = 0.0, 1 + 0j
    for k in range(len(window.lengths)):
        for tile in range((window.lengths[k] + TILE - 1) // TILE):
            start, _ = sounding(window, tone, k, tile * TILE, min(tile * TILE + TILE, window.lengths[k]))
            step = window.starts[k] - window.starts[k - 1]
            if not (steady and k and tile == 0 and abs(step * tone.exponent.real) < 1):
                factors[k, tile] = value_at(tone, window.starts[k] + start)
                continue
            # Even shifts share one ratio, which saves most of the sines and cosines.
            if abs(step - apart) > 1e-15:
                apart, ratio = step, exp(tone.exponent * step)
            factors[k, 0] = factors[k - 1, 0] * ratio


@inner
def _weights(model: Model, tones: Array, i: int, k: int, tile: int) -> Four:
    return (
        -tones[i].amplitude * model.factors[i, k, tile],
        -tones[i + 1].amplitude * model.factors[i + 1, k, tile],
        -tones[i + 2].amplitude * model.factors[i + 2, k, tile],
        -tones[i + 3].amplitude * model.factors[i + 3, k, tile],
    )


@inner
def subtract(window: Window, model: Model, tones: Array) -> float:
    """Leave the samples minus the tones in the residual, and return its energy."""
    is_real = window.spec[0].is_real
    for i in range(len(tones)):
        _tabulate(tones[i], model.tables[i], min(TILE, window.samples.shape[2]))
        _place(window, tones[i], model.factors[i])
    plain = 0
    while not is_real and plain < len(tones) and tones[plain].chirp == 0 and not is_gated(tones[plain]):
        plain += 1
    grouped = plain - plain % 4
    cost = 0.0
    for k in range(len(window.lengths)):
        for tile in range((window.lengths[k] + TILE - 1) // TILE):
            first = tile * TILE
            count = min(TILE, window.lengths[k] - first)
            for plane in range(1 if is_real else 2):
                source, left = window.samples[k, plane][first:], model.residual[k, plane][first:]
                for j in range(count):
                    left[j] = source[j]
            left_re, left_im = model.residual[k, 0][first:], model.residual[k, 1][first:]
            for i in range(0, grouped, 4):
                add_four(left_re, left_im, model.tables, i, count, _weights(model, tones, i, k, tile))
            for i in range(grouped, len(tones)):
                tone = tones[i]
                start, length = sounding(window, tone, k, first, first + count)
                left_re, left_im = model.residual[k, 0][start:], model.residual[k, 1][start:]
                u = window.starts[k] + start - tone.origin
                a = tone.amplitude * model.factors[i, k, tile]
                row = _sweep(model.tables, i, 2 * tone.chirp * u, count) if tone.chirp != 0 else i
                re, im = model.tables[row, 0], model.tables[row, 1]
                if is_real:
                    for j in range(length):
                        left_re[j] -= a.real * re[j] - a.imag * im[j]
                else:
                    add_one(left_re, left_im, re, im, length, -a)
            for plane in range(1 if is_real else 2):
                left = model.residual[k, plane][first:]
                for j in range(count):
                    cost += left[j] * left[j]
    return cost


@inner
def correlate(window: Window, model: Model, tones: Array) -> None:
    """Fill the moments and branch sums, for the tones that `subtract` last saw."""
    is_real = window.spec[0].is_real
    for i in range(len(tones)):
        for power in range(3):
            model.moments[i, power] = 0
        for k in range(len(window.lengths)):
            model.branch_sums[i, k] = 0
    for k in range(len(window.lengths)):
        for tile in range((window.lengths[k] + TILE - 1) // TILE):
            first = tile * TILE
            count = min(TILE, window.lengths[k] - first)
            for i in range(len(tones)):
                tone = tones[i]
                start, length = sounding(window, tone, k, first, first + count)
                left_re, left_im = model.residual[k, 0][start:], model.residual[k, 1][start:]
                u = window.starts[k] + start - tone.origin
                row = _sweep(model.tables, i, 2 * tone.chirp * u, count) if tone.chirp != 0 else i
                re, im = model.tables[row, 0], model.tables[row, 1]
                re0 = im0 = re1 = im1 = re2 = im2 = 0.0
                for j in range(length):
                    a, b = re[j] * left_re[j], -im[j] * left_re[j]
                    if not is_real:
                        a, b = a + im[j] * left_im[j], b + re[j] * left_im[j]
                    t = u + _OFFSETS[j]
                    re0, im0 = re0 + a, im0 + b
                    a, b = a * t, b * t
                    re1, im1 = re1 + a, im1 + b
                    re2, im2 = re2 + a * t, im2 + b * t
                factor = model.factors[i, k, tile].conjugate()
                model.branch_sums[i, k] += factor * complex(re0, im0)
                model.moments[i, 0] += factor * complex(re0, im0)
                model.moments[i, 1] += factor * complex(re1, im1)
                model.moments[i, 2] += factor * complex(re2, im2)
