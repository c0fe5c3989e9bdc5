import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from tests.kernels import naive
from tests.kernels.cases import (
    blank,
    case,
    every_kind,
    every_shape,
    make_tones,
    observe,
    real_and_complex,
    refined,
)


def scipy_fit(window, start):
    """The optimum near `start`, with numerical derivatives."""
    columns, count = window.samples.shape[2], len(start)

    def moved(steps):
        tones, (size, phase, slope, frequency) = start.copy(), steps[: 4 * count].reshape(4, -1)
        tones["amplitude"] += size + 1j * phase
        tones["exponent"] += (slope + 1j * frequency) / columns
        tones["chirp"][start["drifts"]] += steps[4 * count :] / columns**2
        return tones

    zero = np.zeros(4 * count + start["drifts"].sum())
    return moved(
        least_squares(lambda x: naive.as_reals(naive.residual(window, moved(x))), zero, method="lm").x
    )


def disturbed(window, tones, bins):
    start = tones.copy()
    start["exponent"] += 2j * np.pi * bins * np.array([1, -1, 0.5])[: len(tones)] / window.samples.shape[2]
    start["amplitude"] *= 0.7 + 0.2j
    start["chirp"] *= 0.9
    return start


def assert_at_optimum(window, comp_tones, ref_tones, noise):
    """The distance between two models, over the noise, is their distance in standard errors."""
    apart = naive.model(window, comp_tones) - naive.model(window, ref_tones)
    assert np.linalg.norm(apart) < 0.15 * noise


@every_shape
@every_kind
@real_and_complex
def test_refine_reaches_the_least_squares_optimum(shape, kind, is_real):
    window, tones = case(shape, kind, is_real)
    comp_tones = disturbed(window, tones, 0.1)
    state = refined(window, comp_tones, passes=30, linear=True).normal.state[0]
    assert state["converged"]
    assert_at_optimum(window, comp_tones, scipy_fit(window, tones), noise=0.05)
    assert state["cost"] == pytest.approx(np.sum(np.abs(naive.residual(window, comp_tones)) ** 2))


@real_and_complex
def test_refine_separates_tones_a_third_of_a_bin_apart(is_real):
    window = blank("standard", is_real)
    tones = make_tones(window, "steady")[:2]
    tones["exponent"][1] = tones["exponent"][0] - 2j * np.pi / 256 / 3
    observe(window, tones, noise=0.003)
    comp_tones = disturbed(window, tones, 0.05)
    assert refined(window, comp_tones, passes=60, linear=True).normal.state[0]["converged"]
    assert_at_optimum(window, comp_tones, scipy_fit(window, tones), noise=0.003)


@every_kind
def test_without_noise_the_fit_is_exact(kind):
    window = blank("standard", False)
    tones = make_tones(window, kind)
    observe(window, tones, noise=0.0)
    comp_tones = disturbed(window, tones, 0.1)
    refined(window, comp_tones, passes=30, linear=True)
    assert np.abs(naive.residual(window, comp_tones)).max() < 1e-8


@real_and_complex
def test_a_linear_step_fits_the_amplitudes_alone(is_real):
    window, tones = case("unequal", "damped", is_real)
    comp_tones = disturbed(window, tones, 0.0)
    refined(window, comp_tones, passes=1, linear=True)
    basis = np.transpose([naive.exponential(tone, naive.times(window)) for tone in tones])
    basis = np.hstack([basis.real, basis.imag]) if is_real else basis
    ref_model = basis @ np.linalg.lstsq(basis, naive.flat(window, window.samples))[0]
    assert_allclose(naive.model(window, comp_tones), ref_model, atol=1e-9)
    assert_allclose(comp_tones["exponent"], tones["exponent"], atol=1e-14)


@pytest.mark.parametrize("passes", [1, 2, 5, 20])
def test_a_hopeless_start_ends_no_worse_and_within_its_passes(passes):
    window, tones = case("standard", "steady", False)
    start = disturbed(window, tones, 2.5)
    before = np.sum(np.abs(naive.residual(window, start)) ** 2)
    state = refined(window, start, passes).normal.state[0]
    assert np.sum(np.abs(naive.residual(window, start)) ** 2) <= before
    assert state["passes"] <= passes + 1  # a step under trial is finished
