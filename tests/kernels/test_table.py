import numpy as np
import pytest
from numpy.testing import assert_allclose

from subnyq import Estimate
from subnyq.engine.result import COLUMNS
from subnyq.kernels.table import tabulate
from tests.kernels import naive
from tests.kernels.cases import SHAPES, case, every_kind, every_shape, real_and_complex, refined

SCALE, NOISE = 8.0, 0.01


def tabulated(shape, window, tones):
    """The estimate, and the times in seconds of the window's samples."""
    scheme = SHAPES[shape][0]
    window.spec["scale"] = SCALE
    normal = refined(window, tones).normal
    tones["noise"] = NOISE
    table = np.empty((len(tones), len(COLUMNS)))
    tabulate(window, normal, tones, table)
    found = Estimate(
        table, scheme, window.spec[0]["is_real"], window.samples.shape[2] / scheme.branch_rate, 0.0
    )
    return found, (naive.times(window) - window.starts[0]) / scheme.branch_rate


def slope_of_model(found, t, row, name):
    kept, column, step = found.table.copy(), COLUMNS.index(name), 1e-6
    ends = []
    for sign in (1, -1):
        found.table[row, column] = kept[row, column] + sign * step
        ends.append(naive.as_reals(found.model(t)))
    found.table[:] = kept
    return (ends[0] - ends[1]) / (2 * step)


@every_shape
@every_kind
@real_and_complex
def test_rows_describe_the_same_signal_in_the_users_units(shape, kind, is_real):
    window, tones = case(shape, kind, is_real)
    ref_model = SCALE * naive.model(window, tones)
    found, t = tabulated(shape, window, tones)
    assert_allclose(found.model(t), ref_model, atol=1e-8)
    assert np.all(np.diff(found.frequency) > 0)
    assert found.frequency.min() >= (0 if is_real else -500)
    assert np.abs(found.phase).max() <= np.pi


@every_shape
@every_kind
@real_and_complex
def test_standard_errors_equal_those_from_numerical_derivatives(shape, kind, is_real):
    found, t = tabulated(shape, *case(shape, kind, is_real))
    names = ["frequency", "decay", "amplitude", "phase"]
    free = [(row, name) for name in names for row in range(len(found))]
    free += [(row, "drift") for row in np.flatnonzero(found.drift)]
    jacobian = np.transpose([slope_of_model(found, t, *each) for each in free])
    ref_errors = SCALE * np.sqrt(NOISE / 2 * np.diag(naive.covariance(jacobian)))
    comp_errors = np.concatenate([getattr(found, f"{name}_std") for name in names])
    assert_allclose(comp_errors, ref_errors[: len(comp_errors)], rtol=0.02 if kind == "drifting" else 1e-4)


@pytest.mark.parametrize("bands", [-2, 1])
def test_a_frequency_beyond_the_band_is_folded_into_it(bands):
    window, tones = case("standard", "steady", False)
    ref_frequency = np.sort(tones["exponent"].imag) * window.spec[0]["branch_rate"] / (2 * np.pi)
    tones["exponent"] += 2j * window.spec[0]["half_band"] * bands
    assert_allclose(tabulated("standard", window, tones)[0].frequency, ref_frequency)


def test_each_row_keeps_its_tones_track_and_reason():
    window, tones = case("standard", "steady", False)
    tones["track"], tones["reason"] = [7, 8, 9], [0, 0, 2]
    found, _ = tabulated("standard", window, tones)
    order = np.argsort(tones["exponent"].imag)
    assert found.track.tolist() == tones["track"][order].tolist()
    assert found.valid.tolist() == (tones["reason"][order] == 0).tolist()
