"""Step 4: lines that start, stop or change within the window. Each piece is a line between two gates."""

import math

import numpy as np

from subnyq.engine.baseband import evaluate_all, fill_wave, leak_of, level_of
from subnyq.engine.lines import hands_over, is_gated, recentre
from subnyq.engine.prices import GATE_PRICE
from subnyq.engine.splitting import add_node, remove_alias
from subnyq.engine.state import NEVER, Engine, Group, Window
from subnyq.engine.tuning import MOST_STREAM_CELLS
from subnyq.kernels.jit import inner
from subnyq.kernels.structs import Record
from subnyq.kernels.vectors import clip, over, power_of, quantile, scaled

BRIEFEST_SHARE = 1 / 8
"""Of a stream's window. A briefer piece is a transition, or has its turn in another window."""
_FEWEST_CELLS = 3
# A jump by less than this share, in value or in phase over a part, is an envelope's doing.
_JUMP = 0.25
# In log-likelihood. Within this of the best, a line lasts as long as it can.
_DOUBT = 6.0
# Of the energy of parts that are joined: what is left out at either end, to spare the envelope's degree.
_FAINT_END = 1e-5


@inner
def _accumulate(group: Group) -> float:
    """Running sums of the beam's energy and of its 2 × 2 Hankel Gram matrix. Returns a robust noise level."""
    sums, weights, re, im = group.running, group.beam_weights, group.beam[0, 0], group.beam[0, 1]
    for row in range(5):
        sums[row, 0] = 0.0
    length = group.beam_length[0]
    for c in range(length):
        n = min(c + 1, length - 1)
        now, then, weight = complex(re[c], im[c]), complex(re[n], im[n]), min(weights[c], weights[n])
        product = now.conjugate() * then
        sums[0, c + 1] = sums[0, c] + weights[c] * power_of(now)
        sums[1, c + 1] = sums[1, c] + weight * power_of(now)
        sums[2, c + 1] = sums[2, c] + weight * power_of(then)
        sums[3, c + 1] = sums[3, c] + weight * product.real
        sums[4, c + 1] = sums[4, c] + weight * product.imag
    last, scale = length - 1, 1 / (sums[0, length] + 1e-300)
    node = scaled(
        complex(sums[3, last], sums[4, last]), 1 / math.sqrt(sums[1, last] * sums[2, last] + 1e-300)
    )
    for c in range(last):
        error = complex(re[c + 1], im[c + 1]) - node * complex(re[c], im[c])
        group.errors[c] = 0.5 * scale * min(weights[c], weights[c + 1]) * power_of(error)
    return float(quantile(group.errors[:last], 0.4) / -math.log(0.6) / scale + 1e-13 / scale)


@inner
def segment(engine: Engine) -> int:
    """Cut the beam into silences and exponentials by optimal partitioning, and return the number of parts.

    An exponential's cost is the smaller singular value of its two-row Hankel matrix, squared. The cell
    between two parts is free, since the change lies within it. `group.parts` is left with the start of the
    part that ends at each cell, negative for a silence.
    """
    window, group = engine.window, engine.group
    length, sums, starts = group.beam_length[0], group.running, group.parts
    if length < 4 * _FEWEST_CELLS or (length > MOST_STREAM_CELLS and not engine.thorough):
        return 1
    price = window.odds * (
        min(_accumulate(group), level_of(window, group)) + leak_of(group) + window.least_floor
    )
    totals, costs = group.real_scratch[0], group.real_scratch[1]
    totals[0], totals[1] = 0.0, price
    for stop in range(1, length + 1):
        last, best, start = stop - 1, math.inf, 0
        for first in range(stop):
            a, d = sums[1, last] - sums[1, first], sums[2, last] - sums[2, first]
            cross = (sums[3, last] - sums[3, first]) ** 2 + (sums[4, last] - sums[4, first]) ** 2
            costs[first] = totals[first] + 0.5 * (a + d) - math.sqrt(0.25 * (a - d) ** 2 + cross) + 2 * price
        for first in range(stop):
            if costs[first] < best and first + _FEWEST_CELLS <= stop:
                best, start = costs[first], first
            silent = totals[first] + sums[0, stop] - sums[0, first] + price
            if silent < best:
                best, start = silent, -1 - first
        totals[stop + 1], starts[stop] = best, start
    engine.work += 500 + 1.2 * length * length
    # The last cell may hold a change too.
    if totals[length] + price < totals[length + 1]:
        starts[length] = -1 - length
    parts, stop = 0, length
    while stop > 0:
        first = starts[stop] if starts[stop] >= 0 else -1 - starts[stop]
        parts, stop = parts + 1 + (first == 1), first - 1
    return parts


@inner
def _node_of(group: Group, first: int, stop: int) -> complex:
    """What the beam changes by from cell to cell, between two cells."""
    sums, last = group.running, stop - 1
    product = complex(sums[3, last] - sums[3, first], sums[4, last] - sums[4, first])
    growth = (sums[2, last] - sums[2, first]) / (sums[1, last] - sums[1, first] + 1e-300)
    return scaled(product, math.sqrt(growth / (power_of(product) + 1e-300)))


@inner
def _continues(group: Group, earlier: int, first: int, stop: int) -> bool:
    """Whether a part goes on smoothly from the one before, and is no free decay that follows a drive."""
    before, after = _node_of(group, earlier, first - 1), _node_of(group, first, stop)
    re, im = group.beam[0, 0], group.beam[0, 1]
    jump = over(complex(re[first], im[first]), complex(re[first - 2], im[first - 2]) * before * after) - 1
    turn = over(after, before)
    detuning = abs(math.atan2(turn.imag, turn.real)) * min(stop - first, first - 1 - earlier)
    rings = (
        5 * (stop - first) > group.beam_length[0] and math.log(power_of(after) + 1e-300) * (stop - first) < -2
    )
    faint = group.running[0, stop] - group.running[0, first] < 1e-3 * group.running[0, group.beam_length[0]]
    faint |= (
        group.running[0, first] - group.running[0, earlier] < 1e-3 * group.running[0, group.beam_length[0]]
    )
    return not rings and (faint or (power_of(jump) < _JUMP * _JUMP and detuning < 4 * _JUMP))


@inner
def cut(engine: Engine, frequency: float, joined: bool) -> int:
    """Put the pieces that `segment` found in place of the lines on the beam's alias. Returns how many.

    If `joined`, only silence separates them.
    """
    window, group = engine.window, engine.group
    remove_alias(window, group, frequency)
    last = stop = group.beam_length[0]
    others = group.count
    while stop > 0:
        first = group.parts[stop]
        earlier = group.parts[first - 1] if first > 1 else -1
        if first < 0 or earlier < 0 or not (joined or _continues(group, earlier, first, stop)):
            if first >= 0 and (
                engine.thorough or (last - first + 1) * group.step > BRIEFEST_SHARE * window.span
            ):
                begin, sums = first, group.running[0]
                faint = _FAINT_END * (sums[last] - sums[first]) * (last > stop)
                while begin + 1 < last and sums[begin + 1] - sums[first] < faint:
                    begin += 1
                finish = last
                while finish > begin + 1 and sums[last] - sums[finish - 1] < faint:
                    finish -= 1
                onset = group.times[begin - 1] if begin else -NEVER
                end = group.times[finish] if finish < group.beam_length[0] else NEVER
                if not add_node(window, group, frequency, _node_of(group, first, last), onset, end, 0.0):
                    return 0
            last = (first if first >= 0 else -1 - first) - 1
        stop = (first if first >= 0 else -1 - first) - 1
    return group.count - others


@inner
def _add_ungated(window: Window, group: Group, i: int, at_onset: bool, sign: float) -> None:
    """Add line i without one gate to scratch row 0, and what it now explains to row 1."""
    line, wave = group.previous[0], group.jacobian[1]
    group.previous[0] = group.lines[i]
    line.onset, line.end = (-NEVER, line.end) if at_onset else (line.onset, NEVER)
    fill_wave(window, group, line, group.jacobian[0], wave)
    imaginary = 0.0 if group.real else 1.0
    for n in range(group.size):
        group.scratch[0, n] += complex(sign * wave[n].real, sign * wave[n].imag * imaginary)
        change = group.waves[i, n] - (wave[n] if sign < 0 else 0j)
        group.scratch[1, n] += complex(change.real, change.imag * imaginary)


@inner
def _shared_gate(engine: Engine, line: Record, at_onset: bool) -> float:
    """The nearest such gate of a stronger line: one event starts or stops many lines."""
    gate, nearest = line.onset if at_onset else line.end, NEVER
    for n in range(engine.count):
        other = engine.lines[n]
        time = other.onset if at_onset else other.end
        if engine.couplings[n] >= 0 and other.energy > line.energy and abs(time - gate) < abs(nearest - gate):
            nearest = time
    return float(nearest)


@inner
def place_gate(engine: Engine, i: int, at_onset: bool) -> bool:
    """Move one gate to where the line fits best, with that of an adjoining piece. True if it moved."""
    window, group = engine.window, engine.group
    line, cells, step = group.lines[i], group.cells, group.step
    gate, partner = line.onset if at_onset else line.end, -1
    for n in range(group.count):
        other = group.lines[n]
        if hands_over(window, other, line) if at_onset else hands_over(window, line, other):
            partner = n
    if abs(gate) >= NEVER or (partner >= 0 and not at_onset):
        return False
    # The samples hold `target` where the line sounds and nothing where it does not, less `wave` if so.
    wave, target = group.scratch[0], group.scratch[1]
    for n in range(group.size):
        wave[n], target[n] = 0, group.left[n]
    _add_ungated(window, group, i, at_onset, 1.0)
    low, high = (-NEVER, line.end - 2 * step) if at_onset else (line.onset + 2 * step, NEVER)
    if partner >= 0:
        _add_ungated(window, group, partner, False, -1.0)
        low = max(group.lines[partner].onset, group.times[0]) + 2 * step
    total, most, best = 0.0, -math.inf, gate
    shared, shared_gain = (
        gate if line.sharp and group.whole else _shared_gate(engine, line, at_onset),
        -math.inf,
    )
    for place in range(cells):
        cell = cells - 1 - place if at_onset else place
        along = norm = odds = 0.0
        for n in range(cell, group.size, cells):
            along, norm = along + (wave[n].conjugate() * target[n]).real, norm + power_of(wave[n])
            if step == 1 and not group.whole:
                odds += math.log(
                    (power_of(target[n]) + window.level) / (power_of(target[n] - wave[n]) + window.level)
                )
        if step == 1 and not group.whole:
            # An onset often comes with a burst of noise, so each sample is judged by its own size.
            total, time = total + odds, group.times[cell] + (-0.5 if at_onset else 0.5) + group.middle_lag
            most = max(most, total)
            best = time if total > most - _DOUBT * (partner < 0) - 1e-9 and low < time < high else best
            shared_gain = (
                total + 3 * _DOUBT if abs(time - shared) <= 0.5 and low < shared < high else shared_gain
            )
            continue
        share = clip(along / (norm + 1e-300), 0.0, 1.0)
        share = float(np.rint(share)) if step == 1 else share
        time = group.times[cell] + group.middle_lag + (0.5 - share) * (step if at_onset else -step)
        gain = total + share * (2 * along - share * norm)
        # Through cells that have no weight, the line lasts.
        if gain >= most and low < time < high:
            most, best = gain, time if norm else time + (-0.5 if at_onset else 0.5) * step
        share = 0.5 + (group.times[cell] + group.middle_lag - shared) / (step if at_onset else -step)
        if 0 <= share <= 1 and low < shared < high:
            shared_gain = total + share * (2 * along - share * norm)
        total += 2 * along - norm
    if group.whole and line.sharp and abs(best - gate) < 2 * step:
        best = gate
    elif shared_gain > most - (
        GATE_PRICE * window.odds * level_of(window, group) if step > 1 or group.whole else 0.0
    ):
        best = shared
    # A gate must pay for itself, as far as the cells can tell.
    seen = group.first == 0 if at_onset else group.first + cells * step >= window.columns
    seen |= gate < line.first - step if at_onset else gate > line.last + step
    if (
        seen
        and engine.group.whole
        and partner < 0
        and most - total < GATE_PRICE * window.odds * level_of(window, group)
    ):
        best = -NEVER if at_onset else NEVER
    line.onset, line.end = (best, line.end) if at_onset else (line.onset, best)
    if partner >= 0:
        group.lines[partner].end = best
    for n in range(group.count):
        if group.lines[n].degree == 0 and n in (i, partner):
            recentre(window, group.lines[n])
    evaluate_all(window, group)
    group.factored = False
    return bool(abs(best - gate) > 0.02 * step)


@inner
def place_gates(engine: Engine) -> bool:
    """True if any has moved."""
    group, moved = engine.group, False
    for i in range(group.count):
        if is_gated(group.lines[i]):
            moved |= place_gate(engine, i, True)
            moved |= place_gate(engine, i, False)
            engine.work += 800 + 25 * group.size
    return moved
