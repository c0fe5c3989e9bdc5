"""Inputs that trip other tools."""

import numpy as np
import pytest

from benchmarks.scenes import RATE, STANDARD
from subnyq import Scheme, Tracker, estimate
from tests.engine.signals import BOTH, PLAIN, assert_tones, coloured_noise, observe, wrong_valid

schemes = pytest.mark.parametrize("scheme", BOTH, ids=["plain", "shifted"])
seeds = pytest.mark.parametrize("seed", range(3))


@schemes
@pytest.mark.parametrize("offset", [10.0, -1e3, 1e6])
def test_small_tones_on_a_large_offset(scheme, offset):
    x = offset + observe(scheme, 256, [50.3, 333.1], [1e-2, 3e-3j], real=True, noise=1e-4)
    found = estimate(x, scheme)
    assert_tones(found, [0, 50.3, 333.1], 0.05)
    assert found.amplitude == pytest.approx([abs(offset), 1e-2, 3e-3], rel=0.03)
    assert found.phase[0] == (0 if offset > 0 else np.pi)


@schemes
@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("edges", [[0], [500], [0, 500]], ids=str)
def test_real_tones_on_the_edges_of_the_band(scheme, noise, edges):
    amplitude = [0.7, 0.4][: len(edges)]
    found = estimate(observe(scheme, 256, [*edges, 123.4], [*amplitude, 1], real=True, noise=noise), scheme)
    assert_tones(found, [*edges, 123.4], 0.01)
    assert found.amplitude[np.isin(found.frequency, edges)] == pytest.approx(amplitude, abs=1e-3)


@schemes
@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize("bins", [0.3, 1, 2.5])
@pytest.mark.parametrize("edge", [0, 500])
def test_a_real_tone_just_inside_an_edge(scheme, noise, bins, edge):
    frequency = abs(edge - bins * scheme.branch_rate / 256)
    found = estimate(observe(scheme, 256, frequency, np.exp(0.7j), real=True, noise=noise), scheme)
    assert_tones(found, [frequency], 0.01 * scheme.branch_rate / 256)
    assert (found.amplitude[0], found.phase[0]) == pytest.approx((1, 0.7), abs=0.02)


@schemes
@pytest.mark.parametrize("frequency", [-500, -499.99, 0, 499.99])
def test_complex_tones_on_the_edges_stay_in_the_band(scheme, frequency):
    assert_tones(estimate(observe(scheme, 128, frequency), scheme), [frequency], 1e-8)


@schemes
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("growth", [1, 5, 12])
def test_growing_tones(scheme, real, growth):
    decay = np.array([-growth, 1]) * scheme.branch_rate / 256
    found = estimate(observe(scheme, 256, [111.1, 372.5], 1, decay, real=real, noise=1e-3), scheme)
    assert_tones(found, [111.1, 372.5], 0.01)
    assert found.decay == pytest.approx(decay, rel=0.01)


@schemes
@seeds
@pytest.mark.parametrize("real", [False, True])
def test_two_tones_a_seventh_of_a_bin_apart_without_noise(scheme, seed, real):
    rng = np.random.default_rng(seed)
    frequency = rng.uniform(50, 450) + np.array([0, 0.15 * scheme.branch_rate / 128])
    x = observe(scheme, 128, frequency, np.exp(2j * np.pi * rng.random(2)), real=real)
    assert_tones(estimate(x, scheme), frequency, 1e-6)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("real", [False, True])
def test_fifteen_damped_tones_in_128_samples(seed, real):
    rng = np.random.default_rng(seed)
    frequency = np.linspace(30 if real else -470, 470, 15) + rng.uniform(-12, 12, 15)
    amplitude = rng.uniform(0.3, 1, 15) * np.exp(2j * np.pi * rng.random(15))
    decay = rng.uniform(2, 40, 15)
    found = estimate(observe(PLAIN, 128, frequency, amplitude, decay, real=real), PLAIN)
    assert_tones(found, frequency, 1e-5)
    assert found.decay == pytest.approx(decay, abs=1e-4)


@schemes
@pytest.mark.parametrize("scale", [1e-300, 1e-200, 1e200, 1e300])
def test_extreme_amplitudes(scheme, scale):
    x = observe(scheme, 128, [-200.5, 77.7], [1, 0.5], noise=1e-3)
    plain, found = estimate(x, scheme), estimate(x * scale, scheme)
    assert_tones(found, plain.frequency, 1e-6)
    assert found.amplitude / scale == pytest.approx(plain.amplitude)
    assert found.amplitude_std / scale == pytest.approx(plain.amplitude_std, rel=1e-3)


@schemes
@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int16, np.int32, np.int64, np.float32])
def test_integer_and_single_precision_arrays(scheme, dtype):
    offset = 128 * (dtype is np.uint8)
    x = np.rint(offset + observe(scheme, 256, 217.31, 120, real=True, noise=1)).astype(dtype)
    found = estimate(x, scheme)
    assert_tones(found, [0, 217.31] if offset else [217.31], 0.02)
    assert found.amplitude[-1] == pytest.approx(120, rel=0.01)


@schemes
@seeds
@pytest.mark.parametrize("noise", [0, 1e-5])
@pytest.mark.parametrize("real", [False, True])
def test_80_db_between_tones(scheme, seed, noise, real):
    frequency = np.sort(np.random.default_rng(seed).uniform(20, 480, 2))
    found = estimate(observe(scheme, 256, frequency, [1, 1e-4j], real=real, noise=noise, seed=seed), scheme)
    assert_tones(found, frequency, 0.1)
    assert found.amplitude == pytest.approx([1, 1e-4], rel=0.06)


@pytest.mark.parametrize("cycles", [1.9, 3.3, 7, 40.2])
@pytest.mark.parametrize("shape", ["square", "sawtooth", "pulses"])
def test_harmonic_series(shape, cycles):
    phase = (cycles * np.arange(2000) / 2000 + 0.13) % 1
    x = {"square": np.sign(phase - 0.5), "sawtooth": phase - 0.5, "pulses": 1.0 * (phase < 0.2)}[shape]
    first = {"square": 4 / np.pi, "sawtooth": 1 / np.pi, "pulses": 2 / np.pi * np.sin(0.2 * np.pi)}[shape]
    found = estimate(x + np.random.default_rng(0).normal(0, 0.01, 2000), PLAIN)
    fundamental = cycles * RATE / 2000
    for harmonic in (1, 3):
        nearest = np.argmin(np.abs(found.frequency - harmonic * fundamental))
        assert found.valid[nearest], found
        assert found.frequency[nearest] == pytest.approx(harmonic * fundamental, rel=3e-3)
    assert found.amplitude[np.argmin(np.abs(found.frequency - fundamental))] == pytest.approx(first, rel=0.03)


def test_a_harmonic_series_from_shifted_branches():
    harmonics = np.arange(1, 16, 2)
    x = observe(STANDARD, 256, 31.7 * harmonics, 1 / harmonics, real=True, noise=1e-3)
    assert_tones(estimate(x, STANDARD), 31.7 * harmonics, 0.01)


@schemes
@pytest.mark.parametrize("exponent", [0, 1], ids=["white", "pink"])
def test_noise_alone_holds_no_valid_tone(scheme, exponent):
    rng = np.random.default_rng(exponent)
    windows = [scheme.split(coloured_noise(1024 * min(scheme.r, 4), exponent, rng)) for _ in range(60)]
    assert sum(estimate(x, scheme).valid.any() for x in windows) <= 1


@seeds
def test_tones_in_pink_noise(seed):
    x = observe(PLAIN, 4096, [60.2, 301.7], [0.5, 0.2], real=True)[0]
    found = estimate(x + coloured_noise(4096, 1, np.random.default_rng(seed)), PLAIN)
    assert found.frequency[found.valid] == pytest.approx([60.2, 301.7], abs=0.05)


@schemes
@pytest.mark.parametrize("dtype", [float, complex, np.int16])
def test_all_zeros_hold_no_tone(scheme, dtype):
    found = estimate(np.zeros((scheme.branches, 64), dtype), scheme)
    assert len(found) == len(found.frequency) == len(found.valid) == 0
    assert found.flags == ("silent",)


@schemes
@pytest.mark.parametrize("real", [False, True])
def test_the_rounding_of_single_precision_makes_no_tone(scheme, real):
    x = observe(scheme, 512, 55.0, real=real).astype(np.float32 if real else np.complex64)
    for found in (estimate(x, scheme), estimate(x * np.float64(1), scheme), *Tracker(scheme, 256).push(x)):
        assert_tones(found, [55.0], 1e-6)


def test_double_precision_shows_a_tone_below_that_rounding():
    assert_tones(estimate(observe(PLAIN, 512, [55.3, 210.7], [1, 1e-8]), PLAIN), [55.3, 210.7], 1e-4)


def test_the_terms_that_cancel_to_make_a_ramp_are_not_valid():
    found = estimate(np.linspace(0, 0.04, 4000), PLAIN)
    assert np.all(found.amplitude[found.valid] < 100 * 0.04)
    assert np.all(found.frequency[found.valid] < 0.1 / found.span)


@schemes
def test_a_click_is_flagged_and_makes_no_tone(scheme):
    x = observe(scheme, 256, 140.2, real=True, noise=0.01)
    x[0, 100] += 5
    found = estimate(x, scheme)
    assert "click" in found.flags
    assert found.frequency[found.valid] == pytest.approx([140.2], abs=0.2)


@schemes
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("bins", [0.3, 2, 10])
def test_a_drifting_tone_is_one_tone(scheme, real, bins):
    t, span = scheme.times(256), 256 / scheme.branch_rate
    drift = bins / span**2
    x = np.exp(2j * np.pi * (210.3 * t + drift * (t - span / 2) ** 2 / 2))
    found = estimate((x.real if real else x) + observe(scheme, 256, 0, 0, real=real, noise=0.01), scheme)
    assert_tones(found, [210.3], 0.05 * max(1, bins) / span)
    assert found.drift == pytest.approx([drift], rel=0.05)


@schemes
@pytest.mark.parametrize("noise", [1e-3, 0.05])
@pytest.mark.parametrize("on", [(0, 0.5), (0.4, 1), (0.3, 0.7)], ids=str)
def test_a_tone_that_starts_or_stops_leaves_no_valid_scraps(scheme, on, noise):
    share = np.arange(256) / 256
    x = observe(scheme, 256, 210.3, real=True) * ((share >= on[0]) & (share < on[1]))
    found = estimate(x + observe(scheme, 256, 411.9, real=True, noise=noise), scheme)
    width = scheme.branch_rate / 256
    assert len(wrong_valid(found, [210.3, 411.9], width)) == 0, found
    assert np.abs(found.frequency[found.valid] - 411.9).min() < 0.05 * width
    assert np.abs(found.frequency - 210.3).min() < width


def test_a_wandering_tone_is_one_line_as_wide_as_its_wander():
    t = np.arange(200_000) / RATE
    wander = 0.1 * np.sin(2 * np.pi * t / 170) + 0.05 * np.sin(2 * np.pi * t / 61) + 0.03 * np.sin(t / 3)
    x = 0.5 * np.cos(2 * np.pi * np.cumsum(50 + wander) / RATE) + np.random.default_rng(0).normal(
        0, 0.01, len(t)
    )
    found = estimate(x, PLAIN)
    assert_tones(found, [50 + wander.mean()], 0.03)
    assert found.frequency_std[0] == pytest.approx(wander.std(), rel=0.3)
    assert found.amplitude[0] == pytest.approx(0.5, rel=0.05)


@seeds
def test_lines_amid_a_band_of_noise(seed):
    rng, n = np.random.default_rng(seed), 20_000
    spectrum = np.fft.fft(rng.normal(size=n) + 1j * rng.normal(size=n))
    spectrum[np.abs(np.fft.fftfreq(n, 1 / RATE) - 100) > 15] = 0
    x = 10 * np.fft.ifft(spectrum) + observe(PLAIN, n, [-300.2, 104.1], [0.05, 1], noise=0.01, seed=seed)[0]
    found = estimate(x, PLAIN)
    assert found.frequency[found.valid] == pytest.approx([-300.2, 104.1], abs=0.02)


@pytest.mark.parametrize(
    ("samples", "scheme", "cause"),
    [
        (np.r_[np.ones(50), np.nan], PLAIN, "sample 50 of branch 0 is NaN"),
        (np.r_[np.inf, np.ones(50)], PLAIN, "NaN or infinite"),
        (np.ones(3), PLAIN, "too few samples"),
        ([], PLAIN, "too few samples"),
        (np.ones((3, 64)), STANDARD, "4 branch"),
        (np.ones((4, 8, 8)), STANDARD, "1-D"),
        (["a"] * 20, PLAIN, "numbers"),
        (np.ma.masked_equal(np.arange(20), 3), PLAIN, "masked"),
        (np.ones(20), 1000.0, "must be a Scheme"),
        (np.broadcast_to(0.0, 2**23 + 1), Scheme(1.0), "too many"),
    ],
)
def test_bad_input_names_its_cause(samples, scheme, cause):
    with pytest.raises(ValueError, match=cause):
        estimate(samples, scheme)
