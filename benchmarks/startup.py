"""How long a user waits for a first answer: python -m benchmarks.startup"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.reporting import duration, print_machine, print_table
from benchmarks.scenes import RATE, add_noise, random_tones

ESTIMATE = "import sys, numpy, subnyq; print(subnyq.estimate(numpy.load(sys.argv[1]), subnyq.Scheme(1e3)))"
TRACK = (
    "import sys, numpy, subnyq; print(subnyq.Tracker(subnyq.Scheme(1e3)).push(numpy.load(sys.argv[1]))[0])"
)
FIRST_IN_PYTHON = "First ever `Tracker` in Python"


def wait_for(arguments, cache, repeats):
    """The median time from starting a new interpreter to its exit."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        environment = os.environ | {"SUBNYQ_CACHE_DIR": str(cache)}
        subprocess.run(
            [sys.executable, *map(str, arguments)], env=environment, capture_output=True, check=True
        )
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="of each warm start")
    given = parser.parse_args(arguments)
    print_machine()
    rows, missed = [], False
    with tempfile.TemporaryDirectory() as folder:
        cache, file = Path(folder, "cache"), Path(folder, "tones.npy")
        rng = np.random.default_rng(0)
        np.save(file, add_noise(random_tones(rng, 8).at(np.arange(1024) / RATE), 1e-3, rng))
        analyze = ["-m", "subnyq", "analyze", file, "--rate", RATE]
        # The first row fills the cache for the warm ones.
        for name, command, repeats, must, goal in [
            ("First ever command", analyze, 1, 60, 15),
            (FIRST_IN_PYTHON, ["-c", TRACK, file], 1, 60, 15),
            ("First `estimate`, warm cache", ["-c", ESTIMATE, file], given.repeats, 2, 1),
            ("First `Tracker` window, warm cache", ["-c", TRACK, file], given.repeats, 2, 1),
            ("`subnyq analyze`, warm cache", analyze, given.repeats, 2, 1),
            ("`subnyq --help`", ["-m", "subnyq", "--help"], given.repeats, 0.4, 0.15),
        ]:
            seconds = wait_for(command, Path(folder, "empty") if name == FIRST_IN_PYTHON else cache, repeats)
            missed |= seconds > must
            rows.append(
                [name, duration(seconds) + " **missed**" * (seconds > must), f"{must} s", f"{goal} s"]
            )
    print_table(["From a new process to its exit", "Time", "Must", "Goal"], rows)
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
