"""Fitted tones in the user's units, with their standard errors."""

import math

from subnyq.kernels.jit import inner, kernel
from subnyq.kernels.layout import SLOTS, Array, Normal, Window
from subnyq.kernels.model import power_of, wrap

_LARGEST = 1e308


@inner
def _variances(normal: Normal, i: int, weights: tuple[complex, complex, complex]) -> tuple[float, float]:
    """Of the real and imaginary parts of Σ weights[power] · (tone i's step in that power), per unit noise."""
    along = across = 0.0
    for p in range(SLOTS):
        if normal.slot_of[i, p] < 0:
            break
        one = normal.slots[normal.slot_of[i, p]]
        a = weights[one.power] * one.direction
        for q in range(p + 1):
            other = normal.slots[normal.slot_of[i, q]]
            b = weights[other.power] * other.direction
            covariance = normal.covariance[i, p, q] * (0.5 if p == q else 1.0)
            along += a.real * b.real * covariance
            across += a.imag * b.imag * covariance
    return abs(along), abs(across)


@kernel
def tabulate(window: Window, normal: Normal, tones: Array, table: Array) -> None:
    """Write a row per tone, by rising frequency, in the columns of `subnyq.engine.result.COLUMNS`."""
    spec = window.spec[0]
    hertz = spec.branch_rate / (2 * math.pi)
    for i in range(len(tones)):
        tone = tones[i]
        u, noise = window.starts[0] - tone.origin, tone.noise * normal.state[0].leverage
        size = power_of(tone.amplitude) + 1e-300
        inverse = tone.amplitude.conjugate() * (1 / size)
        slope_variance, frequency_variance = _variances(normal, i, (0j, inverse, 0j))
        size_variance, phase_variance = _variances(normal, i, (inverse, inverse * u, inverse * u * u))
        # An unfinished fit is uncertain by the step that it has yet to take, too.
        slope_variance = slope_variance * noise + tone.pending.real**2
        frequency_variance = frequency_variance * noise + tone.pending.imag**2
        size_variance = size_variance * noise + (tone.pending.real * u) ** 2
        phase_variance = phase_variance * noise + (tone.pending.imag * u) ** 2
        if tone.edge:
            # The frequency at which the cosine's curvature would be one standard error.
            frequency_variance = math.sqrt(2.5 * noise / (size * tone.norm + 1e-300)) / tone.spread
            phase_variance = 0.0
        frequency, chirp = tone.exponent.imag, tone.chirp
        phase = math.atan2(tone.amplitude.imag, tone.amplitude.real) + (frequency + chirp * u) * u
        if spec.on_grid and not tone.edge:
            # Within rounding of the band's end is its lower end.
            slack = min(4 * math.sqrt(frequency_variance), 1e-9)
            frequency -= 2 * spec.half_band * math.floor((frequency + slack) / (2 * spec.half_band) + 0.5)
            frequency = max(frequency, -spec.half_band)
        if spec.is_real and frequency < 0:
            frequency, chirp, phase = -frequency, -chirp, -phase
        if tone.edge:
            phase = 0.0 if math.cos(phase) > 0 else math.pi
        amplitude = math.sqrt(size) * math.exp(tone.exponent.real * u) * spec.scale
        in_hertz = spec.half_rate * (frequency > 1) if tone.edge else frequency * hertz
        row = (
            max(in_hertz, -spec.half_rate) if spec.on_grid else in_hertz,
            math.sqrt(frequency_variance) * hertz,
            0.0 - tone.exponent.real * spec.branch_rate,
            math.sqrt(slope_variance) * spec.branch_rate,
            amplitude,
            amplitude * math.sqrt(size_variance),
            phase if tone.edge else wrap(phase),
            min(math.sqrt(phase_variance), math.pi),
            2 * chirp * hertz * spec.branch_rate,
            max(tone.onset - window.starts[0], 0.0) / spec.branch_rate if tone.onset > 0 else 0.0,
            (spec.longest + window.starts[0] - tone.end) / spec.branch_rate if tone.stops else 0.0,
            -u / spec.branch_rate,
            float(tone.reason),
            float(tone.track),
        )
        place = i
        while place > 0 and table[place - 1, 0] > row[0]:
            for column in range(len(row)):
                table[place, column] = table[place - 1, column]
            place -= 1
        for column in range(len(row)):
            table[place, column] = row[column] if abs(row[column]) < _LARGEST else _LARGEST
