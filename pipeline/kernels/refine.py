"""Levenberg-Marquardt on all samples of all branches."""

import math

import numpy as np

from subnyq.kernels.jit import inner, kernel
from subnyq.kernels.layout import SLOTS, Array, Model, Normal, Record, Window
from subnyq.kernels.model import correlate, exp, lifetime, power_of, subtract
from subnyq.kernels.normal import factor, solve

# Per column. A faster tone is over within a sample or two: a click.
MAX_DECAY = 2.5
# Over the window, which keeps products of two tones finite.
MAX_GROWTH = 120.0
# The most that one step may turn a tone over its own duration, in radians.
_MAX_TURN = 0.7
# The squared distance from the optimum, in standard errors, at which the fit is done.
_CLOSE = 0.002
# The same for the bound on what a step has neglected, which is cautious.
_CLOSE_AT_WORST = 0.005


@inner
def growth_limit(spec: Record) -> float:
    return float(min(1.0, MAX_GROWTH / spec.span))


@inner
def _recentre(tone: Record, spec: Record) -> None:
    """Move the origin to the middle of the tone's energy, which leaves the tone as it is."""
    slope = 0.0 if spec.undamped else min(max(tone.exponent.real, -MAX_DECAY), growth_limit(spec))
    onset, duration = lifetime(spec, tone)
    x = -2 * slope * duration
    share = 0.5 if abs(x) < 0.3 else 1 / x - 1 / math.expm1(min(x, 700.0))
    # In steps, since a factored matrix holds only for the origins that it was built for.
    middle = onset + duration * (round(16 * share) / 16 if abs(x) < 4 else share)
    u = middle - tone.origin
    tone.amplitude *= exp(complex(slope, tone.exponent.imag + tone.chirp * u) * u)
    # Growth carried into a later window can overshoot anything that the samples could hold.
    if power_of(tone.amplitude) > 1e16 * spec.energy:
        tone.amplitude *= math.sqrt(spec.energy) / abs(tone.amplitude)
    tone.exponent = complex(slope, tone.exponent.imag + 2 * tone.chirp * u)
    tone.origin = middle


@inner
def _take_step(spec: Record, normal: Normal, tones: Array, noise: float) -> tuple[float, float]:
    """Returns the step's squared length, and that of its neglected second order, in standard errors."""
    first_order = second_order = 0.0
    for i in range(len(tones)):
        tone = tones[i]
        change = slope = curve = 0j
        for place in range(SLOTS):
            if normal.slot_of[i, place] >= 0:
                slot = normal.slots[normal.slot_of[i, place]]
                if slot.power == 0:
                    change += slot.step * slot.direction
                elif slot.power == 1:
                    slope += slot.step * slot.direction
                else:
                    curve += slot.step * slot.direction
        size = power_of(tone.amplitude) + 1e-200
        inverse = tone.amplitude.conjugate() * (1 / size)
        slope, chirp = slope * inverse, (curve * inverse).imag
        turn = (power_of(slope) + chirp * chirp * tone.spread) * tone.spread
        share = min(1.0, _MAX_TURN / math.sqrt(turn + 1e-200))
        tone.pending = complex(slope.real, 0.0 if tone.edge else slope.imag) * share
        tone.amplitude += change
        tone.exponent += tone.pending
        tone.chirp += chirp * share
        _recentre(tone, spec)
        relative = min(power_of(change) / size + turn, 1e6)
        moved = 2 * size * tone.norm * relative / (noise * tone.level if tone.level > 0 else noise)
        first_order += moved
        second_order += moved * relative
    return first_order, second_order


@inner
def _copy(source: Array, target: Array, count: int) -> None:
    for i in range(count):
        old, new = source[i], target[i]
        new.amplitude, new.exponent, new.chirp, new.origin = (
            old.amplitude,
            old.exponent,
            old.chirp,
            old.origin,
        )


@inner
def _is_stale(tones: Array, tolerance: float) -> bool:
    stale = tolerance < 0
    for i in range(len(tones)):
        stale |= power_of(tones[i].exponent - tones[i].factored) * tones[i].spread > tolerance * tolerance
        stale |= tones[i].origin != tones[i].factored_origin
    return stale


@inner
def _rounding(spec: Record, tones: Array) -> float:
    """The least noise level. A computed oscillation carries the rounding of its phase, an offset does not."""
    oscillating = cancelling = 0.0
    for i in range(len(tones)):
        turns = min(1.0, (tones[i].exponent.imag * spec.span) ** 2)
        energy = power_of(tones[i].amplitude) * tones[i].norm
        oscillating, cancelling = oscillating + turns * energy, max(cancelling, energy)
    return float(1e-28 * max(spec.energy, cancelling) + 1e-21 * min(oscillating, spec.energy))


@inner
def _amplitudes_are_off(normal: Normal, tones: Array) -> bool:
    """Whether the step changes some amplitude so much that its step in frequency means nothing."""
    off = False
    for a in range(normal.state[0].linear_slots):
        off |= normal.slots[a].step ** 2 > 0.1 * power_of(tones[normal.slots[a].tone].amplitude)
    return off


@inner
def _leverage(window: Window, residual: Array, cost: float) -> float:
    """The residual's power as a steady tone's frequency weighs it, over its mean, if clearly more."""
    spec = window.spec[0]
    weighted = weights = 0.0
    for k in range(len(window.lengths)):
        length = window.lengths[k]
        weights += length * (length * length - 1) / 12
        for plane in range(1 if spec.is_real else 2):
            left = residual[k, plane]
            for j in range(length):
                moment = left[j] * (np.int32(j) - (length - 1) / 2)
                weighted += moment * moment
    ratio = weighted * spec.count / (weights * cost + 1e-300)
    return float(ratio) if ratio > 1 + 4 / math.sqrt(spec.count) else 1.0


@kernel
def refine(window: Window, model: Model, normal: Normal, tones: Array, passes: int, linear: bool) -> None:
    """Fit the tones in place, in at most `passes` steps. With `linear`, the first step fits amplitudes only.

    A factored matrix is used again while the tones stay close to it: set the state's tolerance below
    zero after changing which tones there are.
    """
    spec, state = window.spec[0], normal.state[0]
    freedom = max(spec.count * (0.5 if spec.is_real else 1.0) - 2 * len(tones), 0.5)
    for i in range(len(tones)):
        _recentre(tones[i], spec)
    best = subtract(window, model, tones)
    damping = 0.0
    rescuing = False
    state.converged = len(tones) == 0
    state.passes = 0
    while not state.converged and (state.passes < passes or rescuing):
        state.passes += 1
        correlate(window, model, tones)
        if damping > 0 or _is_stale(tones, state.tolerance):
            factor(window, model, normal, tones, 0.0 if linear else damping)
        predicted = solve(model, normal, state.linear_slots if linear else state.slots)
        if state.passes == 1 and not linear and _amplitudes_are_off(normal, tones):
            linear = True
            predicted = solve(model, normal, state.linear_slots)
        if not rescuing:
            _copy(tones, normal.saved, len(tones))
        noise = max((best - predicted) / freedom, best * 1e-6 / freedom, _rounding(spec, tones))
        length, neglected = _take_step(spec, normal, tones, noise)
        cost = subtract(window, model, tones)
        gain = best - cost
        if not linear and not gain > 0.25 * predicted and predicted > _CLOSE * noise:
            # Close tones need other amplitudes as soon as they move, so refit those before judging the step.
            rescuing = linear = True
            state.tolerance = -1.0
            continue
        if not linear and damping < 1e-3:
            off_model = length * (gain / (predicted + 1e-300) - 1) ** 2
            small = min(length, 200 * predicted / noise) < 2 * _CLOSE or predicted < 1e-3 * noise
            state.converged = small or (damping == 0 and neglected + off_model < _CLOSE_AT_WORST)
        if gain >= 0:
            state.converged |= (rescuing or damping > 0) and gain < _CLOSE * noise
            best = cost
            damping = damping / 10 if damping > 1e-9 else 0.0
        else:
            _copy(normal.saved, tones, len(tones))
            best = subtract(window, model, tones)
            damping = max(30 * damping, 1e-4)
            state.converged |= damping > 1e3
        rescuing = linear = False
    if (
        len(tones)
        and _is_stale(tones, state.tolerance)
        and (damping > 0 or not state.converged or state.passes > 1)
    ):
        factor(window, model, normal, tones, damping * 0)
    if (len(tones) and state.passes > 2) or not state.converged:
        correlate(window, model, tones)
    if state.converged:
        for i in range(len(tones)):
            tones[i].pending = 0
    state.cost = best
    state.leverage = _leverage(window, model.residual, best)
    state.least_noise = _rounding(spec, tones)
    state.noise = max(best / freedom, state.least_noise)
