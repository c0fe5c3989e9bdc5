"""How often white noise gives a valid tone, over `false_alarm`: python -m benchmarks.false_alarms"""

import argparse
import itertools

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from benchmarks.reporting import MISS, judged, print_machine, print_table
from benchmarks.scenes import add_noise
from subnyq import Scheme, Tracker, estimate

MOST_OVER_STATED = 2
FALSE_ALARMS = (1e-2, 1e-3)
SHAPES = (
    (Scheme(1000), 64),
    (Scheme(1000), 256),
    (Scheme(1000), 2048),
    (Scheme(1000, 11, 5, 2), 128),
    (Scheme(1000, 16, 3, 4), 32),
    (Scheme(1000, 16, 3, 4), 256),
    (Scheme(1000, 32, shifts=[0, 1, 4, 10, 12, 17]), 128),
)
# One cell holds few alarms, so it misses only where chance would give so many less often than this.
_CHANCE = 1e-3
_HOPS_IN_WINDOW = 4


def noise(rng, scheme, columns, dtype):
    return add_noise(np.zeros((scheme.branches, columns), dtype), 1.0, rng)


def alarms_of_estimate(rng, scheme, columns, dtype, false_alarm, windows):
    records = (noise(rng, scheme, columns, dtype) for _ in range(windows))
    return sum(bool(estimate(x, scheme, false_alarm=false_alarm).valid.any()) for x in records)


def alarms_of_tracker(rng, scheme, columns, dtype, false_alarm, windows):
    """The windows overlap, as they do by default, so that each can inherit a line from the one before."""
    hop = columns // _HOPS_IN_WINDOW
    tracker = Tracker(scheme, columns, hop, false_alarm=false_alarm)
    tracker.push(noise(rng, scheme, columns - hop, dtype))
    results = (found for _ in range(windows) for found in tracker.push(noise(rng, scheme, hop, dtype)))
    return sum(bool(found.valid.any()) for found in results)


ENTRIES = {"estimate": alarms_of_estimate, "Tracker": alarms_of_tracker}


def cell(alarms, expected):
    plausible = stats.poisson.sf(alarms - 1, MOST_OVER_STATED * expected) >= _CHANCE
    return judged(f"{alarms / expected:.1f} ×", plausible)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--expected", type=float, default=10, help="alarms per cell, at the stated rate")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args(arguments)
    if given.expected < max(FALSE_ALARMS):
        parser.error(f"--expected must be {max(FALSE_ALARMS)} or more")
    print_machine()
    rng, columns = np.random.default_rng(given.seed), list(itertools.product(ENTRIES, FALSE_ALARMS))
    windows = np.array([round(given.expected / false_alarm) for _, false_alarm in columns])
    expected = windows * [false_alarm for _, false_alarm in columns]
    rows, pooled = [], {"**All at the full rate**": [], "**All below it**": []}
    with threadpool_limits(1):
        for (scheme, length), dtype in itertools.product(SHAPES, (float, complex)):
            alarms = [
                ENTRIES[entry](rng, scheme, length, dtype, false_alarm, count)
                for (entry, false_alarm), count in zip(columns, windows, strict=True)
            ]
            # Doubt about the alias hides most alarms below the full rate, which must not dilute the rest.
            pooled["**All at the full rate**" if scheme.r == 1 else "**All below it**"].append(alarms)
            name = f"{'real' if dtype is float else 'complex'}, r={scheme.r}, {scheme.branches} × {length}"
            rows.append([name, *map(cell, alarms, expected)])
    for name, counts in pooled.items():
        ratios = np.mean(counts, axis=0) / expected
        rows.append([name, *(judged(f"{each:.2f} ×", each <= MOST_OVER_STATED) for each in ratios)])
    header = ["Samples", *(f"`{entry}` at {false_alarm:g}" for entry, false_alarm in columns)]
    print_table(header, [["*target*", *[f"≤ {MOST_OVER_STATED} ×"] * len(columns)], *rows])
    print(
        f"1 × is {given.expected:g} windows in a cell, which is missed only where chance cannot explain it."
    )
    return int(any(MISS in each for row in rows for each in row))


if __name__ == "__main__":
    raise SystemExit(main())
