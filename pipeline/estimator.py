"""One estimate from one set of branches."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from subnyq.config.scheme import Scheme
from subnyq.engine.driver import estimate_once
from subnyq.engine.options import Options
from subnyq.engine.periodic import as_harmonic_series
from subnyq.engine.result import Estimate
from subnyq.engine.samples import as_branches, check_finite, distinct_branches
from subnyq.engine.thresholds import FALSE_ALARM
from subnyq.paper.unfolding import find_exponents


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
    false_alarm: float = FALSE_ALARM,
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
    false_alarm
        How often noise may pass one test, such as that for a line anywhere in the window. Every threshold
        follows from it.

    Raises
    ------
    ValueError
        If the samples cannot be analysed. The message names the cause.
    """
    return estimate_with(
        branches, scheme, Options(method, order, max_tones, undamped, band, false_alarm), refine
    )


def estimate_with(
    branches: ArrayLike | Sequence[ArrayLike], scheme: Scheme, options: Options, refine: bool = True
) -> Estimate:
    rows = as_branches(branches, scheme)
    distinct, kept = distinct_branches(scheme, tuple(map(len, rows)))
    if isinstance(kept, list):
        check_finite(rows)
        found = estimate_with([rows[k] for k in kept], distinct, options, refine)
        found.scheme = scheme
        return found
    # A short branch resolves no cluster alone, so uneven ones need the paper's joint choice of aliases.
    even = min(map(len, rows)) >= 0.9 * max(map(len, rows))
    seeds = None if refine and even and options.method == "esprit" else find_exponents(rows, scheme, options)
    found = estimate_once(rows, scheme, options, seeds)
    if not refine:
        return _with_distance_as_error(estimate_once(rows, scheme, options, seeds, held=True), found)
    return as_harmonic_series(rows, found, options) or found


def _with_distance_as_error(unrefined: Estimate, refined: Estimate) -> Estimate:
    """The paper's tones are off the optimum by more than its standard errors."""
    if len(refined):
        nearest = np.abs(unrefined.frequency[:, None] - refined.frequency).argmin(axis=1)
        distance = unrefined.table[:, :8:2] - refined.table[nearest, :8:2]
        distance[:, 3] = np.angle(np.exp(1j * distance[:, 3]))
        near = np.abs(distance[:, :1]) * unrefined.span < 1
        unrefined.table[:, 1:8:2] = np.hypot(unrefined.table[:, 1:8:2], distance * near)
    return unrefined
