"""Solving a cluster afresh, by a Hankel matrix of its baseband that spans the whole window.

A low Hankel matrix finds too few of a cluster's tones, and adding lines one by one seldom mends that:
the fit bends the tones that it has instead.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from subnyq.analysis.backends import esprit
from subnyq.analysis.baseband import Baseband, Offer
from subnyq.analysis.fitting import Fitter
from subnyq.analysis.subspace import Subspace
from subnyq.analysis.tones import new_tones
from subnyq.kernels.layout import Array

# How many more or fewer tones than the members are tried.
_OTHER_ORDERS = 3
_ROWS = 48


def plain_tones(fitter: Fitter, band: Baseband, members: Array) -> Iterator[Offer]:
    """Two or more tones with no gate or drift."""
    window, root = fitter.window, np.sqrt(band.counts)
    means = band.sums / band.counts
    rows = min(_ROWS, len(means) // 2)
    orders = range(max(len(members) - _OTHER_ORDERS, 2), min(len(members) + _OTHER_ORDERS, rows - 2) + 1)
    if not orders:
        return
    fitter.budget -= 500_000 + 20 * sum(order**3 + 4000 for order in orders)
    hankel = sliding_window_view(means, rows).T
    squares, vectors = np.linalg.eigh(hankel @ hankel.conj().T)
    subspace = Subspace(vectors[:, ::-1], squares[::-1], 0)
    for order in orders:
        exponents = np.log(esprit(subspace, order) + 1e-300)
        exponents = exponents[np.abs(exponents) <= band.reach * band.step]
        if len(exponents) < 2:
            continue
        if window.spec[0]["undamped"]:
            exponents.real = 0
        cells = np.arange(len(means))[:, None] - len(means) * (exponents.real > 0)
        shapes = root[:, None] * np.exp(cells * exponents)
        left = root * means - shapes @ np.linalg.lstsq(shapes, root * means, rcond=None)[0]
        tones = new_tones(window, exponents / band.step + 1j * band.centre)
        yield Offer(tones, np.vdot(left, left).real / band.noise, fitter.price(tones))
