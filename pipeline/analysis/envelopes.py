"""One tone that swells or fades smoothly, which a row of overlapping terms can imitate to within the noise.

Together such terms keep one phase and have a single hump. Separate tones beat, and so do neither.
"""

import math

import numpy as np

from subnyq.analysis.baseband import signed_terms
from subnyq.analysis.changes import steady_choices
from subnyq.analysis.huddles import huddle_of, neighbours
from subnyq.analysis.tones import bin_width, extended, line_widths, new_tones, unfolded_frequency
from subnyq.kernels.layout import Array, Window

_POINTS = 128
# In a term's spreads in time: how far from its middle it is followed.
_REACH = 6
# So few terms are also a doublet, or a tone and its sidebands. They count only if silent for this share.
_FEW_TERMS, _SILENT_SHARE, _SILENCE = 3, 0.1, 0.03
# In bins. Closer tones have no time to beat, so a true cluster of them can be one hump too.
_SPACING = 0.75
# What the hump may leave: noise levels per term, plus a share of what a plain tone leaves, up to a limit.
_NOISE_PER_TERM, _LEAVES, _MOST_LEFT = 3.0, 0.01, 0.1
# In noise levels.
_MISFIT, _FIRM = 3.0, 1000.0
_GROWTHS = np.sinh(np.linspace(-4, 4, 65))


def with_carriers(window: Window, tones: Array) -> Array | None:
    """The tones with one in place of the first such row, if there is one."""
    close = neighbours(window, tones)
    unseen = close.sum(axis=1) > 1
    while unseen.any():
        members = huddle_of(close, int(np.argmax(unseen)))
        unseen &= ~members
        if tones["edge"][members].any():
            continue
        for steady in steady_choices(window, tones[members]):
            row = np.flatnonzero(members)[~steady]
            if len(row) > 1 and (carrier := _carrier(window, tones[row])) is not None:
                return extended(np.delete(tones, row), new_tones(window, [carrier]))
    return None


def _carrier(window: Window, terms: Array) -> complex | None:
    """The exponent of the plain tone that is most like the terms' sum, if that is one hump in one phase."""
    # Coupled modes are one hump too. But they leave no misfit, and an imitation that leaves none ends in
    # terms that barely stand out of the noise.
    exact = terms["level"].max() < _MISFIT
    modes = (terms["unique"] > _FIRM * terms["noise"]) & (terms["exponent"].real < -bin_width(window) / 8)
    if exact and (len(terms) == 2 or modes.all()):
        return None
    spec, columns, reach = window.spec[0], window.samples.shape[2], _REACH * np.sqrt(terms["spread"])
    first, stop = max(int((terms["origin"] - reach).min()), 0), min((terms["origin"] + reach).max(), columns)
    step = max(1, int(stop - first) // _POINTS)
    times = window.starts[0] + np.arange(first, stop, step)
    frequencies = unfolded_frequency(window, terms["exponent"].imag)
    extent = np.ptp(frequencies)
    if extent < _SPACING * bin_width(window) * (len(terms) - 1):
        return None
    if len(times) < 4 * len(terms) or (extent + line_widths(window, terms).max()) * step > math.pi:
        return None
    wave, frequency = _demodulated(signed_terms(window, terms, times), times, float(np.median(frequencies)))
    size = np.abs(wave)
    hump = _hump(wave.real)
    sounding = step * np.count_nonzero(hump > _SILENCE * hump.max())
    if len(terms) <= _FEW_TERMS and sounding > (1 - _SILENT_SHARE) * columns:
        return None
    shapes = np.exp(_GROWTHS[:, None] * np.linspace(0, 1, len(times)))
    held = (shapes @ size) ** 2 / (shapes**2).sum(axis=1)
    plain_leaves = size @ size - held.max()
    to_energy = spec["count"] * step / columns * (0.5 if spec["is_real"] else 1.0)
    allowed = _NOISE_PER_TERM * terms["noise"].sum() / to_energy + _LEAVES * plain_leaves * (len(terms) > 2)
    if not np.sum(np.abs(wave - hump) ** 2) < min(allowed, _MOST_LEFT * plain_leaves):
        return None
    return complex(0.0 if spec["undamped"] else _GROWTHS[np.argmax(held)] / (stop - first), frequency)


def _hump(values: Array) -> Array:
    """The nearest curve that only rises and then only falls, and is nowhere below zero."""

    def rising(part: Array) -> Array:
        return np.asarray((np.maximum.accumulate(part) + np.minimum.accumulate(part[::-1])[::-1]) / 2)

    top = int(np.argmax(values))
    hump = np.concatenate([rising(values[:top]), rising(values[top:][::-1])[::-1]])
    return np.asarray(np.maximum(hump, 0))


def _demodulated(wave: Array, times: Array, frequency: float) -> tuple[Array, float]:
    """The wave with its mean frequency and phase taken out, and that frequency, from a rough one."""
    wave = wave * np.exp(-1j * frequency * times)
    size = np.abs(wave)
    turn = np.angle(np.vdot(wave[:-1], wave[1:])) / (times[1] - times[0])
    wave *= np.exp(-1j * turn * times)
    wave *= np.exp(-1j * np.angle(wave @ size))
    u = times - np.average(times, weights=size**2 + 1e-300)
    slope = (u * size) @ wave.imag / ((u * size) @ (u * size) + 1e-300)
    return wave * np.exp(-1j * slope * u), float(frequency + turn + slope)
