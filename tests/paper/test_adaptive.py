import numpy as np
import pytest

from benchmarks.scenes import CANCELLING, RATE, TABLE_2, Tones, add_noise
from subnyq import estimate_adaptive
from tests.engine.signals import assert_tones


def sampler(tones, rate, r, calls, noise=0.0, miss=0.0):
    rng = np.random.default_rng(0)

    def sample(shift, n):
        calls.append(n)
        actual = shift + rng.uniform(-miss, miss)
        x = add_noise(tones.at((np.arange(n) * r + actual) / rate), noise**2, rng)
        return (x, actual) if miss else x

    return sample


def test_the_papers_cancellation_example_settles():
    calls = []
    result = estimate_adaptive(sampler(CANCELLING, 100, 5, calls), 100, r=5, rho=12, samples=16)
    assert result.settled
    assert_tones(result.estimate, CANCELLING.frequency, 1e-8)
    assert (result.samples, result.scheme.branches) == (sum(calls), len(calls))


def test_collisions_take_more_shifts_than_lone_tones():
    lone = Tones(np.array([-301.3, 77.7]), np.array([1, 1j]))
    few, many = (
        estimate_adaptive(sampler(tones, RATE, 100, [], 0.05), RATE, 100, 133, samples=60, shifted_samples=10)
        for tones in (lone, TABLE_2)
    )
    assert_tones(few.estimate, lone.frequency, 0.05)
    assert_tones(many.estimate, TABLE_2.frequency, 0.05)
    assert few.scheme.branches < many.scheme.branches <= 13


def test_the_shifts_that_were_really_taken_are_used():
    tones = Tones(np.array([123.4, 456.7]), np.array([1, 1j]), real=True)
    result = estimate_adaptive(sampler(tones, RATE, 16, [], 0.01, miss=0.4), RATE, 16, 3)
    assert_tones(result.estimate, tones.frequency, 0.01)


def test_running_out_of_shifts_is_reported():
    result = estimate_adaptive(sampler(TABLE_2, RATE, 100, [], 0.05), RATE, 100, 133, max_branches=3)
    assert not result.settled
    assert not result.estimate.valid.all()


def test_a_sampler_that_returns_no_array_is_named():
    with pytest.raises(ValueError, match="must return a 1-D array"):
        estimate_adaptive(lambda shift, n: 0.0, RATE, 16, 3)
