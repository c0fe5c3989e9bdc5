"""A second look after a strike, whose noise hides the weaker modes and blurs the rest."""

import numpy as np

from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.search import search
from subnyq.analysis.tones import TURN, waveform
from subnyq.analysis.windows import joined, part_of
from subnyq.config.scheme import Scheme
from subnyq.engine.options import Options
from subnyq.engine.result import COLUMNS, Floats
from subnyq.kernels.layout import UNSTEADY, VALID, Array, Window
from subnyq.kernels.table import tabulate

_FEWEST_COLUMNS = 64
# Of the energy: the most that may come before a strike, and the most of the tones' that may be left out.
_BEFORE, _LEFT_OUT = 0.02, 0.85
# How far the unexplained power must fall for a second look to be worth its time.
_QUIETER = 0.25
# The power before a strike, over the mean, that counts as silence.
_SILENT = 0.01
# The spectrum's mean over its median, up to which all of it is noise.
_BROADBAND = 3.0
# Decay over the part left out. A tone that dies faster cannot be traced back through it.
_MOST_DECAY = 3.0
# In a brief term's own line widths.
_BESIDE = 6.0
# How much smaller an error bar must be to replace a valid tone's.
_SHARPER = 0.5
_FREQUENCY, _ERROR, _DECAY, _REASON = map(COLUMNS.index, ("frequency", "frequency_std", "decay", "reason"))


def with_modes_after_strike(
    fitter: Fitter, fit: Fit, table: Floats, scheme: Scheme, options: Options, budget: float
) -> Floats:
    """The table, with the valid tones that the rest of the window shows better than the whole."""
    window = fitter.window
    strike = _find_strike(fitter, fit)
    if strike is None:
        return table
    onset, end = strike
    later = Fitter(part_of(window, scheme, end, window.samples.shape[2]), fitter.max_tones, budget)
    if later.window.spec[0]["energy"] == 0:
        return table
    found = search(later, scheme, options)
    later.load(found)
    tones = _traced_back(window, found.tones, onset, end)
    modes = np.empty((len(tones), len(COLUMNS)))
    tabulate(window, later.normal, tones, modes)
    fastest = _MOST_DECAY * scheme.branch_rate / (end - onset)
    modes = modes[(modes[:, _REASON] == VALID) & (modes[:, _DECAY] < fastest)]
    table = table.copy()
    table[_are_build_up(table, modes, fastest), _REASON] = UNSTEADY
    return _merged(table, modes, scheme.branch_rate / (window.samples.shape[2] - onset), fitter.max_tones)


def _find_strike(fitter: Fitter, fit: Fit) -> tuple[int, int] | None:
    """The column at which the sound sets in, and that by which its noise has died down."""
    window = fitter.window
    columns = window.samples.shape[2]
    if columns < 2 * _FEWEST_COLUMNS or window.lengths.min() < columns:
        return None
    sound = _running_energy(window.samples - window.samples.mean(axis=(0, 2), keepdims=True))
    rising, loud = np.searchsorted(sound, [_BEFORE * sound[-1], 0.3 * sound[-1]]).tolist()
    level = 0.05 * (sound[loud] - sound[rising - 1]) / (loud - rising + 1)
    onset = int(np.argmin(sound[:rising] - level * np.arange(rising)))
    after_silence = sound[onset] * columns < _SILENT * onset * sound[-1]
    if not (after_silence or fit.click or fit.tones["burst"].any()):
        return None
    left = fitter.residual_of(fit.tones[fit.tones["reason"] == VALID])
    noise = _running_energy(left)
    # Lines that the fit has missed are no noise.
    power = (np.abs(np.fft.fft(joined(left, window.spec[0]["is_real"]))) ** 2).sum(axis=0)
    broadband = min(1.0, _BROADBAND * float(np.median(power)) / (power.mean() + 1e-300))
    tonal = np.maximum.accumulate(sound - broadband * noise)
    latest = min(int(np.searchsorted(tonal, _LEFT_OUT * tonal[-1])), onset + (columns - onset) // 4)
    if latest <= onset or columns - latest < _FEWEST_COLUMNS:
        return None
    power_from = (noise[-1] - noise[onset : latest + 1]) / (columns - np.arange(onset, latest + 1))
    end = int(np.argmax(power_from <= 1.2 * power_from[-1]))
    if power_from[end] < _QUIETER * power_from[0]:
        return onset, onset + end
    if not after_silence:
        return None
    # Misfit hides where the strike ends. With no click, it is the onset alone that spoilt the fit.
    return onset, latest if fit.click else onset + 1 + (latest - onset) // 8


def _running_energy(planes: Array) -> Array:
    """Before each column, and after the last."""
    return np.concatenate([[0.0], np.cumsum(np.einsum("kpj,kpj->j", planes, planes))])


def _traced_back(window: Window, found: Array, onset: int, end: int) -> Array:
    """The later part's tones in the whole window's time. Those absent before the strike start with it."""
    tones = found.copy()
    tones["onset"] = np.where(tones["onset"] > 0, tones["onset"] + end, 0)
    tones["origin"] += end
    tones["end"] += end
    is_real = window.spec[0]["is_real"]
    before, times = joined(window.samples[:, :, :onset], is_real), window.starts[:, None] + np.arange(onset)
    for i in np.flatnonzero(tones["onset"] == 0) if onset else ():
        with np.errstate(over="ignore", invalid="ignore"):
            wave = tones["amplitude"][i] * waveform(tones[i], times)
            wave = wave.real if is_real else wave
            if not 2 * np.vdot(wave, before).real > np.vdot(wave, wave).real:
                tones["onset"][i] = onset
    return tones


def _are_build_up(table: Floats, modes: Floats, fastest: float) -> Array:
    """A mode takes time to set in, which terms beside it that die with the strike imitate."""
    apart = np.abs(table[:, _FREQUENCY, None] - modes[:, _FREQUENCY]).min(axis=1, initial=np.inf)
    decay = table[:, _DECAY]
    return np.asarray((table[:, _REASON] == VALID) & (decay > fastest) & (TURN * apart < _BESIDE * decay))


def _merged(table: Floats, modes: Floats, hertz_per_bin: float, most: int) -> Floats:
    widths = (np.maximum(np.abs(rows[:, _DECAY]) / TURN, hertz_per_bin) for rows in (modes, table))
    reach = 0.5 * np.minimum.outer(*widths) + 2 * table[:, _ERROR]
    same = np.abs(modes[:, _FREQUENCY, None] - table[:, _FREQUENCY]) < reach
    as_good = (table[:, _REASON] == VALID) & (_SHARPER * table[:, _ERROR] < modes[:, _ERROR, None])
    better = ~(same & as_good).any(axis=1)
    kept = table[~same[better].any(axis=0)]
    merged = np.vstack([kept, modes[better]])
    merged = merged[np.argsort(merged[:, _REASON] != VALID, kind="stable")[:most]]
    return np.asarray(merged[np.argsort(merged[:, _FREQUENCY], kind="stable")])
