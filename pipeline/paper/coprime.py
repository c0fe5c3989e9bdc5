"""One tone from two coprime rates (the paper's Lemmas 1 and 2)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from subnyq.config.errors import InputError
from subnyq.config.scheme import MAX_R, Scheme, suggest_rho
from subnyq.engine.options import check_count
from subnyq.estimator import estimate

# In standard errors.
_AGREE, _CLEAR = 5.0, 4.0


def estimate_coprime(
    first: ArrayLike, second: ArrayLike, rate: float, r1: int, r2: int
) -> tuple[float, float]:
    """The frequency in Hz of one tone sampled at ``rate/r1`` and at ``rate/r2``, and its standard error.

    The two records need not start together. Lemma 2's formula multiplies the noise by its Bézout
    coefficients, so it serves here only to pick the alias, on whole numbers. It needs p₁r₁ + p₂r₂ = 1
    exactly, not modulo the rate as the paper has it.

    Raises
    ------
    ValueError
        If the rates share a factor, or the records do not hold one tone whose alias is certain.
    """
    check_count("r1", r1, 1, MAX_R)
    check_count("r2", r2, 1, MAX_R)
    if math.gcd(r1, r2) > 1:
        raise InputError(
            f"r1={r1} and r2={r2} share a factor, so aliases stay ambiguous: use r2={suggest_rho(r1, r2)}"
        )
    (f1, std1, real1), (f2, std2, real2) = _aliased(first, rate / r1), _aliased(second, rate / r2)
    # A real tone's alias has lost its sign.
    unit = rate / (r1 * r2)
    misses = sorted(
        (abs(math.remainder(sign * f2 - f1, unit)), sign * f2)
        for sign in ((1, -1) if real1 or real2 else (1,))
    )
    error = math.hypot(std1, std2)
    miss, f2 = misses[0]
    rival = misses[1][0] if len(misses) > 1 and min(r1, r2) > 1 else unit - miss
    if miss > _AGREE * error:
        raise InputError("the two records do not hold the same tone: check r1, r2 and the rate")
    if rival**2 - miss**2 < (_CLEAR * error) ** 2:
        raise InputError("the alias is ambiguous at this noise level: use longer records or other rates")
    # f1 + k·rate/r1 = f2 + l·rate/r2, so k·r2 − l·r1 is this whole number of units.
    units = round((f2 - f1) / unit)
    by_first = f1 + (units * pow(r2, -1, r1) % r1) * rate / r1
    frequency = by_first + (f2 - f1 - units * unit) * (std1 / error) ** 2
    # The second remainder is for a sum just below 0, whose first rounds up to the rate itself.
    frequency = (frequency + rate / 2) % rate % rate - rate / 2
    return abs(frequency) if real1 and real2 else frequency, std1 * std2 / error


def _aliased(samples: ArrayLike, rate: float) -> tuple[float, float, bool]:
    found = estimate(samples, Scheme(rate))
    if np.count_nonzero(found.valid) != 1:
        raise InputError(
            f"each record must hold one tone, but one holds {np.count_nonzero(found.valid)}: "
            "for several, use a Scheme with shifts"
        )
    return float(found.frequency[found.valid][0]), float(found.frequency_std[found.valid][0]), found.is_real
