"""The tracker's time per window where the scene will not hold still: python -m benchmarks.hard_cases"""

import argparse
import time
from pathlib import Path

import numpy as np
import soundfile
from threadpoolctl import threadpool_limits

from benchmarks.reporting import duration, print_machine, print_table
from benchmarks.scenes import RATE, STANDARD, add_noise, random_tones
from subnyq import Scheme, Tracker
from subnyq.analysis.warmup import warm_up

WINDOW, HOP = 256, 64
SPAN = WINDOW / STANDARD.branch_rate
NOISE = 1e-3
RECORDINGS = Path(__file__).resolve().parents[2] / "shared" / "recordings"


def tones_with(t, rng, envelope=1.0, turns=0.0):
    """Eight random tones, each times its envelope and advanced by its turns (tones last)."""
    tones = random_tones(rng, 8)
    return (envelope * np.exp(2j * np.pi * (t[..., None] * tones.frequency + turns))) @ tones.amplitude


def come_and_go(t, rng):
    """Each is on for half of a cycle of 10 to 30 window lengths."""
    cycles = t[..., None] / (SPAN * rng.uniform(10, 30, 8)) + rng.random(8)
    return tones_with(t, rng, envelope=cycles % 1 < 0.5)


def drift(t, rng):
    """Up to half a bin in a window's length, so tones cross each other's aliases."""
    return tones_with(t, rng, turns=rng.uniform(-0.5, 0.5, 8) * (t[..., None] / SPAN) ** 2 / 2)


def fading(t, rng):
    """One falls by 70 dB over the run, slowly through the threshold of detection."""
    return tones_with(t, rng, envelope=10 ** (-3.5 * t[..., None] / t.max() * (np.arange(8) == 0)))


def crowd(t, rng):
    """More tones than the tracker may fit."""
    return random_tones(rng, 100).at(t)


def broadband(t, rng):
    """Noise through a few broad resonances, switched on and off like speech."""
    count = round(t.max() * RATE) + 1
    frequency = np.fft.fftfreq(count, 1 / RATE)[:, None]
    response = (1 / (1 + 1j * (frequency - rng.uniform(-400, 400, 4)) / rng.uniform(1, 10, 4))).sum(axis=1)
    noise = np.fft.ifft(np.fft.fft(add_noise(np.zeros(count, complex), 10.0, rng)) * response)
    return noise[np.rint(t * RATE).astype(int)] * np.sin(t / SPAN) ** 2


SYNTHETIC = {
    "8 steady tones": tones_with,
    "8 tones that come and go": come_and_go,
    "8 drifting tones": drift,
    "8 tones, one fading out": fading,
    "Noise alone": lambda t, _: np.zeros(t.shape, complex),
    "100 tones": crowd,
    "Bursts of broadband noise": broadband,
}

# The file, the scheme and the window. The hop is a quarter of it.
REAL = {
    "Bell": ("bell.flac", Scheme(44100, 64, 7, 4), 256),
    "Mains": ("enf_whu_001_ref.wav", Scheme(400), 400),
    "Dialled digits": ("dtmf_dial.wav", Scheme(44100, 11, 3, 4), 256),
    "Grid oscillation": ("pmu_isone_case3_vm.npy", Scheme(30), 256),
    "MR signal": ("mrs_fid_hlsvdpropy.npy", Scheme(3906.25), 256),
}


def cases(windows, recordings):
    for name, make in SYNTHETIC.items():
        rng = np.random.default_rng(0)
        clean = make(STANDARD.times(WINDOW + HOP * windows), rng)
        yield name, STANDARD, WINDOW, add_noise(clean, NOISE, rng)
    for name, (file, scheme, window) in REAL.items():
        if (path := recordings / file).exists():
            samples = np.load(path) if path.suffix == ".npy" else soundfile.read(path)[0]
            first_channel = samples.reshape(len(samples), -1)[:, 0]
            yield name, scheme, window, scheme.split(first_channel)[:, : window + window // 4 * windows]


def time_windows(scheme, window, stream, seconds):
    """One window a push, so that each is timed alone. Processor time leaves other programs out."""
    tracker, times, found = Tracker(scheme, window), [], []
    deadline = time.thread_time() + seconds
    for block in np.split(stream, range(window, stream.shape[1] + 1, tracker.hop), axis=1)[:-1]:
        started = time.thread_time()
        found += tracker.push(block)
        times.append(time.thread_time() - started)
        if len(times) > 1 and started > deadline:
            break
    return np.array(times), found


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, default=2000, help="the most per case")
    parser.add_argument("--seconds", type=float, default=5, help="the most per case")
    parser.add_argument("--recordings", type=Path, default=RECORDINGS, metavar="FOLDER")
    given = parser.parse_args(arguments)
    warm_up()
    print_machine()
    rows = []
    with threadpool_limits(1):
        for name, scheme, window, stream in cases(given.windows, given.recordings):
            times, found = time_windows(scheme, window, stream, given.seconds)
            later = times[1:]
            spread = [np.median(later), later.mean(), np.percentile(later, 99), later.max(), times[0]]
            busy = np.mean(["busy" in each.flags for each in found])
            valid = np.mean([each.valid.sum() for each in found])
            shape = f"{scheme.branches} × {window}"
            rows.append([name, shape, len(later), *map(duration, spread), f"{busy:.0%}", f"{valid:.1f}"])
    spread_names = ["Median", "Mean", "99th percentile", "Worst", "First"]
    print_table(["Signal", "Window", "Windows", *spread_names, "Flagged busy", "Valid tones"], rows)
    print(
        "Processor time per window, with default settings and one window a push, which costs more than the "
        "longer pushes of the speed benchmark. The first window, searched from nothing, is shown apart."
    )
    if len(rows) == len(SYNTHETIC):
        print(f"\nThe real recordings were left out: none is in {given.recordings}.")


if __name__ == "__main__":
    main()
