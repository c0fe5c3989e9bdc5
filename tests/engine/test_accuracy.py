"""Quick, seeded versions of the accuracy benchmark."""

import numpy as np
import pytest

from benchmarks.scenes import SCENES, STANDARD, add_noise
from benchmarks.scoring import run_scene
from subnyq import estimate


@pytest.mark.parametrize("name", [name for name, scene in SCENES.items() if scene.snr is not None])
def test_scene_meets_its_targets(name):
    score = run_scene(SCENES[name], trials=150 if name == "doublet" else 100)
    assert score.solved_share >= SCENES[name].must_solve
    assert score.error_over_bound <= 1.15
    assert score.wrong_share <= 0.005
    assert score.valid_share >= 0.9
    assert 0.92 <= score.coverage <= 0.98


def test_cancellation_is_solved_exactly():
    score = run_scene(SCENES["cancellation"], trials=1)
    assert (score.solved, score.valid) == (1, 7)


@pytest.mark.parametrize("dtype", [float, complex])
def test_pure_noise_seldom_holds_a_valid_tone(dtype):
    rng = np.random.default_rng(0)
    windows = (add_noise(np.zeros((4, 256), dtype), 1.0, rng) for _ in range(200))
    assert sum(estimate(x, STANDARD).valid.any() for x in windows) <= 2
