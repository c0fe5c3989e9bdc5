"""Compiling ahead of the first estimate. Importing this module does not load LLVM."""

import numpy as np

from subnyq.config.scheme import Scheme

_SCHEME = Scheme(rate=1.0, r=3, rho=1, branches=2)


def warm_up() -> None:
    """Load every kernel, compiling those that are not on disk."""
    from subnyq.tracker import Tracker

    samples = np.cos(0.9 * _SCHEME.times(40)) + np.random.default_rng(0).normal(0, 0.01, (2, 40))
    Tracker(_SCHEME).capture(samples, 0.0)
