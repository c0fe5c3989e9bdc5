"""A small stream of two known tones, and its messages."""

import numpy as np

from subnyq import Scheme
from subnyq.drivers.base import Block, SignalInfo

SCHEME = Scheme(48_000.0, r=16, rho=3, branches=4)
INFO = SignalInfo("probe", 48_000.0, ("0",), "V", full_scale=1.0)
TONES = [1234.5, 17_321.25]


def block(index, columns=128, **changes):
    times = SCHEME.times(columns) + index / SCHEME.branch_rate
    samples = sum(0.3 * np.cos(2 * np.pi * frequency * times) for frequency in TONES)
    samples += np.random.default_rng(index).normal(0, 1e-3, samples.shape)
    return Block(samples.astype(np.float32), SCHEME, index, index / SCHEME.branch_rate, **changes)


def blocks(count, columns=128):
    return [block(number * columns, columns) for number in range(count)]
