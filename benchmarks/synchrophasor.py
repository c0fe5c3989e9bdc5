"""The tests of IEC/IEEE 60255-118-1, simulated on a plain Tracker: python -m benchmarks.synchrophasor"""

import argparse
from dataclasses import dataclass

import numpy as np

from benchmarks.reporting import MISS, judged, print_machine, print_table
from subnyq import Scheme, Tracker

PER_CYCLE, SNR_DB, CYCLES = 128, 70, {"P": 3, "M": 6}
MOST_DELAY, MOST_OVERSHOOT = 5e-3, {"P": 0.05, "M": 0.1}
# Total vector error in %, frequency error in mHz, and drift error in Hz/s.
STEADY = {"P": (1, 5, 0.4), "M": (1, 5, 0.1)}
LIMITS = {
    "Off nominal": STEADY,
    "Harmonic": {"P": (1, 5, 0.4), "M": (1, 25, np.inf)},
    "Interferer": {"M": (1.3, 10, np.inf)},
    "Amplitude modulation": {"P": (3, 60, 2.3), "M": (3, 300, 14)},
    "Phase modulation": {"P": (3, 60, 2.3), "M": (3, 300, 14)},
    "Ramp": {"P": (1, 10, 0.4), "M": (1, 10, 0.2)},
}
# In cycles, outside the steady limits.
RESPONSE = {"P": (2, 4.5, 6), "M": (7, 14, 14)}


@dataclass(frozen=True)
class Meter:
    nominal: float
    grade: str
    sub_nyquist: bool = False

    def read(self, phasor, seconds, extra=lambda t: 0.0, frames_per_cycle=1, seed=0):
        """Each frame's time, phasor, frequency and drift, for the signal Re(phasor(t)) + extra(t)."""
        rate = PER_CYCLE * self.nominal
        scheme = Scheme(rate, r=9, rho=2, branches=4) if self.sub_nyquist else Scheme(rate)
        columns = PER_CYCLE / scheme.r
        t = scheme.times(round(seconds * scheme.branch_rate))
        noise = np.random.default_rng(seed).normal(0, 10 ** (-SNR_DB / 20) / np.sqrt(2), t.shape)
        tracker, frames = (
            Tracker(scheme, round(CYCLES[self.grade] * columns), round(columns / frames_per_cycle)),
            [],
        )
        for found in tracker.push(phasor(t).real + extra(t) + noise):
            now = found.at(found.span / 2)
            # At a step within the window, only one of the pieces sounds.
            sizes = now.amplitude * found.valid * (np.abs(now.frequency / self.nominal - 1) < 0.3)
            values = [np.nan] * 3
            if sizes.any():
                i = np.argmax(sizes)
                values = now.amplitude[i] * np.exp(1j * now.phase[i]), now.frequency[i], now.drift[i]
            frames.append([found.time + found.span / 2, *values])
        time, value, frequency, drift = np.transpose(frames)
        return time.real, value, frequency.real, drift.real

    def errors(self, phasor, seconds, extra=lambda t: 0.0):
        """The greatest of each kind. A frame without a valid tone makes them NaN."""
        time, value, frequency, drift = self.read(phasor, seconds, extra)
        step = 1e-4
        before, after = (
            np.angle(phasor(time + d + step) / phasor(time + d)) / (2 * np.pi * step) for d in (-step, 0)
        )
        return np.max(
            np.abs(
                [
                    100 * (value / phasor(time) - 1),
                    1e3 * (frequency - (before + after) / 2),
                    drift - (after - before) / step,
                ]
            ),
            axis=1,
        )

    def cases(self, name, count):
        """The arguments of `errors` for about so many signals of one test."""
        f, reach = self.nominal, 2 if self.grade == "P" else 5
        level = 0.01 if self.grade == "P" else 0.1

        def tone(hertz):
            return lambda t: np.exp(2j * np.pi * hertz * t + 0.7j)

        def added(hertz, size):
            return lambda t: size * np.cos(2 * np.pi * hertz * t + hertz)

        def modulated(hertz, depth, swing):
            return lambda t: (
                tone(f)(t)
                * (1 + depth * np.cos(2 * np.pi * hertz * t))
                * np.exp(1j * swing * np.sin(2 * np.pi * hertz * t))
            )

        def ramp(slope):
            return lambda t: np.exp(2j * np.pi * (f - slope * reach + slope * t / 2) * t)

        rates = np.linspace(reach, 0.1, count)
        outside = np.concatenate([np.linspace(10, f / 2, count), np.linspace(1.5 * f, 2 * f, count)])
        return {
            "Off nominal": [(tone(hertz), 0.5) for hertz in f + np.linspace(-reach, reach, count)],
            "Harmonic": [
                (tone(f), 0.5, added(n * f, level)) for n in np.unique(np.geomspace(2, 50, 3 * count).round())
            ],
            "Interferer": [
                (tone(f * own), 0.5, added(hertz, 0.1)) for own in (0.95, 1, 1.05) for hertz in outside
            ],
            "Amplitude modulation": [(modulated(hertz, 0.1, 0), max(1, 1 / hertz)) for hertz in rates],
            "Phase modulation": [(modulated(hertz, 0, 0.1), max(1, 1 / hertz)) for hertz in rates],
            "Ramp": [(ramp(slope), 2 * reach) for slope in (1, -1)],
        }[name]

    def worst(self, name, count):
        return np.max([self.errors(*case) for case in self.cases(name, count)], axis=0)

    def step(self, factor):
        """The times outside the steady limits, the delay and the overshoot, at 16 frames a cycle."""
        f, at = self.nominal, 15.37 / self.nominal

        def phasor(t):
            return np.exp(2j * np.pi * f * t) * np.where(t < at, 1, factor)

        time, value, frequency, drift = self.read(phasor, 2 * at, frames_per_cycle=16)
        errors = np.abs([100 * (value / phasor(time) - 1), 1e3 * (frequency - f), drift])
        outside = [time[~(error <= limit)] for error, limit in zip(errors, STEADY[self.grade], strict=True)]
        progress = ((value * np.exp(-2j * np.pi * f * time) - 1) / (factor - 1)).real
        past = np.argmax(progress > 0.5)
        delay = abs(np.interp(0.5, progress[past - 1 : past + 1], time[past - 1 : past + 1]) - at)
        overshoot = max(np.nanmax(progress) - 1, -np.nanmin(progress))
        return [np.ptp(each) if len(each) else 0.0 for each in outside], delay, overshoot

    def rows(self, count):
        for name, limits in LIMITS.items():
            if self.grade in limits:
                pairs = zip(self.worst(name, count), limits[self.grade], strict=True)
                yield [name, ", ".join(judged(f"{error:.2g}", error <= limit) for error, limit in pairs)]
        steps = [
            self.step(factor) for factor in (1.1, 0.9, np.exp(1j * np.pi / 18), np.exp(-1j * np.pi / 18))
        ]
        times, delay, overshoot = (np.max(each, axis=0) for each in zip(*steps, strict=True))
        pairs = zip(times, RESPONSE[self.grade], strict=True)
        yield [
            "Step: response in ms",
            ", ".join(judged(f"{1e3 * t:.0f}", t <= limit / self.nominal) for t, limit in pairs),
        ]
        yield [
            "Step: delay, overshoot",
            f"{judged(f'{1e3 * delay:.1f} ms', delay <= MOST_DELAY)}, "
            + judged(f"{overshoot:.1%}", overshoot <= MOST_OVERSHOOT[self.grade]),
        ]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=9, help="about how many signals a test has")
    given = parser.parse_args(arguments)
    print_machine()
    table = []
    for nominal, sub_nyquist in [(50, False), (60, False), (50, True)]:
        by_grade = [dict(Meter(nominal, grade, sub_nyquist).rows(given.count)) for grade in "PM"]
        label = f"{nominal} Hz" + ", 4 samples in 9" * sub_nyquist
        table += [[label, name, *(each.get(name, "-") for each in by_grade)] for name in by_grade[1]]
    print_table(["Mains", "Test", "Class P", "Class M"], table)
    return int(any(MISS in cell for row in table for cell in row))


if __name__ == "__main__":
    raise SystemExit(main())
