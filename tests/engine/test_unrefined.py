"""`Tracker(refine=False)`: the paper's stages alone."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks import field, speed
from benchmarks.scenes import (
    CANCELLING,
    RATE,
    STANDARD,
    TABLE_1,
    TABLE_2,
    add_noise,
    colliding,
    random_tones,
    sample,
)
from subnyq import JointTracker, Scheme, Tracker, estimate
from subnyq.planning.bounds import frequency_bound
from tests.engine.signals import BOTH, PLAIN, assert_tones, observe, wrong_valid

WINDOW, HOP, ROWS = 256, 64, 64
SIX, UNEVEN = speed.SIX, speed.UNEVEN
BETWEEN_SAMPLES = Scheme(RATE, 16, shifts=[0, -1.02, 2.9, 7.3, -12.1, 13.75])
FREQUENCY, AMPLITUDE = np.array([12.1, 205.7, 417.3]), np.array([1, 0.5j, -0.2])
both_kinds = pytest.mark.parametrize("real", [False, True], ids=["complex", "real"])


def track(x, scheme=STANDARD, window=WINDOW, hop=HOP, **options):
    return Tracker(scheme, window, hop, refine=False, **options).push(x)


def naive_stages(x, scheme, nodes):
    """Exponents and amplitudes, by a full SVD, a Vandermonde system, and each node's best alias."""
    hankel = np.hstack([sliding_window_view(branch, ROWS).T for branch in x])
    signal = np.linalg.svd(hankel, full_matrices=False)[0][:, :nodes]
    aliased = np.log(np.linalg.eigvals(np.linalg.lstsq(signal[:-1], signal[1:])[0]).astype(complex))
    coefficients = np.linalg.lstsq(np.exp(np.outer(np.arange(x.shape[1]), aliased)), x.T)[0]
    tones = []
    for exponent, own in zip(aliased, coefficients, strict=True):
        aliases = (exponent + 2j * np.pi * np.arange(-scheme.r, scheme.r)) * scheme.branch_rate
        aliases = aliases[np.abs(aliases.imag) < np.pi * scheme.rate]
        courses = np.exp(np.outer(aliases, scheme.times(1)))
        amplitudes = courses.conj() @ own / np.sum(np.abs(courses[0]) ** 2)
        best = np.argmax(np.abs(amplitudes))
        tones.append((aliases[best], amplitudes[best]))
    return np.transpose(sorted(tones, key=lambda tone: tone[0].imag))


@both_kinds
@pytest.mark.parametrize("scheme", [*BOTH, BETWEEN_SAMPLES], ids=str)
@pytest.mark.parametrize("hop", [1, 64, 300])
def test_every_window_is_the_papers_algorithm_from_scratch(hop, scheme, real):
    x = observe(scheme, WINDOW + 9 * hop, FREQUENCY, AMPLITUDE, [0, 0.02, -0.01], real=real, noise=0.01)
    for at, comp in enumerate(track(x, scheme, hop=hop)):
        exponents, amplitudes = naive_stages(x[:, at * hop :][:, :WINDOW], scheme, 3 * (1 + real))[:, -3:]
        ref = (
            exponents.imag / (2 * np.pi),
            -exponents.real,
            np.abs(amplitudes) * (1 + real),
            np.angle(amplitudes),
        )
        for name, values in zip(("frequency", "decay", "amplitude", "phase"), ref, strict=True):
            assert np.all(np.abs(getattr(comp, name) - values) < 0.01 * getattr(comp, f"{name}_std")), name
        assert comp.noise == pytest.approx(0.01, rel=0.15)


@both_kinds
@pytest.mark.parametrize("undamped", [False, True])
def test_a_lone_tones_error_is_the_bound_times_esprits_inefficiency(undamped, real):
    found = track(observe(STANDARD, 4000, 205.7, real=real, noise=0.01), undamped=undamped)
    bound = frequency_bound(STANDARD, (WINDOW,) * 4, [205.7], [1.0], noise_power=1e-4, real=real)
    ref = bound * np.sqrt(WINDOW**3 / (6 * (ROWS - 1) * (WINDOW - ROWS + 1) ** 2))
    assert np.median([each.frequency_std for each in found]) == pytest.approx(ref, rel=0.03)


@both_kinds
@pytest.mark.parametrize("undamped", [False, True])
def test_intervals_cover_the_truth(undamped, real):
    rng, covered = np.random.default_rng(0), []
    for _ in range(60):
        tones = random_tones(rng, 5, real)
        x = np.array(sample(tones, SIX, (4 * WINDOW,) * 6, 25, rng)[0])
        for found in track(x, SIX, hop=WINDOW, undamped=undamped):
            true = np.abs(found.frequency[:, None] - tones.frequency).argmin(axis=1)
            then = (tones.amplitude * np.exp(2j * np.pi * tones.frequency * found.time))[true]
            errors = [
                (found.frequency - tones.frequency[true]) / found.frequency_std,
                (found.amplitude - np.abs(then)) / found.amplitude_std,
                np.angle(np.exp(1j * found.phase) / then) / found.phase_std,
                *([] if undamped else [found.decay / found.decay_std]),
            ]
            assert not (undamped and found.decay.any())
            covered.extend(np.abs(np.transpose(errors)[found.valid]) < 1.96)
    assert len(covered) > 0.95 * 60 * 4 * 5
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.03)


@both_kinds
@pytest.mark.parametrize("scheme", [SIX, UNEVEN, BETWEEN_SAMPLES], ids=str)
@pytest.mark.parametrize("count", [2, 3])
def test_colliding_tones_are_separated(count, scheme, real):
    frequency = np.array([140.3, 140.3 + RATE / 16, 140.3 + 5 * RATE / 16, 33.3])[-count - 1 :]
    amplitude = np.array([1, -0.7, 0.5j, 0.4])[-count - 1 :]
    results = track(observe(scheme, 600, frequency, amplitude, real=real, noise=0.01), scheme)
    for found in results:
        assert_tones(found, frequency, 0.005)
    order = np.argsort(frequency)
    assert results[0].amplitude * np.exp(1j * results[0].phase) == pytest.approx(amplitude[order], abs=0.01)


@pytest.mark.parametrize(("count", "branches"), [(2, 2), (2, 3), (3, 4)])
def test_too_few_branches_make_a_collision_invalid(count, branches):
    scheme = Scheme(RATE, 16, 3, branches)
    tones = colliding(rng := np.random.default_rng(0), count)
    for found in track(np.array(sample(tones, scheme, (600,) * branches, 50, rng)[0]), scheme):
        assert found.frequency[found.valid] == pytest.approx(np.sort(tones.frequency[count:]), abs=0.005)
        assert [reason.partition(":")[0] for reason in found.reason if reason] == ["collision"]


def test_close_nodes_leak_no_further_tone_into_each_other():
    frequency = [140.3, 140.3 + 3 * RATE / 16 + 0.1 * SIX.branch_rate / WINDOW]
    for found in track(observe(SIX, 3000, frequency, [1, 0.6j], noise=0.03), SIX):
        assert_tones(found, frequency, 0.02)


@pytest.mark.parametrize(
    ("tones", "scheme", "window", "snr", "tolerance"),
    [
        (TABLE_1, Scheme(RATE, 11, 5, 2), 180, 32, 0.2),
        (TABLE_2, Scheme(RATE, 100, 133, 12), 60, 20, 0.02),
        (CANCELLING, Scheme(100.0, 5, 12, 10), 16, None, 1e-8),
    ],
    ids=["clusters", "collisions", "cancellation"],
)
def test_the_papers_examples(tones, scheme, window, snr, tolerance):
    x = sample(tones, scheme, (window,) * scheme.branches, snr, np.random.default_rng(0))[0]
    assert_tones(*track(np.array(x), scheme, window), tones.frequency, tolerance)


def test_real_tones_on_the_nodes_at_0_and_pi():
    frequency, amplitude = [0, 1.5 * RATE / 16, 2 * RATE / 16], np.array([-1, 0.3 + 0.3j, 0.5j])
    found = track(observe(SIX, WINDOW, frequency, amplitude, real=True, noise=0.01), SIX)[0]
    assert_tones(found, frequency, 0.005)
    assert found.amplitude * np.exp(1j * found.phase) == pytest.approx(amplitude, abs=0.01)


@both_kinds
@pytest.mark.parametrize("hop", [1, 64, 700])
def test_results_do_not_depend_on_how_the_stream_is_cut(hop, real):
    n = 400 if hop == 1 else 5000
    x = observe(STANDARD, n, FREQUENCY, AMPLITUDE, real=real, noise=0.01)
    x[:, n // 3 :] += observe(STANDARD, n - n // 3, 333.3, real=real)
    x[1, n - 90] = np.nan
    tracker = Tracker(STANDARD, WINDOW, hop, refine=False)
    blocks = np.split(x, np.sort(np.random.default_rng(0).integers(0, n, 200)), axis=1)
    ref, comp = track(x, hop=hop), [found for block in blocks for found in tracker.push(block)]
    assert len(ref) == (n - WINDOW) // hop + 1
    assert [(each.time, each.flags, each.table.tolist()) for each in comp] == [
        (each.time, each.flags, each.table.tolist()) for each in ref
    ]


@pytest.mark.parametrize(("value", "flag"), [(np.nan, "non-finite"), (0.0, "silent"), (1e7, None)])
def test_tones_and_their_ids_come_back_after_a_bad_stretch(value, flag):
    x = observe(STANDARD, 2000, FREQUENCY, AMPLITUDE, noise=0.01)
    x[:, 640:960] = value
    results = track(x)
    if flag:
        assert (results[10].flags, len(results[10])) == ((flag,), 0)
        assert results[-1].track.tolist() == results[0].track.tolist()
    for found in results[15:]:
        assert_tones(found, FREQUENCY, 0.005)


@pytest.mark.parametrize("rise", [1, 3000], ids=["suddenly", "slowly"])
def test_many_tones_that_set_in_together_are_all_found(rise):
    frequency = np.arange(30) * (3 * RATE / 16 + 2.05) % RATE - RATE / 2 + 0.3
    gain = np.clip((np.arange(4000) - 500) / rise, 0, 1) ** 4
    x = observe(STANDARD, 4000, frequency) * gain + observe(STANDARD, 4000, [], noise=0.1)
    assert_tones(track(x, hop=16)[-1], frequency, 0.01)


def test_restart_and_capture_keep_the_ids():
    x, tracker = observe(STANDARD, 600, FREQUENCY, AMPLITUDE, noise=0.01), Tracker(STANDARD, refine=False)
    ref = tracker.push(x)
    tracker.restart(100.0)
    comp = tracker.push(x)
    assert [each.time - 100 for each in comp] == pytest.approx([each.time for each in ref])
    assert np.array([each.table for each in comp]) == pytest.approx(np.array([each.table for each in ref]))
    captured = tracker.capture(x, 200.0)
    assert captured.frequency.tolist() == estimate(x, STANDARD, max_tones=32, refine=False).frequency.tolist()
    assert captured.track.tolist() == ref[0].track.tolist()
    tracker.restart(300.0, SIX)
    assert_tones(tracker.push(observe(SIX, 600, FREQUENCY, noise=0.01))[-1], FREQUENCY, 0.005)


@both_kinds
def test_options_choose_what_is_listed(real):
    x = observe(STANDARD, 600, FREQUENCY, AMPLITUDE, real=real, noise=0.01)
    assert_tones(track(x, order=2)[-1], FREQUENCY[:2], 0.005)
    assert_tones(track(x, band=(100, 450))[-1], FREQUENCY[1:], 0.005)
    assert_tones(limited := track(x, max_tones=2)[-1], FREQUENCY[:2], 0.005)
    assert (limited.flags, track(x, max_tones=3)[-1].flags) == (("busy",), ())
    surplus = track(x, order=5)[-1]
    assert len(surplus) == 5
    assert surplus.frequency[surplus.valid] == pytest.approx(FREQUENCY, abs=0.005)


def test_false_alarm_sets_the_faintest_tone():
    x = observe(PLAIN, 20_000, 205.7, 0.45, noise=1.0)
    lenient, strict = (
        np.mean([each.valid.any() for each in track(x, PLAIN, false_alarm=p)]) for p in (1e-2, 1e-30)
    )
    assert (lenient > 0.9, strict < 0.1) == (True, True)


@both_kinds
@pytest.mark.parametrize("scheme", BOTH, ids=str)
@pytest.mark.parametrize("window", [16, 256])
def test_noise_holds_no_valid_tone(window, scheme, real):
    x = observe(scheme, 300 * window, [], real=real, noise=1.0)
    assert not any(found.valid.any() for found in track(x, scheme, window, window))


@both_kinds
@pytest.mark.parametrize("window", [8, 9, 13, 31])
def test_short_windows(window, real):
    results = track(observe(STANDARD, 200, 205.7, real=real, noise=0.001), window=window, hop=3)
    for found in results:
        assert_tones(found, [205.7], 0.05)


@both_kinds
def test_a_gliding_tone_is_listed_with_an_error_that_covers_its_course(real):
    span = WINDOW / STANDARD.branch_rate
    t, drift = STANDARD.times(2000), 1 / span**2
    x = np.exp(2j * np.pi * (205.7 + drift * t / 2) * t)
    results = track(add_noise(x.real if real else x, 1e-4, np.random.default_rng(0)))
    assert len({found.track[np.argmax(found.peak)] for found in results}) == 1
    for found in results:
        middle = 205.7 + drift * (found.time + span / 2)
        assert np.abs(found.frequency - middle).min() < 1 / span
        assert np.all((np.abs(found.frequency - middle) < 3 * found.frequency_std)[found.valid]), found
        assert not len(wrong_valid(found, middle, 1 / span))


@pytest.mark.parametrize("name", ["Keypad", "Thumps", "Struck"])
def test_what_only_imitates_a_transient_is_not_valid(name):
    tally = field.run_scene(name, range(3), refine=False)
    assert tally.wrong <= 0.01 * tally.valid
    assert tally.found >= 0.9 * tally.due


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        (Tracker, {"harmonics": True}, "harmonics=True needs the least-squares fit"),
        (Tracker, {"method": "pencil"}, "leave out method='pencil' or refine=False"),
        (JointTracker, {}, "joint channels need the least-squares fit"),
    ],
)
def test_what_needs_more_than_the_stages_is_refused(kind, options, words):
    with pytest.raises(ValueError, match=words):
        kind(STANDARD, refine=False, **options)


def test_an_order_that_the_hankel_matrix_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="holds at most 7 tones, so lower the order"):
        track(observe(STANDARD, 16, 205.7), window=16, order=8)
