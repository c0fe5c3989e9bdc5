"""Whether valid tones of real recordings come again from fewer samples: python -m benchmarks.repeats FOLDER

Each span is estimated twice, the second time without its last twentieth. A valid tone within 30 dB of the
strongest *comes again* if the second estimate has a tone within 4 of its standard errors, in both frequency
and decay.
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.recordings import WHOLE_SECONDS, audio_files, read
from benchmarks.reporting import MISS, judged, print_machine, print_table
from subnyq import Scheme, estimate

LEAST_AGAIN = 0.97
SPAN_SAMPLES = (512, 2048, 8192, 32_768)
_CUT, _ERRORS, _COUNTED_LEVEL = 1 / 20, 4, 10 ** (-30 / 20)


def records(folder):
    """The name, the samples and the rate of each. An array states no rate, and no result depends on it."""
    for path in audio_files(folder):
        yield path.name, *read(path)
    for path in sorted(Path(folder).glob("*.npy")):
        if (samples := np.load(path)).ndim == 1:
            yield path.name, samples, 1.0


def spans(count, rate, each, rng):
    """The file's start as a whole, and up to `each` spans of every length that it holds twice."""
    yield slice(0, min(count, round(WHOLE_SECONDS * max(rate, 44_100))))
    for length in SPAN_SAMPLES:
        if count >= 2 * length:
            for start in rng.integers(count - length, size=min(each, count // length)):
                yield slice(start, start + length)


def compare(first, second):
    """For each tone of `first`: whether it counts, whether it comes again, and whether as a valid one."""
    # An offset is often far above everything else, and would leave nothing to count.
    oscillates = np.abs(first.frequency) * first.span >= 1
    strongest = first.peak[first.valid & oscillates].max(initial=0)
    counted = first.valid & (first.peak >= _COUNTED_LEVEL * strongest)
    same = np.abs(second.frequency - first.frequency[:, None]) <= _ERRORS * first.frequency_std[:, None]
    same &= np.abs(second.decay - first.decay[:, None]) <= _ERRORS * first.decay_std[:, None]
    return counted, counted & same.any(axis=1), counted & (same & second.valid).any(axis=1)


def repeat(samples, rate):
    """The estimate of these samples, and what `compare` says of it."""
    first = estimate(samples, Scheme(rate))
    return first, *compare(first, estimate(samples[: round(len(samples) * (1 - _CUT))], Scheme(rate)))


def cells(tally):
    shares = [tally[name] / tally["tones"] if tally["tones"] else None for name in ("again", "valid again")]
    return [
        tally["spans"],
        f"{tally['tones']:,}",
        *("-" if each is None else f"{each:.1%}" for each in shares),
    ]


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="of WAV and FLAC files, and 1-D arrays as .npy")
    parser.add_argument("--spans", type=int, default=4, help="of each length, in each file")
    parser.add_argument("--seed", type=int, default=0, help="places the spans")
    parser.add_argument("--list", action="store_true", help="name each tone that does not come again")
    given = parser.parse_args(arguments)
    found = list(records(given.folder)) if given.folder.is_dir() else []
    if not found:
        parser.error(f"{given.folder} is no folder of recordings")
    print_machine()
    rng, by_file, by_length = np.random.default_rng(given.seed), {}, {}
    with threadpool_limits(1):
        for name, samples, rate in found:
            for span in spans(len(samples), rate, given.spans, rng):
                first, counted, again, valid_again = repeat(samples[span], rate)
                counts = {"spans": 1, "tones": counted.sum(), "again": again.sum()}
                counts["valid again"] = valid_again.sum()
                length = span.stop - span.start
                by_file.setdefault(name, Counter()).update(counts)
                group = f"{length:,} samples" if length in SPAN_SAMPLES else "Whole files"
                by_length.setdefault(group, Counter()).update(counts)
                if given.list and (lost := first.frequency[counted & ~again]).size:
                    print(f"{name}[{span.start}:{span.stop}]: {', '.join(f'{each:.6g}' for each in lost)} Hz")
    total = sum(by_file.values(), Counter())
    last = ["**All**", *cells(total)]
    last[3] = judged(last[3], total["again"] >= LEAST_AGAIN * total["tones"])
    rows = [[name, *cells(tally)] for name, tally in (by_file | by_length).items()]
    header = ["Recording", "Spans", "Valid tones", "Come again", "Come again as valid"]
    print_table(header, [["*target*", "", "", f"≥ {LEAST_AGAIN:.0%} of all", ""], *rows, last])
    return int(MISS in last[3])


if __name__ == "__main__":
    raise SystemExit(main())
