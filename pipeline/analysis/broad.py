"""Lines that a spectrum shows plainly but no steady tone fits: a tone that wanders, or sounds for a while.

Each becomes one row. Its frequency is the line's centre, its error bar the line's RMS width, and its
amplitude that of a steady tone with the same energy.
"""

import math
from collections.abc import Iterator

import numpy as np

from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.tones import TURN, aliases, distances, steering, unfolded_frequency, wrapped
from subnyq.analysis.windows import joined
from subnyq.engine.result import COLUMNS, Floats
from subnyq.kernels.layout import ALIAS, UNSTEADY, VALID, Array, Window

_MOST_LINES = 24
# A line is three cells wide. Its surroundings are the cells from _GUARD to _RING away.
_GUARD, _RING, _FINEST_CELL = 3, 12, 4
# Power over the surroundings': for a line with at least _MAJOR of the energy, and for one with _MINOR.
_CONTRAST, _SHARP_CONTRAST, _MAJOR, _MINOR = 10.0, 50.0, 1e-2, 1e-4
# In noise levels: a fitted tone this clear is a tone of its own, whatever lies under it.
_FIRM = 100.0
# Of such a tone's energy: the most that it can leave beside it, and on another alias.
_MOST_MISFIT, _MOST_IMAGE = 3.0, 0.05
# The widest valid line, as a share of the full rate and, for real samples, of its frequency.
_NARROW, _NARROW_FOR_ITS_FREQUENCY = 1e-3, 0.03
# The relative error in amplitude from the part of a line that lies outside its cells.
_TAILS = 0.08
# Mean fourth power over squared mean power. Between these an envelope may be that of filtered noise.
_STEADY, _BURSTING = 1.45, 3.2
# The share of a line that keeps one phase, above which it is one tone whatever its envelope.
_IN_PHASE = 0.99


def with_broad_lines(fitter: Fitter, fit: Fit, table: Floats) -> Floats:
    """The table, with one row in place of the scraps that were fitted to each broad line."""
    window, tones = fitter.window, fit.tones
    spec, columns = window.spec[0], window.samples.shape[2]
    if columns < 4 * _RING * _FINEST_CELL:
        return table
    firm = (tones["reason"] == VALID) & (tones["energy"] > _FIRM * tones["noise"]) | tones["edge"]
    spectra = np.fft.fft(joined(fitter.residual_of(tones[firm]), spec["is_real"])) / math.sqrt(spec["count"])
    power = (np.abs(spectra) ** 2).sum(axis=0)
    to_energy = spec["count"] / columns * (2 if spec["is_real"] else 1)
    hertz = spec["branch_rate"] / TURN
    for bins, floor in _humps(power, fitter.varying(fit) / to_energy, bool(spec["is_real"])):
        row = _measure(window, spectra[:, bins % columns], bins * TURN / columns, floor)
        centre, reach = np.array([row["frequency"] / hertz]), len(bins) * TURN / columns
        if abs(centre[0]) < 2 * reach:
            continue
        # Misfit beside a firm tone, or its image on another alias, is already in that tone's error bar.
        beside = distances(window, centre, tones["exponent"].imag, aliased=True)[0] < reach
        energy = power[bins % columns].sum() * to_energy
        same_alias = distances(window, centre, tones["exponent"].imag)[0] < reach
        if (tones["energy"] * np.where(same_alias, _MOST_MISFIT, _MOST_IMAGE))[beside & firm].sum() > energy:
            continue
        # So is a line that one or two valid tones nearly fill.
        if np.sort(tones["unique"][beside & (tones["reason"] == VALID) & ~firm])[-2:].sum() > 0.75 * energy:
            continue
        kept = unfolded_frequency(window, tones["exponent"].imag[firm]) * hertz
        is_firm = np.isclose(table[:, :1], kept, rtol=1e-9, atol=0).any(axis=1)
        scraps = (distances(window, centre, table[:, 0] / hertz)[0] < 0.75 * reach) & ~is_firm
        if np.count_nonzero(~scraps) < fitter.max_tones:
            table = np.vstack([table[~scraps], [row.get(name, 0.0) for name in COLUMNS]])
    return table[np.argsort(table[:, 0], kind="stable")]


def _humps(power: Array, total: float, is_real: bool) -> Iterator[tuple[Array, float]]:
    """The bins and the surrounding level of the strongest humps, each at the finest scale that holds it."""
    found: list[tuple[float, int, int, float]] = []
    ring = np.arange(_GUARD, _RING + 1)
    cell = _FINEST_CELL
    while 4 * _RING * cell <= len(power):
        cells = np.add.reduceat(power, np.arange(0, len(power), cell))
        count = len(cells)
        inner = cells + np.roll(cells, 1) + np.roll(cells, -1)
        peaks = np.flatnonzero(
            (inner > _MINOR * total) & (inner >= np.roll(inner, 1)) & (inner > np.roll(inner, -1))
        )
        for at in peaks[np.argsort(-inner[peaks], kind="stable")][: 8 * _MOST_LINES].tolist():
            first, stop = (at - 1) * cell - cell // 2, (at + 2) * cell + cell // 2
            if (is_real and 2 * at > count) or any(first < b and a < stop for _, a, b, _ in found):
                continue
            floor = max(np.median(cells[(at + side * ring) % count]) for side in (-1, 1))
            contrast = _CONTRAST if inner[at] > _MAJOR * total else _SHARP_CONTRAST
            contained = inner[at] > 0.8 * cells[np.arange(at - _GUARD - 1, at + _GUARD + 2) % count].sum()
            if contained and inner[at] > 3 * contrast * floor:
                found.append((inner[at], first, stop, floor / cell))
        cell *= 2
    for _, first, stop, floor in sorted(found, reverse=True)[:_MOST_LINES]:
        yield np.arange(first, stop), floor


def _measure(window: Window, spectra: Array, frequencies: Array, floor: float) -> dict[str, float]:
    """A table row for the hump whose bins are `spectra`, as (branch, bin)."""
    spec, columns = window.spec[0], window.samples.shape[2]
    aligned = spectra * np.exp(-1j * frequencies * window.starts[:, None])
    turns = aliases(window, float(frequencies.mean()))
    steer = steering(window, turns)
    gathered = ((steer.conj() @ (aligned @ aligned.conj().T)) * steer).real.sum(axis=1)
    best, *rivals = np.argsort(-gathered, kind="stable")[:2]
    line = steer[best].conj() @ aligned
    power = np.abs(line) ** 2
    stray = len(aligned) * np.sum(np.abs(aligned) ** 2) - power.sum() + floor
    certain = all(gathered[best] - gathered[rival] > 2 * stray / len(aligned) for rival in rivals)

    weights = np.maximum(power - floor, 0) + 1e-300
    centre = float(np.average(frequencies, weights=weights))
    width = math.sqrt(np.average((frequencies - centre) ** 2, weights=weights))
    wave = np.fft.ifft(line, 4 * len(line))
    wave *= np.exp(-1j * (centre - frequencies[0]) * columns * np.arange(len(wave)) / len(wave))
    envelope = np.abs(wave) ** 2
    peakedness = np.mean(envelope**2) / envelope.mean() ** 2
    keeps_phase = abs(wave @ np.abs(wave)) > _IN_PHASE * envelope.sum()
    unfolded = centre + TURN * turns[best]
    frequency = float(unfolded_frequency(window, unfolded))
    narrow = width < _NARROW * 2 * spec["half_band"] and (
        not spec["is_real"] or width < _NARROW_FOR_ITS_FREQUENCY * frequency
    )
    tonal = keeps_phase or (narrow and not _STEADY < peakedness < _BURSTING)
    amplitude = math.sqrt(weights.sum() / spec["count"]) * (2 if spec["is_real"] else 1) * spec["scale"]
    phase = np.angle(line[np.argmax(power)]) + unfolded * window.starts[0]
    hertz = spec["branch_rate"] / TURN
    return {
        "frequency": frequency * hertz,
        "frequency_std": width * hertz,
        "decay_std": width * spec["branch_rate"],
        "amplitude": amplitude,
        "amplitude_std": amplitude * math.hypot(_TAILS, math.sqrt(floor / (2 * weights.sum()))),
        "phase": wrapped(-phase if spec["is_real"] and unfolded < 0 else phase),
        "phase_std": math.pi,
        "centre": columns / 2 / spec["branch_rate"],
        "reason": ALIAS if not certain else VALID if tonal else UNSTEADY,
    }
