"""Tones across many channels: faint tones, close modes, bad channels, error bars, and time.

Run `python -m benchmarks.channels`. All signals but the accelerator's are synthetic.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.reporting import duration, judged, print_machine, print_table
from subnyq import JointTracker, Scheme, Tracker, estimate, estimate_joint

RATE = 1000.0
PLAIN, THINNED = Scheme(RATE), Scheme(RATE, 16, 3, 4)
KINDS = {
    "complex": (PLAIN, False),
    "real": (PLAIN, True),
    "complex, r=16": (THINNED, False),
    "real, r=16": (THINNED, True),
}
LHC = Path(__file__).resolve().parents[2] / "shared" / "recordings" / "lhc_horizontal.npy"


def white(shape, real, rng):
    """Of unit power."""
    return rng.normal(size=shape) if real else rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def waves_of(times, frequency, decay=0.0):
    return np.exp(np.multiply.outer(2j * np.pi * np.asarray(frequency) - decay, times))


def observe(times, frequency, shapes, real, rng, decay=0.0, noise=1.0):
    """(channel, branch, n) samples of tones with complex (channel, tone) `shapes`."""
    clean = np.tensordot(shapes, waves_of(times, frequency, decay), 1)
    return (clean.real if real else clean) + noise * white(clean.shape, real, rng)


def random_phases(shape, rng):
    return np.exp(2j * np.pi * rng.random(shape))


def joint_bound(times, frequency, shapes, real):
    """The Cramér-Rao bound in Hz for unit noise, with the decays and every amplitude unknown."""
    t, waves = times.ravel(), waves_of(times.ravel(), frequency).T

    def parts(columns):
        return columns.real if real else np.sqrt(2) * np.vstack([columns.real, columns.imag])

    basis, information = np.linalg.qr(parts(np.hstack([waves, 1j * waves]))).Q, 0.0
    for amplitudes in shapes:
        slopes = parts(np.hstack([2j * np.pi * waves * amplitudes, waves * amplitudes]) * t[:, None])
        slopes -= basis @ (basis.T @ slopes)
        information += slopes.T @ slopes
    return np.sqrt(np.diag(np.linalg.inv(information))[: len(frequency)])


def amplitude_at(decibels, count, real):
    """Of a tone that is so far above unit noise in its bin."""
    return np.sqrt(10 ** (decibels / 10) / count) * (1 + real)


def nearest_valid(found, frequency, tolerance):
    distance = np.where(found.valid, np.abs(found.frequency - frequency), np.inf)
    return int(np.argmin(distance)) if distance.min(initial=np.inf) < tolerance else None


def faint_tone(scheme, real, trials, channels=64, count=256, decibels=7.0):
    """The share found valid, the RMS error over the bound, the share covered, and the false tones."""
    rng, times = np.random.default_rng(1), scheme.times(count // scheme.branches)
    ratios, scores, false = [], [], 0
    for _ in range(trials):
        frequency = rng.uniform(20, 480)
        shapes = amplitude_at(decibels, count, real) * random_phases((channels, 1), rng)
        units = 10 ** rng.uniform(-3, 3, (channels, 1, 1))
        found = estimate_joint(units * observe(times, [frequency], shapes, real, rng), scheme)
        row = nearest_valid(found, frequency, 0.5 / found.span)
        false += found.valid.sum() - (row is not None)
        if row is not None:
            error = found.frequency[row] - frequency
            ratios.append(error / joint_bound(times, [frequency], shapes, real)[0])
            scores.append(error / found.frequency_std[row])
    return len(ratios) / trials, np.sqrt(np.mean(np.square(ratios))), np.mean(np.abs(scores) < 1.96), false


def close_modes(scheme, real, trials, bins, decibels, channels=16, count=256):
    """The shares of trials in which all channels, and any one of the first four, give both modes."""
    rng, times = np.random.default_rng(2), scheme.times(count // scheme.branches)
    apart, joint, alone = bins * scheme.branch_rate / times.shape[1], 0, 0

    def splits(found, frequency):
        valid = found.frequency[found.valid]
        return len(valid) == 2 and np.abs(valid - frequency).max() < apart / 2

    for _ in range(trials):
        frequency = rng.uniform(20, 470) + np.array([0, apart])
        shapes = amplitude_at(decibels, count, real) * white((channels, 2), False, rng)
        samples = observe(times, frequency, shapes, real, rng)
        joint += splits(estimate_joint(samples, scheme), frequency)
        alone += any(splits(estimate(channel, scheme), frequency) for channel in samples[:4])
    return joint / trials, alone / trials


def spoil(samples, how, rng):
    """The last channel, or the noise of them all."""
    last, real = samples[-1], samples.dtype.kind != "c"
    if how == "a dead channel":
        last[:] = 3.0
    elif how == "a channel of loud noise":
        last[:] = 1e6 * white(last.shape, real, rng)
    elif how == "a channel with spikes":
        last += 1e4 * (rng.random(last.shape) < 0.01)
    elif how == "a channel that wanders":
        last += 1e3 * np.cumsum(white(last.T.shape, real, rng)).reshape(last.T.shape).T
    elif how == "a channel with a step":
        last[:, rng.integers(last.shape[1]) :] += 1e3
    elif how == "noise common to all":
        samples += 3 * white(last.shape, real, rng)
    return samples


FAULTS = (
    "none",
    "a dead channel",
    "a channel of loud noise",
    "a channel with spikes",
    "a channel that wanders",
    "a channel with a step",
    "noise common to all",
)


def error_bars(scheme, real, trials, fault, channels=8, count=512):
    """The share of three damped modes found, and how often 1.96 errors cover each kind of value."""
    rng, times = np.random.default_rng(3), scheme.times(count // scheme.branches)
    scores, span = [], times.shape[1] / scheme.branch_rate
    for _ in range(trials):
        frequency, decay = np.array([60, 200, 340]) + rng.uniform(0, 100, 3), rng.uniform(0, 2, 3) / span
        shapes = rng.uniform(1.5, 4, (channels, 3)) * random_phases((channels, 3), rng)
        found = estimate_joint(spoil(observe(times, frequency, shapes, real, rng, decay), fault, rng), scheme)
        for tone, ratio in enumerate(shapes[1] / shapes[0]):
            if (row := nearest_valid(found, frequency[tone], 0.5 / span)) is not None:
                turned = np.exp(1j * np.array([found.phases[1, row], found.relative_phases[1, row]]))
                angles = np.angle(turned / [shapes[1, tone], ratio])
                scores.append(
                    [
                        (found.frequency[row] - frequency[tone]) / found.frequency_std[row],
                        (found.decay[row] - decay[tone]) / found.decay_std[row],
                        (found.amplitudes[1, row] - abs(shapes[1, tone])) / found.amplitudes_std[1, row],
                        angles[0] / found.phases_std[1, row],
                        (found.gains_db[1, row] - 20 * np.log10(abs(ratio))) / found.gains_db_std[1, row],
                        angles[1] / found.relative_phases_std[1, row],
                    ]
                )
    return len(scores) / (3 * trials), np.mean(np.abs(scores) < 1.96, axis=0)


NOISES = ("white", "common to all", "pink", "brown", "low-pass")


def noise_of(kind, shape, real, rng):
    """(channel, n) samples at the full rate."""
    channels, count = shape
    samples, frequency = white((channels, 4 * count), real, rng), np.abs(np.fft.fftfreq(4 * count))
    if kind == "common to all":
        samples += rng.normal(size=(channels, 2)) @ white((2, 4 * count), real, rng)
    slope = np.maximum(frequency, frequency[1]) ** -{"pink": 0.5, "brown": 1.0}.get(kind, 0.0)
    gains = slope * np.where((frequency > 0.2) & (kind == "low-pass"), 0.01, 1.0)
    coloured = np.fft.ifft(np.fft.fft(samples) * gains)[:, :count]
    return coloured.real if real else coloured


def false_alarms(scheme, real, trials, kind, channels, count=512):
    """The share of windows of noise with a valid tone that is no offset."""
    rng, length, alarms = np.random.default_rng(4), count // scheme.branches * int(scheme.r) + 16, 0
    for _ in range(trials):
        found = estimate_joint(
            [scheme.split(row) for row in noise_of(kind, (channels, length), real, rng)], scheme
        )
        alarms += (found.valid & (found.frequency != 0)).any()
    return alarms / trials


def dmd_frequencies(samples, order):
    """PyDMD's optimised DMD, which is also a variable projection. It is told the number of tones.

    It starts from plain DMD's frequencies, since its own start is meant for slow modes.
    """
    from pydmd import BOPDMD, DMD

    with warnings.catch_warnings(action="ignore"):
        start = 1j * np.angle(DMD(svd_rank=order).fit(samples).eigs)
        model = BOPDMD(svd_rank=order, init_alpha=start)
        try:
            exponents = model.fit(samples, np.arange(samples.shape[1], dtype=float)).eigs
        except np.linalg.LinAlgError:
            exponents = start
    return np.angle(np.exp(1j * exponents.imag)) * RATE / (2 * np.pi)


def timed(function, *arguments, repeats=5):
    costs = []
    for _ in range(repeats):
        started = time.process_time()
        function(*arguments)
        costs.append(time.process_time() - started)
    return min(costs)


def timings(channels, has_dmd, count=1024, tones=8):
    rng = np.random.default_rng(5)
    frequency = np.linspace(-450, 400, tones) + rng.uniform(0, 50, tones)
    samples = observe(
        PLAIN.times(5 * count), frequency, white((channels, tones), False, rng), False, rng, noise=0.3
    )
    first = np.ascontiguousarray(samples[:, 0, :count])
    joint = timed(estimate_joint, first, PLAIN)
    alone = timed(lambda: [estimate(row, PLAIN) for row in first], repeats=2)
    tracked = timed(lambda: JointTracker(PLAIN, count).push(samples), repeats=2) / 17
    each = timed(lambda: [Tracker(PLAIN, count).push(row) for row in samples], repeats=2) / 17
    dmd = duration(timed(dmd_frequencies, first, tones, repeats=2)) if has_dmd and channels >= tones else "-"
    return [
        channels,
        judged(duration(joint), joint < alone),
        duration(alone),
        dmd,
        duration(tracked),
        duration(each),
    ]


def dmd_on_faint_tone(trials, decibels, channels=64, count=256):
    """The share of trials within half a bin, and their RMS error over the bound."""
    rng, times, ratios = np.random.default_rng(1), PLAIN.times(count), []
    for _ in range(trials):
        frequency = rng.uniform(20, 480)
        shapes = amplitude_at(decibels, count, False) * random_phases((channels, 1), rng)
        (error,) = dmd_frequencies(observe(times, [frequency], shapes, False, rng)[:, 0], 1) - frequency
        if abs(error) < 0.5 * RATE / count:
            ratios.append(error / joint_bound(times, [frequency], shapes, False)[0])
    return len(ratios) / trials, np.sqrt(np.mean(np.square(ratios))) if ratios else np.nan


def has_pydmd():
    try:
        import pydmd  # noqa: F401
    except ImportError:
        return False
    return True


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--only", choices=("faint", "close", "bars", "noise", "time"))
    given = parser.parse_args(arguments)
    trials, has_dmd = given.trials, has_pydmd()
    print_machine("pydmd")
    if given.only in (None, "faint"):
        rows = []
        for name, kind in KINDS.items():
            valid, ratio, cover, false = faint_tone(*kind, trials)
            rows.append(
                [
                    name,
                    judged(f"{valid:.1%}", valid >= 0.95),
                    judged(f"{ratio:.2f}", ratio <= 1.3),
                    f"{cover:.0%}",
                    false,
                ]
            )
        for decibels in (7, 20) if has_dmd else ():
            near, ratio = dmd_on_faint_tone(trials // 4 + 1, decibels)
            rows.append(
                [
                    f"PyDMD, complex, at {decibels} dB",
                    f"{near:.0%} within half a bin",
                    f"{ratio:.2f}",
                    "-",
                    "-",
                ]
            )
        print_table(["7 dB in each of 64 channels", "Valid", "Error / bound", "Covered", "False tones"], rows)
    if given.only in (None, "close"):
        rows = [
            [
                f"{name}, {bins} bins, {decibels} dB",
                *(f"{share:.0%}" for share in close_modes(*kind, trials // 2 + 1, bins, decibels)),
            ]
            for bins, decibels in ((0.5, 18), (0.3, 25), (0.1, 45))
            for name, kind in KINDS.items()
        ]
        print_table(["Two modes in 16 channels", "Split", "By any of 4 single channels"], rows)
    if given.only in (None, "bars"):
        rows = []
        for fault in FAULTS:
            for name in ("complex", "real, r=16"):
                share, cover = error_bars(*KINDS[name], trials // 2 + 1, fault)
                rows.append([f"{fault}; {name}", f"{share:.1%}", *(f"{each:.0%}" for each in cover)])
        print_table(
            ["Covered, with", "Found", "Frequency", "Decay", "Amplitude", "Phase", "Gain", "Relative phase"],
            rows,
        )
    if given.only in (None, "noise"):
        cases = [(name, channels) for name in ("real", "complex, r=16") for channels in (2, 64)]
        rows = [
            [
                kind,
                *(
                    f"{false_alarms(*KINDS[name], trials // 2 + 1, kind, channels):.1%}"
                    for name, channels in cases
                ),
            ]
            for kind in NOISES
        ]
        print_table(["Noise with a valid tone", *(f"{channels} × {name}" for name, channels in cases)], rows)
    if given.only in (None, "time"):
        titles = [
            "Channels",
            "estimate_joint",
            "Each alone",
            "PyDMD",
            "JointTracker, a window",
            "A Tracker each",
        ]
        print_table(titles, [timings(channels, has_dmd) for channels in (2, 8, 16, 32, 64, 256, 1024)])
        if LHC.exists():
            samples = np.load(LHC)
            found = estimate_joint(samples, Scheme(1.0))
            tune = np.argmax(np.median(found.amplitudes, axis=0) * (found.frequency > 0))
            cost = duration(timed(estimate_joint, samples, Scheme(1.0)))
            print(f"LHC: tune {found.frequency[tune]:.6f} ± {found.frequency_std[tune]:.6f} in {cost}")


if __name__ == "__main__":
    main()
