"""The exact samples at which tones start and stop."""

from collections.abc import Iterator

import numpy as np

from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.tones import are_gated, bin_width, distances, sounds_at
from subnyq.analysis.windows import joined
from subnyq.kernels.layout import Array, Record, Window
from subnyq.kernels.verdict import DRIFT_GAIN

# In columns: how near one tone's end must be to another's onset for the two to be moved as one jump.
_JUMP = 6
# In bins.
_ALIKE = 0.25


def with_better_gates(fitter: Fitter, fit: Fit) -> Iterator[Array]:
    """The fit's tones with each gate where it explains the most, if that moves any."""
    gated = np.flatnonzero(are_gated(fit.tones))
    if not len(gated):
        return
    window, tones = fitter.window, fit.tones.copy()
    is_real, columns = window.spec[0]["is_real"], window.samples.shape[2]
    fitter.load(fit)
    fitter.budget -= len(gated) * (100_000 + 120 * fitter.count)
    present = np.arange(columns) < window.lengths[:, None]
    times = (window.starts[:, None] + np.arange(columns))[present]
    order = np.argsort(times, kind="stable")
    times, left = times[order], joined(fitter.model.residual, is_real)[present][order]
    waves = {i: _ungated(tones[i], times, is_real) for i in gated}
    for i in gated:
        before = sounds_at(tones[i], times)
        _place_gate(tones[i], times, left + waves[i] * before, waves[i])
        left -= waves[i] * (1.0 * sounds_at(tones[i], times) - before)
    for i in gated[tones["stops"][gated]]:
        for n in gated[(tones["onset"][gated] > 0) & (abs(tones["onset"][gated] - tones["end"][i]) < _JUMP)]:
            near = abs(times - tones["end"][i]) < max(2 * _JUMP, columns / 32)
            both = left + waves[i] * sounds_at(tones[i], times) + waves[n] * sounds_at(tones[n], times)
            _place_jump(tones[i], tones[n], times[near], both[near], waves[i][near], waves[n][near])
    moved = (np.any(sounds_at(tones[i], times) != sounds_at(fit.tones[i], times)) for i in gated)
    if any(moved) or np.any(are_gated(tones) != are_gated(fit.tones)):
        yield tones


def with_pieces_joined(window: Window, tones: Array) -> Iterator[Array]:
    """One tone in place of each two that follow one another at the same frequency."""
    frequency = tones["exponent"].imag
    alike = distances(window, frequency, frequency) < _ALIKE * bin_width(window)
    follows = (
        tones["stops"][:, None] & (tones["onset"] > 0) & (abs(tones["onset"] - tones["end"][:, None]) < _JUMP)
    )
    for first, second in np.argwhere(alike & follows & ~np.eye(len(tones), dtype=bool)):
        changed = tones.copy()
        changed["stops"][first], changed["end"][first] = tones["stops"][second], tones["end"][second]
        yield np.delete(changed, second)


def _ungated(tone: Record, times: Array, is_real: bool) -> Array:
    u = times - tone["origin"]
    # Traced back before its onset, a dying tone can overflow.
    size = np.minimum(tone["exponent"].real * u, 100)
    wave = tone["amplitude"] * np.exp(size + 1j * (tone["exponent"].imag + tone["chirp"] * u) * u)
    return np.asarray(wave.real if is_real else wave)


def _place_gate(tone: Record, times: Array, samples: Array, wave: Array) -> None:
    gains = 2 * (samples.conj() * wave).real - np.abs(wave) ** 2
    running = np.concatenate([[0], np.cumsum(np.maximum(gains, -tone["energy"]))])
    price = DRIFT_GAIN * min(tone["noise"], 2 * tone["floor"])
    opening, closing = running + price, running - price
    opening[0], closing[-1] = running[0], running[-1]
    stop = int(np.argmax(closing - np.minimum.accumulate(opening)))
    first = int(np.argmin(opening[: stop + 1]))
    if first < stop:
        tone["onset"] = (times[first - 1] + times[first]) / 2 if first else 0.0
        tone["stops"] = stop < len(times)
        tone["end"] = (times[stop - 1] + times[stop]) / 2 if tone["stops"] else 0.0


def _place_jump(old: Record, new: Record, times: Array, samples: Array, before: Array, after: Array) -> None:
    """Alone, neither gate could move: it would leave samples with both tones, or with none."""
    last = int(np.argmin(np.cumsum(np.abs(samples - before) ** 2 - np.abs(samples - after) ** 2)))
    now = np.abs(samples - before * sounds_at(old, times) - after * sounds_at(new, times)) ** 2
    then = np.abs(samples - np.where(times <= times[last], before, after)) ** 2
    if then.sum() < now.sum() and last + 1 < len(times):
        old["end"] = new["onset"] = (times[last] + times[last + 1]) / 2
