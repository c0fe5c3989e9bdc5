"""Signals that are not a sum of steady or dying tones, which enough such tones can imitate."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter, windows

from benchmarks.scenes import STANDARD
from subnyq import Scheme, Tracker, estimate
from tests.engine.signals import BOTH, PLAIN, assert_tones, observe, wrong_valid

schemes = pytest.mark.parametrize("scheme", BOTH, ids=["plain", "shifted"])
kinds = pytest.mark.parametrize("real", [False, True], ids=["complex", "real"])
LASTING = [123.4, 371.9]


def burst(scheme, columns, first, lasts, real, seed=1):
    """White noise of RMS 1 that sets in at column `first` and dies away."""
    age = np.arange(columns) - first
    noise = observe(scheme, columns, 0, 0, real=real, noise=1, seed=seed)
    return noise * (age >= 0) * np.exp(-np.maximum(age, 0) / lasts)


@schemes
@kinds
@pytest.mark.parametrize("lasts", [6, 20])
def test_a_burst_of_noise_makes_no_valid_tone(scheme, real, lasts):
    columns = 1024 // scheme.branches
    x = observe(scheme, columns, LASTING, [0.3, 0.2], real=real, noise=3e-3)
    found = estimate(x + burst(scheme, columns, 0, lasts, real), scheme)
    assert found.frequency[found.valid] == pytest.approx(LASTING, abs=0.1)


@schemes
def test_a_burst_that_passes_through_a_tracker_makes_none_either(scheme):
    misled = 0
    for seed in range(1, 21):
        x = observe(scheme, 1024, LASTING, [0.3, 0.2], noise=3e-3) + burst(scheme, 1024, 512, 8, False, seed)
        results = Tracker(scheme, 256, 32).push(x)
        misled += sum(len(wrong_valid(found, LASTING, 0.5 / found.span)) > 0 for found in results)
        assert_tones(results[-1], LASTING, 0.01)
    assert misled == 0


@schemes
@kinds
@pytest.mark.parametrize("change", ["frequency", "phase", "amplitude"])
def test_a_small_jump_gives_two_tones_and_its_time(scheme, real, change):
    rng, columns = np.random.default_rng(0), 1024 // scheme.branches
    bin_width = scheme.branch_rate / columns
    for seed in range(6):
        at, before = int(rng.uniform(0.15, 0.85) * columns), rng.uniform(50, 450)
        after = before + (change == "frequency") * rng.uniform(2, 8) * bin_width
        factor = {"frequency": np.exp(7j * rng.random()), "phase": 1j, "amplitude": 1.7}[change]
        old, new = (
            observe(scheme, columns, before, real=real),
            observe(scheme, columns, after, factor, real=real),
        )
        x = np.where(np.arange(columns) < at, old, new)
        found = estimate(x + observe(scheme, columns, 0, 0, real=real, noise=0.03, seed=seed), scheme)
        assert_tones(found, [before, after], 0.2 * bin_width)
        # A step in amplitude is just as well a lasting tone and one that starts, or that ends.
        changes = np.concatenate([found.starts_late, found.span - found.ends_early]) * scheme.branch_rate
        assert np.abs(changes - at).min() < 3


@schemes
@kinds
def test_a_drifting_tone_beside_a_steady_one(scheme, real):
    columns = 1024 // scheme.branches
    span, t = columns / scheme.branch_rate, scheme.times(columns)
    for seed, bins in enumerate([0.5, 1.1, 1.5, 2.0]):
        drifting = np.exp(2j * np.pi * 210.3 * t + 1j * np.pi * bins * (t / span - 0.5) ** 2)
        x = observe(scheme, columns, 210.3 + 4.5 / span, 0.5, real=real, noise=0.02, seed=seed)
        found = estimate(x + (drifting.real if real else drifting), scheme)
        assert_tones(found, [210.3, 210.3 + 4.5 / span], 0.05 / span)
        assert found.drift * span**2 == pytest.approx([bins, 0], abs=0.05)


@schemes
@kinds
def test_brief_tones_are_no_burst(scheme, real):
    frequency = [60, 170, 310, 420]
    x = observe(scheme, 256, frequency, [1, 0.7j, -0.6, 0.8], scheme.branch_rate / 10, real=real, noise=1e-3)
    assert_tones(estimate(x, scheme), frequency, 0.5)


@pytest.mark.parametrize("seed", [0, 27])
def test_many_brief_tones_are_not_left_as_a_rough_copy(seed):
    rng = np.random.default_rng(seed)
    frequency, decay = (np.arange(15) + rng.uniform(0.1, 0.9, 15)) * 500 / 15, rng.uniform(30, 80, 15)
    amplitude = rng.uniform(0.3, 1, 15) * np.exp(7j * rng.random(15))
    assert_tones(
        estimate(observe(PLAIN, 128, frequency, amplitude, decay, real=True), PLAIN), frequency, 1e-4
    )


def test_noise_toward_one_end_is_weighed_down_and_the_error_bar_stays_honest():
    u = np.linspace(-1, 1, 2048)
    level, errors, stds = np.where(u < -0.8, 0.1, 0.03), [], []
    for seed in range(200):
        found = estimate(
            observe(PLAIN, 2048, 123.4) + observe(PLAIN, 2048, 0, 0, noise=1, seed=seed) * level, PLAIN
        )
        (error,), (std,) = found.frequency[found.valid] - 123.4, found.frequency_std[found.valid]
        errors, stds = [*errors, error], [*stds, std]
    t = u * found.span / 2
    unweighted = np.sqrt(np.sum((level * t) ** 2) / 2) / np.sum(t**2) / (2 * np.pi)
    assert np.std(errors) < 0.8 * unweighted
    assert np.std(errors) == pytest.approx(np.mean(stds), rel=0.1)


@schemes
@kinds
@pytest.mark.parametrize("silence", [0, 300])
def test_a_strike_hides_no_weak_mode(scheme, real, silence):
    columns, frequency, amplitude = 2048, np.array([97.3, 213.8, 402.6]), np.array([1, 0.2j, -3e-3])
    span = columns / scheme.branch_rate
    decay = np.array([3, 4, 2]) / span
    modes = observe(scheme, columns, frequency, amplitude, decay, real=real) * (np.arange(columns) >= silence)
    quiet = observe(scheme, columns, 0, 0, real=real, noise=1e-4)
    found = estimate(modes + quiet + 2 * burst(scheme, columns, silence, 20, real), scheme)
    valid = found.valid
    assert found.frequency[valid] == pytest.approx(frequency, abs=0.05 / span)
    assert found.decay[valid] == pytest.approx(decay, rel=0.05)
    assert found.amplitude[valid] * np.exp(1j * found.phase[valid]) == pytest.approx(amplitude, rel=0.05)
    assert found.starts_late[valid] * scheme.branch_rate == pytest.approx([silence] * 3, abs=3)


ENVELOPES = {
    "pulse": lambda u: np.exp(-(((u - 0.4) / 0.08) ** 2)),
    "late pulse": lambda u: np.exp(-(((u - 0.8) / 0.08) ** 2)),
    "fade in": lambda u: np.clip(4 * (u - 0.1), 0, 1),
    "Hann window": lambda u: windows.hann(u.shape[1]),
}


@schemes
@kinds
@pytest.mark.parametrize("envelope", ENVELOPES)
def test_a_tone_with_a_smooth_envelope_is_one_tone(scheme, real, envelope):
    columns = 1024 // scheme.branches
    u = scheme.times(columns) * scheme.branch_rate / columns
    x = observe(scheme, columns, 210.3, real=real) * ENVELOPES[envelope](u)
    found = estimate(x + observe(scheme, columns, 0, 0, real=real, noise=3e-3), scheme)
    assert found.frequency[found.valid] == pytest.approx([210.3], abs=0.2 / found.span)


@pytest.mark.parametrize("bins", [0.3, 1, 1.7])
@pytest.mark.parametrize("amplitude", [[1, 1, 1, 1], [0.25, 1, 0.25]], ids=["comb", "sidebands"])
def test_a_row_of_tones_in_phase_is_no_envelope(bins, amplitude):
    frequency = 210.3 + bins * STANDARD.branch_rate / 256 * np.arange(len(amplitude))
    assert_tones(estimate(observe(STANDARD, 256, frequency, amplitude), STANDARD), frequency, 1e-4)


@kinds
@pytest.mark.parametrize("amplitude", [[1, -1], [1, -2, 1]], ids=["two", "three"])
def test_nor_are_coupled_modes_that_swell_and_die(amplitude, real):
    span = 256 / STANDARD.branch_rate
    frequency = 210.3 + 2 / span * np.arange(len(amplitude))
    x = observe(STANDARD, 256, frequency, amplitude, 16 / span, real=real, noise=1e-5)
    assert_tones(estimate(x, STANDARD), frequency, 0.01 / span)


@pytest.mark.parametrize("seed", range(3))
def test_a_close_neighbour_of_a_wavering_tone_in_a_long_window(seed):
    rng, u = np.random.default_rng(seed), np.arange(20_000) / 20_000
    frequency = np.array([210.3, 210.45])
    x = observe(PLAIN, 20_000, 0, 0, real=True, noise=1e-3)
    for each, amplitude in zip(frequency, [1, 0.3], strict=True):
        waver = np.cos(np.pi * u[:, None] * np.arange(1, 9) + rng.uniform(0, 7, 8)) @ rng.normal(0, 0.01, 8)
        x += observe(PLAIN, 20_000, each, amplitude, 0.05, real=True) * (1 + waver)
    found = estimate(x, PLAIN)
    strong = found.valid & (found.amplitude > 0.1)
    assert found.frequency[strong] == pytest.approx(frequency, abs=0.01)


def test_a_wide_line_is_not_lost_on_the_alias_of_a_steady_tone():
    t, span = STANDARD.times(8192), 8192 / STANDARD.branch_rate
    wander = np.cumsum(0.1 * np.sin(2 * np.pi * 3.3 * t / span) ** 3, axis=1) / STANDARD.branch_rate
    wide = 140.2 + 3 * STANDARD.branch_rate
    x = observe(STANDARD, 8192, 140.2, real=True, noise=0.05) + np.cos(2 * np.pi * (wide * t + wander))
    found = estimate(x, STANDARD, max_tones=4)
    strong = found.amplitude > 0.8
    assert found.frequency[strong] == pytest.approx([140.2, wide], abs=0.05)


def test_many_modes_that_set_in_after_silence_keep_their_decays():
    order = np.arange(1, 25)
    frequency, decay = 19.7 * order, 0.08 + 0.01 * order
    modes = observe(PLAIN, 17_000, frequency, np.exp(1j * order**2) / order, decay, real=True)
    x = np.pad(modes, ((0, 0), (3000, 0))) + observe(PLAIN, 20_000, 0, 0, real=True, noise=1e-4)
    found = estimate(x, PLAIN)
    assert found.frequency[found.valid] == pytest.approx(frequency, abs=1e-3)
    assert found.decay[found.valid] == pytest.approx(decay, rel=0.02)


def test_tones_that_are_keyed_on_and_off_in_a_narrow_band_are_seldom_all_missed():
    rng, t, empty = np.random.default_rng(0), np.arange(4000) / 44_100, 0
    for _ in range(12):
        keys = rng.choice([697, 770, 852, 941], 8), rng.choice([1209, 1336, 1477], 8)
        pairs = sum(np.cos(2 * np.pi * key[:, None] * t + rng.uniform(0, 7, (8, 1))) for key in keys)
        x = np.pad(pairs, ((0, 0), (2000, 2000))).ravel()
        x = lfilter(*butter(4, 3400, fs=44_100), x + rng.normal(0, 0.03, len(x)))
        found = estimate(x + rng.normal(0, 1e-4, len(x)), Scheme(44_100))
        empty += not (np.abs(found.frequency[found.valid, None] - np.concatenate(keys)) < 1).any()
    assert empty <= 4
