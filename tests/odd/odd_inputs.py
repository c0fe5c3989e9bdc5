"""Random inputs that are legal, but that nobody would design for."""

import numpy as np

from subnyq import Scheme
from subnyq.config.limits import METHODS, MIN_WINDOW

# The engine's loops meet the ends of their arrays in short windows, so most are short.
_SHORT, _LONG, _SHARE_SHORT = 40, 400, 0.75


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def odd_scheme(rng):
    """Schemes that leave aliases ambiguous are drawn again."""
    while True:
        r = pick(
            rng, 1, 1, 1 + 10 ** rng.uniform(-9, -1), rng.uniform(1, 4), rng.uniform(4, 40), 2, 3, 16, 101
        )
        others = rng.integers(r > 1, 6)
        whole = rng.integers(-2 * int(r) - 2, 2 * int(r) + 3, others)
        shifts = pick(
            rng,
            whole,
            whole,
            whole + rng.normal(0, 0.02, others),
            rng.uniform(-r, r, others),
            rng.integers(-(10**8), 10**8, others) + pick(rng, 0, 0.37),
            np.arange(1, others + 1) * pick(rng, 1, -1, 0.5, 133),
        )
        try:
            return Scheme(pick(rng, 1000.0, 1000.0, 1e-6, 1e12), r, shifts=[0, *shifts.tolist()])
        except ValueError:
            continue


def odd_length(rng):
    return int(rng.integers(MIN_WINDOW, _SHORT if rng.random() < _SHARE_SHORT else _LONG))


def _tone(rng, ticks, age):
    """In cycles per tick. Many lie at or just beyond the ends of the band."""
    edge = pick(rng, 0, 0.5, -0.5) + pick(rng, 0, 1, -1) * 10 ** rng.uniform(-6, -1)
    frequency = pick(rng, rng.uniform(-0.5, 0.5), rng.uniform(-0.5, 0.5), 0.25, edge)
    envelope = pick(
        rng,
        1,
        1,
        np.exp(rng.normal(0, 8) * age),
        (age > (start := rng.random())) * np.exp(-rng.uniform(0, 30) * np.abs(age - start)),
        age < rng.random(),
        np.exp(2j * np.pi * rng.normal(0, 4) * age**2),
        np.sign(np.sin(rng.uniform(3, 30) * age)),
    )
    return 10 ** rng.uniform(-2, 0) * envelope * np.exp(2j * np.pi * (frequency * ticks + rng.random()))


def _part(rng, ticks, age):
    fundamental = rng.uniform(0.005, 0.2) * ticks
    return pick(
        rng,
        *[lambda: sum(_tone(rng, ticks, age) for _ in range(rng.integers(1, 5)))] * 5,
        lambda: np.full(age.shape, pick(rng, 0, 1, -3 + 2j)),
        lambda: 1.0 * (np.arange(age.size) == rng.integers(age.size)).reshape(age.shape),
        lambda: age - rng.random(),
        lambda: 1.0 * (age > rng.random()),
        lambda: np.sign(np.sin(2 * np.pi * fundamental)),
        lambda: sum(np.exp(2j * np.pi * k * fundamental) / k for k in range(1, 5)),
        lambda: rng.standard_cauchy(age.shape),
        lambda: rng.standard_normal(age.shape).cumsum(axis=1),
    )()


def odd_samples(rng, scheme, columns, channels=1):
    """A (channels, branches, columns) array."""
    ticks = scheme.times(columns) * scheme.rate
    age = np.broadcast_to(np.arange(columns) / columns, ticks.shape)
    parts = np.array([_part(rng, ticks, age) for _ in range(rng.integers(1, 3))], complex)
    samples = np.tensordot(rng.choice([1, 1, -0.3, 1j], (channels, len(parts))), parts, 1)
    samples += pick(rng, 0, 1e-9, 1e-3, 0.03, 1) * (rng.standard_normal((*samples.shape, 2)) @ [1, 1j])
    unit = samples / max(np.abs(samples).max(), 1e-300)
    scaled = unit * pick(rng, 1, 1, 1, 1e-300, 1e-40, 1e40, 1e300)
    return pick(
        rng,
        *[scaled, scaled.real] * 4,
        unit.astype(np.complex64),
        unit.real.astype(pick(rng, np.float16, np.float32, np.longdouble, ">f8")),
        (unit.real * 127.9 - 0.5).round().astype(np.int8),
        (unit.real * 127 + 128).astype(np.uint8),
        (unit.real * pick(rng, 3, 2**62)).astype(np.int64),
        unit.real > 0,
    )


def uneven(rng, branches):
    """One branch keeps its length, and the others may be cut to as little as one sample."""
    lengths = rng.integers(1, branches.shape[1] + 1, len(branches))
    lengths[rng.integers(len(branches))] = branches.shape[1]
    return [row[:length] for row, length in zip(branches, lengths, strict=True)]


def odd_options(rng, scheme):
    """Each option is given in about a quarter of the draws."""
    options = {
        "method": pick(rng, *METHODS),
        "order": pick(rng, 1, 2, 3, 7, 100),
        "max_tones": pick(rng, 1, 2, 5, 256),
        "undamped": True,
        "band": tuple(np.sort(rng.uniform(-0.6, 0.6, 2)) * scheme.rate),
        "false_alarm": pick(rng, 0.1, 1e-2, 1e-30),
        "harmonics": True,
    }
    return {name: value for name, value in options.items() if rng.random() < 0.25}
