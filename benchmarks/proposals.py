"""What each stage proposes, and how often that is taken: python -m benchmarks.proposals FOLDER"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks import mixtures, recordings
from benchmarks.reporting import print_machine, print_table
from benchmarks.windows import BRANCHES, WINDOW, R
from subnyq import Scheme, Tracker
from subnyq.engine.driver import estimate_once
from subnyq.engine.options import Options
from subnyq.engine.state import PROPOSERS

_SPAN = 8192


def in_records(records):
    counts = np.zeros((len(PROPOSERS), 2))
    for scheme, samples in records:
        estimate_once(scheme.split(samples), scheme, Options(), evidence=False, proposals=counts)
    return counts


def in_stream(samples, rate):
    scheme = Scheme(rate, R, 3, BRANCHES)
    tracker = Tracker(scheme, WINDOW)
    tracker.push(scheme.split(samples))
    return tracker._engine.proposals


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of WAV and FLAC files")
    parser.add_argument("--count", type=int, default=100, help="of random mixtures")
    given = parser.parse_args(arguments)
    files = [recordings.read(path) for path in recordings.audio_files(given.folder)]
    if not files:
        parser.error(f"{given.folder} is no folder of recordings")
    print_machine()
    drawn = (mixtures.draw(seed) for seed in range(given.count))
    columns = {
        "Random mixtures": in_records((each.scheme, each.samples) for each in drawn),
        "Spans of recordings": in_records((Scheme(rate), x[len(x) // 4 :][:_SPAN]) for x, rate in files),
        "Recordings in windows": sum(in_stream(*each) for each in files),
    }
    rows = [
        [name, *(f"{counts[at, 1]:,.0f} of {counts[at, 0]:,.0f}" for counts in columns.values())]
        for at, name in enumerate(PROPOSERS)
    ]
    print_table(["Proposals taken", *columns], rows)


if __name__ == "__main__":
    main()
