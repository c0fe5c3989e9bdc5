"""Compiling ahead of the first estimate. Importing this module does not load numba."""

import numpy as np
from numpy.typing import NDArray

from subnyq.config.scheme import Scheme
from subnyq.kernels.cache import cache_folder, holds_kernels

_SCHEME = Scheme(rate=1.0, r=3, rho=1, branches=2)


def is_compiled() -> bool:
    """Whether the kernels are on disk, so that the first estimate will not have to wait for the compiler."""
    return holds_kernels(cache_folder())


def warm_up() -> None:
    """Load every kernel, compiling those that are not on disk."""
    from subnyq.analysis.tracker import Tracker

    Tracker(_SCHEME, window=32, hop=8).push(_samples())


def warm_up_later_kernels() -> None:
    """Compile the half that `warm_up` comes to last. Run beside it, this leaves them on disk in time."""
    from subnyq.analysis.fitting import Fitter
    from subnyq.analysis.search import seeds
    from subnyq.analysis.subspace import decompose
    from subnyq.analysis.tones import new_tones
    from subnyq.analysis.windows import load_window
    from subnyq.engine.options import Options
    from subnyq.kernels.table import tabulate
    from subnyq.kernels.verdict import assess

    window = load_window(_samples(), _SCHEME)
    fitter, no_tones = Fitter(window, 1), new_tones(window, [])
    fitter.model.residual[:] = window.samples
    fitter.normal.state["cost"] = fitter.normal.state["noise"] = window.spec["energy"]
    assess(window, fitter.model, fitter.normal, fitter.spectrum, no_tones)
    tabulate(window, fitter.normal, no_tones, np.empty((0, 0)))
    seeds(window, decompose(window, 16), Options(), 1)


def _samples() -> NDArray[np.float64]:
    return np.cos(0.9 * _SCHEME.times(40)) + np.random.default_rng(0).normal(0, 0.01, (2, 40))
