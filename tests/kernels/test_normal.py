"""The closed-form sums, seen through the normal matrix that they fill."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from subnyq import Scheme
from subnyq.analysis.windows import empty_window
from tests.kernels import naive
from tests.kernels.cases import case, every_kind, every_shape, make_tones, observe, real_and_complex, refined


def assert_matches_dense_algebra(window, tones, tolerance):
    normal = refined(window, tones).normal
    size = normal.state[0]["slots"]
    slots, root = normal.slots[:size], normal.root[: size * size].reshape(size, size)
    jacobian = naive.jacobian(window, tones, slots)
    scaled = jacobian * slots["scale"]
    ref_matrix, comp_matrix = scaled.T @ scaled, np.linalg.inv(root.T @ root)
    assert_allclose(comp_matrix, ref_matrix, atol=tolerance)
    for i in range(len(tones)):
        own = np.flatnonzero(slots["tone"] == i)
        ref_covariance = naive.covariance(jacobian)[np.ix_(own, own)]
        comp_covariance = normal.covariance[i, : len(own), : len(own)]
        unit = np.sqrt(np.outer(np.diag(ref_covariance), np.diag(ref_covariance)))
        assert_allclose(comp_covariance / unit, ref_covariance / unit, atol=5 * tolerance)
    return slots


@every_shape
@every_kind
@real_and_complex
def test_matrix_and_covariances(shape, kind, is_real):
    # Sums with a chirp have no closed form, and are only approximated.
    slots = assert_matches_dense_algebra(*case(shape, kind, is_real), 5e-3 if kind == "drifting" else 1e-9)
    assert np.bincount(slots["tone"]).tolist() == ([5, 5, 4] if kind == "drifting" else [4, 4, 4])


@real_and_complex
def test_an_undamped_fit_has_no_slot_for_decay(is_real):
    slots = assert_matches_dense_algebra(*case("standard", "steady", is_real, undamped=True), 1e-9)
    assert np.bincount(slots["tone"]).tolist() == [3, 3, 3]


@pytest.mark.parametrize("apart", [0.0, 1e-12, 1e-7, 1e-3])
def test_sums_stay_exact_as_two_tones_meet_on_one_alias(apart):
    window, tones = case("standard", "steady", False)
    tones["exponent"][1] = tones["exponent"][0] + 1j * (apart - 4 * np.pi)
    assert_matches_dense_algebra(window, tones, 1e-9)


@pytest.mark.parametrize("edge", [0.0, np.pi * 16], ids=["0", "half the rate"])
def test_a_real_tone_at_the_bands_edge_has_only_amplitude_and_decay(edge):
    window, tones = case("standard", "steady", True)
    tones[0]["exponent"], tones[0]["amplitude"], tones[0]["edge"] = 1j * edge, 0.7, True
    slots = assert_matches_dense_algebra(window, tones, 1e-9)
    assert slots["power"][slots["tone"] == 0].tolist() == [0, 1]


@real_and_complex
def test_drifting_tones_in_a_window_long_enough_for_the_sums_to_skip_samples(is_real):
    window = empty_window(Scheme(1.0), (20_000,), is_real, False)
    tones = make_tones(window, "drifting")
    tones["exponent"][1] = tones["exponent"][0] + 30j / 20_000
    observe(window, tones)
    assert_matches_dense_algebra(window, tones, 5e-3)


@every_kind
def test_norm_and_spread(kind):
    window, tones = case("unequal", kind, False)
    refined(window, tones)
    t = naive.times(window)
    for tone in tones:
        energy = np.abs(naive.exponential(tone, t)) ** 2
        assert tone["norm"] == pytest.approx(energy.sum(), rel=1e-6)
        assert tone["spread"] == pytest.approx(
            np.average((t - tone["origin"]) ** 2, weights=energy), rel=1e-6
        )
