"""Measure a trigger's jitter from the captures themselves, and take it out of their shifts.

A capture that lies off its stated time turns each tone's phase in one branch. The estimator reads that as
further tones on the same alias, and would mark them valid.
"""

import logging
import math

import numpy as np
from numpy.typing import NDArray

from subnyq import Estimate, estimate
from subnyq.drivers.scope.modes import Shots
from subnyq.drivers.scope.replies import ScopeFault

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

SAMPLES = 1 << 14
"""How much of each capture is looked at."""
# With this many captures, times that are random agree with no alias by chance.
_CAPTURES = 8
# The most jitter that is taken out, in radians at the band's edge.
_MOST_PHASE = 0.3
# The RMS of the timing errors, in standard errors, that counts as jitter. Predicted captures err by more.
_SIGNIFICANT, _SIGNIFICANT_PREDICTED = 2.0, 4.0
# The least share of their fitted amplitude with which tones count as being in the captures.
_PRESENT = 0.75
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def settle_timing(shots: Shots) -> None:
    """Leave the shifts as they are, correct them, or raise a `ScopeFault`. It may take further captures."""
    branches = len(shots.shifts)
    found = _estimate(shots, branches)
    collisions = _collisions(found)
    collided = np.asarray(collisions.any(axis=1))
    for extra in range(_CAPTURES if collided.any() else _CAPTURES - branches):
        shots.take((extra + 0.5) * _GOLDEN_RATIO * shots.r, spare=True)
    if collided.any() and _collisions_repeat(shots, found, collided, branches):
        return
    absent = _absent(shots, found, collisions.any(axis=0) & ~collided)
    timing = ~collided & ~absent
    errors, std = _timing_errors(shots, found, timing)
    limit = _MOST_PHASE / (math.pi * shots.rate)
    if absent.any() and _SIGNIFICANT * std > limit:
        raise ScopeFault("trigger jitter", "the tones do not repeat from capture to capture")
    if _rms(errors) > _SIGNIFICANT * std:
        for _ in range(3):  # Gauss-Newton steps
            shots.correct(errors)
            errors = _timing_errors(shots, found, timing)[0]
        if (jitter := _rms(shots.corrections)) > limit:
            raise ScopeFault(
                "trigger jitter",
                f"the captures lie {jitter:.2g} s RMS or more from their stated times, and this band allows "
                f"{limit:.2g} s",
            )
        shots.scope.say_once(
            "the trigger jitters, so each capture is timed by the signal itself", logging.INFO
        )
        found = _estimate(shots, branches)
    if _collisions(found)[found.valid].any():
        raise ScopeFault("trigger jitter", "tones that share an alias do not repeat from capture to capture")


def _estimate(shots: Shots, branches: int) -> Estimate:
    return estimate(shots.samples(SAMPLES)[:branches], shots.scheme())


def _collisions(found: Estimate) -> Mask:
    """Entry (i, j) says whether tone i has the alias of the stronger tone j."""
    rate = found.scheme.branch_rate
    alias = np.abs((found.frequency + rate / 2) % rate - rate / 2)
    width = 1 / found.span + np.abs(found.decay) / (2 * np.pi)
    energy = found.amplitude**2 * np.exp(-2 * np.outer(found.decay, np.linspace(0, found.span, 256))).sum(1)
    near = np.abs(alias[:, None] - alias) < np.maximum(width[:, None], width)
    collisions: Mask = near & (energy[:, None] < energy)
    return collisions


def _absent(shots: Shots, found: Estimate, tones: Mask) -> Mask:
    """Those of some tones that the captures do not hold.

    Scattered times can be fitted by huge tones that cancel each other, and those would measure no jitter.
    """
    absent, samples = tones.copy(), shots.samples(SAMPLES)
    for tone in np.flatnonzero(tones):
        absent[tone] = not _contains(samples, _model(shots, found, np.arange(len(tones)) == tone)[0])
    return absent


def _collisions_repeat(shots: Shots, found: Estimate, collided: Mask, branches: int) -> bool:
    """Whether the collided tones also explain the spare captures, to which they were not fitted."""
    every = np.ones(len(collided), bool)
    errors, std = _timing_errors(shots, found, every)
    spare = slice(branches, None)
    rest = shots.samples(SAMPLES) - _model(shots, found, ~collided)[0]
    present = _contains(rest[spare], _model(shots, found, collided)[0][spare])
    return present and _rms(errors[spare]) < _SIGNIFICANT_PREDICTED * std


def _contains(samples: NDArray[np.floating], part: Floats) -> bool:
    return bool(np.sum(samples * part) >= _PRESENT * np.sum(part**2))


def _timing_errors(shots: Shots, found: Estimate, tones: Mask) -> tuple[Floats, float]:
    """By how many seconds each capture is later than its shift says, and the standard error of that."""
    values, slopes = _model(shots, found, tones)
    if not (weight := float(np.sum(slopes**2, axis=1).mean())):
        return np.zeros(len(values)), math.inf
    errors = np.sum((shots.samples(SAMPLES) - values) * slopes, axis=1) / weight
    return errors - errors.mean(), found.noise / math.sqrt(weight)


def _model(shots: Shots, found: Estimate, tones: Mask) -> tuple[Floats, Floats]:
    """The sum of some tones at every capture's samples, and its derivative in time."""
    poles = (2j * np.pi * found.frequency - found.decay)[tones]
    weights = (found.amplitude * np.exp(1j * found.phase))[tones]
    starts = weights * np.exp(np.outer(shots.shifts, poles) / shots.rate)
    courses = np.exp(np.outer(poles, np.arange(shots.samples(SAMPLES).shape[1])) * shots.r / shots.rate)
    return (starts @ courses).real, (starts * poles @ courses).real


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
