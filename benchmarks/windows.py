"""What the benchmarks of changing signals share: the standard windows, and timing them against the peer."""

import time

import numpy as np

from benchmarks import peers
from benchmarks.scenes import add_noise, random_tones
from subnyq import Scheme, Tracker

R, RHO, BRANCHES, WINDOW, HOP = 16, 3, 4, 256, 64


def scheme_at(rate):
    return Scheme(rate, R, RHO, BRANCHES)


def track(samples, rate, rounds=1, **options):
    """Each window's estimate, and its least time in seconds over some rounds."""
    scheme, times = scheme_at(rate), []
    branches = scheme.split(samples)
    blocks = [np.ascontiguousarray(b) for b in np.split(branches, range(HOP, branches.shape[1], HOP), axis=1)]
    for _ in range(rounds):
        tracker, results, spent = Tracker(scheme, WINDOW, HOP, **options), [], []
        for block in blocks:
            started = time.perf_counter()
            found = tracker.push(block)
            spent += [time.perf_counter() - started] * len(found)
            results += found
        times.append(spent)
    return results, np.min(times, axis=0)


def full_rate_span(found):
    """The full-rate samples that a window covers."""
    first = round(found.time * found.scheme.rate)
    return slice(first, first + round(found.span * found.scheme.rate))


def peer_time(runs=60, clock=time.perf_counter):
    """The fastest ESPRIT's time on the standard job, as of now."""
    rng, times = np.random.default_rng(0), []
    x = add_noise(random_tones(rng, 8).at(np.arange(WINDOW * BRANCHES) / 1000), 1e-3, rng)
    for _ in range(runs):
        started = clock()
        peers.fast_esprit(x, 8)
        times.append(clock() - started)
    return float(np.median(times))
