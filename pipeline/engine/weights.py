"""Step 5: each sample's weight, so that clicks, bursts and lead-ins do not raise the noise level."""

import math

from subnyq.engine.state import Engine, Window
from subnyq.kernels.jit import inner, loop
from subnyq.kernels.structs import Array
from subnyq.kernels.vectors import dot, quantile

# Complex values, and blocks in a window: a noise level is measured over at least the first.
_FEWEST_VALUES, _MOST_BLOCKS = 16, 128
# Noise must rise by this factor to count. Less costs little precision, and real noise is never quite even.
_UNEVEN = 3.0


@inner
def _column_powers(window: Window, planes: Array, powers: Array) -> None:
    """The mean square of each column's samples."""
    counts = window.powers[3]
    for j in range(window.columns):
        powers[j] = counts[j] = 0.0
    for k in range(len(window.lengths)):
        re, im, share = planes[k, 0], planes[k, planes.shape[1] - 1], planes.shape[1] - 1.0
        for j in range(window.lengths[k]):
            powers[j] += re[j] * re[j] + share * im[j] * im[j]
            counts[j] += 1.0
    for j in range(window.columns):
        powers[j] /= counts[j]


@loop
def _add_later(sums: Array, values: Array, later: Array, count: int) -> None:
    for j in range(count):
        sums[j] = 0.5 * (values[j] + later[j])


@inner
def _running_means(window: Window, powers: Array, length: int) -> None:
    """In place, over `length` columns from each. Doubling keeps a quiet stretch exact beside a loud one."""
    done = 1
    while done < length:
        count = window.columns - 2 * done + 1
        _add_later(window.powers[3], powers, powers[done:], count)
        for j in range(count):
            powers[j] = window.powers[3, j]
        done *= 2


@inner
def unweighted_cost(window: Window) -> float:
    cost = 0.0
    for k in range(len(window.lengths)):
        for plane in range(window.residual.shape[1]):
            cost += dot(window.residual[k, plane], window.residual[k, plane], window.lengths[k])
    return cost


@inner
def misfit_of(window: Window) -> float:
    """The negative log-likelihood of the residual. An outlier costs the evidence that it needed."""
    cost = price = 0.0
    planes = window.residual.shape[1]
    for k in range(len(window.lengths)):
        re, im, weights = window.residual[k, 0], window.residual[k, planes - 1], window.weights[k]
        for j in range(window.lengths[k]):
            weight = weights[j] if window.weighted else 1.0
            cost += (re[j] * re[j] + (planes - 1) * im[j] * im[j]) * weight
            if weight < 1:
                price += -0.5 * planes * math.log(weight) if weight else window.odds + math.log(window.count)
    return float(price + 0.5 * planes * window.count * math.log(cost / window.count + window.least_floor))


@inner
def reweigh(engine: Engine) -> bool:
    """Weigh each sample by the noise around it, and leave outliers out. True if that changes the fit."""
    window = engine.window
    columns, planes = window.columns, window.residual.shape[1]
    powers, loudness, factors = window.powers[0], window.powers[1], window.powers[2]
    length, per_column = 1, 0.0
    for k in range(len(window.lengths)):
        per_column += 0.5 * planes * (window.lengths[k] == columns)
    while length * per_column < _FEWEST_VALUES or length * _MOST_BLOCKS < columns:
        length *= 2
    while 4 * length > columns:
        length //= 2
    values, blocks = length * per_column, columns // length
    _column_powers(window, window.residual, powers)
    # A tapered fit neither follows the window's ends nor is moved by them.
    fade = 4.0 / columns**2 if window.rough and window.tapers and not engine.thorough else 0.0
    for j in range(columns if fade else 0):
        powers[j] *= 1 - fade * (j + 0.5 - columns / 2) ** 2
    mean = greatest = loudest = 1e-300
    for block in range(blocks):
        total, part = 0.0, powers[block * length :]
        for j in range(length):
            total += part[j]
        factors[block], mean, loudest = total, mean + total, max(loudest, total)
    for block in range(blocks):
        window.block_powers[block] = factors[block] / mean + 1e-36
    base = quantile(window.block_powers[:blocks], 0.5) * mean / (length * (1 - 1 / (3 * values + 1)))
    base = max(base, window.least_floor)
    uneven = max(_UNEVEN, 1 + (math.sqrt(2 * window.odds * values) + window.odds) / values) * base
    outlying = (window.odds + math.log(window.count)) * 2 / planes
    greatest = 0
    limit = outlying * base * columns / window.count
    for j in range(columns):
        greatest += powers[j] > limit
    engine.work += 500 + window.count
    if not (window.weighted or greatest or loudest > uneven * length):
        return False

    # The quieter side decides, so a click leaves its neighbours alone, and a burst begins where it does.
    _running_means(window, powers, length)
    _column_powers(window, window.samples, loudness)
    _running_means(window, loudness, length)
    limits = window.powers[3]
    for j in range(columns):
        before, after = j - length if j >= length else j + 1, j + 1 if j + length < columns else j - length
        noise = min(powers[before], powers[after])
        limits[j] = outlying * max(noise, base)
        # A line that is louder than the samples themselves must not excuse its own misfit.
        noise = min(noise, 2 * max(loudness[before], loudness[after]))
        factors[j] = base / (base + max(noise - uneven, 0.0))
    change = lost = 0.0
    window.click = False
    for k in range(len(window.lengths)):
        re, im, weights = window.residual[k, 0], window.residual[k, planes - 1], window.weights[k]
        for j in range(window.lengths[k]):
            power = (re[j] * re[j] + (planes - 1) * im[j] * im[j]) * (1 - fade * (j + 0.5 - columns / 2) ** 2)
            old, weights[j] = weights[j] if window.weighted else 1.0, factors[j] * (power <= limits[j])
            change += (old - weights[j]) ** 2 * (power + base) / (old + weights[j] + 1e-300)
            lost += 1 - weights[j]
            window.click |= power > limits[j]
    window.weighted = lost > 0
    engine.work += 6 * window.count
    return change > 0.1 * base * window.count
