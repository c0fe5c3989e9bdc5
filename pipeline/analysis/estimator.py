"""One estimate from one set of branches."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from subnyq.analysis.broad import with_broad_lines
from subnyq.analysis.bursts import mark_bursts
from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.periodic import harmonic_series
from subnyq.analysis.rivals import judge_crowded
from subnyq.analysis.search import LONG, search, seeds
from subnyq.analysis.strikes import with_modes_after_strike
from subnyq.analysis.subspace import decompose, heights
from subnyq.analysis.windows import load_window, part_of
from subnyq.config.errors import InputError
from subnyq.config.scheme import Scheme
from subnyq.engine.options import Options
from subnyq.engine.result import COLUMNS, Estimate
from subnyq.kernels.layout import VALID, Window

# In `Fitter`'s units of work.
_BUDGET, _BUDGET_PER_SAMPLE = 6e8, 8000


def estimate(
    branches: ArrayLike | Sequence[ArrayLike],
    scheme: Scheme,
    *,
    method: str = "esprit",
    order: int | None = None,
    max_tones: int = 64,
    refine: bool = True,
    undamped: bool = False,
    band: tuple[float, float] | None = None,
) -> Estimate:
    """Find the tones in the branches of a sampling scheme.

    This is Cuyt and Lee's method ("How to get high resolution results from sparse and coarsely sampled
    data"), followed by a least-squares fit to all samples. Aliases are chosen by fit, not by their Lemma 2,
    which passes the noise of the shifted branch straight through.

    Parameters
    ----------
    branches
        One 1-D array per branch, of any lengths, or one 2-D array. Real samples give real tones.
    scheme
        Where the samples lie in time.
    method
        How the Hankel matrix yields its nodes: "esprit", "pencil", "music", "apm", "oeig" or "qr".
    order
        The number of tones, where it is known. By default it is detected.
    max_tones
        The most tones to fit. The strongest are kept.
    refine
        With False, stop after the paper's algorithm: no joint fit and no repair.
    undamped
        Hold every decay at zero.
    band
        Report only the tones from ``band[0]`` to ``band[1]`` Hz.

    Raises
    ------
    ValueError
        If the samples cannot be analysed. The message names the cause.
    """
    return estimate_with(branches, scheme, Options(method, order, max_tones, undamped, band), refine)


def estimate_with(
    branches: ArrayLike | Sequence[ArrayLike], scheme: Scheme, options: Options, refine: bool = True
) -> Estimate:
    window = load_window(branches, scheme, options.undamped)
    spec = window.spec[0]
    is_real, span = bool(spec["is_real"]), window.samples.shape[2] / scheme.branch_rate
    if spec["energy"] == 0:
        return Estimate(np.empty((0, len(COLUMNS))), scheme, is_real, span, 0.0, flags=("silent",))
    fitter = new_fitter(window, options)
    fitter.budget = budget = _BUDGET + _BUDGET_PER_SAMPLE * fitter.count
    fit = search(fitter, scheme, options) if refine else _unrefined(fitter, scheme, options)
    table, noise = fitter.table(fit), fitter.noise(fit.cost)
    if refine and options.order is None and not (fit.plain or fit.clean):
        if not _leads_with_valid_tone(fit) and (series := harmonic_series(window, fitter.max_tones)):
            table, noise = series
        else:
            table = with_broad_lines(fitter, fit, table)
            table = with_modes_after_strike(fitter, fit, table, scheme, options, budget)
    table[:, -1] = np.arange(len(table))
    flags = ("click",) * fit.click + ("busy",) * fit.busy
    return Estimate(options.in_band(table), scheme, is_real, span, noise, flags=flags)


def new_fitter(window: Window, options: Options) -> Fitter:
    fitter = Fitter(window, options.most_tones)
    if options.order is not None and options.order > fitter.most_possible:
        raise InputError(
            f"too few samples for order={options.order}: {fitter.count} hold at most "
            f"{fitter.most_possible} tones, so lower the order or give more"
        )
    return fitter


def _leads_with_valid_tone(fit: Fit) -> bool:
    """Whether valid tones hold nearly all that varies in the window."""
    tones = fit.tones[~fit.tones["edge"]]
    valid = tones["reason"] == VALID
    return bool(tones["energy"][valid].sum() > 20 * (tones["energy"][~valid].sum() + fit.cost))


def _unrefined(fitter: Fitter, scheme: Scheme, options: Options) -> Fit:
    window = fitter.window
    head = part_of(window, scheme, 0, LONG) if window.samples.shape[2] > LONG else window
    subspace = decompose(head, heights(head)[-1])
    fit = fitter.fit(
        seeds(window, subspace, options, fitter.max_tones, options.order)[: fitter.max_tones], passes=1
    )
    tones = fit.tones
    if options.order is None:
        fit = fitter.fit(tones[tones["energy"] >= fitter.threshold * tones["floor"]], passes=1)
    elif len(tones) > options.order:
        fit = fitter.fit(tones[np.argsort(-tones["energy"], kind="stable")[: options.order]], passes=1)
    judge_crowded(fitter, fit)
    mark_bursts(fitter, fit)
    # These tones are off the optimum by more than its standard errors, so the distance counts as error too.
    fit.tones["pending"] = (
        fitter.fit(fit.tones.copy(), linear=False).tones["exponent"] - fit.tones["exponent"]
    )
    fitter.load(fit)
    return fit
