"""The measures that validity rests on, against refits that need no shortcut."""

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.scenes import add_noise
from subnyq import Scheme
from subnyq.analysis.windows import empty_window
from subnyq.kernels.layout import ALIAS, VALID, WEAK
from subnyq.kernels.verdict import assess
from tests.kernels import naive
from tests.kernels.cases import blank, case, every_kind, fill, make_tones, observe, real_and_complex, refined


def judged(window, tones):
    """Fit and assess the tones in place, and return the cost."""
    work = refined(window, tones, passes=30, linear=True)
    assess(window, work.model, work.normal, work.spectrum, tones)
    return work.normal.state[0]["cost"]


def lone_tone(window, amplitude):
    tones = make_tones(window, "steady")[:1]
    tones["amplitude"] = amplitude
    observe(window, tones, noise=1.0)
    return window, tones


@every_kind
@real_and_complex
def test_clear_tones_are_valid_with_their_energy_and_the_noise(kind, is_real):
    window, tones = case("standard", kind, is_real)
    judged(window, tones)
    ref_energy = [np.sum(np.abs(naive.model(window, [tone])) ** 2) for tone in tones]
    assert tones["energy"] == pytest.approx(ref_energy, rel=0.02)
    assert tones["noise"] == pytest.approx(0.05**2 * (2 if is_real else 1), rel=0.15)
    assert np.all(tones["reason"] == VALID)


@real_and_complex
@pytest.mark.parametrize("turns", [0, 1, -5])
def test_the_alias_margin_is_the_likelihood_ratio_against_the_best_rival(turns, is_real):
    window, tones = lone_tone(blank("standard", is_real), 0.5)
    tones["exponent"] += 2j * np.pi * turns
    judged(window, tones)
    x, t, tone = naive.flat(window, window.samples), naive.times(window), tones[0]
    own = naive.exponential(tone, t)
    gathered = [abs(np.vdot(own * np.exp(2j * np.pi * alias * t), x)) ** 2 for alias in range(16)]
    ref_margin = (gathered[0] - max(gathered[1:])) / np.vdot(own, own).real * (2 if is_real else 1)
    assert tone["margin"] * tone["alias_noise"] == pytest.approx(ref_margin, rel=0.05)
    assert tone["rival"] % 16 == np.argmax(gathered) == -turns % 16


@pytest.mark.parametrize(("amplitude", "reason"), [(0.1, WEAK), (0.3, ALIAS), (2.0, VALID)])
def test_a_tone_is_detected_before_its_alias_is_certain(amplitude, reason):
    window, tones = lone_tone(empty_window(Scheme(1.0, r=16, rho=1), (256, 256), False, False), amplitude)
    judged(window, tones)
    assert tones["reason"][0] == reason


@real_and_complex
def test_the_gain_foreseen_from_a_drift_is_the_gain_of_fitting_it(is_real):
    window = blank("standard", is_real)
    drifting = make_tones(window, "steady")[:1]
    steady = drifting.copy()
    drifting["chirp"], drifting["drifts"] = 0.3 / 256**2, True
    observe(window, drifting)
    ref_gain = judged(window, steady) - judged(window, drifting)
    for tone in (steady[0], drifting[0]):
        assert tone["drift_gain"] * min(tone["noise"], 2 * tone["floor"]) == pytest.approx(ref_gain, rel=0.05)


def test_each_tone_gets_the_level_of_coloured_noise_at_its_own_frequency():
    window = empty_window(Scheme(1.0), (2048,), False, False)
    tones = make_tones(window, "steady")
    white = add_noise(np.zeros(2048, complex), 1e-4, np.random.default_rng(0))
    fill(window, naive.model(window, tones) + lfilter([1], [1, -0.9], white))
    judged(window, tones)
    ref_noise = 1e-4 / np.abs(1 - 0.9 * np.exp(-1j * tones["exponent"].imag)) ** 2
    assert tones["noise"] == pytest.approx(ref_noise, rel=0.4)
