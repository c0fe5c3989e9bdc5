"""The seven steps in order: from a window's samples to its best set of tones."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from subnyq.analysis.backends import BACKENDS
from subnyq.analysis.bursts import mark_bursts
from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.peaks import loudest
from subnyq.analysis.repair import DISTINCT, Repair
from subnyq.analysis.rivals import judge_crowded
from subnyq.analysis.subspace import Subspace, completed, decompose, heights, leading
from subnyq.analysis.tones import distances, extended, line_widths, new_tones
from subnyq.analysis.unfolding import unfold
from subnyq.analysis.validity import clean_up
from subnyq.analysis.windows import note_precision, part_of
from subnyq.config.scheme import Scheme
from subnyq.engine.options import Options
from subnyq.kernels.layout import VALID, Array, Window

# Past this many columns, a Hankel matrix of affordable height cannot place a tone to within a bin.
LONG = 4096
# Of the window's energy.
_FAINT_NOISE = 0.1
# Of the budget. Each stage has its own, so that one which leads nowhere cannot starve the next.
_MAIN_SHARE, _PLAIN_SHARE, _CLOSING_SHARE = 0.55, 0.25, 0.1


def search(
    fitter: Fitter, scheme: Scheme, options: Options, starts: Iterable[Fit] = (), thorough: bool = True
) -> Fit:
    """Repair each start, then ever taller Hankel matrices' tones, until one fit leaves nothing to doubt.

    Real signals always leave some doubt. Unless `thorough`, valid tones with no loud line left will do.
    """
    window, granted = fitter.window, fitter.budget
    note_precision(window)
    with fitter.allowance(_MAIN_SHARE * granted):
        best = _best_of(fitter, chain(starts, _fresh_starts(fitter, scheme, options)), thorough)
    unfinished = best.cut_short
    if not best.plain:
        with fitter.allowance(_CLOSING_SHARE * granted):
            best = _finish(fitter, best)
    if (unfinished or not best.white) and not _is_trusted(best) and granted > 0:
        # Real lines are not quite exponentials. A free search spends terms on that misfit, and they crowd
        # the true ones. One that keeps only distinct terms does not.
        with fitter.allowance(_PLAIN_SHARE * granted):
            plain = Repair(fitter, distinct=True).run(fitter.fit(new_tones(window, [])))
        with fitter.allowance(_CLOSING_SHARE * granted):
            plain = _finish(fitter, plain)
        best = min(best, plain, key=lambda fit: (_missed(fitter, fit, best, plain), fit.score))
    if options.order is not None and len(best.tones) != options.order:
        best = _with_order(fitter, best, options, options.order)
        judge_crowded(fitter, best)
    mark_bursts(fitter, best)
    return best


def _best_of(fitter: Fitter, starts: Iterable[Fit], thorough: bool) -> Fit:
    best: Fit | None = None
    for start in starts:
        if best is not None and _is_overfitted(fitter, start):
            continue
        # A start that leads nowhere must leave the next one something to work with.
        reserve = fitter.budget * (0.5 if best is None else 0.25)
        fit = start if start.plain else Repair(fitter).run(start, reserve)
        if best is None or fit.score < best.score:
            best = fit
        if best.plain or best.clean:
            # A few terms that roughly copy many brief tones pass for a burst, which calls for another start.
            mark_bursts(fitter, best)
        settled = best.plain or best.clean
        if thorough:
            # Many tones side by side look like white noise, until the Hankel matrix is tall enough.
            settled = settled and best.cost < _FAINT_NOISE * fitter.varying(best)
        else:
            settled = settled or _is_trusted(best)
        if settled or fitter.budget <= 0:
            return best
    assert best is not None
    return Repair(fitter).run(best) if len(best.lines) else best


def _is_overfitted(fitter: Fitter, fit: Fit) -> bool:
    """Enough terms can imitate anything, a click included, but then few of them are valid."""
    count = len(fit.tones)
    return 3 * count > fitter.most_possible and 4 * int(np.sum(fit.tones["reason"] == VALID)) < count


def _is_trusted(fit: Fit) -> bool:
    """Whether valid tones hold nearly all that was fitted, and nothing is left standing."""
    tones = fit.tones[~fit.tones["edge"]]
    doubted = tones["energy"][tones["reason"] != VALID].sum()
    return not fit.loud_lines and bool(doubted <= 0.003 * tones["unique"].sum())


def _missed(fitter: Fitter, fit: Fit, *rivals: Fit) -> int:
    """How many strong and valid tones of the rivals this fit has no valid tone for."""
    window, missed = fitter.window, 0
    own = fit.tones["exponent"].imag[fit.tones["reason"] == VALID]
    for rival in rivals:
        tones = rival.tones
        distinct = tones["unique"] > np.maximum(DISTINCT * tones["energy"], 1e-3 * fitter.varying(rival))
        tones = tones[distinct & (tones["reason"] == VALID)]
        apart = distances(window, tones["exponent"].imag, own).min(axis=1, initial=np.inf)
        missed += int(np.count_nonzero(apart > line_widths(window, tones)))
    return missed


def seeds(window: Window, subspace: Subspace, options: Options, most: int, order: int | None = None) -> Array:
    """Steps 1 to 4. `most` and `order` count tones, of which a real one has two nodes."""
    per_tone = 2 if window.spec[0]["is_real"] else 1
    nodes = min(per_tone * order if order else subspace.rank, per_tone * most, len(subspace.vectors) - 1)
    if options.method != "esprit":
        subspace = completed(subspace)
    return unfold(window, BACKENDS[options.method](subspace, nodes)) if nodes else new_tones(window, [])


def _fresh_starts(fitter: Fitter, scheme: Scheme, options: Options) -> Iterator[Fit]:
    window = fitter.window
    if window.samples.shape[2] > LONG:
        yield fitter.settle(_transients(fitter, scheme, options))
        return
    ladder = heights(window)
    lowest = ladder[0]
    if len(ladder) > 1 and (subspace := leading(window, lowest)):
        fitter.budget -= 200_000 + lowest * fitter.count
        yield fitter.settle(seeds(window, subspace, options, fitter.max_tones))
        ladder = ladder[1:]
    for rows in ladder:
        price = 100_000 + 4 * rows**3 + rows * fitter.count
        if rows > lowest and price > fitter.budget:
            return
        fitter.budget -= price
        subspace = decompose(window, rows)
        affordable = fitter.budget > 8 * 4 * ladder[min(ladder.index(rows) + 1, len(ladder) - 1)] ** 3
        if 3 * subspace.rank <= rows or rows == ladder[-1] or not affordable:
            fitter.budget -= 100_000 + 40 * subspace.rank**3
            yield fitter.settle(seeds(window, subspace, options, fitter.max_tones))


def _transients(fitter: Fitter, scheme: Scheme, options: Options) -> Array:
    """The tones that die early in a long window. Lasting ones are sharp lines, which the repair finds."""
    window = fitter.window
    columns = window.samples.shape[2]
    head = part_of(window, scheme, 0, max(columns // 16, LONG // 4))
    if head.spec[0]["energy"] == 0 or options.undamped:
        return new_tones(window, [])
    allowance = 0.2 * fitter.budget
    head_fitter = Fitter(head, fitter.max_tones, allowance)
    fit = search(head_fitter, scheme, Options(options.method))
    tones = fit.tones
    fitter.budget -= allowance - head_fitter.budget
    decay = -tones["exponent"].real
    clear = decay**2 * tones["spread"] * tones["unique"] > 12 * tones["noise"]
    loud = tones["unique"] > 0.02 * head_fitter.varying(fit)
    dying = tones[(clear | loud) & (decay * columns > 4)]
    return new_tones(window, dying["exponent"], dying["edge"])


def _finish(fitter: Fitter, fit: Fit) -> Fit:
    busy = fit.loud_lines and (fit.cut_short or len(fit.tones) >= fitter.max_tones)
    if not fit.white or not fit.converged:
        # The fit can now be held to each tone's own noise level.
        fit = fitter.settle(fit.tones.copy(), linear=False)
    fit = clean_up(fitter, fit)
    fit.busy = busy
    return fit


def _with_order(fitter: Fitter, fit: Fit, options: Options, order: int) -> Fit:
    """Exactly `order` tones: the strongest of those found, or those and the best that the residual offers."""
    window = fitter.window
    if len(fit.tones) > order:
        merit = np.minimum(fit.tones["energy"], 100 * fit.tones["unique"])
        return fitter.fit(fit.tones[np.argsort(-merit, kind="stable")[:order]])
    while len(fit.tones) < order:
        fit = fitter.fit(extended(fit.tones, new_tones(window, [loudest(fitter, fit, (0.0,))[0]])))
    if window.samples.shape[2] <= LONG:
        direct = seeds(window, decompose(window, heights(window)[-1]), options, order, order)
        if len(direct) == order:
            return min(fit, fitter.fit(direct), key=lambda each: each.cost)
    return fit
