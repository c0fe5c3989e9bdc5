import numpy as np
import pytest
from numpy.testing import assert_allclose

from subnyq import Scheme
from subnyq.analysis.windows import load_window
from subnyq.analysis.workspace import new_projection
from subnyq.kernels.nodes import project

SCHEMES = {
    "even": (Scheme(1.0, r=16, rho=3, branches=4), (256, 256, 256, 256)),
    "unequal": (Scheme(1.0, r=11, rho=-5, branches=3), (700, 60, 700)),
    "off the grid": (Scheme(1.0, r=9, shifts=[0, -2.02, 4.3]), (40, 33, 33)),
}
EXPONENTS = np.array([0.3j, -0.01 + 0.5j, 0.004 - 2.9j, -0.4 + 1.7j, 0j])
TURNS = np.arange(-9, 10)


def samples_of(scheme, lengths, is_real, noise):
    rng = np.random.default_rng(0)
    exponents = EXPONENTS + 2j * np.pi * np.array([2, -3, 0, 1, -1])
    columns = scheme.times(max(lengths)) * scheme.branch_rate
    x = np.exp(columns[..., None] * exponents) @ [1, 0.5j, 0.1, -2, 0.3]
    x = x + noise * (rng.normal(size=x.shape) + 1j * rng.normal(size=x.shape))
    return [(row.real if is_real else row)[:length] for row, length in zip(x, lengths, strict=True)]


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("is_real", [False, True])
def test_project(name, is_real):
    scheme, lengths = SCHEMES[name]
    branches = samples_of(scheme, lengths, is_real, noise=0.01)
    window = load_window(branches, scheme)
    spec = window.spec[0]
    comp, comp_aliases = new_projection(window, len(EXPONENTS), len(TURNS))
    comp_noise = project(window, EXPONENTS, comp, comp_aliases)

    left, freedom = 0, 0
    for k, branch in enumerate(branches):
        x, design = branch / spec["scale"], np.exp(np.arange(len(branch))[:, None] * EXPONENTS)
        ref_coefficients, ref_gram = np.linalg.lstsq(design, x)[0], design.conj().T @ design
        assert_allclose(comp.grams[k], ref_gram, atol=1e-9 * len(x) * np.abs(design).max() ** 2)
        assert_allclose(comp.sums[k], design.conj().T @ x, atol=1e-9)
        assert_allclose(comp.coefficients[k], ref_coefficients, atol=1e-8)
        assert_allclose(comp.weights[k], 1 / np.linalg.inv(ref_gram).diagonal().real, rtol=1e-7)
        if len(x) == max(lengths):
            left += np.sum(np.abs(x - design @ ref_coefficients) ** 2)
            freedom += len(x) - len(EXPONENTS)
    assert comp_noise == pytest.approx(left / freedom, rel=1e-7)

    reach = spec["half_band"] + (0 if spec["on_grid"] else np.pi / spec["span"])
    for i, exponent in enumerate(EXPONENTS):
        root = np.sqrt(comp.weights[:, i])
        target, ref_explained = root * comp.coefficients[:, i], []
        for alias, unfolded in enumerate(exponent + 2j * np.pi * TURNS):
            atom = root * np.exp(unfolded * window.starts)
            (ref_amplitude,) = np.linalg.lstsq(atom[:, None], target)[0]
            assert comp_aliases.amplitudes[alias, i] == pytest.approx(ref_amplitude, abs=1e-9)
            inside = -reach + 1e-9 <= unfolded.imag < reach + 1e-9
            ref_explained.append(np.sum(np.abs(ref_amplitude * atom) ** 2) if inside else -1)
        second, best = np.sort(ref_explained)[-2:]
        assert_allclose(comp_aliases.explained[:, i], ref_explained, atol=1e-8)
        assert ref_explained[comp_aliases.best[i]] == pytest.approx(best)
        ref_scores = [best, best - second, np.sum(np.abs(target) ** 2) - best]
        assert_allclose(comp_aliases.scores[:, i], ref_scores, atol=1e-8)


def test_more_nodes_than_a_branch_has_samples_stay_finite():
    scheme, lengths = Scheme(1.0, r=16, rho=3, branches=2), (64, 2)
    window = load_window(samples_of(scheme, lengths, False, noise=0), scheme)
    comp, comp_aliases = new_projection(window, len(EXPONENTS), len(TURNS))
    assert project(window, EXPONENTS, comp, comp_aliases) < 1e-15 * window.spec[0]["energy"]
    assert np.isfinite(comp_aliases.scores).all()
    assert comp.weights[1].max() < 1e-6 * comp.weights[0].min()
