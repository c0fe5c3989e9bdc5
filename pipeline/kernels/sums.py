"""Inner products between tones, in closed form: they cost nothing per sample."""

from subnyq.kernels.jit import inner
from subnyq.kernels.layout import Array, Window
from subnyq.kernels.model import exp, is_gated, power_of, sounding, value_at, wrap

Moments = tuple[complex, complex, complex, complex, complex]

# Radians over the window, past which a sum is decided by its two ends.
_FAR = 200.0


@inner
def shift(m: Moments, by: float) -> Moments:
    """Moments of t, turned into moments of t + by."""
    m0, m1, m2, m3, m4 = m
    return (
        m0,
        m1 + by * m0,
        m2 + by * (2 * m1 + by * m0),
        m3 + by * (3 * m2 + by * (3 * m1 + by * m0)),
        m4 + by * (4 * m3 + by * (6 * m2 + by * (4 * m1 + by * m0))),
    )


@inner
def geometric(z: complex, length: int) -> Moments:
    """Σ jⁿ zʲ for n up to 2. Doubling, unlike the textbook formula, stays exact as z nears 1."""
    m0, m1, m2, last, done = 1 + 0j, 0j, 0j, z, 1.0
    bit = 1
    while 2 * bit <= length:
        bit *= 2
    while bit > 1:
        bit //= 2
        m2 += last * (m2 + done * (2 * m1 + done * m0))
        m1 += last * (m1 + done * m0)
        m0 += last * m0
        last = last * last if power_of(last) > 1e-120 else 0j
        done *= 2
        if length & bit:
            m0, m1, m2 = m0 + last, m1 + done * last, m2 + done * done * last
            last *= z
            done += 1
    return m0, m1, m2, 0j, 0j


@inner
def _swept(exponent: complex, chirp: float, length: int) -> Moments:
    """Σ jⁿ exp(exponent·j + i·chirp·j²) for n up to 4, to the few digits that a normal matrix needs."""
    first = complex(exponent.real, wrap(exponent.imag))
    last = first + 2j * chirp * length
    low, high = min(abs(first.imag), abs(last.imag)), max(abs(first.imag), abs(last.imag))
    if first.imag * last.imag > 0 and low * length > _FAR * (1 + abs(first.real) * length) and high < 4:
        n = float(length)
        end = exp(first * n + 1j * (chirp * n * n)) / (exp(last) - 1)
        return end + 1 / (1 - exp(first)), end * n, end * n**2, end * n**3, end * n**4
    stride = max(1, int(min(0.05 / (high + abs(first.real) + 1e-30), length / 256)))
    steps = length // stride
    width = length / steps
    t = (width - 1) / 2
    value = width * exp(first * t + 1j * (chirp * t * t))
    ratio = exp(first * width + 1j * (chirp * width * (2 * t + width)))
    turn = exp(2j * chirp * width * width)
    m0 = m1 = m2 = m3 = m4 = 0j
    for _ in range(steps):
        square = t * t
        m0, m1, m2 = m0 + value, m1 + t * value, m2 + square * value
        m3, m4 = m3 + square * t * value, m4 + square * square * value
        value *= ratio
        ratio *= turn
        t += width
        if first.real < 0 and power_of(value) < 1e-60:
            break
    return m0, m1, m2, m3, m4


@inner
def products(
    window: Window, tables: Array, factors: Array, tones: Array, i: int, n: int, sign: float
) -> Moments:
    """Σ uᵖ · e_i · e_n over all samples, where u is tone i's time. A `sign` of -1 conjugates e_i."""
    one, other = tones[i], tones[n]
    ratio = complex(tables[i, 0, 1], sign * tables[i, 1, 1]) * complex(tables[n, 0, 1], tables[n, 1, 1])
    m0 = m1 = m2 = m3 = m4 = 0j
    own, summed = (m0, m1, m2, m3, m4), (0, 0)
    gated = is_gated(one) or is_gated(other)
    for k in range(len(window.lengths)):
        start, length = 0 * k, window.lengths[k]
        left, right = factors[i, k, 0], factors[n, k, 0]
        if gated:
            start, length = sounding(window, one, k, start, length)
            start, length = sounding(window, other, k, start, start + length)
            if not length:
                continue
            left, right = value_at(one, window.starts[k] + start), value_at(other, window.starts[k] + start)
        u = window.starts[k] + start - one.origin
        if (start, length) != summed:
            summed = (start, length)
            if one.drifts or other.drifts:
                frequency = sign * (one.exponent.imag + 2 * one.chirp * u) + other.exponent.imag
                frequency += 2 * other.chirp * (u + one.origin - other.origin)
                exponent = complex(one.exponent.real + other.exponent.real, frequency)
                own = _swept(exponent, sign * one.chirp + other.chirp, length)
            else:
                own = geometric(ratio, length)
        factor = complex(left.real, sign * left.imag) * right
        s0, s1, s2, s3, s4 = shift(own, u)
        m0, m1, m2 = m0 + factor * s0, m1 + factor * s1, m2 + factor * s2
        m3, m4 = m3 + factor * s3, m4 + factor * s4
    return m0, m1, m2, m3, m4
