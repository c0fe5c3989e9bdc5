import numpy as np
import pytest
from numpy.testing import assert_allclose

from subnyq import Scheme
from subnyq.analysis.windows import empty_window
from tests.kernels import naive
from tests.kernels.cases import case, every_kind, every_shape, make_tones, observe, real_and_complex, refined


@every_shape
@every_kind
@real_and_complex
def test_subtract(shape, kind, is_real):
    window, tones = case(shape, kind, is_real)
    ref_residual = naive.residual(window, tones)
    work = refined(window, tones)
    assert_allclose(naive.flat(window, work.model.residual), ref_residual, atol=1e-10)
    assert work.normal.state[0]["cost"] == pytest.approx(np.sum(np.abs(ref_residual) ** 2), rel=1e-9)
    # The origins have moved, and the tones are the same for it.
    assert_allclose(naive.residual(window, tones), ref_residual, atol=1e-10)


@every_shape
@every_kind
@real_and_complex
def test_correlate(shape, kind, is_real):
    window, tones = case(shape, kind, is_real)
    comp_model = refined(window, tones).model
    t, left = naive.times(window), naive.residual(window, tones)
    for i, tone in enumerate(tones):
        terms = naive.exponential(tone, t).conj() * left
        ref_moments = [np.sum(terms * (t - tone["origin"]) ** power) for power in range(3)]
        ref_sums = [terms[naive.branch_of(window) == k].sum() for k in range(len(window.lengths))]
        assert_allclose(comp_model.moments[i], ref_moments, rtol=1e-6)
        assert_allclose(comp_model.branch_sums[i], ref_sums, atol=1e-8)


@pytest.mark.parametrize("slope", [0.0, -2.0, 1e-3], ids=["steady", "over at once", "growing"])
def test_rounding_stays_small_over_a_long_window(slope):
    window = empty_window(Scheme(1.0), (50_000,), False, False)
    tones = make_tones(window, "steady")[:1]
    tones["exponent"] += slope
    observe(window, tones, noise=0.0)
    comp_residual = naive.flat(window, refined(window, tones).model.residual)
    assert np.abs(comp_residual).max() < 1e-9 * np.abs(window.samples).max()
