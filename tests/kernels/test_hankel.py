"""The Gram matrix, built afresh and slid, and the subspace that follows it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles

from benchmarks.scenes import STANDARD, add_noise
from subnyq.analysis.fitting import Fitter
from subnyq.analysis.windows import empty_window, joined
from subnyq.analysis.workspace import new_hankel
from subnyq.engine.result import COLUMNS
from subnyq.kernels.hankel import build_gram
from subnyq.kernels.layout import TONE
from subnyq.kernels.slide import DRAINED, OUT_OF_RANGE, SLIDE_STATE, Stream, slide
from tests.engine.signals import observe
from tests.kernels import naive
from tests.kernels.cases import case, every_shape, real_and_complex

COLUMNS_A_WINDOW, ROWS, DIRECTIONS = 128, 32, 8


class Slider:
    """The tracker's compiled loop with no tones, and never due for a search."""

    def __init__(self, samples, hop):
        self.samples, self.hop = samples, hop
        self.window = empty_window(STANDARD, (COLUMNS_A_WINDOW,) * 4, np.isrealobj(samples), False)
        self.hankel, self.work = new_hankel(self.window, ROWS, DIRECTIONS), Fitter(self.window, 1)
        buffer = np.stack([samples.real, samples.imag], axis=1)
        self.stream = Stream(buffer, np.zeros(1, SLIDE_STATE), np.empty((1, len(COLUMNS))), np.empty((1, 3)))
        self.state = self.stream.state[0]
        self.state["hop"], self.state["filled"], self.state["directions"] = hop, samples.shape[1], DIRECTIONS
        self.state["slid"], self.state["rest"] = -1, 2**40

    def step(self):
        work = self.work
        return slide(
            self.stream, self.window, self.hankel, work.model, work.normal, work.spectrum, np.zeros(0, TONE)
        )

    def run(self, windows):
        for _ in range(windows):
            assert (self.step(), self.state["windows"]) == (DRAINED, 1)

    def ref_gram(self):
        first = self.state["next"] - self.hop
        return naive.gram(self.samples[:, first : first + COLUMNS_A_WINDOW], ROWS)

    def assert_gram_is_right(self):
        ref_gram, comp_gram = self.ref_gram(), joined(self.hankel.gram).T
        tolerance = 1e-9 * np.abs(ref_gram).max()
        assert_allclose(joined(self.hankel.lags[None])[0], ref_gram[:, 0], rtol=0, atol=tolerance)
        # The rest is filled in from that column every half window.
        assert self.state["behind"] < COLUMNS_A_WINDOW / 2
        if not self.state["behind"]:
            assert_allclose(comp_gram, ref_gram, rtol=0, atol=tolerance)


def noise(columns, is_real):
    return add_noise(np.zeros((4, columns), float if is_real else complex), 1.0, np.random.default_rng(0))


@every_shape
@real_and_complex
@pytest.mark.parametrize("rows", [2, 7, 32, 60, 96])
def test_build_gram(shape, is_real, rows):
    window, _ = case(shape, "damped", is_real)
    hankel = new_hankel(window, rows)
    build_gram(window, hankel)
    ref_gram = naive.gram([x[:n] for x, n in zip(joined(window.samples), window.lengths, strict=True)], rows)
    assert_allclose(joined(hankel.gram).T, ref_gram, atol=1e-10)


@real_and_complex
@pytest.mark.parametrize("hop", [1, 13, 48, 49, 128, 200])
def test_each_slid_gram_equals_a_recomputation(hop, is_real):
    slider = Slider(noise(COLUMNS_A_WINDOW + 20 * hop, is_real), hop)
    for _ in range(21):
        slider.run(1)
        slider.assert_gram_is_right()


@real_and_complex
def test_rounding_does_not_pile_up_over_many_hops(is_real):
    slider = Slider(noise(COLUMNS_A_WINDOW + 3 * 6000, is_real) + 100, hop=3)
    for _ in range(6):
        slider.run(1000)
        assert slider.state["slid"] > 0
        slider.assert_gram_is_right()


@real_and_complex
@pytest.mark.parametrize("loudness", [30, 1e4, 1e12])
def test_a_loud_burst_leaves_no_trace(loudness, is_real):
    samples = noise(1000, is_real)
    samples[:, 300:340] *= loudness
    slider = Slider(samples, hop=16)
    for _ in range(50):
        slider.run(1)
        slider.assert_gram_is_right()


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_an_unusable_sample_stops_the_loop_and_poisons_nothing(value):
    samples = noise(600, False)
    samples[2, 150] = value
    slider = Slider(samples, hop=16)
    slider.run(2)
    assert slider.step() == OUT_OF_RANGE
    slider.state["next"] = 160
    slider.run(3)
    slider.assert_gram_is_right()


@real_and_complex
def test_the_subspace_follows_the_leading_eigenvectors_as_a_tone_joins(is_real):
    samples = observe(STANDARD, 2000, [70.0, 330.0], [1.0, 0.4], real=is_real, noise=0.01)
    samples[:, 1000:] += observe(STANDARD, 1000, 213.0, 0.2, real=is_real)
    slider = Slider(samples, hop=16)
    for windows, tones in ((41, 2), (72, 3)):
        slider.run(windows)
        rank = tones * (2 if is_real else 1)
        ref_values, ref_vectors = np.linalg.eigh(slider.ref_gram())
        comp_basis, comp_values = joined(slider.hankel.basis[0]).T, slider.hankel.values
        leading = np.argsort(comp_values)[-rank:]
        assert slider.state["rank"] == rank
        assert_allclose(comp_basis.conj().T @ comp_basis, np.eye(DIRECTIONS), atol=1e-8)
        assert subspace_angles(comp_basis[:, leading], ref_vectors[:, -rank:]).max() < 1e-4
        assert_allclose(comp_values[leading], ref_values[-rank:], rtol=0.05)
