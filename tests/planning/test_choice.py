import numpy as np
import pytest

from subnyq import Scheme, Tracker, estimate
from subnyq.config.limits import MAX_SAMPLES
from subnyq.config.scheme import alias_separation
from subnyq.planning.choice import choose_for_span, choose_for_stream, complete, spread_shifts
from tests.engine.signals import observe


@pytest.mark.parametrize("samples", [8, 48_000, 10**6])
def test_every_sample_is_kept_while_that_is_affordable(samples):
    assert choose_for_span(48_000, samples) == Scheme(48_000)


@pytest.mark.parametrize("samples", [2 * 10**6, 10**7, 10**9, 10**10])
def test_a_long_span_is_thinned_to_fit_with_its_aliases_well_apart(samples):
    scheme = choose_for_span(1e9, samples)
    assert scheme.on_grid
    assert 5e5 < samples / scheme.r * scheme.branches <= MAX_SAMPLES
    assert scheme.separation() > 0.25


def test_round_harmonics_do_not_collide_under_a_chosen_scheme():
    scheme, harmonics = choose_for_span(48_000, 10**7), 1000.0 * np.arange(1, 9)
    found = estimate(observe(scheme, 512, harmonics, real=True, noise=0.01), scheme)
    assert found.frequency[found.valid] == pytest.approx(harmonics, abs=0.01)


@pytest.mark.parametrize(
    "given",
    [{"r": 16}, {"r": 2.5}, {"rho": 5}, {"rho": 0.5}, {"branches": 3}, {"r": 12, "rho": 7, "branches": 5}],
)
@pytest.mark.parametrize("samples", [1000, 10**8])
def test_what_the_user_gave_is_kept(given, samples):
    for scheme in (
        choose_for_span(1e6, samples, **given),
        choose_for_stream(1e6, samples=samples, **given)[0],
    ):
        assert {name: getattr(scheme, name) for name in given} == given


def test_an_ambiguous_scheme_is_refused_rather_than_changed():
    with pytest.raises(ValueError, match="ambiguous"):
        complete(1000.0, 16, 4, None)


@pytest.mark.parametrize("rate", [0.01, 30, 400, 48_000, 192_000, 2e6, 1e9])
@pytest.mark.parametrize("samples", [None, 100, 10**5])
def test_a_stream_at_any_rate_gets_settings_that_give_it_windows(rate, samples):
    scheme, window, hop = choose_for_stream(rate, samples=samples)
    assert hop == window // 4
    assert window * scheme.r <= (samples or np.inf) / 2
    assert len(Tracker(scheme, window, hop).push(np.zeros((scheme.branches, window + hop)))) == 2


def test_a_window_given_alone_counts_plain_samples():
    assert choose_for_stream(1e9, window=1000) == (Scheme(1e9), 1000, 250)
    assert choose_for_stream(48_000, window=1000, hop=7)[1:] == (1000, 7)


@pytest.mark.parametrize("r", [37, 101, 1009])
def test_spread_shifts_beat_even_ones(r):
    shifts = spread_shifts(r, 8)
    assert len(set(shifts)) == 8
    assert alias_separation(r, shifts) > 2 * alias_separation(r, range(8))
