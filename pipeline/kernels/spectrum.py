"""The residual's spectrum: its noise floor, and the lines that the tones have left unexplained."""

import math

import numpy as np

from subnyq.kernels.jit import inner, loop
from subnyq.kernels.layout import Array, Record, Spectrum, Window
from subnyq.kernels.model import exp, power_of

# A line this far below the threshold is still offered, since refinement adds to it.
_OFFER = 1.5
# Of the typical band's level. A filter's stop band holds little but leakage, which must not pick the fit.
_STOPBAND = 0.2


@inner
def _pair(first: float, second: float) -> int:
    """Two single-precision numbers as one little-endian word. Stored apart, they keep the loop scalar."""
    low, high = np.uint64(np.float32(first).view(np.uint32)), np.uint64(np.float32(second).view(np.uint32))
    return low | high << np.uint64(32)  # type: ignore[return-value]


@loop
def _butterflies(source: Array, out_re: Array, out_im: Array, cos: Array, sin: Array) -> None:
    """One stage of Pease's FFT. Every stage is the same long loop, so every stage vectorises."""
    half = source.shape[1] // 2
    re, im, far_re, far_im = source[0], source[1], source[0][half:], source[1][half:]
    for j in range(half):
        a, b, c, d, x, y = re[j], im[j], far_re[j], far_im[j], cos[j], sin[j]
        out_re[j] = _pair(a + c, (a - c) * x - (b - d) * y)
        out_im[j] = _pair(b + d, (a - c) * y + (b - d) * x)


@inner
def _twiddles(spectrum: Spectrum, stage: int) -> tuple[Array, Array]:
    """Long transforms keep only the first stage's twiddles, and spread them out in a row of scratch."""
    twiddles = spectrum.twiddles
    if stage < len(twiddles):
        return twiddles[stage, 0], twiddles[stage, 1]
    mask = np.uint64(-1 << stage)
    for plane in range(2):
        first, spread = twiddles[0, plane], spectrum.spread[plane]
        for j in range(len(spread)):
            spread[j] = first[np.uint64(j) & mask]
    return spectrum.spread[0], spectrum.spread[1]


@inner
def _transform(window: Window, residual: Array, spectrum: Spectrum, gain: float) -> float:
    """Transform each branch, times `gain`, in single precision. Returns the largest value put in, squared."""
    bins, size = spectrum.bins, len(spectrum.power)
    scratch = len(bins) - 1
    stages = round(math.log2(size))
    total = bins[scratch, 0]
    peak = np.int32(0)
    for k in range(scratch):
        source, target = (scratch, k) if stages % 2 else (k, scratch)
        for plane in range(2):
            left, row = residual[k, plane], bins[source, plane]
            count = 0 if plane and window.spec[0].is_real else window.lengths[k]
            for j in range(count):
                value = np.float32(left[j] * gain)
                row[j] = value
                # Positive floats order as their bits do, and only an integer maximum vectorises.
                peak = max(peak, np.float32(value * value).view(np.int32))
            padding = row[count:]
            for j in range(len(padding)):
                padding[j] = 0
        for stage in range(stages):
            _butterflies(
                bins[source],
                spectrum.pairs[target, 0],
                spectrum.pairs[target, 1],
                *_twiddles(spectrum, stage),
            )
            source, target = target, source
    for k in range(scratch):
        re, im = bins[k, 0], bins[k, 1]
        for j in range(size):
            total[j] = re[j] * re[j] + im[j] * im[j] + (total[j] if k else np.float32(0))
    for j in range(size):
        spectrum.power[j] = total[spectrum.order[j]]
    return float(np.int32(peak).view(np.float32))


@inner
def _median(values: Array, mean: float) -> float:
    """To about a per cent, by bisection: counting vectorises and needs no sorted copy."""
    low, high = np.float32(mean * 1e-9), np.float32(2 * mean)
    for _ in range(11):
        middle = np.float32(math.sqrt(low) * math.sqrt(high))
        below = 0
        for j in range(len(values)):
            below += values[j] < middle
        low, high = (middle, high) if 2 * below < len(values) else (low, middle)
    return float(high)


@inner
def _branches_are_independent(window: Window, residual: Array, variance: float) -> bool:
    """Coloured noise can alias to a flat spectrum, but then it still ties samples that are close in time."""
    pairs, total = len(window.nearest), 0.0
    for i in range(pairs):
        pair = window.nearest[i]
        one, column, other, other_column, count = pair[0], pair[1], pair[2], pair[3], pair[4]
        re, im = residual[one, 0][column:], residual[one, 1][column:]
        next_re, next_im = residual[other, 0][other_column:], residual[other, 1][other_column:]
        along = across = 0.0
        for j in range(count):
            along += re[j] * next_re[j] + im[j] * next_im[j]
            across += re[j] * next_im[j] - im[j] * next_re[j]
        total += (along * along + across * across) / (count * variance * variance)
    return total * (0.5 if window.spec[0].is_real else 1.0) < pairs + 2 * math.sqrt(pairs) + 5


@inner
def _measure_floors(spec: Record, spectrum: Spectrum, mean: float, least: float, independent: bool) -> None:
    """Say whether the residual is white, give each band's floor, and score it by Whittle's likelihood."""
    state, floors = spectrum.state[0], spectrum.floors
    width = len(spectrum.power) // len(floors)
    freedom = spec.count / len(floors)
    allowed = (2.8 + 0.35 * math.log(len(floors))) / math.sqrt(freedom) + 0.05
    state.white = independent
    typical = 0.0
    for band in range(len(floors)):
        values = spectrum.power[band * width :]
        total = np.float32(0)
        for j in range(width):
            total += values[j]
        floors[band] = max(total / width, least)
        level = math.log(floors[band])
        state.white &= abs(level - math.log(max(mean, least))) < allowed
        typical += level / len(floors)
    scored, stopband = typical, _STOPBAND * math.exp(typical)
    for band in range(len(floors)):
        if floors[band] < stopband:
            scored += math.log(stopband / floors[band]) / len(floors)
    state.score = spec.count * (0.5 if spec.is_real else 1.0) * (scored + math.log(state.unit))
    for band in range(len(floors)):
        if state.white:
            floors[band] = 1.0
        else:
            median = _median(spectrum.power[band * width : (band + 1) * width], floors[band])
            floors[band] = max(min(1.45 * median, floors[band]) / max(mean, 0.1), least)
    state.background = 1.0 if state.white else _median(floors, 1.0)


@inner
def floor_at(spectrum: Spectrum, frequency: float) -> float:
    """The noise floor at a frequency, between the middles of the two nearest bands."""
    bands = len(spectrum.floors)
    place = frequency / (2 * math.pi) * bands - 0.5
    band = math.floor(place)
    one, other = spectrum.floors[band & (bands - 1)], spectrum.floors[(band + 1) & (bands - 1)]
    return float(one + (other - one) * (place - band))


@inner
def least_floor(spec: Record) -> float:
    """The rounding of a periodic signal is periodic too, so all of it can gather in one line."""
    return float(spec.faintest * spec.energy / spec.threshold)


@inner
def bin_of(spectrum: Spectrum, k: int, index: int) -> complex:
    at = spectrum.order[index & (len(spectrum.order) - 1)]
    return complex(spectrum.bins[k, 0, at], spectrum.bins[k, 1, at])


@inner
def best_alias(window: Window, phasors: Array, frequency: float, rivals_only: bool) -> tuple[int, float]:
    """Among the aliases of `frequency` in the band, the one that gathers the most of phasors[0].

    Returns how many aliases away it is, and its squared sum. `rivals_only` passes over `frequency` itself.
    """
    spec = window.spec[0]
    reach = spec.half_band if spec.on_grid else spec.half_band + math.pi / spec.span
    first = math.ceil((-reach - frequency) / (2 * math.pi))
    count = (
        round(reach / math.pi)
        if spec.on_grid
        else math.floor((reach - frequency) / (2 * math.pi)) - first + 1
    )
    terms, turns = phasors[0], phasors[1]
    for k in range(len(terms)):
        terms[k] *= exp(-2j * math.pi * first * window.starts[k])
    best, most = 0, -1.0
    for alias in range(first, first + count):
        total = 0j
        for k in range(len(terms)):
            total += terms[k]
            terms[k] *= turns[k]
        itself = (alias % count if spec.on_grid else alias) == 0
        if power_of(total) > most and not (rivals_only and itself):
            best, most = alias, power_of(total)
    return best, most


@inner
def _find_lines(window: Window, spectrum: Spectrum) -> None:
    """List the strongest peaks that stand out of their floor, each at its best alias."""
    spec, state, power, lines = window.spec[0], spectrum.state[0], spectrum.power, spectrum.lines
    size, branches, bands = len(power), len(window.lengths), len(spectrum.floors)
    needed = spec.threshold - _OFFER
    width = size // bands
    count = 0
    for band in range((bands + 1) // 2 if spec.is_real else bands):
        around = min(spectrum.floors[band - 1], spectrum.floors[band], spectrum.floors[(band + 1) % bands])
        screen = np.float32(0.75 * needed * around / branches)
        values = power[band * width : (band + 1) * width + 1]
        above = 0
        for j in range(len(values)):
            above += values[j] > screen
        for j in range(width + (spec.is_real and 2 * band + 2 == bands) if above else 0):
            index = band * width + j
            peak, before, after = power[index], power[index - 1], power[(index + 1) & (size - 1)]
            if peak <= screen or peak < before or peak <= after or (spec.is_real and 2 * index > size):
                continue
            floor = max(floor_at(spectrum, 2 * math.pi * index / size), least_floor(spec) / state.unit)
            # A parabola through the magnitudes finds the top between two bins.
            low, mid, high = math.sqrt(before), math.sqrt(peak), math.sqrt(after)
            offset = 0.5 * (high - low) / (2 * mid - low - high + 1e-30)
            scalloping = (1 + 0.25 * (high - low) * offset / mid) ** 2
            most = peak * branches * scalloping
            if most < needed * floor or (count == len(lines) and most < lines[count - 1].energy):
                continue
            frequency = 2 * math.pi * index / size
            for k in range(branches):
                spectrum.phasors[0, k] = bin_of(spectrum, k, index) * exp(-1j * frequency * window.starts[k])
            alias, energy = best_alias(window, spectrum.phasors, frequency, size < 0)
            energy *= scalloping
            if energy < needed * floor or (count == len(lines) and energy < lines[count - 1].energy):
                continue
            count = min(count + 1, len(lines))
            place = count - 1
            while place > 0 and lines[place - 1].energy < energy:
                new, old = lines[place], lines[place - 1]
                new.frequency, new.energy, new.floor = old.frequency, old.energy, old.floor
                place -= 1
            new = lines[place]
            new.frequency, new.energy, new.floor = (
                frequency + 2 * math.pi * (offset / size + alias),
                energy,
                floor,
            )
    state.lines = count


@inner
def survey(window: Window, residual: Array, spectrum: Spectrum, fit: Record) -> None:
    """Fill the spectrum from a fit's residual. Powers are multiples of the fit's mean noise level."""
    spec, state, cost, noise = window.spec[0], spectrum.state[0], fit.cost, fit.noise
    variance = noise * (0.5 if spec.is_real else 1.0)
    state.unit = noise
    peak = _transform(window, residual, spectrum, 1 / math.sqrt(variance * spec.count))
    state.click = peak * (spec.count if spec.is_real else 2 * spec.count) > 2 * (math.log(spec.count) + 16)
    least = max(fit.least_noise / noise, 1e-11)
    independent = _branches_are_independent(window, residual, variance)
    _measure_floors(spec, spectrum, cost / (variance * spec.count), least, independent)
    _find_lines(window, spectrum)
