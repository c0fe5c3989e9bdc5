"""Uneven times give the least-squares fit at the true times. Rounded and batched stamps do not mislead."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import subnyq
from subnyq.config.errors import InputError
from subnyq.stream.offline.reading import fit_tones
from tests.drivers.files.exports import read, save

COUNT, NOISE = 700, 0.01
ROWS = np.arange(COUNT)
CLOCKS = {
    "jitter of 5%": lambda rng: ROWS + rng.uniform(-0.05, 0.05, COUNT),
    "jitter of 40%": lambda rng: ROWS + rng.uniform(-0.4, 0.4, COUNT),
    "uneven steps": lambda rng: np.cumsum(rng.uniform(0.7, 1.3, COUNT)),
    "a wandering rate": lambda rng: np.cumsum(1 + 0.2 * np.sin(ROWS / 90)),
    "dropped rows": lambda rng: np.sort(rng.choice(770, COUNT, False)) + rng.uniform(-0.05, 0.05, COUNT),
}


def tone(times, frequency, decay=0.0, amplitude=1.0, phase=1.0, offset=9.8):
    return offset + amplitude * np.exp(-decay * times) * np.cos(2 * np.pi * frequency * times + phase)


def log(folder, stamps, values):
    return save(folder, ["Time (s),a", *(f"{t:.7f},{x:.7f}" for t, x in zip(stamps, values, strict=True))])


def nearest(found, frequency):
    return np.argmin(np.abs(found.frequency - frequency))


@pytest.mark.parametrize("clock", CLOCKS)
def test_the_result_is_the_fit_at_the_true_times(tmp_path, clock):
    frequency, decay = 31.7, 0.2  # a high tone feels an error in time the most
    rng = np.random.default_rng(0)
    times = CLOCKS[clock](rng)
    times = np.round((times - times[0]) / 100, 7)
    values = tone(times, frequency, decay) + rng.normal(0, NOISE, COUNT)
    with pytest.warns(UserWarning, match="true times"):
        signal = subnyq.read_file(log(tmp_path, times, values))
    found = subnyq.estimate(signal.samples, signal.scheme)
    at = nearest(found, frequency)

    best = least_squares(lambda p: tone(times, *p) - values, [frequency, decay, 1, 1, 9.8], method="lm")
    bound = NOISE * np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert (found.valid[at], np.count_nonzero(found.valid & (found.frequency > 0.1))) == (True, 1)
    assert abs(found.frequency[at] - best.x[0]) < bound[0]
    assert abs(found.amplitude[at] - best.x[2]) < 2 * bound[2]
    assert 0.7 < found.frequency_std[at] / bound[0] < 1.4


def test_windows_are_as_exact_as_even_ones(tmp_path):
    rng = np.random.default_rng(1)
    times, noise = np.cumsum(np.r_[0, rng.uniform(0.7, 1.3, 1499)]) / 100, rng.normal(0, NOISE, 1500)

    def error(times):
        found = read(log(tmp_path, times, tone(times, 17.3) + noise), fit=fit_tones)
        windows = subnyq.Tracker(subnyq.Scheme(found.info.rate), window=128, hop=32).push(found.samples)
        return np.sqrt(np.mean([(each.frequency[nearest(each, 17.3)] - 17.3) ** 2 for each in windows]))

    assert error(times) < 1.4 * error(np.arange(1500) / 100)


def test_a_span_holds_the_same_samples_as_the_whole(tmp_path):
    times = CLOCKS["uneven steps"](np.random.default_rng(2)) / 100
    path = log(tmp_path, times, tone(times, 5.0))
    whole = read(path)
    part = read(path, start=500 / whole.info.rate, duration=100 / whole.info.rate)
    np.testing.assert_array_equal(part.samples, whole.samples[:, 500:600])


@pytest.mark.parametrize("batch", [4, 20])
def test_batched_stamps_are_arrivals_of_even_samples(tmp_path, batch):
    rng = np.random.default_rng(3)
    values = np.round(tone(ROWS / 100, 7.7) + rng.normal(0, NOISE, COUNT), 7)
    stamps = (ROWS // batch * batch + rng.uniform(0, 0.3, COUNT)[ROWS // batch] + ROWS % batch * 0.003) / 100
    found = read(log(tmp_path, stamps, values), fit=fit_tones)
    assert (f"batches of about {batch} rows" in found.warnings[0], found.gaps) == (True, [])
    assert found.info.rate == pytest.approx(100, rel=3e-4)
    np.testing.assert_array_equal(found.samples[0], values)


def test_the_samples_show_that_only_their_stamps_jitter(tmp_path):
    rng = np.random.default_rng(4)
    values = np.round(tone(ROWS / 100, 7.7) + rng.normal(0, NOISE, COUNT), 7)
    found = read(log(tmp_path, (ROWS + rng.uniform(0, 0.5, COUNT)) / 100, values), fit=fit_tones)
    assert "times of arrival" in found.warnings[0]
    np.testing.assert_array_equal(found.samples[0], values)


def test_rounded_stamps_leave_the_samples_as_they_are(tmp_path):
    values = np.round(tone(ROWS / 416, 7.7), 7)
    lines = ["Time (s),a", *(f"{k / 416:.3f},{x}" for k, x in enumerate(values))]
    found = read(save(tmp_path, lines), fit=fit_tones)
    assert (found.info.rate, "rounding" in found.warnings[0]) == (416, True)
    np.testing.assert_array_equal(found.samples[0], values)


def test_a_pause_among_uneven_times_is_a_gap(tmp_path):
    times = CLOCKS["uneven steps"](np.random.default_rng(5)) / 100 + 3.0 * (ROWS >= 400)
    (gap,) = read(log(tmp_path, times, tone(times, 5.0))).gaps
    assert (gap.time, gap.lost) == (pytest.approx(times[399] - times[0], abs=0.02), None)


def test_a_rate_that_changes_too_much_is_refused(tmp_path):
    times = np.geomspace(1e-3, 100, COUNT)
    with pytest.raises(InputError, match="over the limit of 8 times"):
        read(log(tmp_path, times, tone(times, 1.0)))
