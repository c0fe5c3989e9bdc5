import numpy as np
import pytest
from scipy.linalg import hankel

from benchmarks.scenes import SCENES, TABLE_1, add_noise, sample
from benchmarks.scoring import pair_up, run_scene
from subnyq import estimate
from subnyq.config.limits import METHODS
from subnyq.paper.backends import BACKENDS
from subnyq.paper.subspace import Subspace

every_method = pytest.mark.parametrize("method", METHODS)
NODES = np.exp(np.array([-0.02 + 0.5j, 0.0 + 0.62j, 0.004 - 2j, -0.01 + 3.1j]))


def node_errors(method, nodes, noise, real=False):
    """From a dense SVD, so that nothing but the back end is under test."""
    x = np.vander(nodes, 200, increasing=True).sum(axis=0)
    x = add_noise(x.real if real else x, noise**2, np.random.default_rng(0))
    ref_nodes = np.concatenate([nodes, nodes.conj()]) if real else nodes
    vectors, values, _ = np.linalg.svd(hankel(x[:40], x[39:]), full_matrices=False)
    comp_nodes = BACKENDS[method](Subspace(vectors, values, len(ref_nodes)), len(ref_nodes))
    assert len(comp_nodes) == len(ref_nodes)
    return np.abs(ref_nodes[:, None] - comp_nodes).min(axis=1)


def test_every_method_offered_has_its_own_back_end():
    assert sorted(BACKENDS) == sorted(METHODS)
    assert len(set(BACKENDS.values())) == len(METHODS)


@every_method
@pytest.mark.parametrize("real", [False, True], ids=["complex", "real"])
@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-8), (0.01, 2e-3)])
def test_damped_steady_and_growing_nodes(method, real, noise, tolerance):
    assert node_errors(method, NODES, noise, real).max() < tolerance


@every_method
def test_one_node(method):
    assert node_errors(method, NODES[:1], 0.0).max() < 1e-8


@every_method
def test_table_1_is_solved_at_the_bound(method):
    score = run_scene(SCENES["clusters, 32 dB"], trials=5, method=method)
    assert (score.solved, score.valid) == (5, 100)
    assert score.error_over_bound < 1.3


@every_method
def test_table_1_without_the_refinement_that_would_hide_a_poor_back_end(method):
    scene = SCENES["clusters, 32 dB"]
    branches, _ = sample(TABLE_1, scene.scheme, scene.lengths, scene.snr, np.random.default_rng(0))
    found = estimate(branches, scene.scheme, method=method, order=20, refine=False)
    errors = pair_up(found.frequency, TABLE_1.frequency, scene.scheme.rate)[2]
    assert len(errors) == 20
    assert np.abs(errors).max() < scene.tolerance


def test_an_unknown_method_is_refused_with_the_choices():
    with pytest.raises(ValueError, match="esprit, pencil"):
        estimate(np.ones(64), SCENES["real"].scheme, method="prony")
