"""Step 3: the lines that share a bin or two, from a small Hankel matrix of their alias at baseband."""

import math

from subnyq.engine.baseband import in_band
from subnyq.engine.lines import MOST_DECAY, overlap, start_line, width_of
from subnyq.engine.state import NEVER, Engine, Group, Window
from subnyq.engine.tuning import MOST_GROUP_LINES, SPLIT_DIRECTIONS, SPLIT_ROWS
from subnyq.kernels.hankel import add_columns, fill_gram, find_nodes, start_afresh, update_subspace
from subnyq.kernels.jit import inner
from subnyq.kernels.structs import Record
from subnyq.kernels.vectors import exp, power_of, scaled, turned, wrap

# Noise alone spreads the squared singular values of a square Hankel matrix over about this factor.
_ABOVE_NOISE = 12.0


@inner
def on_alias(window: Window, line: Record, frequency: float) -> bool:
    return overlap(window, line.exponent.imag - frequency) == 1


@inner
def form_beam(window: Window, group: Group, frequency: float, real: bool) -> None:
    """The lines of one alias and the residual, summed over the rows along that alias.

    A `real` beam is for an edge of the band, and holds each line with its mirror image.
    """
    cells, target, sums, weights = group.cells, group.scratch[0], group.scratch[1], group.beam_weights
    gain = 2.0 if group.real and not real else 1.0
    for n in range(group.size):
        target[n] = scaled(group.left[n], gain)
    for i in range(group.count):
        for n in range(group.size if on_alias(window, group.lines[i], frequency) else 0):
            target[n] += group.waves[i, n]
    for cell in range(cells):
        sums[cell], weights[cell] = 0, 0.0
    for row in range(group.rows):
        back = turned(-frequency * (window.starts[row] - window.starts[0]))
        for cell in range(cells):
            root = group.roots[row * cells + cell]
            sums[cell] += scaled(back * target[row * cells + cell], root)
            weights[cell] += root * root
    group.beam_length[0] = 0
    for cell in range(cells):
        value = scaled(sums[cell], 1 / (weights[cell] + 1e-300))
        group.beam[0, 0, cell], group.beam[0, 1, cell] = value.real, 0.0 if real else value.imag
        weights[cell] /= gain
        if weights[cell] > 0:
            group.beam_length[0] = cell + 1


@inner
def remove_alias(window: Window, group: Group, frequency: float) -> None:
    kept = 0
    for i in range(group.count):
        if not on_alias(window, group.lines[i], frequency):
            group.lines[kept] = group.lines[i]
            kept += 1
    group.count = kept


@inner
def add_node(
    window: Window, group: Group, frequency: float, node: complex, onset: float, end: float, pin: float
) -> bool:
    """Add the line that changes by `node` from one cell of the beam to the next, if it can be fitted."""
    slope = 0.5 * math.log(power_of(node) + 1e-300) / group.step
    offset = math.atan2(node.imag, node.real) / group.step - wrap(frequency - group.centre)
    if group.count == MOST_GROUP_LINES or abs(slope) > MOST_DECAY:
        return False
    # The cells say nothing of the time outside them.
    if group.first > 0:
        onset = max(onset, group.times[0] - group.step / 2)
    if group.first + group.cells * group.step < window.columns:
        end = min(end, group.times[group.cells - 1] + group.step / 2)
    line = group.lines[group.count]
    start_line(window, line, complex(slope, frequency + offset), onset, end, pin)
    line.floor = group.best[0].floor
    added = in_band(group, line) and (group.real or not line.edge)
    group.count += added
    return added


@inner
def _shorten_beam(group: Group, frequency: float) -> int:
    """Average the beam about `frequency` into `group.series`, so that a few rows span half of it."""
    length = group.beam_length[0]
    group.stride = stride = 1 + (length - 1) // (3 * SPLIT_ROWS)
    turn, phasor = turned(-wrap(frequency - group.centre) * group.step), 1 + 0j
    for n in range(length // stride):
        total = 0j
        for cell in range(n * stride, (n + 1) * stride):
            total, phasor = (
                total + phasor * complex(group.beam[0, 0, cell], group.beam[0, 1, cell]),
                phasor * turn,
            )
        group.series[0, 0, n], group.series[0, 1, n] = total.real, total.imag
    return int(length // stride)


@inner
def decompose_beam(engine: Engine, frequency: float, nodes: int) -> int:
    """The beam's leading singular subspace, with room for so many nodes. Returns the rank that it shows."""
    group, hankel = engine.group, engine.group.hankel
    group.series_length[0] = length = _shorten_beam(group, frequency)
    hankel.rows = min(SPLIT_ROWS, length // 2)
    hankel.directions = min(nodes + 1, SPLIT_DIRECTIONS, hankel.rows - 1)
    if hankel.directions < 2:
        return -1
    start_afresh(hankel)
    add_columns(hankel, group.series[0], 0, length - hankel.rows + 1, 1.0)
    fill_gram(hankel, group.series, group.series_length)
    update_subspace(hankel, _ABOVE_NOISE)
    engine.work += 2000 + 2.0 * hankel.rows**2 * hankel.directions
    return update_subspace(hankel, _ABOVE_NOISE)


@inner
def split(engine: Engine, frequency: float, order: int, real: bool) -> None:
    """Put the plain lines of the beam's `order` nodes in place of those on its alias."""
    window, group = engine.window, engine.group
    low, high = NEVER, -NEVER
    for i in range(group.count):
        line = group.lines[i]
        if on_alias(window, line, frequency):
            offset, reach = wrap(line.exponent.imag - group.centre), line.reach + 2 * width_of(line)
            offset = abs(offset) if real else offset
            low, high = min(low, offset - reach), max(high, offset + reach)
    remove_alias(window, group, frequency)
    find_nodes(group.hankel, order)
    for a in range(order):
        node = group.hankel.shift[a, a]
        offset = math.atan2(node.imag, node.real) / (group.step * group.stride) + wrap(
            frequency - group.centre
        )
        node = exp(complex(0.5 * math.log(power_of(node) + 1e-300) / group.stride, offset * group.step))
        # Nodes farther out belong to other groups.
        if low < offset < high and not (real and offset < -1e-9):
            add_node(window, group, frequency, node, -NEVER, NEVER, 1e-9 * real)
    engine.work += 500 + 60 * order**3
