"""What the Hankel/SVD stages add to a search by spectra alone: python -m benchmarks.hankel"""

import argparse
from unittest.mock import patch

import numpy as np

from benchmarks.reporting import print_machine, print_table
from benchmarks.scenes import RATE, STANDARD, Tones, add_noise
from subnyq import Scheme, Tracker, tracker
from subnyq.engine.tuning import TRACKING

OVERLAPPING = "6 modes that die within a tenth of the window"


def overlapping(rng, span):
    return Scheme(RATE), (np.arange(6) + rng.uniform(0.2, 0.8, 6)) * 20 / span, rng.uniform(20, 40, 6) / span


def cluster(rng, span):
    return STANDARD, 100 + rng.uniform(0.5, 1, 4).cumsum() / (16 * span), np.zeros(4)


def doublet(rng, span):
    return STANDARD, rng.uniform(50, 450) + np.array([0, 0.3]) / (16 * span), np.zeros(2)


SCENES = {
    OVERLAPPING: overlapping,
    "4 tones, 0.5 to 1 bin apart": cluster,
    "2 tones, 0.3 bins apart": doublet,
}


def solved(draw, seed):
    """In a tracker's window of 256 columns, at 60 dB."""
    rng = np.random.default_rng(seed)
    scheme, frequency, decay = draw(rng, 256 / RATE)
    tones = Tones(frequency, np.exp(2j * np.pi * rng.random(len(frequency))), decay)
    (found,) = Tracker(scheme).push(add_noise(tones.at(scheme.times(256)), 1e-6, rng))
    valid = found.frequency[found.valid]
    return len(valid) == len(frequency) and np.abs(valid - frequency).max() < np.diff(frequency).min() / 4


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    trials = range(parser.parse_args(arguments).trials)
    print_machine()
    rows = [[name] for name in SCENES]
    for effort in (TRACKING, TRACKING._replace(hankel_rows=0)):
        with patch.object(tracker, "TRACKING", effort):
            for row, draw in zip(rows, SCENES.values(), strict=True):
                row.append(f"{np.mean([solved(draw, seed) for seed in trials]):.0%}")
    print_table(["Solved", "With Hankel/SVD", "Without"], rows)


if __name__ == "__main__":
    main()
