"""The alias of a tone that has close neighbours in one branch, judged together with theirs.

Every rival set of aliases is fitted by linear least squares. Each tone also gets its derivative as a
column, since under a wrong alias the frequencies and decays would move to hide the misfit.
"""

import math
from collections.abc import Iterator

import numpy as np

from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.tones import TURN, aliases, distances, steering, waveform, wrapped
from subnyq.analysis.windows import joined
from subnyq.kernels.layout import Array, Window
from subnyq.kernels.verdict import ALIAS_MARGIN, HOPELESS, ISOLATED, give_reasons

_MOST_NEIGHBOURS, _MOST_PARTNERS, _SHORTLIST = 5, 2, 24
# In bins of the shortest branch.
_NEIGHBOUR, _PARTNER, _COLLIDING = 3.0, 1.2, 0.1
_COLUMNS_AT_ONCE = 8192
# Crowded tones that are judged even when the budget has run out.
_ALWAYS_JUDGED = 10


def judge_crowded(fitter: Fitter, fit: Fit) -> None:
    """Give the crowded tones their margins."""
    for _ in better_rivals(fitter, fit):
        pass


def better_rivals(fitter: Fitter, fit: Fit) -> Iterator[tuple[int, Array]]:
    """Judge crowded tones, strongest first. Yields each that loses, with its rival's turns for every tone."""
    tones = fit.tones
    crowded = np.flatnonzero(tones["crowded"])
    for i in crowded[np.argsort(-tones["unique"][crowded], kind="stable")].tolist():
        if i in fit.judged or (fitter.budget <= 0 and len(fit.judged) >= _ALWAYS_JUDGED):
            continue
        fit.judged.add(i)
        margin, move = 0.0, np.zeros(len(tones), int)
        if tones["isolation"][i] < ISOLATED:
            margin, move = _margin_in_crowd(fitter, fit, i)
        if not fit.white and -1 < margin < ALIAS_MARGIN:
            margin = max(margin, _margin_in_interference(fitter, fit, i))
        tones["margin"][i] = margin
        give_reasons(fitter.window, fitter.normal, tones)
        if HOPELESS < margin < -0.5:
            yield i, move


def _margin_in_crowd(fitter: Fitter, fit: Fit, i: int) -> tuple[float, Array]:
    """Tone i's margin over its best rival, and the turns by which that rival moves each tone."""
    window, tones = fitter.window, fit.tones
    spec, frequency = window.spec[0], tones["exponent"].imag
    apart = distances(window, frequency[i : i + 1], frequency, aliased=True)[0] * spec["shortest"] / TURN
    apart[i] = -1
    group = np.argsort(apart, kind="stable")[: 1 + _MOST_NEIGHBOURS]
    group = group[apart[group] < _NEIGHBOUR + 2 * abs(tones["exponent"][i].real) * spec["shortest"] / math.pi]
    # A real tone is two terms. Only near 0 or π are both close enough to matter.
    mirrored = spec["is_real"] and abs(wrapped(2 * frequency[i])) * spec["shortest"] < TURN * _NEIGHBOUR
    facing = np.abs(wrapped(frequency[group] - frequency[i])) <= np.abs(
        wrapped(frequency[group] + frequency[i])
    )
    terms = [(place, 1 if same or not spec["is_real"] else -1) for place, same in enumerate(facing)]
    if mirrored:
        terms += [(place, -sign) for place, sign in terms if not tones["edge"][group[place]]]
    owners, signs = (np.repeat(column, 2) for column in np.array(terms).T)
    fitter.load(fit)
    grams, sums = _branch_equations(fitter, tones[group], terms)

    def explained(moves: Array) -> Array:
        fitter.budget -= 50_000 + len(moves) * len(owners) ** 2 * (10 * len(grams) + 3 * len(owners))
        phasors = steering(window, moves[:, owners] * signs)
        gram = np.einsum("hak,kab,hbk->hab", phasors.conj(), grams, phasors) + 1e-11 * np.eye(len(owners))
        right = np.einsum("hak,ka->ha", phasors.conj(), sums)
        energy = (right.conj() * np.linalg.solve(gram, right[..., None])[..., 0]).sum(axis=1).real
        return np.asarray(energy * (2 if spec["is_real"] and not mirrored else 1))

    def moved(place: int, turns: Array) -> Array:
        moves = np.zeros((len(turns), len(group)), int)
        moves[:, place] = turns
        return moves

    def shortlist(place: int) -> Array:
        turns = aliases(window, frequency[group[place]])
        column = 2 * place
        gathered = np.abs(steering(window, turns * signs[column]).conj() @ sums[:, column])
        return moved(place, turns[np.argsort(-gathered, kind="stable")[:_SHORTLIST]])

    rivals = [moved(0, aliases(window, frequency[i])) if spec["half_band"] < 500 else shortlist(0)]
    for place in range(1, min(len(group), 1 + _MOST_PARTNERS)):
        if apart[group[place]] < _PARTNER and not tones["edge"][group[place]]:
            rivals.append((shortlist(0)[:, None] + shortlist(place)).reshape(-1, len(group)))
    moves = np.concatenate(rivals)
    # Trading places with a neighbour, or with its own mirror image, leaves a tone where it was.
    places = (frequency[group] + TURN * moves).ravel()
    stays = (
        distances(window, places, frequency[i : i + 1]).reshape(moves.shape) < 1.5 * TURN / spec["shortest"]
    )
    moves = moves[
        stays.sum(axis=1)
        < np.count_nonzero(
            distances(window, frequency[group], frequency[i : i + 1]) < 1.5 * TURN / spec["shortest"]
        )
    ]
    best_move = np.zeros(len(tones), int)
    if not len(moves):
        return math.inf, best_move
    energies = explained(np.concatenate([0 * moves[:1], moves]))
    best = int(np.argmax(energies[1:]))
    # The subtraction is good to about ten digits.
    margin = (energies[0] - energies[1 + best]) / max(tones["alias_noise"][i], 1e-9 * energies[0])
    if tones["edge"][i]:
        # An offset is far likelier than a tone exactly on one of its aliases.
        margin += fitter.threshold / 2
    best_move[group] = moves[best]
    hopeless = margin > 0 and _too_many_terms(window, frequency[group], terms)
    return HOPELESS if hopeless else float(margin), best_move


def _too_many_terms(window: Window, frequency: Array, terms: list[tuple[int, int]]) -> bool:
    """Rivals were tried in ones and twos. More terms on a node take twice as many branches to prove."""
    spec = window.spec[0]
    signed = np.array([sign * frequency[place] for place, sign in terms])
    on_node = signed[np.abs(wrapped(signed - signed[0])) * spec["shortest"] < TURN * _COLLIDING]
    count = len(set(np.rint((on_node - signed[0]) / TURN).tolist()))
    views = len(set((np.round(window.starts, 9) % 1).round(9).tolist()))
    return count > 2 and views < min(2 * count, spec["half_band"] / math.pi - 1e-9)


def _branch_equations(fitter: Fitter, tones: Array, terms: list[tuple[int, int]]) -> tuple[Array, Array]:
    """Per branch, the Gram matrix of the terms and their derivatives, and their sums with what they fit."""
    window = fitter.window
    is_real = window.spec[0]["is_real"]
    residual = joined(fitter.model.residual, is_real)
    grams = np.zeros((len(residual), 2 * len(terms), 2 * len(terms)), complex)
    sums = np.zeros(grams.shape[:2], complex)
    for first in range(0, residual.shape[1], _COLUMNS_AT_ONCE):
        left = residual[:, first : first + _COLUMNS_AT_ONCE]
        index = first + np.arange(left.shape[1])
        times, present = window.starts[:, None] + index, index < window.lengths[:, None]
        columns = np.empty((*grams.shape[:2], len(index)), complex)
        for at, (place, sign) in enumerate(terms):
            tone = tones[place]
            unit = waveform(tone, times) * present / math.sqrt(tone["norm"])
            columns[:, 2 * at] = unit if sign > 0 else unit.conj()
            columns[:, 2 * at + 1] = columns[:, 2 * at] * (times - tone["origin"]) / math.sqrt(tone["spread"])
        grams += columns.conj() @ columns.transpose(0, 2, 1)
        sums += (columns.conj() @ left[..., None])[..., 0]
    fitter.budget -= 100_000 + 60 * len(terms) * residual.size
    for at, (place, sign) in enumerate(terms):
        tone = tones[place]
        amplitude = tone["amplitude"] * math.sqrt(tone["norm"]) / (2 if is_real and not tone["edge"] else 1)
        sums += grams[:, :, 2 * at] * (amplitude if sign > 0 else amplitude.conjugate())
    return grams, sums


def _margin_in_interference(fitter: Fitter, fit: Fit, i: int) -> float:
    """Tone i's margin, with each direction across the branches weighted by the noise that lies in it.

    Another line's misfit comes from that line's alias, so it can be told from this tone's.
    """
    window, tone = fitter.window, fit.tones[i]
    is_real, (branches, _, columns) = window.spec[0]["is_real"], window.samples.shape
    stride = max(1, round(columns / math.sqrt(12 * tone["spread"])))
    offsets = stride * np.arange(-max(8, 2 * branches), max(8, 2 * branches) + 1)
    if len(offsets) * stride > columns or np.ptp(window.lengths):
        return -math.inf
    fitter.load(fit)
    fitter.budget -= 200_000 + 60 * fitter.count
    wave = waveform(tone, window.starts[:, None] + np.arange(columns))
    sums = np.fft.fft(joined(fitter.model.residual, is_real) * wave.conj())[:, offsets]
    sums *= np.exp(-1j * TURN * offsets / columns * window.starts[:, None])
    around, stray = sums[:, offsets != 0], sums[:, offsets == 0][:, 0]
    covariance = around @ around.conj().T / (around.shape[1] - branches)
    covariance += (1e-5 * np.trace(covariance).real + 1e-300) * np.eye(branches)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    norms = (np.abs(wave) ** 2).sum(axis=1)
    seen = whiten @ (stray + norms * tone["amplitude"] / (2 if is_real and not tone["edge"] else 1))
    turns = aliases(window, tone["exponent"].imag)
    if window.spec[0]["on_grid"]:
        turns = np.arange(len(turns))
    atoms = whiten @ (norms * steering(window, np.append(0, turns[turns != 0]))).T
    misfits = np.vdot(seen, seen).real - np.abs(atoms.conj().T @ seen) ** 2 / (np.abs(atoms) ** 2).sum(axis=0)
    # A tone that its own alias fits badly, as under a gain error, proves nothing by fitting others worse.
    if misfits[0] > 2 * branches + 12:
        return -math.inf
    # Half, since the weights are themselves estimates.
    return float(0.5 * tone["isolation"] * (misfits[1:].min(initial=math.inf) - misfits[0]))
