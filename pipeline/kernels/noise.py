"""The noise that acts on one tone. Real noise is coloured, and real tones leave some misfit around them."""

import math

from subnyq.kernels.jit import inner
from subnyq.kernels.layout import Array, Record, Spectrum, Window
from subnyq.kernels.model import exp, lifetime, power_of, wrap
from subnyq.kernels.spectrum import bin_of

# Half-widths of the two neighbourhoods, in the tone's own line widths.
_CLOSE, _WIDE = 4.0, 16.0
# In thresholds: how far a tone must stand above the misfit right beside it.
_COHERENT = 1.5


@inner
def _line_width(spec: Record, tone: Record) -> float:
    return float(max(2 * math.pi / min(lifetime(spec, tone)[1] + 1, spec.longest), abs(tone.exponent.real)))


@inner
def _mean_power(spectrum: Spectrum, frequency: float, reach: float) -> float:
    size = len(spectrum.power)
    centre, half = round(frequency / (2 * math.pi) * size), int(reach / (2 * math.pi) * size)
    total = 0.0
    for index in range(centre - half, centre + half + 1):
        total += spectrum.power[index & (size - 1)]
    return total / (2 * half + 1)


@inner
def _beam(
    window: Window, spectrum: Spectrum, tones: Array, frequency: float, inside: float, reach: float
) -> tuple[float, float]:
    """The level between `inside` and `reach` from an unfolded frequency, and its degrees of freedom."""
    size, columns, branches = len(spectrum.power), window.samples.shape[2], len(window.lengths)
    step = 2 * math.pi / size
    stride = max(1, int(reach / step / 128))
    centre, half = round(frequency / step), int(reach / step) // stride
    weights, turns = spectrum.phasors[0], spectrum.phasors[2]
    for k in range(branches):
        weights[k] = exp(-1j * (centre - half * stride) * step * window.starts[k])
        turns[k] = exp(-1j * stride * step * window.starts[k])
    total = count = 0.0
    for offset in range(-half, half + 1):
        value = 0j
        for k in range(branches):
            value += weights[k] * bin_of(spectrum, k, centre + offset * stride)
            weights[k] *= turns[k]
        if abs(offset) * stride * step >= inside:
            total += power_of(value)
            count += 1
    bins = count * stride * columns / size
    # Each fitted tone has taken two bins' worth of noise out, as far as it shares this direction.
    freedom = bins
    for i in range(len(tones)):
        for mirror in range(2 if window.spec[0].is_real and not tones[i].edge else 1):
            apart = tones[i].exponent.imag * (1 - 2 * mirror) - frequency
            if inside <= abs(wrap(apart)) <= reach:
                overlap = 0j
                for k in range(branches):
                    overlap += window.lengths[k] * exp(1j * (apart - wrap(apart)) * window.starts[k])
                freedom -= 2 * power_of(overlap) / window.spec[0].count ** 2
    freedom = max(freedom, 0.25 * bins, 1e-9)
    level = total / max(count, 1.0) * bins / freedom
    if window.spec[0].is_real and abs(frequency) < reach:
        freedom *= 0.5 + 0.5 * abs(frequency) / reach
    return level, min(freedom, count)


@inner
def _red_level(window: Window, spectrum: Spectrum, tones: Array, frequency: float) -> float:
    """Noise that climbs toward 0 Hz, extrapolated: there the fit has absorbed what would show it."""
    columns = window.samples.shape[2]
    middle = min(32.0, columns / 8) * 2 * math.pi / columns
    zero = 0.0 * frequency
    near, _ = _beam(window, spectrum, tones, zero, middle / 4, middle)
    far, _ = _beam(window, spectrum, tones, zero, middle, 4 * middle)
    if near < (2.5 if spectrum.state[0].white else 1.4) * far:
        return 0.0
    slope = min(max(math.log(near / far) / math.log(4.0) + 0.3, 1.2), 2.2)
    return float(near * (0.55 * middle / max(abs(frequency), math.pi / columns)) ** slope)


@inner
def _student(ratio: float, freedom: float) -> float:
    """A log-likelihood ratio. A level from few bins may be too low by chance, so it counts for less."""
    return freedom * math.log1p(ratio / freedom)


@inner
def local_noise(
    window: Window, spectrum: Spectrum, tones: Array, i: int, energy: float
) -> tuple[float, float]:
    """The level at tone i as a multiple of the mean level, and the tone's significance against it.

    `energy` is the tone's, in mean levels.
    """
    spec, frequency = window.spec[0], tones[i].exponent.imag
    white = spectrum.state[0].white
    width = _line_width(spec, tones[i])
    close, wide = min(_CLOSE * width, math.pi), min(_WIDE * width, math.pi)
    level, freedom = 1.0, max(spec.count * (0.5 if spec.is_real else 1.0) - 2 * len(tones), 0.5)
    low = abs(frequency) < _WIDE * width
    if (
        white
        and not low
        and _mean_power(spectrum, frequency, close) < 1 + 2 / math.sqrt(spec.count * close / math.pi)
    ):
        return level, _student(energy, freedom)
    significance = _student(energy, freedom)
    # The mean level rests on the most data, so it stands until a narrower one clearly differs.
    for scale in range(2):
        own, own_freedom = _beam(window, spectrum, tones, frequency, 0.0 * close, close if scale else wide)
        if (scale == 0 and not white) or own > level * (1 + 3.5 / math.sqrt(own_freedom)):
            level = max(own, 1e-30)
            # So few bins can raise the error bar, but they need not prove the tone a second time.
            coherent = min(significance, energy / level / _COHERENT) if scale else 0.0
            significance = max(_student(energy / level, own_freedom), coherent)
    red = _red_level(window, spectrum, tones, max(abs(frequency), width / 2)) if low else 0.0
    if red > level:
        level, significance = red, min(significance, _student(energy / red, 2 * _WIDE))
    return level, significance


@inner
def noise_across(window: Window, spectrum: Spectrum, tone: Record) -> float:
    """The level that can turn a tone toward another alias, as a multiple of the mean level.

    The tone's own misfit lies along its course through the branches, and so does not count. Of what lies
    across, most may lie in one direction, so the sum over all directions is the safe figure.
    """
    size, branches, frequency = len(spectrum.power), len(window.lengths), tone.exponent.imag
    step = 2 * math.pi / size
    reach = min(_CLOSE * _line_width(window.spec[0], tone), math.pi)
    stride = max(1, int(reach / step / 32))
    centre, half = round(frequency / step), int(reach / step) // stride
    total = 0.0
    for index in range(centre - half * stride, centre + half * stride + 1, stride):
        along = 0j
        for k in range(branches):
            value = bin_of(spectrum, k, index)
            total += power_of(value) / window.lengths[k]
            along += value * exp(-1j * index * step * window.starts[k])
        total -= power_of(along) / window.spec[0].count
    across = total * window.spec[0].count / (2 * half + 1)
    return float(max(min(across, max(tone.level, across / max(branches - 1, 1))), 1e-6 * tone.level))
