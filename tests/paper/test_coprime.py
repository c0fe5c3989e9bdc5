import numpy as np
import pytest

from benchmarks.scenes import RATE, Tones, add_noise
from subnyq import estimate_coprime


def records(frequency, r1, r2, real=False, noise=0.01):
    tone, rng = (
        Tones(np.atleast_1d(frequency), np.exp([0.3j] * np.size(frequency)), real=real),
        np.random.default_rng(0),
    )
    return [add_noise(tone.at(np.arange(100) * r / RATE), noise**2, rng) for r in (r1, r2)]


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(("r1", "r2"), [(7, 11), (16, 3), (100, 133), (1, 5)])
@pytest.mark.parametrize("frequency", [12.34, 377.77, 491.9])
def test_one_tone_from_two_coprime_rates(frequency, r1, r2, real):
    frequency *= 1 if real else -1
    found, std = estimate_coprime(*records(frequency, r1, r2, real), RATE, r1, r2)
    assert abs(found - frequency) < 4 * std < 0.01


def test_rates_with_a_common_factor_are_refused_with_a_remedy():
    with pytest.raises(ValueError, match=r"share a factor.*use r2=\d+"):
        estimate_coprime(*records(100.1, 6, 9), RATE, 6, 9)


def test_two_different_tones_are_refused():
    with pytest.raises(ValueError, match="not hold the same tone"):
        estimate_coprime(records(100.1, 7, 11)[0], records(104.0, 7, 11)[1], RATE, 7, 11)


def test_several_tones_are_refused():
    with pytest.raises(ValueError, match="one holds 2"):
        estimate_coprime(*records([100.1, 230.5], 7, 11), RATE, 7, 11)
