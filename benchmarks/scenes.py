"""The signals that accuracy and speed are measured on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from subnyq import Scheme

RATE = 1000.0


@dataclass(frozen=True)
class Tones:
    frequency: np.ndarray
    amplitude: np.ndarray  # complex: the phase is its angle
    decay: np.ndarray | float = 0.0
    real: bool = False

    def at(self, t):
        exponents = 2j * np.pi * np.asarray(self.frequency) - self.decay
        x = np.exp(np.multiply.outer(t, exponents)) @ np.asarray(self.amplitude)
        return x.real if self.real else x


def add_noise(clean, power, rng):
    noise = rng.normal(size=clean.shape)
    if np.iscomplexobj(clean):
        noise = (noise + 1j * rng.normal(size=clean.shape)) / np.sqrt(2)
    return clean + np.sqrt(power) * noise


def sample(tones, scheme, lengths, snr, rng):
    """The branches with white noise at `snr` dB (None for no noise), and the noise power."""
    clean = [tones.at(t[:n]) for t, n in zip(scheme.times(max(lengths)), lengths, strict=True)]
    power = 0.0 if snr is None else np.mean(np.abs(np.concatenate(clean)) ** 2) * 10 ** (-snr / 10)
    return [add_noise(x, power, rng) for x in clean], power


def random_tones(rng, count, real=False):
    """Uniform frequency and phase, and amplitudes log-uniform over 20 dB."""
    frequency = rng.uniform(0 if real else -RATE / 2, RATE / 2, count)
    return Tones(
        frequency, 10 ** rng.uniform(-1, 0, count) * np.exp(2j * np.pi * rng.random(count)), real=real
    )


def in_band(frequency, rate=RATE):
    return (np.asarray(frequency) + rate / 2) % rate - rate / 2


def near_collision(rng):
    tones = random_tones(rng, 6)
    bin_width = RATE / 16 / 128
    offset = rng.integers(1, 16) * RATE / 16 + rng.uniform(-0.5, 0.5) * bin_width
    tones.frequency[1] = in_band(tones.frequency[0] + offset)
    return tones


def colliding(rng, count, real=False):
    """Six random tones, of which `count` have one node at r=16."""
    tones = random_tones(rng, 6, real)
    aliases = in_band(tones.frequency[0] + rng.choice(np.arange(1, 16), count - 1, replace=False) * RATE / 16)
    tones.frequency[1:count] = np.abs(aliases) if real else aliases
    return tones


def doublet(rng):
    frequency = rng.uniform(-RATE / 2, RATE / 2 - 1) + np.array([0, 0.3 * RATE / 16 / 256])
    return Tones(frequency, np.exp(2j * np.pi * rng.random(2)))


# Cuyt and Lee's three examples. Table 1 as frequency, decay, amplitude, phase.
_TABLE_1 = np.array(
    [
        *[(-453.1, 0.19, 6.5, 0.15), (-452.19, 0.132, 6.8, 0), (-451.02, 0.183, 6.8, 0.3)],
        *[(-450.21, 0.11, 6.4, 0.9), (-448.39, 0.21, 7.1, 0.7), (-132.5, 0.106, 4.71, 0.12)],
        *[(-131.4, 0.129, 3.9, 0.1), (-130.01, 0.203, 7.2, -0.234), (-129.17, 0.16, 7.43, 0.2)],
        *[(-128.39, 0.19, 4.4, -0.52), (9.1, 0.101, 3, 0.21), (11.81, 0.127, 3, -0.8)],
        *[(126.01, 0.21, 7.2, -0.106), (127.62, 0.15, 6.53, 0.2), (128.98, 0.173, 6.7, -0.3)],
        *[(334.01, 0.11, 6.8, -0.15), (335.18, 0.12, 6, 0.26), (336.01, 0.157, 7.1, -0.2)],
        *[(337.91, 0.12, 7.1, 0), (339.61, 0.18, 6, -0.1)],
    ]
).T
TABLE_1 = Tones(_TABLE_1[0], _TABLE_1[2] * np.exp(1j * _TABLE_1[3]), _TABLE_1[1])
TABLE_2 = Tones(
    in_band([191.9, 291.9, 391.9, 526.2, 858.1, 958.1]), np.array([18, -20, 20, 5, 5, 11], complex)
)
CANCELLING = Tones(
    in_band([1, 21, 41, 61, 11, 31, 9], 100.0),
    np.array([1, -1, 1, -1, np.exp(2j * np.pi * 0.72), -np.exp(2j * np.pi * 0.32), 1]),
)


@dataclass(frozen=True)
class Scene:
    name: str
    draw: Callable[[np.random.Generator], Tones]
    scheme: Scheme
    lengths: tuple[int, ...]
    snr: float | None
    tolerance: float
    must_solve: float


STANDARD = Scheme(RATE, r=16, rho=3, branches=4)
_CLUSTERS = Scheme(RATE, r=11, rho=5, branches=2)
SCENES = {
    scene.name: scene
    for scene in [
        Scene("clusters, 32 dB", lambda _: TABLE_1, _CLUSTERS, (180, 60), 32, 0.2, 0.99),
        Scene("clusters, 20 dB", lambda _: TABLE_1, _CLUSTERS, (180, 60), 20, 0.2, 0.90),
        Scene("collisions", lambda _: TABLE_2, Scheme(RATE, 100, 133, 12), (60, *[10] * 11), 20, 0.2, 0.90),
        Scene("scattered", lambda rng: random_tones(rng, 8), STANDARD, (256,) * 4, 20, 0.1, 0.97),
        Scene("near", near_collision, Scheme(RATE, 16, 3, 6), (128,) * 6, 30, 0.1, 0.93),
        Scene("doublet", doublet, STANDARD, (256,) * 4, 30, 0.03, 0.95),
        Scene("real", lambda rng: random_tones(rng, 5, real=True), STANDARD, (256,) * 4, 30, 0.1, 0.95),
        Scene("cancellation", lambda _: CANCELLING, Scheme(100.0, 5, 12, 10), (16,) * 10, None, 1e-8, 1.0),
    ]
}
