"""Small signals with known tones, and the checks that estimator tests share."""

import numpy as np

from benchmarks.scenes import RATE, STANDARD, Tones, add_noise
from subnyq import Scheme

PLAIN = Scheme(RATE)
BOTH = [PLAIN, STANDARD]


def observe(scheme, n, frequency, amplitude=1.0, decay=0.0, *, real=False, noise=0.0, seed=0):
    """The (branches, n) samples of some tones, with white noise of RMS `noise`."""
    frequency = np.atleast_1d(frequency).astype(float)
    tones = Tones(frequency, np.broadcast_to(amplitude, frequency.shape), np.asarray(decay), real)
    return add_noise(tones.at(scheme.times(n)), noise**2, np.random.default_rng(seed))


def coloured_noise(count, exponent, rng):
    """Unit-variance noise whose power falls as 1/f**exponent. A quarter of a period, so not periodic."""
    spectrum = np.fft.rfft(rng.normal(size=4 * count))
    spectrum[1:] /= np.arange(1, len(spectrum)) ** (exponent / 2)
    spectrum[0] = 0
    x = np.fft.irfft(spectrum)
    return x[:count] / x.std()


def assert_tones(found, frequency, tolerance):
    """Exactly these tones, all valid."""
    assert len(found) == len(frequency), found
    assert np.abs(found.frequency - np.sort(frequency)).max() <= tolerance, found
    assert found.valid.all(), found


def wrong_valid(found, frequency, tolerance):
    """The frequencies that are marked valid but lie near no true tone."""
    valid = found.frequency[found.valid]
    return valid[np.abs(valid[:, None] - np.atleast_1d(frequency)).min(axis=1, initial=np.inf) > tolerance]
