"""Tones that share a node, and the paper's general schemes."""

import math
from fractions import Fraction

import numpy as np
import pytest

from benchmarks.scenes import RATE, STANDARD, in_band, random_tones, sample
from subnyq import Scheme, Tracker, estimate
from tests.engine.signals import assert_tones, observe, wrong_valid

STEP = RATE / 16
seeds = pytest.mark.parametrize("seed", range(10))


def colliding(rng, count, real=False):
    turns = rng.choice(7 if real else 15, count, replace=False)
    frequency = rng.uniform(3, STEP / 2 - 3) + STEP * turns
    return in_band(frequency), rng.uniform(0.5, 1, count) * np.exp(2j * np.pi * rng.random(count))


@seeds
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("count", [2, 3])
def test_a_collision_is_separated_given_enough_branches(count, real, seed):
    scheme = Scheme(RATE, r=16, rho=3, branches=2 * count + 1)
    frequency, amplitude = colliding(np.random.default_rng(seed), count, real)
    assert_tones(
        estimate(observe(scheme, 128, frequency, amplitude, real=real, noise=1e-3), scheme), frequency, 0.01
    )


@pytest.mark.parametrize("noise", [0, 1e-3, 0.05])
@pytest.mark.parametrize(("count", "branches"), [(2, 2), (3, 2), (3, 3), (3, 4), (4, 4), (5, 4)])
def test_too_few_branches_never_give_a_confident_wrong_answer(count, branches, noise):
    scheme, rng = Scheme(RATE, r=16, rho=3, branches=branches), np.random.default_rng(0)
    wrong, reasons = 0, set()
    for seed in range(12):
        frequency, amplitude = colliding(rng, count)
        found = estimate(observe(scheme, 128, frequency, amplitude, noise=noise, seed=seed), scheme)
        wrong += len(wrong_valid(found, frequency, 0.1))
        reasons.update(reason.partition(":")[0] for reason in found.reason)
    assert wrong == 0
    assert reasons & {"collision", "alias"}


@pytest.mark.parametrize("zero_at", [0, 1, 3])
def test_two_tones_that_cancel_in_one_branch(zero_at):
    scheme, frequency = Scheme(RATE, r=16, rho=3, branches=6), np.array([20.0, 20 + 3 * STEP])
    amplitude = np.array([1, -1]) * np.exp(-2j * np.pi * frequency * scheme.shifts[zero_at] / RATE)
    x = observe(scheme, 64, frequency, amplitude)
    assert np.abs(x[zero_at]).max() < 1e-10
    assert_tones(estimate(x, scheme), frequency, 1e-8)


@pytest.mark.parametrize("off", [0, 0.002, 0.05])
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("halves", [1, 2, 5, 8, 13])
def test_a_real_tone_that_collides_with_its_mirror_image(halves, noise, off):
    frequency = [halves * STEP / 2 + off, 200.3]
    found = estimate(observe(STANDARD, 256, frequency, [np.exp(1j), 0.5], real=True, noise=noise), STANDARD)
    assert_tones(found, frequency, 0.005)


@pytest.mark.parametrize(
    "scheme",
    [
        Scheme(RATE, r=Fraction(15, 2), rho=Fraction(4, 3), branches=3),
        Scheme(RATE, r=10.5, rho=2.5, branches=4),
        Scheme(RATE, r=12, shifts=[0, 4, 9]),
        Scheme(RATE, r=50, shifts=[0, -7.02, -13.9, -21.3]),
        Scheme(RATE, r=math.pi * 5, shifts=[0, math.sqrt(2), 6.1]),
        Scheme(RATE, r=7, rho=300, branches=3),
        Scheme(RATE, r=2, rho=1),
        Scheme(RATE, r=1000, rho=37, branches=8),
    ],
    ids=str,
)
@pytest.mark.parametrize("real", [False, True])
def test_general_schemes(scheme, real):
    frequency = [33.37, 251.11, 488.23] if real else [-471.37, 33.21, 488.73]
    assert_tones(estimate(observe(scheme, 128, frequency, real=real, noise=1e-3), scheme), frequency, 1e-3)


@pytest.mark.parametrize("seed", range(40))
def test_random_schemes(seed):
    rng = np.random.default_rng(seed)
    r, count = int(rng.integers(2, 40)), int(rng.integers(3, 7))
    shifts = rng.uniform(-r, r, count) if seed % 2 else [0, 1, *rng.integers(-r, r, count - 2)]
    scheme, tones = Scheme(RATE, r, shifts=shifts), random_tones(rng, 3, real=seed % 4 > 1)
    found = estimate(sample(tones, scheme, rng.integers(60, 200, count), 50, rng)[0], scheme)
    assert_tones(found, tones.frequency, 0.02)


@seeds
def test_slightly_wrong_delays_and_gains_add_no_valid_image(seed):
    rng, scheme = np.random.default_rng(seed), Scheme(RATE, r=20, shifts=[0, -3.1, -7.05, -12.2])
    actual = Scheme(RATE, r=20, shifts=scheme.shifts + rng.normal(0, 0.003, 4))
    frequency = rng.uniform(20, 480, 2)
    x = observe(actual, 1000, frequency, real=True, noise=0.01) * rng.normal(1, 0.005, (4, 1))
    found = estimate(x, scheme)
    assert found.frequency[found.valid] == pytest.approx(np.sort(frequency), abs=0.01)


@pytest.mark.parametrize(("r", "branches"), [(2, 4), (3, 8), (4, 6)])
def test_branches_that_repeat_samples_make_no_tones_of_coloured_noise(r, branches):
    scheme, t = Scheme(RATE, r, 1, branches), np.arange(6000 * r) / RATE
    noise = np.convolve(np.random.default_rng(r).normal(size=len(t)), [1, 0.9, 0.5], "same")
    x = scheme.split(np.cos(2 * np.pi * 377.7 * t) + 0.3 * noise)
    results = [estimate(x, scheme), *Tracker(scheme, 256, 256).push(x)]
    assert [found.frequency[found.valid] for found in results] == [pytest.approx([377.7], abs=0.2)] * len(
        results
    )
    assert results[0].residual(x).std() == pytest.approx(0.3 * noise.std(), rel=0.02)
