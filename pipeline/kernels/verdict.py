"""Which tones to trust."""

import math

from subnyq.kernels.jit import inner, kernel
from subnyq.kernels.layout import (
    ALIAS,
    BURST,
    BUSY,
    COLLISION,
    SLOTS,
    TILE,
    UNRESOLVED,
    UNSTEADY,
    VALID,
    WEAK,
    Array,
    Model,
    Normal,
    Record,
    Spectrum,
    Window,
)
from subnyq.kernels.model import is_gated, lifetime, power_of, sounding, wrap
from subnyq.kernels.noise import local_noise, noise_across
from subnyq.kernels.refine import MAX_DECAY, growth_limit
from subnyq.kernels.spectrum import best_alias, floor_at, least_floor, survey

# Log-likelihood ratios. A wrong alias wins by this much about 3 times in 10,000, at the worst SNR.
ALIAS_MARGIN = 6.0
# Noise fakes this much drift about once in 100,000 windows.
DRIFT_GAIN = 10.0
# Below this, a tone's amplitude could as well belong to its neighbour.
RESOLVED = 6.0
ISOLATED = 0.8
_TOLERATED = 0.05
# Noise this far above the spectrum's background is taken for misfit, which overlapping terms may model.
_MISFIT = 6.0
# Growth over the window.
_SOARING = 5.0
# Radians over the tone's duration. A pending step this small only widens the error bar.
_SLIGHT = 0.02
# Of the window's energy. Terms this large all but cancel, to imitate a ramp or the like.
_CANCELLED = 1e4
# In columns.
_BRIEFEST = 6
# The margin of a tone whose collision has more terms than the branches can separate.
HOPELESS = -1e30


@inner
def _isolation(spec: Record, tones: Array, i: int) -> float:
    """About the share of tone i's evidence in one branch that its aliased neighbours cannot take over."""
    tone, share = tones[i], 1.0
    own_onset, own_duration = lifetime(spec, tone)
    for n in range(len(tones)):
        other = tones[n]
        slopes = abs(tone.exponent.real) + abs(other.exponent.real)
        onset, duration = lifetime(spec, other)
        shared = min(onset + duration, own_onset + own_duration) - max(onset, own_onset)
        if shared < 0.5 * own_duration:
            continue
        width_squared = (2 * math.pi / min(spec.shortest, shared + 1)) ** 2 + slopes**2
        for mirror in range(2 if spec.is_real and not other.edge else 1):
            if n != i or mirror:
                apart = wrap(other.exponent.imag * (1 - 2 * mirror) - tone.exponent.imag)
                fourth = ((apart**2 + (other.exponent.real - tone.exponent.real) ** 2) / width_squared) ** 2
                share *= fourth / (fourth + 3)
    return share


@inner
def _judge_alias(
    window: Window, model: Model, spectrum: Spectrum, tones: Array, i: int, least_noise: float
) -> None:
    spec, tone = window.spec[0], tones[i]
    branches = len(window.lengths)
    doubling = 2.0 if spec.is_real and not tone.edge else 1.0
    # What the residual holds at this aliased frequency, in any direction but the tone's own.
    terms, total, stray, own = spectrum.phasors[0], 0.0, 0.0, 0j
    slope, summed, columns = 2 * tone.exponent.real, 0, 0.0
    for k in range(branches):
        start, length = sounding(window, tone, k, 0 * k, window.lengths[k])
        if length != summed:
            summed, columns = length, math.expm1(slope * length) / math.expm1(slope) if slope else length
        norm = power_of(model.factors[i, k, start // TILE]) * columns + 1e-200
        terms[k] = model.branch_sums[i, k] + norm * tone.amplitude * (1 / doubling)
        total += norm
        stray += power_of(model.branch_sums[i, k]) / norm
        own += model.branch_sums[i, k]
    stray = doubling * (stray - power_of(own) / total)
    tone.alias_noise = tone.noise
    if tone.level != 1 and tone.energy * spec.separation < 1000 * tone.noise:
        tone.alias_noise = max(noise_across(window, spectrum, tone) * tone.noise / tone.level, least_noise)
    mimicked = False
    if stray > (2 * branches + 12) * tone.alias_noise:
        # Two tones on the aliases either side of this one would leave a stray of second order, or with two
        # branches none at all. A smaller one is put down to the branches' gains and delays.
        tolerated = 0.0 if branches == 2 and spec.on_grid else _TOLERATED * spec.separation**2
        mimicked = stray > max(tolerated * tone.energy, (2 * branches + 12) * tone.noise)
        tone.alias_noise = stray / branches
        tone.noise = max(tone.noise, tone.alias_noise)
    tone.isolation = isolation = _isolation(spec, tones, i)
    apart = tone.energy * spec.separation
    margin = apart - 2 * math.sqrt(apart * max(stray, 0.0))
    even = abs(tone.exponent.real) * (spec.span - spec.shortest) < 0.3 and not is_gated(tone)
    tone.rival = 0
    if not even or margin * isolation < 8 * ALIAS_MARGIN * tone.alias_noise:
        gathered = power_of(own + total * tone.amplitude * (1 / doubling))
        rival, most = best_alias(window, spectrum.phasors, tone.exponent.imag, branches > 0)
        margin = doubling * (gathered - most) / total
        tone.rival = rival if margin < 0 and not tone.edge else 0
    margin *= isolation / tone.alias_noise
    if mimicked and (isolation > 0.9 or spectrum.state[0].white):
        tone.crowded, tone.margin = False, min(margin, 0.0)
        return
    coloured = not spectrum.state[0].white and branches > 2 and abs(margin) < ALIAS_MARGIN
    tone.crowded = coloured or (isolation < ISOLATED and margin < 8 * ALIAS_MARGIN)
    # A crowded tone keeps the margin that it had: from a joint look, or from before the crowd came.
    if not tone.crowded:
        tone.margin = margin


@inner
def _judge_drift(model: Model, normal: Normal, tone: Record, i: int) -> float:
    """The energy that a linear drift explains, or would explain."""
    size = power_of(tone.amplitude)
    if tone.drifts:
        last = SLOTS - 1 if normal.slot_of[i, SLOTS - 1] >= 0 else SLOTS - 2
        return float(tone.chirp**2 * size / normal.covariance[i, last, last])
    bend = (tone.amplitude.conjugate() * (model.moments[i, 2] - tone.spread * model.moments[i, 0])).imag
    fourth = 0.8 + min(3.2, 4 * tone.exponent.real**2 * tone.spread)
    return 0.0 if tone.edge else float(bend**2 / (tone.energy * fourth * tone.spread**2 + 1e-300))


@kernel
def all_explained(tones: Array) -> bool:
    """Whether each tone is valid, or in doubt only for being faint, which no other model can mend."""
    explained = True
    for i in range(len(tones)):
        tone = tones[i]
        faint = tone.reason == WEAK or (tone.reason == ALIAS and tone.margin != 0 and not tone.crowded)
        explained &= tone.reason == VALID or (faint and tone.unique > 0.5 * tone.energy)
    return explained


@kernel
def all_plain(window_spec: Array, tones: Array) -> bool:
    """Whether each tone is valid, steady and well apart from the rest, so that no repair applies."""
    spec, plain = window_spec[0], True
    for i in range(len(tones)):
        tone = tones[i]
        plain &= tone.reason == VALID and not (tone.crowded or tone.drifts or is_gated(tone))
        plain &= tone.rival == 0 and tone.drift_gain < DRIFT_GAIN and tone.level < 2
        plain &= tone.unique > max(0.5 * tone.energy, 2 * spec.threshold * tone.floor)
        plain &= abs(tone.exponent.real) * spec.span < _SOARING and _isolation(spec, tones, i) > 0.05
    return plain


@kernel
def give_reasons(window: Window, normal: Normal, tones: Array) -> None:
    """Set each tone's reason from its measures."""
    spec = window.spec[0]
    for i in range(len(tones)):
        tone = tones[i]
        brief = is_gated(tone) and lifetime(spec, tone)[1] < _BRIEFEST
        if tone.burst:
            tone.reason = BURST
        elif brief or tone.exponent.real <= -MAX_DECAY or tone.exponent.real >= growth_limit(spec):
            tone.reason = UNSTEADY
        elif tone.significance < spec.threshold:
            tone.reason = UNSTEADY if tone.energy > 4 * spec.threshold * tone.floor else WEAK
        elif tone.margin < ALIAS_MARGIN:
            tone.reason = COLLISION if tone.isolation < 0.01 else ALIAS
        elif (
            tone.unique < RESOLVED * tone.noise
            or tone.pinned < spec.threshold * tone.noise
            or tone.energy > _CANCELLED * spec.energy
        ):
            tone.reason = UNRESOLVED
        elif power_of(tone.pending) * tone.spread > max(4 * tone.noise / tone.unique, _SLIGHT**2):
            tone.reason = BUSY
        else:
            tone.reason = VALID


@kernel
def assess(window: Window, model: Model, normal: Normal, spectrum: Spectrum, tones: Array) -> None:
    """Survey the residual that `refine` left, and measure and judge each tone against it."""
    spec, state = window.spec[0], normal.state[0]
    survey(window, model.residual, spectrum, state)
    for i in range(len(tones)):
        tone = tones[i]
        size = power_of(tone.amplitude)
        tone.energy = size * tone.norm * (0.5 if spec.is_real and not tone.edge else 1.0)
        variance = normal.covariance[i, 0, 0]
        tone.unique = size / (variance if tone.edge else 0.5 * (variance + normal.covariance[i, 1, 1]))
        tone.floor = max(state.noise * floor_at(spectrum, tone.exponent.imag), least_floor(spec))
        level, significance = local_noise(window, spectrum, tones, i, tone.energy / state.noise)
        tone.noise = max(state.noise * level, state.least_noise)
        tone.level = tone.noise / state.noise
        tone.pinned = math.inf
        misfit = spectrum.state[0].click or tone.level > _MISFIT * spectrum.state[0].background
        # Gated tones, and ones that shoot up toward the window's end, can imitate almost any misfit.
        pliant = not spectrum.state[0].white and (is_gated(tone) or tone.exponent.real * spec.span > _SOARING)
        if (misfit or pliant) and not tone.edge:
            own = min(2 * tone.unique / (tone.energy + 1e-300), 1.0)
            tone.pinned = (0.1 if pliant else 1.0) * own * size / (normal.covariance[i, 2, 2] * tone.spread)
        tone.significance = min(significance, tone.energy / tone.noise)
        tone.drift_gain = _judge_drift(model, normal, tone, i) / min(tone.noise, 2 * tone.floor)
        if spec.half_band > math.pi:
            _judge_alias(window, model, spectrum, tones, i, state.least_noise)
        else:
            tone.margin = math.inf
    give_reasons(window, normal, tones)
