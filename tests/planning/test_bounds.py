import numpy as np
import pytest

from benchmarks.scenes import RATE, SCENES, STANDARD, TABLE_2, sample
from benchmarks.scoring import bound_for
from subnyq.planning.bounds import frequency_bound
from tests.engine.signals import PLAIN


def rife_and_boorstyn(count, amplitude, noise_power):
    """The textbook bound for one complex tone in consecutive samples."""
    return RATE / (2 * np.pi) * np.sqrt(6 * noise_power / (amplitude**2 * count * (count**2 - 1)))


@pytest.mark.parametrize("undamped", [False, True])
@pytest.mark.parametrize("count", [8, 1000])
def test_one_complex_tone_has_the_textbook_bound(count, undamped):
    bound = frequency_bound(PLAIN, [count], [123.0], [2j], noise_power=0.1, undamped=undamped)
    assert bound == pytest.approx([rife_and_boorstyn(count, 2, 0.1)])


def test_a_cosine_has_twice_that():
    bound = frequency_bound(PLAIN, [1000], [223.3], [2.0], noise_power=0.1, real=True)
    assert bound == pytest.approx([2 * rife_and_boorstyn(1000, 2, 0.1)], rel=0.01)


@pytest.mark.parametrize("decay", [0.0, 0.8, -0.3])
def test_one_tone_on_any_branches_is_bound_by_the_spread_of_its_energy_in_time(decay):
    lengths = (200, 50, 50, 3)
    t = np.concatenate([row[:n] for row, n in zip(STANDARD.times(200), lengths, strict=True)])
    energy = 9 * np.exp(-2 * decay * t)
    spread = energy @ (t - np.average(t, weights=energy)) ** 2
    bound = frequency_bound(STANDARD, lengths, [-77.0], [3.0], decay, noise_power=0.5)
    assert bound == pytest.approx([np.sqrt(0.5 / (2 * spread)) / (2 * np.pi)])


def test_a_neighbour_costs_more_the_closer_it_is_and_nothing_from_afar():
    bounds = [
        frequency_bound(PLAIN, [1000], [100, 100 + apart], [1, 1], noise_power=1)[0]
        for apart in (300, 1, 0.3, 0.1, 0)
    ]
    assert bounds[0] == pytest.approx(rife_and_boorstyn(1000, 1, 1), rel=1e-3)
    assert np.all(np.diff(bounds) > 0)
    assert bounds[-1] > RATE


def test_the_papers_second_example_is_bound_to_millihertz():
    scene = SCENES["collisions"]
    _, power = sample(TABLE_2, scene.scheme, scene.lengths, scene.snr, np.random.default_rng(0))
    bound = bound_for(TABLE_2, scene.scheme, scene.lengths, power)
    assert 0.001 < bound.min() < bound.max() < 0.012
