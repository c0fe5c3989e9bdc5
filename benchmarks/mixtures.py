"""Random mixtures with a known truth, whole and as streams: python -m benchmarks.mixtures

Each record draws its length, its scheme, one to four sources and up to two nuisances.

A tone *matches* a line if its frequency is within 4 standard errors, or a quarter of a bin, of the line's
course, and its decay, where the line has just one, within 4 standard errors or 20%. A valid tone within 40
dB of the strongest line is *wrong* if it matches none. A line is *due* if it stands 30 dB above the noise
near it, and no other lies within 3 widths after aliasing. It is *found* if a valid tone matches it with a
standard error under 3 widths, and under half of a clear decay.
"""

import argparse
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.mixture_kinds import FAMILIES, any_phase, log_uniform
from benchmarks.reporting import MISS, duration, judged, print_machine, print_table
from subnyq import Scheme, Tracker, estimate

MOST_MISLED = {"common": 0.02, "further": 0.04, "all": 0.04}
LEAST_FOUND, LEAST_FOUND_OF_A_KIND = 0.95, 0.88

SCHEMES = ((1, [0]), (1, [0]), (16, [0, 3, 7, 12]), (32, [0, 1, 4, 10, 12, 17]))
WINDOWS_IN_RECORD, HOPS_IN_WINDOW = 4, 4

_ERRORS, _FREQUENCY_SLACK_BINS, _DECAY_SLACK = 4, 0.25, 0.2
_COUNTED_LEVEL, _DUE_SNR, _WIDTHS = 0.01, 1000, 3
# Below so many bins lie the baseline, the steps and the ramps, for which no list of lines is the true one.
_LOWEST_BINS = 10
# To each side of a line, the bins over which its noise is averaged.
_NOISE_BINS = 10
# A line that just reaches into a window, by less than this share, is due in the neighbouring windows only.
_LEAST_SHARE_AT_EDGE = 0.1


@dataclass
class Record:
    """`samples` and `noise` are at the full rate. `noise` is all that is no line."""

    scheme: Scheme
    samples: np.ndarray
    noise: np.ndarray
    lines: list
    kinds: list
    is_window: bool = False

    @property
    def span(self):
        return len(self.samples) / self.scheme.rate

    @property
    def branches(self):
        return self.scheme.split(self.samples)

    def within(self, start, span):
        """The truth of one window. Both are in seconds."""
        part, lines = slice(round(start * self.scheme.rate), round((start + span) * self.scheme.rate)), []
        for line in self.lines:
            if line.envelope[part].any():
                cut = replace(line, frequency=line.frequency[part], envelope=line.envelope[part])
                cut.width = max(line.width, 1 / (span * cut.heard.mean()))
                lines.append(cut)
        return Record(self.scheme, self.samples[part], self.noise[part], lines, self.kinds, is_window=True)


class Verdict(NamedTuple):
    counted: list
    """The rows of the valid tones that are judged."""
    wrong: list
    """The rows of those that match no line."""
    due: list
    missed: list
    """Lines, as in `due`."""


def draw(seed, kinds="common"):
    """`kinds` names a family, or is a pair of sequences: sources and nuisances."""
    sources, nuisances = FAMILIES[kinds] if isinstance(kinds, str) else kinds
    rng = np.random.default_rng(seed)
    r, shifts = SCHEMES[rng.integers(len(SCHEMES))]
    count = round(log_uniform(rng, 1000, 20_000) * r / len(shifts))
    t, lines, names = np.arange(count) / count, [], []
    for source in rng.choice(sources, rng.integers(1, 5)):
        names.append(source.__name__)
        gain = log_uniform(rng, 0.1, 1) * any_phase(rng)
        for line in source(rng, t, log_uniform(rng, 100, 0.38 * count)):
            lines.append(replace(line, envelope=gain * line.envelope, kind=source.__name__))
    clean = sum(line.samples(count) for line in lines)
    samples = clean + log_uniform(rng, 3e-4, 0.03) * rng.standard_normal(count)
    for nuisance in rng.permutation(nuisances)[: rng.integers(3)]:
        names.append(nuisance.__name__)
        samples = nuisance(rng, t, samples)
    return Record(Scheme(count, r, shifts=shifts), samples, samples - clean, lines, names)


def near(found, course, decay, span):
    """For each tone, whether it agrees with this range of frequencies and this decay."""
    off = np.maximum(course[0] - found.frequency, found.frequency - course[1])
    agrees = off <= np.maximum(_ERRORS * found.frequency_std, _FREQUENCY_SLACK_BINS / span)
    if decay is None:
        return agrees
    slack = np.maximum(_ERRORS * found.decay_std, _DECAY_SLACK * (decay + 1 / span))
    return agrees & (np.abs(found.decay - decay) <= slack)


def is_found(found, line, span):
    precise = found.frequency_std < _WIDTHS * (line.width + np.ptp(line.course))
    # A decay is clear if the line falls by a neper or more while it is heard.
    if line.decay and line.decay * span * line.heard.mean() >= 1:
        precise &= found.decay_std < line.decay / 2
    return np.any(found.valid & precise & near(found, line.course, line.decay, span))


def clearance(line, other, branch_rate):
    """In Hz between two courses, after aliasing. A real line has a mirror image."""
    centres = np.mean(line.course) + np.array([-1, 1]) * np.mean(other.course)
    folded = np.abs(centres - branch_rate * np.round(centres / branch_rate))
    return folded.min() - (np.ptp(line.course) + np.ptp(other.course)) / 2


def due_lines(record):
    scheme, due = record.scheme, []
    noise = scheme.split(record.noise)
    taper = np.hanning(noise.shape[1])
    density = np.mean(np.abs(np.fft.fft((noise - noise.mean()) * taper)) ** 2, axis=0) / (taper @ taper)
    for line in record.lines:
        centre = round(np.mean(line.course) / scheme.branch_rate * len(density))
        floor = density.take(range(centre - _NOISE_BINS, centre + _NOISE_BINS + 1), mode="wrap").mean()
        energy = noise.size * np.mean(np.abs(line.envelope) ** 2) / 4
        strong = energy > _DUE_SNR * floor * line.width * record.span
        alone = all(
            clearance(line, other, scheme.branch_rate) > _WIDTHS * max(line.width, other.width)
            for other in record.lines
            if other is not line
        )
        heard = line.heard
        glimpsed = record.is_window and (heard[0] or heard[-1]) and heard.mean() < _LEAST_SHARE_AT_EDGE
        if strong and alone and not glimpsed:
            due.append(line)
    return due


def judge(found, record):
    """For a tracker's window, `record` is `whole.within(found.time, found.span)`."""
    span, right = record.span, np.zeros(len(found), bool)
    strongest = max((np.abs(line.envelope).max() for line in record.lines), default=0)
    counted = (
        found.valid & (found.frequency > _LOWEST_BINS / span) & (found.peak > _COUNTED_LEVEL * strongest)
    )
    for line in record.lines:
        right |= near(found, line.course, line.decay, span)
        for frequency, decay in line.components:
            right |= near(found, (frequency, frequency), decay, span)
    due = due_lines(record)
    missed = [line for line in due if not is_found(found, line, span)]
    return Verdict(np.flatnonzero(counted).tolist(), np.flatnonzero(counted & ~right).tolist(), due, missed)


def as_a_whole(record):
    """Pairs of an estimate and its truth, as `as_a_stream` gives."""
    return [(estimate(record.branches, record.scheme), record)]


def as_a_stream(record):
    branches = record.branches
    window = branches.shape[1] // WINDOWS_IN_RECORD
    windows = Tracker(record.scheme, window, window // HOPS_IN_WINDOW).push(branches)
    return [(found, record.within(found.time, found.span)) for found in windows]


MODES = {"records": as_a_whole, "streams": as_a_stream}


def run(seeds, kinds="common", analyse=as_a_whole, listing=False):
    """Counts by kind, and for all kinds under None."""
    tallies = defaultdict(Counter)
    for seed in seeds:
        record, started = draw(seed, kinds), time.process_time()
        pairs = analyse(record)
        tallies[None]["seconds"] += time.process_time() - started
        for found, truth in pairs:
            verdict = judge(found, truth)
            for kind in (None, *set(record.kinds)):
                tallies[kind].update(estimates=1, misled=int(bool(verdict.wrong)))
            tallies[None].update(valid=len(verdict.counted), wrong=len(verdict.wrong))
            for name, lines in (("due", verdict.due), ("missed", verdict.missed)):
                for line in lines:
                    tallies[None][name] += 1
                    tallies[line.kind][name] += 1
            if listing and (verdict.wrong or verdict.missed):
                print(failure(seed, found, truth, verdict))
    return tallies


def failure(seed, found, truth, verdict):
    where = f" at {found.time:.3f} s" if truth.is_window else ""
    wrong = [f"wrong {found.frequency[row]:.1f} Hz" for row in verdict.wrong]
    missed = [f"missed {line.kind} {np.mean(line.course):.1f} Hz" for line in verdict.missed]
    return f"seed {seed}{where}, r={truth.scheme.r}, {' + '.join(truth.kinds)}: {', '.join(wrong + missed)}"


def row(name, tally, most_misled, least_found):
    misled, found = tally["misled"] / tally["estimates"], 1 - tally["missed"] / max(tally["due"], 1)
    return [
        name,
        judged(f"{misled:.1%} of {tally['estimates']:,}", misled <= most_misled),
        judged(f"{found:.1%} of {tally['due']:,}", found >= least_found) if tally["due"] else "-",
    ]


def report(mode, kinds, tallies):
    """Prints the table, and returns its rows."""
    names = [kind.__name__ for group in FAMILIES[kinds] for kind in group if kind.__name__ in tallies]
    rows = [row(name.replace("_", " "), tallies[name], 1, LEAST_FOUND_OF_A_KIND) for name in names]
    total = tallies[None]
    rows.append(row(f"**All {mode}**", total, MOST_MISLED[kinds], LEAST_FOUND))
    target = ["*target*", f"≤ {MOST_MISLED[kinds]:.0%} of all", f"≥ {LEAST_FOUND:.0%} of all, "]
    target[-1] += f"{LEAST_FOUND_OF_A_KIND:.0%} of each"
    unit = "Records" if mode == "records" else "Windows"
    print_table(["Kind", f"{unit} with a wrong valid tone", "Lines found"], [target, *rows])
    each = duration(total["seconds"] / total["estimates"])
    print(f"{total['wrong']:,} of {total['valid']:,} valid tones are wrong. One estimate takes {each}.\n")
    return rows


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--kinds", choices=FAMILIES, default="common")
    parser.add_argument("--only", choices=MODES, help="by default, both")
    parser.add_argument("--count", type=int, default=500, help="of records")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--list", action="store_true", help="name each seed that fails, and how")
    given = parser.parse_args(arguments)
    if given.count < 1 or given.first_seed < 0:
        parser.error("--count must be 1 or more, and --first-seed 0 or more")
    seeds, rows = range(given.first_seed, given.first_seed + given.count), []
    print_machine()
    with threadpool_limits(1):
        for mode in [given.only] if given.only else MODES:
            rows += report(mode, given.kinds, run(seeds, given.kinds, MODES[mode], given.list))
    return int(any(MISS in cell for each in rows for cell in each))


if __name__ == "__main__":
    raise SystemExit(main())
