"""Tools that give frequencies alone, beside subnyq: python -m benchmarks.peak_pickers [FOLDER]

All get the same 1,024 consecutive real samples. The peers are told the number of tones.
"""

import argparse
import time
from functools import cache
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peers import is_importable
from benchmarks.recordings import Witness, audio_files, read
from benchmarks.reporting import duration, print_machine, print_table
from benchmarks.scenes import RATE, Tones, add_noise
from benchmarks.scoring import bound_for, pair_up
from subnyq import Scheme, Tracker

SIZE, HOP, TONES, SNR, WINDOWS = 1024, 256, 8, 30, 16
PLAIN = Scheme(RATE)
# In bins over one window.
_MOST_GLIDE = 2.0


@cache
def _essentia_stages():
    from essentia import standard

    return (
        standard.Windowing(type="hann", zeroPadding=SIZE),
        standard.FFT(size=2 * SIZE),
        standard.SineModelAnal(
            sampleRate=44_100, maxnSines=100, magnitudeThreshold=-200, maxPeaks=TONES, orderBy="magnitude"
        ),
    )


def essentia(samples):
    window, transform, peaks = _essentia_stages()
    frequency, magnitude, _ = peaks(transform(window(samples.astype(np.float32))))
    strongest = np.argsort(np.where(frequency > 0, -magnitude, np.inf))[:TONES]
    return frequency[strongest] / 44_100


def naff(samples):
    import nafflib

    return np.abs(nafflib.harmonics(samples, num_harmonics=TONES, window_order=1)[1])


def window_by_window(solve):
    return lambda x: [solve(x[at : at + SIZE]) for at in range(0, len(x) - SIZE + 1, HOP)]


def subnyq(x):
    return [found.frequency[found.valid] / RATE for found in Tracker(PLAIN, SIZE, HOP).push(x)]


def available():
    """By name, what turns a stream into each window's frequencies, in cycles a sample."""
    peers = {"essentia `SineModelAnal`": ("essentia", essentia), "nafflib": ("nafflib", naff)}
    return {"**subnyq `Tracker`**": subnyq} | {
        name: window_by_window(solve) for name, (module, solve) in peers.items() if is_importable(module)
    }


def timed(run, x):
    times = []
    for _ in range(3):
        started = time.perf_counter()
        windows = run(x)
        times.append((time.perf_counter() - started) / len(windows))
    return windows, min(times)


def on_made_up_tones(run, scenes, glides):
    """Tones at least 12 bins apart. The error is that in mid-window, over the bound for steady tones."""
    t, span, times, scores = np.arange(SIZE + (WINDOWS - 1) * HOP) / RATE, SIZE / RATE, [], []
    for seed in range(scenes):
        rng = np.random.default_rng(seed)
        frequency = (np.arange(TONES) + rng.uniform(0.25, 0.75, TONES)) * RATE / 2 / TONES
        amplitude = 10 ** rng.uniform(-1, 0, TONES) * np.exp(2j * np.pi * rng.random(TONES))
        drift = glides * rng.uniform(-_MOST_GLIDE, _MOST_GLIDE, TONES) / span**2
        clean = (np.exp(2j * np.pi * t[:, None] * (frequency + drift * t[:, None] / 2)) @ amplitude).real
        power = np.mean(clean**2) * 10 ** (-SNR / 10)
        bound = bound_for(Tones(frequency, amplitude, real=True), PLAIN, (SIZE,), power)
        windows, spent = timed(run, add_noise(clean, power, rng))
        times.append(spent)
        for number, found in enumerate(windows):
            truth = frequency + drift * (number * HOP + (SIZE - 1) / 2) / RATE
            _, theirs, errors = pair_up(found * RATE, truth, RATE)
            scores.extend((errors / bound[theirs])[np.abs(errors) < 1 / span])
    found = len(scores) / (scenes * WINDOWS * TONES)
    return [duration(np.mean(times)), f"{found:.0%}", f"{np.sqrt(np.mean(np.square(scores))):.2f}"]


def on_recordings(run, folder):
    """A prominent line counts as found if a frequency lies within a bin of it."""
    times, hits = [], []
    for path in audio_files(folder):
        x = read(path)[0][: 100 * HOP]
        windows, spent = timed(run, x)
        times.append(spent)
        for number, found in enumerate(windows):
            lines = Witness(x[number * HOP :][:SIZE], 1).prominent()
            hits.extend(np.abs(lines[:, None] - found * SIZE).min(axis=1, initial=np.inf) <= 1)
    return [duration(np.mean(times)), f"{np.mean(hits):.0%}", "-"]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="of WAV and FLAC files")
    parser.add_argument("--scenes", type=int, default=20)
    given = parser.parse_args(arguments)
    print_machine("essentia", "nafflib")
    rows = []
    with threadpool_limits(1):
        for name, run in available().items():
            rows.append([name, "Steady", *on_made_up_tones(run, given.scenes, glides=False)])
            rows.append([name, "Chirps", *on_made_up_tones(run, given.scenes, glides=True)])
            if given.folder:
                rows.append([name, "Recordings", *on_recordings(run, given.folder)])
    print_table(["Method", "Signal", "Mean window", "Found", "Error ÷ bound"], rows)


if __name__ == "__main__":
    main()
