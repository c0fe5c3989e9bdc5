"""Every entry point either answers an odd but legal input soundly, or refuses it by name.

`make bounds` runs this file with NUMBA_BOUNDSCHECK=1, where a read outside an array raises IndexError.
SUBNYQ_ODD_SEEDS=FIRST:STOP searches further.
"""

import json
import os

import numpy as np
import pytest

from subnyq import (
    JointTracker,
    Scheme,
    Tracker,
    estimate,
    estimate_adaptive,
    estimate_coprime,
    estimate_joint,
)
from subnyq.config.errors import InputError
from subnyq.gapped import Gapped
from tests.odd.odd_inputs import odd_length, odd_options, odd_samples, odd_scheme, pick, uneven
from tests.support import shared

SEEDS = range(*map(int, os.environ.get("SUBNYQ_ODD_SEEDS", "0:600").split(":")))
# A test of inputs that are nearly all refused would show nothing.
LEAST_ANSWERED = 0.25


def check(found, options, default_tones):
    half = found.scheme.rate / 2
    assert np.isfinite(found.table).all(), "the table is not finite"
    assert np.isfinite([found.span, found.time]).all()
    assert np.isfinite(found.noise), "the noise is not finite"
    frequency = found.frequency
    inside = (
        (frequency >= 0) & (frequency <= half) if found.is_real else (frequency >= -half) & (frequency < half)
    )
    assert inside.all(), "a tone is outside the scheme's band"
    low, high = options.get("band", (-half, half))
    assert ((frequency >= low) & (frequency <= high)).all(), "a tone is outside `band`"
    assert (np.diff(frequency) >= 0).all(), "the tones do not rise"
    most = options.get("max_tones", max(default_tones, options.get("order", 0)))
    assert len(found) <= most, "there are more than max_tones"
    assert (found.table[:, 1:8:2] >= 0).all(), "an error is negative"
    assert (found.amplitude >= 0).all(), "an amplitude is negative"
    assert np.isfinite(found.peak).all(), "a peak is not finite"
    assert np.isfinite(found.at(found.span / 2)).all(), "at() is not finite"
    assert not np.isnan(found.model(found.scheme.times(8))).any(), "model() is NaN"
    json.dumps(found.tones(), allow_nan=False)
    assert len(found.reason) == len(found.shaped) == len(found.harmonic) == len(found.shifted(1.0, 1.0))
    assert repr(found)


def through_estimate(rng):
    scheme = odd_scheme(rng)
    (branches,), options = odd_samples(rng, scheme, odd_length(rng)), odd_options(rng, scheme)
    branches = pick(rng, branches, branches, uneven(rng, branches))
    found = estimate(branches, scheme, refine=rng.random() < 0.8, **options)
    check(found, options, 64)
    assert list(map(len, found.residual(branches))) == list(map(len, branches))


def through_harmonics(rng):
    """With r near 1, an alias lies just beyond the band, and a family folds onto itself."""
    scheme = Scheme(
        1000.0, 1 + 10 ** rng.uniform(-6, -0.5), pick(rng, 1, -1, 0.5, 3), int(rng.integers(2, 5))
    )
    (branches,) = odd_samples(rng, scheme, odd_length(rng))
    check(estimate(branches, scheme, harmonics=True), {}, 64)


def through_a_span_with_gaps(rng):
    """As `analyze` hands it on: up to a fifth is missing, scattered or in one run."""
    scheme, columns = odd_scheme(rng), 2 + odd_length(rng)
    channels, options = odd_samples(rng, scheme, columns, 2), odd_options(rng, scheme)
    present, lost = np.ones(channels.shape[1:], bool), rng.integers(1, columns // 5 + 1)
    for row, first in zip(present, rng.integers(columns, size=len(present)), strict=True):
        row[pick(rng, rng.integers(columns, size=lost), slice(first, first + lost))] = False
    kind, samples = pick(rng, *[(Tracker, channels[0])] * 4, (JointTracker, channels))
    check(kind(scheme, **options).capture(Gapped(samples, present), 0.0), options, 32)


def through_estimate_joint(rng):
    scheme = odd_scheme(rng)
    channels, options = (
        odd_samples(rng, scheme, odd_length(rng), rng.integers(1, 4)),
        odd_options(rng, scheme),
    )
    found = estimate_joint(channels, scheme, **options)
    check(found, options, 64)
    assert found.amplitudes.shape == (len(channels), len(found))
    assert found.residual(channels).shape == channels.shape


def follow(rng, kind, shape):
    """Blocks of any length, a gap, and a capture. `shape` takes the channels that `kind` wants."""
    scheme, window = odd_scheme(rng), odd_length(rng)
    options, hop = odd_options(rng, scheme), pick(rng, None, window // 2, window + 3)
    tracker, samples = kind(scheme, window, hop, **options), shape(odd_samples(rng, scheme, 2 * window, 2))
    results = []
    for block in np.split(samples, np.sort(rng.integers(2 * window, size=2)), axis=-1):
        results += tracker.push(block)
    assert len(results) == window // tracker.hop + 1
    tracker.restart(1e3)
    results += tracker.push(samples[..., :window])
    results.append(tracker.capture(samples[..., pick(rng, 0, 1, window) :], 2e3))
    for found in results:
        check(found, options, 32)


def through_tracker(rng):
    follow(rng, Tracker, lambda channels: channels[0])


def through_joint_tracker(rng):
    follow(rng, JointTracker, lambda channels: channels)


def through_estimate_adaptive(rng):
    r, rho = pick(rng, 1, 1.01, 2.5, 5, 100), pick(rng, 1, -3, 0.4, 12, 133)
    scheme, count = Scheme(1000.0, r, rho, branches=7), odd_length(rng)
    (branches,), options = odd_samples(rng, scheme, count), odd_options(rng, scheme)
    result = estimate_adaptive(
        lambda shift, n: branches[round(shift / rho), :n],
        scheme.rate,
        r,
        rho,
        samples=count,
        shifted_samples=pick(rng, None, 1, count // 2),
        max_branches=int(rng.integers(2, 8)),
        **options,
    )
    check(result.estimate, options, 64)


def through_estimate_coprime(rng):
    factors, scheme = pick(rng, (1, 1), (1, 2), (2, 3), (7, 5), (3, 100), (4, 6)), Scheme(1000.0)
    count = odd_length(rng) * max(factors)
    tone = np.exp(2j * np.pi * pick(rng, 0, 0.5, rng.uniform(-0.5, 0.5)) * np.arange(count))
    samples = pick(rng, tone, tone.real, odd_samples(rng, scheme, count)[0, 0])
    frequency, std = estimate_coprime(samples[:: factors[0]], samples[:: factors[1]], scheme.rate, *factors)
    assert -500 <= frequency < 500 if np.iscomplexobj(samples) else 0 <= frequency <= 500
    assert 0 <= std < np.inf


@pytest.mark.parametrize(
    ("through", "share"),
    [
        (through_estimate, 1),
        (through_harmonics, 1 / 2),
        (through_a_span_with_gaps, 1 / 4),
        (through_tracker, 1 / 2),
        (through_estimate_joint, 1 / 4),
        (through_joint_tracker, 1 / 16),
        (through_estimate_adaptive, 1 / 8),
        (through_estimate_coprime, 1 / 4),
    ],
)
def test_an_odd_input_is_answered_soundly_or_refused_by_name(through, share):
    """The slower entry points take a `share` of the seeds."""
    seeds, refused, failures = SEEDS[:: round(1 / share)], 0, []
    for seed in seeds:
        try:
            through(np.random.default_rng(seed))
        except InputError:
            refused += 1
        except Exception as error:
            failures.append(f"seed {seed}: {error!r}".partition("\\n")[0])
    assert not failures, "\n".join(failures)
    assert len(seeds) - refused >= LEAST_ANSWERED * len(seeds)


def test_a_short_window_that_once_read_out_of_bounds():
    check(estimate(np.load(shared("cases/out_of_bounds.npy")), Scheme(1000.0)), {}, 64)


@pytest.mark.parametrize("beyond", [-0.2, 0.0, 0.2])
@pytest.mark.parametrize("harmonics", [False, True])
def test_a_tone_at_the_edge_of_the_band_is_listed_with_an_error_that_covers_it(beyond, harmonics):
    """`beyond` is in bins."""
    scheme, rng = Scheme(1000.0, 4, shifts=[0, 1.3, 2.6, 3.1]), np.random.default_rng(0)
    frequency = 500 + beyond * scheme.branch_rate / 128
    x = np.exp(2j * np.pi * frequency * scheme.times(128)) + rng.normal(0, 0.01, (4, 128))
    for found in estimate(x, scheme, harmonics=harmonics), estimate_joint([x, -x], scheme):
        check(found, {}, 64)
        assert found.frequency == pytest.approx([frequency], abs=4 * found.frequency_std[0])


@pytest.mark.parametrize("entry", [estimate, estimate_joint, Tracker, JointTracker])
def test_an_order_above_a_given_max_tones_is_refused(entry):
    samples = [] if isinstance(entry, type) else [np.ones((1, 256))]
    with pytest.raises(ValueError, match="order=5 asks for more tones than max_tones=4"):
        entry(*samples, Scheme(1000.0), order=5, max_tones=4)


def test_an_order_above_the_default_max_tones_raises_it():
    scheme, frequencies = Scheme(1000.0), np.linspace(-490, 490, 70)
    x = np.exp(2j * np.pi * scheme.times(1024).T * frequencies).sum(axis=1)
    x += np.random.default_rng(0).normal(0, 0.01, 1024)
    assert len(estimate(x, scheme, order=70)) == len(Tracker(scheme, order=70).capture(x, 0.0)) == 70
    assert (len(estimate(x, scheme)), len(Tracker(scheme).capture(x, 0.0))) == (64, 32)
