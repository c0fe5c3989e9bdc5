"""Compiling ahead of the first estimate. Importing this module does not load numba."""

import numpy as np

from subnyq.config.scheme import Scheme
from subnyq.kernels.cache import cache_folder, holds_kernels


def is_compiled() -> bool:
    """Whether the kernels are on disk, so that the first estimate will not have to wait for the compiler."""
    return holds_kernels(cache_folder())


def warm_up() -> None:
    """Load every kernel, compiling those that are not on disk."""
    from subnyq.analysis.tracker import Tracker

    scheme = Scheme(rate=1.0)
    tracker = Tracker(scheme, window=32, hop=8)
    tracker.push(np.cos(np.arange(40)) + np.random.default_rng(0).normal(0, 0.01, 40))
