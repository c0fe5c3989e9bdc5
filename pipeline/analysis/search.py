"""The seven steps in order: from a window's samples to its best set of tones."""

from collections.abc import Iterable, Iterator

import numpy as np

from subnyq.analysis.backends import BACKENDS
from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.options import Options
from subnyq.analysis.repair import Repair, judge_crowded
from subnyq.analysis.subspace import Subspace, decompose, heights
from subnyq.analysis.tones import bin_width, extended, new_tones
from subnyq.analysis.unfolding import unfold
from subnyq.analysis.validity import clean_up
from subnyq.analysis.windows import head_of
from subnyq.config.scheme import Scheme
from subnyq.kernels.layout import Array, Window

# Past this many columns, a Hankel matrix of affordable height cannot place a tone to within a bin.
LONG = 4096


def search(fitter: Fitter, scheme: Scheme, options: Options, starts: Iterable[Fit] = ()) -> Fit:
    """Repair each start, then ever taller Hankel matrices' tones, until one fit leaves nothing to doubt."""
    best: Fit | None = None
    for source in (starts, _fresh_starts(fitter, scheme, options)):
        for start in source:
            # A start that leads nowhere must leave the next one something to work with.
            fit = Repair(fitter).run(start, reserve=fitter.budget * (0.5 if best is None else 0.25))
            if best is None or fit.score < best.score:
                best = fit
            if best.clean or fitter.budget <= 0:
                return _finish(fitter, best, options)
    assert best is not None
    return _finish(
        fitter, Repair(fitter).run(best, reserve=0.3 * fitter.budget) if len(best.lines) else best, options
    )


def seeds(window: Window, subspace: Subspace, options: Options, most: int, order: int | None = None) -> Array:
    """Steps 1 to 4. `most` and `order` count tones, of which a real one has two nodes."""
    per_tone = 2 if window.spec[0]["is_real"] else 1
    nodes = min(per_tone * order if order else subspace.rank, per_tone * most, len(subspace.vectors) - 1)
    return unfold(window, BACKENDS[options.method](subspace, nodes)) if nodes else new_tones(window, [])


def _fresh_starts(fitter: Fitter, scheme: Scheme, options: Options) -> Iterator[Fit]:
    window = fitter.window
    if window.samples.shape[2] > LONG:
        yield fitter.settle(_transients(fitter, scheme, options))
        return
    ladder = heights(window)
    for rows in ladder:
        price = 100_000 + 4 * rows**3 + rows * fitter.count
        if rows != ladder[0] and price > fitter.budget:
            return
        fitter.budget -= price
        subspace = decompose(window, rows)
        affordable = fitter.budget > 8 * 4 * ladder[min(ladder.index(rows) + 1, len(ladder) - 1)] ** 3
        if 3 * subspace.rank <= rows or rows == ladder[-1] or not affordable:
            fitter.budget -= 100_000 + 40 * subspace.rank**3
            yield fitter.settle(seeds(window, subspace, options, fitter.max_tones))


def _transients(fitter: Fitter, scheme: Scheme, options: Options) -> Array:
    """The tones that die early in a long window. Lasting ones are sharp lines, which the repair step finds."""
    window = fitter.window
    columns = window.samples.shape[2]
    head = head_of(window, scheme, max(columns // 16, LONG // 4))
    if head.spec[0]["energy"] == 0 or options.undamped:
        return new_tones(window, [])
    allowance = 0.2 * fitter.budget
    head_fitter = Fitter(head, fitter.max_tones, allowance)
    tones = search(head_fitter, scheme, Options(options.method)).tones
    fitter.budget -= allowance - head_fitter.budget
    decay = -tones["exponent"].real
    clear = decay**2 * tones["spread"] * tones["unique"] > 12 * tones["noise"]
    dying = tones[clear & (decay * columns > 8)]
    return new_tones(window, dying["exponent"], dying["edge"])


def _finish(fitter: Fitter, fit: Fit, options: Options) -> Fit:
    if not fit.white or not fit.converged:
        # The fit can now be held to each tone's own noise level.
        fit = fitter.settle(fit.tones.copy(), linear=False)
    fit = clean_up(fitter, fit)
    if options.order is not None and len(fit.tones) != options.order:
        fit = _with_order(fitter, fit, options, options.order)
        list(judge_crowded(fitter, fit, {}))
    return fit


def _with_order(fitter: Fitter, fit: Fit, options: Options, order: int) -> Fit:
    """Exactly `order` tones: the strongest of those found, or those and the best that the residual offers."""
    window = fitter.window
    if len(fit.tones) > order:
        merit = np.minimum(fit.tones["energy"], 100 * fit.tones["unique"])
        return fitter.fit(fit.tones[np.argsort(-merit, kind="stable")[:order]])
    while len(fit.tones) < order:
        fit = fitter.fit(fit.tones.copy(), linear=False)
        power = fitter.spectrum.power
        peak = 2 * np.pi * np.argmax(power) / len(power) + 0.1 * bin_width(window)
        added = unfold_line(fitter, fit, peak)
        fit = fitter.fit(extended(fit.tones, added))
    if window.samples.shape[2] <= LONG:
        direct = seeds(window, decompose(window, heights(window)[-1]), options, order, order)
        if len(direct) == order:
            return min(fit, fitter.fit(direct), key=lambda each: each.cost)
    return fit


def unfold_line(fitter: Fitter, fit: Fit, frequency: float) -> Array:
    """A tone at the alias of `frequency` that gathers the most of the residual."""
    from subnyq.analysis.tones import TURN, aliases, steering
    from subnyq.analysis.windows import joined

    window = fitter.window
    fitter.load(fit)
    times = window.starts[:, None] + np.arange(window.samples.shape[2])
    sums = (joined(fitter.model.residual) * np.exp(-1j * frequency * times)).sum(axis=1)
    turns = aliases(window, frequency)
    return new_tones(
        window, [1j * (frequency + TURN * turns[np.argmax(np.abs(steering(window, turns).conj() @ sums))])]
    )
