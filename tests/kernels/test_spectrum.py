import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from benchmarks.scenes import add_noise
from subnyq import Scheme
from subnyq.analysis.windows import empty_window, load_window
from subnyq.kernels.layout import TONE
from subnyq.kernels.verdict import assess
from tests.kernels import naive
from tests.kernels.cases import blank, case, every_shape, fill, make_tones, observe, real_and_complex, refined


def surveyed(window):
    """With no tones, the residual is the window."""
    none = np.zeros(0, TONE)
    work = refined(window, none)
    assess(window, work.model, work.normal, work.spectrum, none)
    return work.spectrum


def noise_for(window):
    dtype = float if window.spec[0]["is_real"] else complex
    return add_noise(np.zeros(window.lengths.sum(), dtype), 1.0, np.random.default_rng(0))


def assert_transform_matches_numpy(window):
    x = noise_for(window)
    fill(window, x)
    spectrum = surveyed(window)
    size, branches = len(spectrum.power), range(len(window.lengths))
    ref_bins = np.array([np.fft.fft(x[naive.branch_of(window) == k], size) for k in branches])
    ref_bins /= np.linalg.norm(x)
    comp_bins = (spectrum.bins[branches, 0] + 1j * spectrum.bins[branches, 1])[:, spectrum.order]
    assert_allclose(comp_bins, ref_bins, atol=1e-5)
    assert_allclose(spectrum.power, np.sum(np.abs(ref_bins) ** 2, axis=0), atol=1e-4)
    return spectrum.state[0]


@every_shape
@real_and_complex
def test_white_noise_is_transformed_and_holds_nothing(shape, is_real):
    state = assert_transform_matches_numpy(blank(shape, is_real))
    assert (state["white"], state["click"], state["lines"]) == (True, False, 0)


@pytest.mark.parametrize("columns", [8, 11, 22, 1000, 40_000, 50_000])
def test_transforms_of_every_size_with_and_without_all_twiddles(columns):
    assert_transform_matches_numpy(empty_window(Scheme(1.0), (columns,), False, False))


# Unequal branches may leave a line on the next best alias, for the fit to put right.
@pytest.mark.parametrize("shape", ["standard", "off the grid"])
@real_and_complex
def test_lines_are_listed_by_strength_at_their_own_aliases(shape, is_real):
    window, tones = case(shape, "steady", is_real)
    spectrum = surveyed(window)
    comp_lines = spectrum.lines[: spectrum.state[0]["lines"]]
    assert np.all(np.diff(comp_lines["energy"]) <= 0)
    ref_frequency, comp_frequency = tones["exponent"].imag, comp_lines["frequency"][:3]
    if is_real:
        ref_frequency, comp_frequency = np.abs(ref_frequency), np.abs(comp_frequency)
    assert_allclose(comp_frequency, ref_frequency, atol=0.2 * 2 * np.pi / window.samples.shape[2])
    x, t = naive.flat(window, window.samples), naive.times(window)
    ref_energy = [abs(np.exp(-1j * each * t) @ x) ** 2 / np.vdot(x, x).real for each in ref_frequency]
    assert_allclose(comp_lines["energy"][:3], ref_energy, rtol=0.15)


@pytest.mark.parametrize("frequency", np.linspace(-16 * np.pi + 0.01, 16 * np.pi - 0.01, 23))
def test_a_line_is_found_anywhere_in_the_band(frequency):
    window = blank("standard", False)
    tones = make_tones(window, "steady")[:1]
    tones["exponent"] = 1j * frequency
    observe(window, tones)
    apart = surveyed(window).lines[0]["frequency"] - frequency
    assert abs((apart + 16 * np.pi) % (32 * np.pi) - 16 * np.pi) < 0.1 * 2 * np.pi / 256


def test_floors_follow_coloured_noise():
    window = empty_window(Scheme(1.0), (4096,), False, False)
    fill(window, lfilter([1], [1, -0.8], noise_for(window)))
    spectrum = surveyed(window)
    middles = (np.arange(len(spectrum.floors)) + 0.5) * 2 * np.pi / len(spectrum.floors)
    ref_floors = (1 - 0.8**2) / np.abs(1 - 0.8 * np.exp(1j * middles)) ** 2
    misses = np.log(spectrum.floors / ref_floors)
    assert not spectrum.state[0]["white"]
    assert abs(misses.mean()) < 0.15
    assert misses.std() < 0.3


@pytest.mark.parametrize("rho", [3, -3, 29, 35, -27, 67])
def test_noise_that_aliases_to_a_flat_spectrum_is_not_taken_for_white(rho):
    scheme = Scheme(1.0, r=32, rho=rho, branches=8)
    x = scheme.split(lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=32 * 300)))[:, :256]
    assert not surveyed(load_window(x, scheme)).state[0]["white"]


@real_and_complex
def test_one_wild_sample_is_a_click(is_real):
    window = blank("standard", is_real)
    x = noise_for(window)
    x[700] = 12
    fill(window, x)
    assert surveyed(window).state[0]["click"]
