"""Clusters of plain tones, which fewer tones that drift, start or stop can imitate."""

import numpy as np
import pytest

from benchmarks.scenes import RATE
from subnyq import Scheme, Tracker, estimate
from tests.engine.signals import PLAIN, assert_tones, observe

SCHEMES = {
    "plain": PLAIN,
    "even": Scheme(RATE, r=11, rho=4, branches=3),
    "measured": Scheme(RATE, r=32, shifts=[0, 2.16, 13.4, 26.02]),
}


@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
@pytest.mark.parametrize("real", [False, True], ids=["complex", "real"])
@pytest.mark.parametrize("noise", [0.02, 1e-5])
def test_clusters_a_bin_or_two_apart_come_out_as_plain_tones(scheme, real, noise):
    rng, columns = np.random.default_rng(0), 1024
    span = columns / scheme.branch_rate
    for seed in range(8):
        frequency = (
            rng.uniform([[50], [270]], [[230], [450]]) + rng.uniform(0.8, 2.5, (2, 4)).cumsum(1) / span
        ).ravel()
        amplitude = 10 ** rng.uniform(-0.7, 0, 8) * np.exp(7j * rng.random(8))
        x = observe(
            scheme, columns, frequency, amplitude, rng.random(8) / span, real=real, noise=noise, seed=seed
        )
        for found in (estimate(x, scheme), *Tracker(scheme, columns).push(x)):
            assert_tones(found, frequency, 0.2 / span)
            assert not np.any([found.drift, found.starts_late, found.ends_early])
