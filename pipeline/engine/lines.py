"""One line: where it lies in time and frequency, how it couples to another, and its samples."""

import math

import numpy as np

from subnyq.engine.state import NEVER, VALID, Window
from subnyq.engine.tuning import MOST_DEGREE, TILE
from subnyq.kernels.jit import inner, loop
from subnyq.kernels.structs import Array, Record
from subnyq.kernels.vectors import TINY, TURN, clip, exp, fill_powers, power_of, turned, wrap

MOST_DECAY = 2.5
"""Per column. A faster line is over within a sample or two: a click."""
# In nepers: the fall in amplitude that ends a line's support, and that after which nothing is left.
_SUPPORT, _GONE = 6.0, 40.0
_OFFSETS = np.arange(float(TILE))


@inner
def is_gated(line: Record) -> bool:
    return bool(line.onset > -NEVER or line.end < NEVER)


@inner
def is_steady(line: Record) -> bool:
    """Whether it is one exponential throughout."""
    return line.degree == 0 and line.chirp == 0 and not is_gated(line)


@inner
def width_of(line: Record) -> float:
    """The line's own bin: wider than the window's for one that dies, grows or sounds for a while only."""
    return float(TURN / (line.last - line.first))


@inner
def parameters_of(line: Record) -> int:
    """Real ones."""
    if line.degree:
        return int((line.degree + 1) * (2 - line.edge))
    return int(4 - 2 * line.edge - line.still + (line.chirp != 0))


@inner
def extent(line: Record) -> tuple[float, float]:
    """The times outside which it is silent, or less than rounding."""
    reach = _GONE / (abs(line.exponent.real) + 1e-20)
    return max(line.onset, line.origin - reach), min(line.end, line.origin + reach)


@inner
def set_reach(line: Record) -> None:
    line.reach = width_of(line) * (1 + 0.4 * line.degree) + abs(line.chirp) * (line.last - line.first)


@inner
def recentre(window: Window, line: Record) -> None:
    """Set the support and the origin from the gates and the slope. A plain line stays the same signal."""
    slope = 0.0 if line.still else clip(line.exponent.real, -MOST_DECAY, MOST_DECAY)
    first = clip(line.onset, -0.5, window.span - 0.5)
    length = max(min(line.end, window.span + 0.5) - first, 1.0)
    if abs(slope) * length > _SUPPORT:
        first += (length - _SUPPORT / slope) if slope > 0 else 0.0
        length = _SUPPORT / abs(slope)
    x = -2 * slope * length
    middle = first + length * (0.5 - x / 12 if abs(x) < 0.5 else 1 / x - 1 / math.expm1(x))
    u = middle - line.origin
    line.coefficients[0] *= exp(complex(slope, line.exponent.imag + line.chirp * u) * u)
    line.exponent = complex(slope, line.exponent.imag + 2 * line.chirp * u)
    line.origin, line.first, line.last = middle, first, first + length
    set_reach(line)


@inner
def make_plain(line: Record, amplitude: complex) -> None:
    line.degree = 0
    for p in range(MOST_DEGREE + 1):
        line.coefficients[p] = 0
    line.coefficients[0] = amplitude


@inner
def nearest_edge(window: Window, frequency: float) -> float:
    """Where a real line meets its own mirror image: at 0, and on the grid at rate/2 as well."""
    return window.half_band * float(np.rint(frequency / window.half_band)) if window.on_grid else 0.0


@inner
def start_line(window: Window, line: Record, exponent: complex, onset: float, end: float, pin: float) -> None:
    """Make `line` a plain one of unknown amplitude. A real one within `pin` of an edge is put on it."""
    edge = nearest_edge(window, exponent.imag)
    line.edge = window.is_real and abs(exponent.imag - edge) < pin
    line.exponent = complex(exponent.real, edge if line.edge else exponent.imag)
    line.chirp = line.origin = line.energy = line.tried_level = line.group_level = 0.0
    line.onset, line.end, line.disturbance, line.floor = onset, end, NEVER, NEVER
    line.wide, line.unfitted, line.tracked, line.sharp, line.age = False, True, False, False, 0
    line.still, line.reason, line.crowd, line.sweep = window.undamped, VALID, 0, 0
    line.unique = line.own_freedom = line.bandwidth = line.wander = line.lead = 0.0
    make_plain(line, 0j)
    recentre(window, line)


@inner
def choose_mirror(window: Window, line: Record) -> None:
    """A real line is its own mirror image. Take the one whose alias is positive, where its neighbours are."""
    if window.is_real and not line.edge and wrap(line.exponent.imag) < 0:
        line.exponent, line.chirp = line.exponent.conjugate(), -line.chirp
        line.mean_exponent, line.mean_amplitude = (
            line.mean_exponent.conjugate(),
            line.mean_amplitude.conjugate(),
        )
        for p in range(line.degree + 1):
            line.coefficients[p] = line.coefficients[p].conjugate()


@inner
def overlap(window: Window, apart: float) -> float:
    """The correlation that the branches leave between two frequencies. It is 1 on the same alias alone."""
    return float(window.overlaps[int(clip(abs(apart) / TURN + 0.5, 0.0, len(window.overlaps) - 1.0))])


@inner
def same_alias(window: Window, one: Record, other: Record) -> bool:
    return overlap(window, one.exponent.imag - other.exponent.imag) == 1


@inner
def hands_over(window: Window, earlier: Record, later: Record) -> bool:
    """Whether one piece ends about where another on its alias sets in."""
    meets = abs(earlier.end - later.onset) < 1 + window.span / 64 and earlier.origin < later.origin
    return bool(meets) and same_alias(window, earlier, later)


@inner
def closeness(window: Window, one: Record, other: Record, apart: float) -> float:
    """About the correlation of two lines' parameters in one branch, at frequencies this far `apart`."""
    shortening = window.columns * len(window.lengths) / window.count
    reach = 0.5 * (one.reach + other.reach) * shortening
    lengths = (one.last - one.first) / (other.last - other.first)
    return float(reach / max(abs(wrap(apart)), reach) * math.sqrt(min(lengths, 1 / lengths)))


@inner
def skirt(window: Window, line: Record, frequency: float) -> float:
    """The most energy that what the model misses of a line can put at another frequency."""
    apart = frequency - line.exponent.imag
    away = max(abs(wrap(apart)) - abs(line.chirp) * (line.last - line.first), width_of(line))
    # Chebyshev's inequality. An envelope is smooth, so its spectrum falls faster beyond the model's reach.
    share = min(line.bandwidth / away, 0.5) ** 2 * min(3 * width_of(line) / away, 1.0) ** 2
    share *= overlap(window, apart) ** 2
    if not window.on_grid and away < 1.5 * width_of(line) and overlap(window, apart) < 1:
        # Errors in measured delays and gains put images of a line on its other aliases.
        share += 3e-3
    # A baseline has no sidebands, only the rounding of its fit.
    return float(share * line.energy * (1e-6 if line.edge else 1.0))


@inner
def carrier_at(line: Record, start: float, column: float, aliased: float) -> complex:
    """At a column of the branch that begins at `start`, where it turns by `aliased` from column to column."""
    u = start + column - line.origin
    phase = line.exponent.imag * (start - line.origin) + aliased * column + line.chirp * u * u
    return exp(complex(line.exponent.real * u, phase))


@loop
def _add_plain(re: Array, im: Array, table: Array, count: int, weight: complex, is_real: bool) -> None:
    if is_real:
        for j in range(count):
            re[j] += weight.real * table[0, j] - weight.imag * table[1, j]
    else:
        for j in range(count):
            value = weight * complex(table[0, j], table[1, j])
            re[j] += value.real
            im[j] += value.imag


@loop
def _shape(re: Array, im: Array, table: Array, scratch: Array, count: int, line: Record, time: float) -> None:
    """Multiply a row by the table and by the line's envelope, from `time` on."""
    scale = 2 / (line.last - line.first)
    low, high, start = (
        (line.first - line.origin) * scale,
        (line.last - line.origin) * scale,
        time - line.origin,
    )
    c, x, a, b = line.coefficients, scratch[0], scratch[1], scratch[2]
    # Horner's rule, two degrees to a pass. Coefficients beyond the degree are zero.
    top = line.degree + line.degree % 2
    for j in range(count):
        x[j], a[j], b[j] = clip((start + _OFFSETS[j]) * scale, low, high), c[top].real, c[top].imag
    for p in range(top, 0, -2):
        one, two = c[p - 1], c[p - 2]
        for j in range(count):
            a[j], b[j] = (
                (a[j] * x[j] + one.real) * x[j] + two.real,
                (b[j] * x[j] + one.imag) * x[j] + two.imag,
            )
    for j in range(count):
        value = complex(re[j], im[j]) * complex(table[0, j], table[1, j]) * complex(a[j], b[j])
        re[j], im[j] = value.real, value.imag


@inner
def add_line(window: Window, line: Record, sign: float) -> None:
    """Add the line's samples to the residual, or subtract them."""
    if line.unfitted or line.wide:
        return
    tiles, aliased = window.tiles, wrap(line.exponent.imag)
    low, high = extent(line)
    # Within a tile, a fast line's table must stay far from overflow.
    tile = min(TILE, window.columns, int(100 / (abs(line.exponent.real) + 0.1)))
    ratio = exp(complex(line.exponent.real, aliased + line.chirp))
    if line.chirp == 0:
        fill_powers(tiles[0], tiles[1], ratio, tile)
    else:
        value, turn = 1 + 0j, turned(2 * line.chirp)
        for j in range(tile):
            tiles[0, j], tiles[1, j] = value.real, value.imag
            value, ratio = value * ratio, ratio * turn
    plain = line.degree == 0 and line.chirp == 0
    for k in range(len(window.lengths)):
        start = window.starts[k]
        stop = int(clip(np.ceil(high - start), 0.0, float(window.lengths[k])))
        for first in range(int(clip(np.ceil(low - start), 0.0, float(stop))), stop, tile):
            count, weight = min(tile, stop - first), sign * carrier_at(line, start, float(first), aliased)
            if plain:
                weight *= line.coefficients[0]
            else:
                fill_powers(tiles[2], tiles[3], turned(2 * line.chirp * (start + first - line.origin)), count)
                _shape(tiles[2], tiles[3], tiles, tiles[4:], count, line, start + first)
            if power_of(weight) > TINY * TINY:
                re, im = window.residual[k, 0][first:], window.residual[k, 1 - window.is_real][first:]
                _add_plain(re, im, tiles[0 if plain else 2 :], count, weight, window.is_real)
