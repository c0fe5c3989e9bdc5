"""`estimate_joint` and `JointTracker`."""

import pickle

import numpy as np
import pytest

from benchmarks import channels as scenes
from benchmarks.channels import KINDS, PLAIN, THINNED, amplitude_at, observe, random_phases, white
from subnyq import JointTracker, Scheme, estimate, estimate_joint
from subnyq.planning.bounds import frequency_bound
from subnyq.tied.grid import Grid
from subnyq.tied.lines import Lines
from subnyq.tied.noise import quantile
from subnyq.tied.shared_fit import SharedFit
from tests.support import shared

kinds = pytest.mark.parametrize(("scheme", "real"), KINDS.values(), ids=KINDS)
FREQUENCY = np.array([101.3, 222.2, 401.7])


def three_tones(scheme, real, channels=4, columns=256, noise=0.05, seed=0, decay=0.0):
    rng = np.random.default_rng(seed)
    shapes = rng.uniform(0.5, 2, (channels, 3)) * random_phases((channels, 3), rng)
    return observe(scheme.times(columns), FREQUENCY, shapes, real, rng, decay, noise), shapes


def tones_of(found):
    return found.frequency[found.valid & (found.frequency != 0)]


@pytest.mark.parametrize("real", [False, True])
def test_the_projection_is_that_of_dense_least_squares(real):
    samples, _ = three_tones(THINNED, real, columns=40, decay=0.5)
    grid, weights = Grid(THINNED, (40,) * 4, real, 1e-5), np.array([1.0, 2.0, 0.5, 3.0])
    lines = Lines.of(estimate(samples[0], THINNED)).moved(0.2 - 0.1j, grid)

    def ref_cost(exponents):
        waves = np.exp(np.outer(THINNED.times(40).ravel() / grid.span, exponents))
        design = np.hstack([waves.real, waves.imag]) if real else waves
        return np.linalg.lstsq(design, samples.reshape(4, -1).T)[1] @ weights

    fit, steps = SharedFit(grid, samples, lines, weights, False), 1e-5 * np.kron(np.eye(3), [[1], [1j]])
    ref_slopes = [(ref_cost(lines.exponents + h) - ref_cost(lines.exponents - h)) / 2e-5 for h in steps]
    assert fit.cost == pytest.approx(ref_cost(lines.exponents), rel=1e-9)
    assert -2 * fit.normal_equations()[1] == pytest.approx(ref_slopes, rel=1e-5)
    assert np.sum(np.abs(fit.residual) ** 2, axis=(1, 2)) == pytest.approx(fit.left)


def test_the_threshold_is_near_the_gamma_quantile():
    from scipy.stats import gamma

    terms = np.array([1.0, 2, 8, 64, 536])
    odds = -gamma.logsf(quantile(terms, 15.0), terms)
    assert odds[0] == pytest.approx(15)
    assert np.all((odds > 14) & (odds < 17.5))


def test_the_joint_bound_of_one_channel_is_the_usual_one():
    ref = frequency_bound(THINNED, [64] * 4, FREQUENCY, [1, 2j, 0.5], noise_power=1.0, real=True)
    assert scenes.joint_bound(THINNED.times(64), FREQUENCY, np.array([[1, 2j, 0.5]]), True) == pytest.approx(
        ref
    )


@kinds
def test_exact_tones_come_out_exactly_whatever_the_units(scheme, real):
    samples, shapes = three_tones(scheme, real, noise=0, decay=0.7)
    units = np.array([1e-12, 1.0, 3e5, 1e30])[:, None]
    found = estimate_joint(samples * units[:, None], scheme)
    assert found.valid.all()
    assert found.frequency == pytest.approx(FREQUENCY, abs=1e-8)
    assert found.decay == pytest.approx(0.7, abs=1e-7)
    assert found.amplitudes * np.exp(1j * found.phases) / units == pytest.approx(shapes, abs=1e-7)
    ratios = 10 ** (found.gains_db / 20) * np.exp(1j * found.relative_phases)
    assert ratios == pytest.approx(shapes * units / (shapes[0] * units[0]), rel=1e-6)
    assert np.abs(found.residual(samples * units[:, None]) / units[:, None]).max() < 1e-6


@kinds
def test_a_tone_of_7_db_in_each_of_64_channels(scheme, real):
    valid, ratio, covered, false = scenes.faint_tone(scheme, real, trials=60)
    assert (valid >= 0.95, ratio <= 1.3, covered > 0.87, false) == (True, True, True, 0), (
        valid,
        ratio,
        covered,
    )


@kinds
def test_modes_that_no_channel_resolves_are_split(scheme, real):
    joint, alone = scenes.close_modes(scheme, real, trials=12, bins=0.3, decibels=25)
    assert (joint > 0.9, alone) == (True, 0)


def test_one_mode_is_not_split_and_three_are():
    rng, times = np.random.default_rng(0), PLAIN.times(1000)
    for frequency in ([200.2], [200.2, 200.7, 201.2]):
        shapes = amplitude_at(32, 1000, True) * white((12, len(frequency)), False, rng)
        found = estimate_joint(observe(times, frequency, shapes, True, rng), PLAIN)
        assert tones_of(found) == pytest.approx(frequency, abs=0.1)


@pytest.mark.parametrize("fault", scenes.FAULTS)
def test_error_bars_hold_with(fault):
    found, covered = scenes.error_bars(PLAIN, True, trials=20, fault=fault)
    assert found > 0.98
    assert 0.9 < covered.mean() < 0.99
    assert covered.min() > 0.83


def test_bad_channels_do_not_hide_a_faint_tone():
    rng = np.random.default_rng(0)
    samples = observe(
        PLAIN.times(512), [123.4], amplitude_at(7, 512, True) * random_phases((64, 1), rng), True, rng
    )
    for channel, fault in enumerate(scenes.FAULTS[1:-1]):
        scenes.spoil(samples[channel : channel + 1], fault, rng)
    samples[9] = np.nan
    found = estimate_joint(samples, PLAIN)
    assert tones_of(found)[tones_of(found) > 30] == pytest.approx([123.4], abs=0.2)
    assert (found.reference, found.flags) == (1, ("non-finite",))
    assert np.flatnonzero(np.isnan(found.noises)).tolist() == [0, 9]
    assert not found.amplitudes[[0, 9]].any()


@pytest.mark.parametrize("channels", [2, 64])
@pytest.mark.parametrize("noise", scenes.NOISES)
def test_noise_gives_no_valid_tone(noise, channels):
    assert scenes.false_alarms(PLAIN, True, 10, noise, channels) == 0


def test_a_copy_of_a_channel_does_not_shrink_the_error_bars():
    samples, _ = three_tones(PLAIN, True, channels=1, columns=2000)
    one, copies = estimate_joint(samples, PLAIN), estimate_joint(np.repeat(samples, 8, axis=0), PLAIN)
    assert copies.frequency_std == pytest.approx(one.frequency_std, rel=0.2)  # a level from 32 bins
    assert one.frequency_std == pytest.approx(estimate(samples[0], PLAIN).frequency_std, rel=0.1)


def test_tones_on_one_node_in_different_channels():
    rng, frequency = np.random.default_rng(0), np.array([33.9, 408.79])
    for _ in range(5):
        samples = observe(THINNED.times(256), frequency, amplitude_at(25, 1024, True) * np.eye(2), True, rng)
        assert tones_of(estimate_joint(samples, THINNED)) == pytest.approx(frequency, abs=0.05)


def test_modes_that_are_struck_within_the_window():
    rng, times = np.random.default_rng(0), PLAIN.times(1000)
    for onset in rng.uniform(0.1, 0.3, 4):
        waves = scenes.waves_of(np.maximum(times - onset, 0), FREQUENCY, 6.0) * (times > onset)
        clean = np.tensordot(20 * white((8, 3), False, rng), waves, 1).real
        found = estimate_joint(clean + white(clean.shape, True, rng), PLAIN)
        assert tones_of(found) == pytest.approx(FREQUENCY, abs=0.05)
        assert found.starts_late[found.valid] == pytest.approx(onset, abs=1e-3)
        assert found.noises == pytest.approx(1, rel=0.1)


def test_the_phase_between_channels_does_not_suffer_from_vibrato():
    rng, t = np.random.default_rng(0), np.arange(4000) / 1000
    phase = 2 * np.pi * 123 * t + 2 * np.sin(2 * np.pi * 0.3 * t)
    found = estimate_joint(np.cos([phase, phase - 0.5]) + rng.normal(0, 0.01, (2, 4000)), PLAIN)
    row = np.argmax(found.peak)
    assert found.valid[row]
    assert found.relative_phases[1, row] == pytest.approx(-0.5, abs=4 * found.relative_phases_std[1, row])
    assert found.relative_phases_std[1, row] < 1e-3 < found.phases_std[1, row]


def test_options():
    samples, _ = three_tones(PLAIN, True)
    assert tones_of(estimate_joint(samples, PLAIN, band=(200, 300))) == pytest.approx([222.2], abs=0.05)
    assert (
        len(estimate_joint(samples, PLAIN, max_tones=2)) == len(estimate_joint(samples, PLAIN, order=2)) == 2
    )
    held = estimate_joint(samples[:, 0], PLAIN, undamped=True, method="pencil")
    assert (len(held), held.decay.any(), held.decay_std.any()) == (3, False, False)
    assert repr(held).count("0 (fixed)") == 3
    assert pickle.loads(pickle.dumps(held)).tones() == held.tones()
    silent = estimate_joint(np.zeros((3, 100)), PLAIN)
    assert (silent.amplitudes.shape, silent.flags) == ((3, 0), ("silent",))


@pytest.mark.parametrize(
    ("samples", "scheme", "cause"),
    [
        (np.ones(100), PLAIN, r"shape \(channels, n\)"),
        (np.ones((4, 100)), THINNED, r"shape \(channels, 4, n\)"),
        (np.ones((3, 5)), PLAIN, "too few samples"),
        (np.ones((5000, 8)), PLAIN, "time must be the last axis"),
        (np.where(np.arange(200).reshape(2, 100) == 150, np.nan, 1), PLAIN, "channel 1 holds NaN"),
        (np.full((2, 100), np.nan), PLAIN, "channel 0 holds NaN"),
    ],
)
def test_bad_input_is_named(samples, scheme, cause):
    with pytest.raises(ValueError, match=cause):
        estimate_joint(samples, scheme)


def test_the_accelerators_tune():
    found = estimate_joint(np.load(shared("recordings/lhc_horizontal.npy")), Scheme(1.0))
    tune = np.argmax(np.median(found.amplitudes, axis=0) * (found.frequency > 0))
    assert found.valid[tune]
    assert found.frequency[tune] == pytest.approx(0.2700, abs=5e-5)


@pytest.mark.parametrize("hop", [64, 300])
def test_a_stream_gives_the_same_however_it_is_cut(hop):
    samples, shapes = three_tones(THINNED, True, columns=900)
    whole, tracker = JointTracker(THINNED, 128, hop).push(samples), JointTracker(THINNED, 128, hop)
    parts = [
        each for block in np.split(samples, [0, 1, 130, 131, 500], axis=2) for each in tracker.push(block)
    ]
    assert [each.time for each in whole] == pytest.approx(np.arange(0, 773, hop) / THINNED.branch_rate)
    for ref, comp in zip(whole, parts, strict=True):
        assert (ref.time, ref.tones()) == (comp.time, comp.tones())
        assert ref.track[ref.valid].tolist() == [0, 1, 2]
        now = shapes * np.exp(2j * np.pi * FREQUENCY * ref.time)
        assert (ref.amplitudes * np.exp(1j * ref.phases))[:, ref.valid] == pytest.approx(now, abs=0.03)


def test_a_stream_follows_changes_and_outlasts_a_nan():
    rng, t = np.random.default_rng(0), np.arange(3000) / 1000
    samples = np.outer([1, 2, 0.5], np.cos(2 * np.pi * np.where(t < 1.5, 100, 300) * t)) + rng.normal(
        0, 0.02, (3, 3000)
    )
    samples[0, 600] = np.nan
    tracker = JointTracker(PLAIN, 250, 250)
    found = tracker.push(samples)
    assert np.concatenate([tones_of(each) for each in found]) == pytest.approx(
        [100] * 6 + [300] * 6, abs=0.05
    )
    assert [(each.flags, each.reference) for each in found[1:3]] == [((), 0), (("non-finite",), 1)]
    tracker.restart(10.0)
    (later,) = tracker.push(samples[:, -250:])
    assert (later.time, later.track[0]) == (10.0, found[-1].track[0])
    assert tracker.capture(samples[:, -400:], 11.0).track[0] == later.track[0]
    with pytest.raises(ValueError, match="began with 3 channels"):
        tracker.push(samples[:2])
