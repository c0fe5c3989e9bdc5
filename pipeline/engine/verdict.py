"""Step 6: which lines to trust."""

import math

from subnyq.engine.aliases import compare_aliases
from subnyq.engine.groups import mirror_coupling, open_group
from subnyq.engine.lines import closeness, overlap, same_alias, skirt, width_of
from subnyq.engine.noise import CLOSE, is_burst, measure_noise, student
from subnyq.engine.prices import ALIKE, STEEP, imitates
from subnyq.engine.spectra import along, index_of, median_toward
from subnyq.engine.state import (
    ALIAS,
    BURST,
    BUSY,
    COLLISION,
    NEVER,
    UNRESOLVED,
    UNSTEADY,
    VALID,
    WEAK,
    Engine,
)
from subnyq.kernels.jit import inner
from subnyq.kernels.structs import Record
from subnyq.kernels.vectors import TURN, wrap

# Of the window's energy. Lines this large all but cancel, to imitate a ramp or the like.
_CANCELLED = 1e4
MOST_SPREAD = 0.05
"""Of a real line's frequency. An envelope that is faster than this has hardly a carrier."""
# In thresholds: what such a line needs, since bursts of noise look much the same.
_CLEAR = 30.0
# In alias margins, beside an equal line on the same node. A line with less than this share is no rival.
_OVERSHADOWED, _FAINT_RIVAL = 17.0, 1e-3


@inner
def in_skirt(engine: Engine, frequency: float, energy: float, of_valid: bool) -> bool:
    """Whether what the model misses of a stronger line could put this much energy here."""
    window = engine.window
    for i in range(engine.count):
        line = engine.lines[i]
        if (
            line.energy > 4 * energy
            and (line.bandwidth or not window.on_grid)
            and not (of_valid and line.reason)
        ):
            if skirt(window, line, frequency) > energy:
                return True
            if window.is_real and skirt(window, line, -frequency) > energy:
                return True
    return False


@inner
def _is_sideband(engine: Engine, line: Record) -> bool:
    """Whether a faint, unsteady line lies just beyond a shaped one, whose degree it has held down."""
    window, steep = engine.window, abs(line.exponent.real) * engine.window.span > 4 * ALIKE
    for other in engine.lines[: engine.count * (line.degree > 0 or steep)]:
        near = abs(wrap(line.exponent.imag - other.exponent.imag)) < other.reach + line.reach
        if (
            other.degree
            and not other.edge
            and other.energy > 100 * line.energy
            and near
            and same_alias(window, line, other)
        ):
            return True
    return False


@inner
def _is_alone(engine: Engine, i: int) -> bool:
    window, line = engine.window, engine.lines[i]
    for n in range(engine.count):
        other = engine.lines[n]
        if n != i and closeness(window, line, other, line.exponent.imag - other.exponent.imag) >= 0.4:
            return False
    return line.edge or mirror_coupling(window, line) < 0.4


@inner
def _alias_margin(engine: Engine, i: int) -> float:
    """The log-likelihood ratio of line i's alias over its best rival."""
    window, spectrum, group, line = engine.window, engine.spectrum, engine.group, engine.lines[i]
    branches, noise = len(window.lengths), line.level
    if window.half_band <= math.pi:
        line.crowd = 1
        return NEVER
    if line.crowd == 0 and _is_alone(engine, i):
        # The residual near the line bounds what it can hold on any other alias.
        at, size = index_of(spectrum, line.exponent.imag), spectrum.fft.size
        reach, stray = min(int(line.reach * size / (2 * math.pi)), size // 2), 0.0
        for index in range(at - reach, at + reach + 1):
            stray += spectrum.power[index & (size - 1)] * window.level
        apart = line.energy * window.separation
        if apart > 8 * window.margin * max(noise, stray):
            line.crowd, line.lead, line.stray, line.rival = 1, apart / 4, 0.0, 0
            return NEVER
    if line.crowd == 0:
        open_group(engine, i, True)
        compare_aliases(engine)
        for n in range(group.count):
            member, compared = engine.lines[group.members[n]], group.lines[n]
            member.lead, member.stray, member.crowd = compared.lead, compared.stray, compared.crowd
            member.rival = compared.rival
    if not spectrum.white or line.level != window.level:
        near = min(2 * CLOSE * width_of(line), math.pi)
        own, total, _ = along(engine, line.exponent.imag, -near, near)
        # So few bins may show too little, so the noise in all other directions bounds it from below.
        across = (
            median_toward(engine, line.exponent.imag, -near, near, line.rival) if line.rival else total - own
        )
        noise = max(across * window.level, min(noise, (total - own) * window.level), window.least_level)
    if line.stray > (2 * branches + window.odds) * noise:
        # Something else is on this node, and may have drawn the line to a wrong alias.
        noise = line.stray / min(branches - 1, 2)
        line.level = max(line.level, line.stray / branches)
    return float(line.lead / max(noise, window.least_floor))


@inner
def _is_overshadowed(engine: Engine, line: Record) -> bool:
    """Whether the misfit of lines on its node could have made it. No noise level shows that."""
    window, others = engine.window, 0.0
    undersampled = len(window.lengths) * math.pi < window.half_band
    for other in engine.lines[: engine.count * (window.rough and undersampled)]:
        share, width = other.energy / (line.energy + 1e-300), max(width_of(line), width_of(other))
        for mirror in range(1 + (window.is_real and not other.edge)):
            apart = line.exponent.imag - other.exponent.imag * (1 - 2 * mirror)
            others += (overlap(window, apart) < 1) * share / (1 + (wrap(apart) / width) ** 4)
    return others > _FAINT_RIVAL and bool(
        line.lead < _OVERSHADOWED * window.margin * (others + math.sqrt(others)) * line.level
    )


@inner
def _reason(engine: Engine, i: int) -> int:
    window, line = engine.window, engine.lines[i]
    if line.significance < window.threshold:
        return UNSTEADY if line.energy > 4 * window.threshold * line.floor else WEAK
    # Of a line that others could mostly take over, only its own part counts against a burst.
    shared = window.rough and line.unique < 0.5 * line.energy and line.own_freedom > 0
    if is_burst(window, line) or (
        shared and student(line.unique / (line.own_level + 1e-300), line.own_freedom) < window.threshold
    ):
        return BURST
    if line.own_freedom and line.own_level > line.level * (1 + 2 / math.sqrt(line.own_freedom)):
        line.level = line.own_level
    if line.edge and line.bandwidth > MOST_SPREAD * 4 * width_of(line):
        return UNSTEADY
    if window.is_real and window.rough and not line.edge:
        spread = math.hypot(line.bandwidth, line.mean_exponent.real) / (MOST_SPREAD * abs(line.exponent.imag))
        if spread > 1 and line.energy < _CLEAR * spread * window.threshold * line.level:
            return UNSTEADY
    # A brief line that wanders by more than the window's bin is a transition. A later window shows its tone.
    if (
        not engine.thorough
        and 2 * (line.last - line.first) < window.span
        and line.wander * window.span > TURN
    ):
        return UNSTEADY
    margin = _alias_margin(engine, i)
    # As in the paper, m lines on one node take 2m branches, unless the branches hold every sample.
    # A real line on the node at 0 or π brings its mirror image.
    crowd = line.crowd * (1 + (line.crowd > 1 and not line.edge and mirror_coupling(window, line) > 0.9))
    if 2 * crowd > len(window.lengths) > 1 and len(window.lengths) * math.pi < window.half_band:
        return COLLISION
    if _is_overshadowed(engine, line):
        return COLLISION
    if margin < window.margin:
        return COLLISION if line.crowd > 1 else ALIAS
    if line.unique < window.margin * line.level or line.energy > _CANCELLED * window.energy:
        return UNRESOLVED
    if line.unique < 0.5 * line.energy and imitates(window, engine.lines, engine.count, line):
        return UNRESOLVED
    # A stream tries no brief pieces, so steep lines side by side may stand for a tone that stops early.
    if shared and not engine.thorough and abs(line.exponent.real) * window.span > STEEP:
        return UNRESOLVED
    return BUSY if line.disturbance > max(4 * line.level, 0.03 * line.unique) else VALID


@inner
def judge(engine: Engine) -> None:
    """Give each line its noise level and its reason, from the residual that was last surveyed."""
    for i in range(engine.count):
        line = engine.lines[i]
        measure_noise(engine, line)
        if in_skirt(engine, line.exponent.imag, line.energy, False) or _is_sideband(engine, line):
            line.significance = 0.0
        line.reason = _reason(engine, i)
