"""Step 5: a mode that is struck many times has one frequency and one decay, which each strike measures."""

from subnyq.engine.lines import same_alias
from subnyq.engine.state import NEVER, VALID, Engine, Window
from subnyq.kernels.jit import inner
from subnyq.kernels.structs import Record
from subnyq.kernels.vectors import wrap


@inner
def _rings(line: Record) -> bool:
    """Whether it is a valid piece that clearly decays."""
    gated, slope = line.onset > -NEVER or line.end < NEVER, line.mean_exponent.real
    return bool(
        gated
        and line.reason == VALID
        and line.degree == 0
        and -slope > 3 * (line.level * line.variances[1]) ** 0.5
    )


@inner
def _agree(window: Window, one: Record, other: Record) -> bool:
    apart = wrap(one.mean_exponent.imag - other.mean_exponent.imag) ** 2
    apart /= one.level * one.variances[0] + other.level * other.variances[0]
    slopes = (one.mean_exponent.real - other.mean_exponent.real) ** 2
    slopes /= one.level * one.variances[1] + other.level * other.variances[1]
    return same_alias(window, one, other) and bool(apart + slopes < 2 * window.odds)


@inner
def pool_strikes(engine: Engine) -> None:
    """Pieces that agree within their errors take their weighted mean, which is the fit that ties them."""
    window, lines, leaders = engine.window, engine.lines, engine.ranking
    for i in range(engine.count):
        leaders[i] = i if _rings(lines[i]) else -1
        for n in range(i if leaders[i] >= 0 else 0):
            leaders[i] = n if leaders[n] == n and _agree(window, lines[n], lines[i]) else leaders[i]
    for i in range(engine.count):
        if leaders[i] != i:
            continue
        base, offset, slope, weight, slope_weight = lines[i].mean_exponent.imag, 0.0, 0.0, 0.0, 0.0
        for n in range(i, engine.count):
            line = lines[n]
            if leaders[n] == i:
                own, own_slope = 1 / (line.level * line.variances[0]), 1 / (line.level * line.variances[1])
                offset, weight = offset + own * wrap(line.mean_exponent.imag - base), weight + own
                slope, slope_weight = slope + own_slope * line.mean_exponent.real, slope_weight + own_slope
        for n in range(i, engine.count):
            line = lines[n]
            if leaders[n] == i:
                line.mean_exponent = complex(
                    slope / slope_weight,
                    line.mean_exponent.imag + offset / weight - wrap(line.mean_exponent.imag - base),
                )
                line.variances[0], line.variances[1] = (
                    1 / (weight * line.level),
                    1 / (slope_weight * line.level),
                )
