"""How time grows with the job: python -m benchmarks.scaling"""

import argparse
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.reporting import duration, print_machine, print_table
from benchmarks.scenes import RATE, STANDARD, Tones, add_noise
from subnyq import Scheme, Tracker, estimate
from subnyq.warmup import warm_up

PUSH = 1024
LEAST_GAIN_OF_TWO_THREADS = 1.7


@dataclass(frozen=True)
class Job:
    window: int = 256
    hop: int = 64
    tones: int = 8
    branches: int = 4
    r: int = 16

    @property
    def scheme(self):
        return Scheme(RATE, self.r, 3, self.branches)


# The job that each sweep starts from, its values, and the growth that the design predicts.
SWEEPS = {
    "window": (Job(), (256, 512, 1024, 2560), "N log N"),
    "hop": (Job(), (64, 128, 256, 640), "constant"),
    "tones": (Job(), (8, 16, 32, 80), "linear, with a quadratic part"),
    "branches": (Job(r=41), (4, 8, 16, 40), "linear"),
}


def signal(job, columns):
    """Steady tones at 30 dB that do not collide, so that only the size of the job changes."""
    rng = np.random.default_rng(0)
    aliased = (np.arange(job.tones) + rng.uniform(0.4, 0.6, job.tones)) / job.tones
    frequency = (aliased + rng.integers(job.r, size=job.tones)) * RATE / job.r - RATE / 2
    tones = Tones(frequency, 10 ** rng.uniform(-1, 0, job.tones) * np.exp(2j * np.pi * rng.random(job.tones)))
    clean = np.array([tones.at(t) for t in job.scheme.times(columns)])
    return add_noise(clean, 1e-3 * np.sum(np.abs(tones.amplitude) ** 2), rng)


def settled(job, windows):
    """A tracker past its first searches, and the blocks that come next."""
    lead = job.window + 32 * job.hop
    stream = signal(job, lead + PUSH * -(-windows * job.hop // PUSH))
    tracker = Tracker(job.scheme, job.window, job.hop, max_tones=max(32, job.tones))
    tracker.push(stream[:, :lead])
    return tracker, [stream[:, at : at + PUSH].copy() for at in range(lead, stream.shape[1], PUSH)]


def time_per_window(job, windows):
    """The median over pushes, and the valid tones in the last window."""
    tracker, blocks = settled(job, windows)
    times = []
    for block in blocks:
        started = time.thread_time()
        found = tracker.push(block)
        times.append((time.thread_time() - started) / len(found))
    return np.median(times), found[-1].valid.sum()


def exponent(sizes, costs):
    return np.polyfit(np.log(sizes), np.log(costs), 1)[0]


def print_sweeps(windows):
    rows = []
    for name, (base, values, predicted) in SWEEPS.items():
        jobs = [replace(base, **{name: value}) for value in values]
        times, valid = zip(*(time_per_window(job, windows) for job in jobs), strict=True)
        cells = [
            f"{value}: {duration(seconds)}" + f" ({count} valid tones)" * int(count != job.tones)
            for value, seconds, count, job in zip(values, times, valid, jobs, strict=True)
        ]
        label = name if base.r == Job.r else f"{name} (r={base.r})"
        rows.append([label, *cells, f"{exponent(values, times):.2f}", predicted])
    print_table(["Time per window against", "Standard", "× 2", "× 4", "× 10", "Exponent", "Predicted"], rows)


def print_long_records(most):
    sizes = [size for size in (10**3, 10**4, 10**5, 10**6) if size <= most]
    rows, times, peaks = [], [], []
    for size in sizes:
        branches, repeats = signal(Job(), size // Job.branches), []
        for _ in range(3):
            started = time.thread_time()
            found = estimate(branches, STANDARD)
            repeats.append(time.thread_time() - started)
        tracemalloc.start()
        estimate(branches, STANDARD)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        times.append(min(repeats))
        memory = f"{peaks[-1] / 1e6:.1f} MB", f"{peaks[-1] / size:.0f}"
        rows.append([f"{size:,}", duration(times[-1]), *memory, found.valid.sum()])
    growth = [f"{exponent(sizes[-2:], costs[-2:]):.2f}" for costs in (times, peaks)]
    rows.append(["Exponent of the last step", *growth, "", ""])
    print_table(["Samples in one `estimate`", "Time", "Peak memory", "Bytes a sample", "Valid tones"], rows)


def windows_a_second(threads, windows):
    def drain(channel):
        tracker, blocks = channel
        return sum(len(tracker.push(block)) for block in blocks)

    channels = [settled(Job(), windows) for _ in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        started = time.perf_counter()
        return sum(pool.map(drain, channels)) / (time.perf_counter() - started)


def print_throughput(windows):
    one, two = np.max([[windows_a_second(threads, windows) for threads in (1, 2)] for _ in range(3)], axis=0)
    gain = f"{two / one:.2f} ×" + " **missed**" * int(two < LEAST_GAIN_OF_TWO_THREADS * one)
    job, rows = Job(), []
    for hop, rate in ((job.hop, one), (job.window, 1 / time_per_window(Job(hop=job.window), 256)[0])):
        taken, band = rate * hop * job.branches / 1e6, rate * hop * job.r / 1e6
        rows.append(
            [f"One core, hop {hop}", f"{rate:,.0f}", f"{taken:.1f} MS/s, for a band of {band:.1f} MHz"]
        )
    rows.append(
        ["Two channels on two threads", f"{two:,.0f}", f"{gain} one (must: {LEAST_GAIN_OF_TWO_THREADS})"]
    )
    print_table(["The standard job", "Windows a second", "Sustains"], rows)
    return one, two


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, default=256, help="timed for each point of a sweep")
    parser.add_argument("--samples", type=int, default=10**6, choices=(10**4, 10**5, 10**6), help="the most")
    given = parser.parse_args(arguments)
    warm_up()
    print_machine()
    with threadpool_limits(1):
        print_sweeps(given.windows)
        print_long_records(given.samples)
        one, two = print_throughput(24 * given.windows)
    return int(two < LEAST_GAIN_OF_TWO_THREADS * one)


if __name__ == "__main__":
    raise SystemExit(main())
