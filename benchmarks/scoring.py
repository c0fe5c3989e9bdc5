"""Comparing estimates with the truth."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.scenes import in_band, sample
from subnyq import estimate
from subnyq.planning.bounds import frequency_bound


def pair_up(found, truth, rate):
    """Indices into the found and the true frequencies that pair them one to one, and each pair's error."""
    errors = in_band(np.subtract.outer(found, truth), rate)
    # Past a few hertz a miss is a miss, and must not pull the right pairs apart.
    mine, theirs = linear_sum_assignment(np.minimum(np.abs(errors), rate / 200))
    return mine, theirs, errors[mine, theirs]


def bound_for(tones, scheme, lengths, power):
    return frequency_bound(
        scheme, lengths, tones.frequency, tones.amplitude, tones.decay, noise_power=power, real=tones.real
    )


@dataclass
class Score:
    trials: int = 0
    solved: int = 0
    valid: int = 0
    valid_but_wrong: int = 0
    right: int = 0
    errors: list = field(default_factory=list)  # in solved trials: error, bound, standard error

    def add(self, found, tones, bound, tolerance):
        mine, theirs, errors = pair_up(found.frequency, tones.frequency, found.scheme.rate)
        right = np.zeros(len(found), bool)
        right[mine] = np.abs(errors) <= tolerance
        self.trials += 1
        self.valid += found.valid.sum()
        self.valid_but_wrong += (found.valid & ~right).sum()
        self.right += right.sum()
        if right.all() and len(found) == len(tones.frequency):
            self.solved += 1
            self.errors.extend(zip(errors, bound[theirs], found.frequency_std[mine], strict=True))

    @property
    def solved_share(self):
        return self.solved / self.trials

    @property
    def error_over_bound(self):
        """The RMS of each tone's error over its own bound."""
        error, bound, _ = np.array(self.errors).T
        return np.sqrt(np.mean((error / bound) ** 2))

    @property
    def coverage(self):
        error, _, std = np.array(self.errors).T
        return np.mean(np.abs(error) <= 1.96 * std)

    @property
    def wrong_share(self):
        return self.valid_but_wrong / max(self.valid, 1)

    @property
    def valid_share(self):
        return (self.valid - self.valid_but_wrong) / max(self.right, 1)


def run_scene(scene, trials, seed=0, **options):
    rng, score = np.random.default_rng(seed), Score()
    for _ in range(trials):
        tones = scene.draw(rng)
        branches, power = sample(tones, scene.scheme, scene.lengths, scene.snr, rng)
        found = estimate(branches, scene.scheme, **options)
        score.add(found, tones, bound_for(tones, scene.scheme, scene.lengths, power), scene.tolerance)
    return score
