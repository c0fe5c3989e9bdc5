"""The normal equations: building, factoring and solving them."""

import math

import numpy as np

from subnyq.kernels.jit import inner, loop
from subnyq.kernels.layout import SLOTS, Array, Model, Normal, Window
from subnyq.kernels.model import power_of
from subnyq.kernels.sums import products

# The least pivot of the matrix, whose diagonal is 1.
_LEAST_PIVOT = 1e-14


@inner
def _assign_slots(window: Window, normal: Normal, tones: Array) -> bool:
    """List the free parameters, amplitudes first. Returns whether any direction depends on a phase."""
    count = 0
    phased = False
    for power in range(3):
        for i in range(len(tones)):
            tone = tones[i]
            used = 0
            for place in range(SLOTS):
                if power == 0:
                    normal.slot_of[i, place] = -1
                used += normal.slot_of[i, place] >= 0
            along = power == 0 or (power == 1 and not window.spec[0].undamped)
            across = not tone.edge and (power < 2 or tone.drifts)
            direction = 1 + 0j
            if along != across and power_of(tone.amplitude) > 0:
                direction = tone.amplitude * (1 / math.sqrt(power_of(tone.amplitude)))
                phased = phased or not tone.edge or tone.exponent.imag != 0
            for quarter in range(0 if along else 1, 2 if across else 1):
                slot = normal.slots[count]
                slot.tone, slot.power, slot.direction = i, power, direction * 1j if quarter else direction
                normal.slot_of[i, used] = count
                used += 1
                count += 1
        if power == 0:
            normal.state[0].linear_slots = count
    normal.state[0].slots = count
    return phased


@inner
def _build(window: Window, model: Model, normal: Normal, tones: Array) -> None:
    size = normal.state[0].slots
    is_real = window.spec[0].is_real
    weight = 0.5 if is_real else 1.0
    for i in range(len(tones)):
        for n in range(i + 1):
            apart = tones[i].origin - tones[n].origin
            # A real tone is half an exponential and half its mirror image.
            for mirror in range(2 if is_real else 1):
                sign = 2.0 * mirror - 1
                m = products(window, model.tables, model.factors, tones, i, n, sign)
                if n == i and not mirror:
                    tones[i].norm = max(m[0].real, 1e-300)
                    tones[i].spread = max(m[2].real / tones[i].norm, 1e-3)
                    tones[i].factored, tones[i].factored_origin = tones[i].exponent, tones[i].origin
                for row_place in range(SLOTS):
                    a = normal.slot_of[i, row_place]
                    if a < 0:
                        break
                    p, direction = normal.slots[a].power, normal.slots[a].direction
                    row = weight * complex(direction.real, sign * direction.imag)
                    by_power = (
                        row * m[p],
                        row * (m[p + 1] + apart * m[p]),
                        row * (m[p + 2] + apart * (2 * m[p + 1] + apart * m[p])),
                    )
                    for column_place in range(SLOTS):
                        b = normal.slot_of[n, column_place]
                        if b < 0 or (n == i and b > a):
                            break
                        value = (by_power[normal.slots[b].power] * normal.slots[b].direction).real
                        at = max(a, b) * size + min(a, b)
                        normal.matrix[at] = normal.matrix[at] + value if mirror else value


@loop
def _add_row(target: Array, row: Array, count: int, weight: float) -> None:
    for c in range(count):
        target[c] += weight * row[c]


@inner
def _padded(last: int, size: int) -> int:
    """A row's length up to entry `last`, in whole vectors. The rest of the row is zeros."""
    return min((last | 7) + 1, size)


@inner
def _invert_root(matrix: Array, root: Array, size: int) -> None:
    """Factor the lower triangle of `matrix` as L·Lᵀ in place, and leave L⁻¹ in `root`."""
    for a in range(size):
        row, own = matrix[a * size :], root[a * size :]
        # Row a of L is L⁻¹ (so far) times the matrix's row: independent sums, unlike a substitution.
        pivot = row[a]
        for b in range(a - 1, -1, -1):
            earlier = root[b * size :]
            total = 0.0
            for c in range(b + 1):
                total += earlier[c] * row[c]
            row[b] = total
            pivot -= total * total
        for c in range(size):
            own[c] = 0.0
        inverse = 1 / math.sqrt(max(abs(pivot), _LEAST_PIVOT))
        own[a] = inverse
        for b in range(a):
            _add_row(own, root[b * size :], _padded(b, size), -row[b] * inverse)


@inner
def factor(window: Window, model: Model, normal: Normal, tones: Array, damping: float) -> None:
    """Build and factor the matrix for the tones that `subtract` last saw, and fill their covariances."""
    phased = _assign_slots(window, normal, tones)
    _build(window, model, normal, tones)
    state, scales = normal.state[0], normal.work
    size = state.slots
    for a in range(size):
        scales[a] = normal.slots[a].scale = 1 / math.sqrt(max(normal.matrix[a * size + a], 1e-200))
        row = normal.matrix[a * size :]
        for b in range(a):
            row[b] *= scales[a] * scales[b]
        row[a] = 1 + 4 * _LEAST_PIVOT + (damping if a >= state.linear_slots else damping * 1e-4)
    _invert_root(normal.matrix, normal.root, size)
    inflation = 1.0
    for i in range(len(tones)):
        for p in range(SLOTS):
            a = normal.slot_of[i, p]
            for q in range(p + 1 if a >= 0 else 0):
                b = normal.slot_of[i, q]
                total = 0.0
                for c in range(a, size):
                    total += normal.root[np.uint64(c * size + a)] * normal.root[np.uint64(c * size + b)]
                normal.covariance[i, p, q] = normal.covariance[i, q, p] = total * scales[a] * scales[b]
                inflation = max(inflation, total)
    # The closer the tones, the faster the matrix changes with them.
    state.tolerance = (
        -1.0 if phased or damping > 0 else 0.008 / (math.sqrt(inflation * (inflation - 1)) + 0.2)
    )


@inner
def solve(model: Model, normal: Normal, size: int) -> float:
    """Leave the Gauss-Newton step for the first `size` slots in them. Returns its predicted gain."""
    stride = normal.state[0].slots
    gradient, step = normal.work, normal.work[stride:]
    for a in range(stride):
        slot = normal.slots[a]
        gradient[a] = (slot.direction.conjugate() * model.moments[slot.tone, slot.power]).real * slot.scale
        step[a] = 0.0
    predicted = 0.0
    for a in range(size):
        row = normal.root[a * stride :]
        total = 0.0
        for b in range(stride):
            total += row[b] * gradient[b]
        predicted += total * total
        for b in range(stride):
            step[b] += total * row[b]
    for a in range(stride):
        normal.slots[a].step = step[a] * normal.slots[a].scale
    return predicted
