"""The kinds of source and nuisance that random mixtures are made of, each with its truth.

A record lasts 1 s, so a bin is 1 Hz. A source takes (rng, t, frequency) and returns its lines. A nuisance
takes (rng, t, samples) and returns the samples with it.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import signal, special
from scipy.interpolate import CubicSpline

# A line is heard while it is within 40 dB of its own greatest amplitude.
HEARD = 0.01


@dataclass
class Line:
    """The real part of envelope · exp(2πi ∫ frequency dt). Both have a value per sample."""

    frequency: np.ndarray
    envelope: np.ndarray
    decay: float | None = None
    """None where no single value is right."""
    width: float = 1.0
    """Of its peak, in Hz."""
    reach: float = 0.0
    """How far to each side of `frequency` the envelope holds true components."""
    components: list = field(default_factory=list)
    """The (frequency, decay) of further exponentials that the line consists of, such as sidebands."""
    kind: str = ""

    def __post_init__(self):
        self.frequency, self.envelope = np.broadcast_arrays(1.0 * self.frequency, self.envelope)

    @property
    def heard(self):
        level = np.abs(self.envelope)
        return level > HEARD * level.max()

    @property
    def course(self):
        """The lowest and the highest frequency that is right."""
        passed = self.frequency[self.heard]
        return passed.min() - self.reach, passed.max() + self.reach

    def samples(self, rate):
        turns = (np.cumsum(self.frequency) - self.frequency[0]) / rate
        return (self.envelope * np.exp(2j * np.pi * turns)).real


def log_uniform(rng, low, high):
    return low * (high / low) ** rng.random()


def either_sign(rng):
    return rng.choice([-1, 1])


def any_phase(rng):
    return np.exp(2j * np.pi * rng.random())


def smooth_noise(rng, t, turns):
    """Of about unit size, with about so many turns in the record."""
    knots = np.linspace(-0.5, 1.5, 4 + int(4 * turns))
    return CubicSpline(knots, rng.standard_normal(len(knots)))(t)


def instants(rng, count, earliest, latest):
    """One in each of `count` equal parts of the record, between these shares of its part."""
    return (np.arange(count) + rng.uniform(earliest, latest, count)) / count


def ringing(t, start, decay):
    return np.where(t >= start, np.exp(-decay * np.abs(t - start)), 0.0)


def struck_modes(rng, t, frequency, starts, count):
    forces, lines = rng.uniform(0.5, 1, len(starts)), []
    for _ in range(count):
        decay = min(len(starts) * log_uniform(rng, 2, 12), frequency / 5)
        # Each strike starts the mode at the same phase.
        blows = forces * np.exp(-2j * np.pi * frequency * np.asarray(starts))
        envelope = rng.uniform(0.3, 1) * any_phase(rng) * (blows @ [ringing(t, at, decay) for at in starts])
        lines.append(Line(frequency, envelope, decay, width=max(len(starts), decay / np.pi)))
        frequency += log_uniform(rng, 8, 9 + lines[0].frequency[0] / 10)
    return lines


def steady(rng, t, frequency):
    return [Line(frequency, np.ones_like(t), decay=0.0)]


def ring_down(rng, t, frequency):
    start = rng.uniform(0.02, 0.5) if rng.random() < 0.5 else 0.0
    return struck_modes(rng, t, frequency, [start], rng.integers(1, 4))


def brief_ring(rng, t, frequency):
    """Q of 3 to 30, anywhere in the record."""
    frequency = min(frequency, log_uniform(rng, 40, 400))
    decay = np.pi * frequency / log_uniform(rng, 3, 30)
    return [Line(frequency, 3 * ringing(t, rng.uniform(0.1, 0.7), decay), decay, max(1, decay / np.pi))]


def strikes(rng, t, frequency):
    return struck_modes(rng, t, frequency, instants(rng, rng.integers(2, 6), 0.02, 0.6), rng.integers(1, 4))


def keyed(rng, t, frequency):
    """On and off, with a new phase each time."""
    edges = instants(rng, 2 * rng.integers(1, 5), 0.1, 0.7)
    states = np.exp(2j * np.pi * rng.random(len(edges) + 1))
    states[::2] = 0
    return [Line(frequency, states[np.searchsorted(edges, t)], width=len(edges))]


def drifting(rng, t, frequency):
    drift = either_sign(rng) * log_uniform(rng, 0.3, min(20, 0.03 * frequency))
    return [Line(frequency + drift * (t - 0.5), 1.0, decay=0.0)]


def wandering(rng, t, frequency):
    stray = log_uniform(rng, 0.1, min(4, frequency / 100)) * smooth_noise(rng, t, rng.uniform(1, 4))
    nepers = rng.uniform(0, 0.3) * smooth_noise(rng, t, rng.uniform(1, 3))
    return [Line(frequency + stray, np.exp(nepers), width=4)]


def harmonics(rng, t, frequency):
    """`frequency` is that of the highest. Half of the families wander a little."""
    numbers = np.arange(1, rng.integers(3, 9))
    fundamental = frequency / numbers[-1] + 0.2 * rng.integers(2) * smooth_noise(rng, t, 1)
    return [Line(k * fundamental, rng.uniform(0.3, 1) / k * any_phase(rng), decay=0.0) for k in numbers]


def vibrato(rng, t, frequency):
    pace = log_uniform(rng, 1, 12)
    index = min(log_uniform(rng, 0.2, 4), 0.03 * frequency / pace)
    course = frequency + index * pace * np.cos(2 * np.pi * (pace * t + rng.random()))
    sidebands = [
        (frequency + k * pace, 0.0) for k in range(-12, 13) if abs(special.jv(k, index)) > HEARD / 10
    ]
    return [Line(course, 1.0, width=1 + pace, components=sidebands)]


def tremolo(rng, t, frequency):
    pace = log_uniform(rng, 0.7, 15)
    envelope = 1 + rng.uniform(0.1, 0.9) * np.cos(2 * np.pi * (pace * t + rng.random()))
    sidebands = [(frequency - pace, 0.0), (frequency + pace, 0.0)]
    return [Line(frequency, envelope / envelope.max(), width=1 + pace, components=sidebands)]


def fading(rng, t, frequency):
    """Many paths, each with its own Doppler shift."""
    doppler = log_uniform(rng, 0.5, 4)
    shifts, phases = doppler * np.cos(np.pi * rng.random(8)), rng.random(8)
    envelope = sum(
        np.exp(2j * np.pi * (shift * t + phase)) for shift, phase in zip(shifts, phases, strict=True)
    )
    return [Line(frequency, envelope / np.abs(envelope).max(), width=1 + doppler, reach=doppler)]


def smooth_pulse(rng, t, frequency):
    length = log_uniform(rng, 0.02, 0.2)
    envelope = np.exp(-0.5 * ((t - rng.uniform(0.2, 0.8)) / length) ** 2)
    return [Line(frequency, envelope, width=max(1, 1 / (np.pi * length)))]


def tone_burst(rng, t, frequency):
    """A flat top between soft edges."""
    length = log_uniform(rng, 0.08, 0.5)
    start, edge = rng.uniform(0.02, 0.98 - length), length * rng.uniform(0.05, 0.3)
    inside = np.clip(np.minimum(t - start, start + length - t) / edge, 0, 1)
    return [Line(frequency, np.sin(np.pi / 2 * inside) ** 2, width=1 / length)]


def swell(rng, t, frequency):
    """It rises smoothly, and then decays."""
    rise, power = log_uniform(rng, 0.04, 0.3), rng.uniform(1, 3)
    age = np.maximum(t - rng.uniform(0, 0.3), 0) / rise
    return [Line(frequency, (age * np.exp(1 - age)) ** power, width=max(1, power / (np.pi * rise)))]


def driven_then_free(rng, t, frequency):
    """A resonator is driven at its own frequency, and then left to ring down."""
    stop, decay = rng.uniform(0.2, 0.6), log_uniform(rng, 4, 20)
    return [Line(frequency, np.exp(-decay * np.maximum(t - stop, 0)), width=max(2, decay / np.pi))]


def soft_onset(rng, t, frequency):
    """A ring that builds up over about a cycle, which makes it the difference of two exponentials."""
    frequency = min(frequency, log_uniform(rng, 100, 600))
    decay, start = np.pi * frequency / log_uniform(rng, 15, 100), rng.uniform(0.05, 0.6)
    fast = decay + frequency / log_uniform(rng, 0.2, 1)
    envelope = 2 * (ringing(t, start, decay) - ringing(t, start, fast))
    return [Line(frequency, envelope, decay, max(1, decay / np.pi), components=[(frequency, fast)])]


def frequency_shifts(rng, t, frequency):
    """Between two frequencies, with no jump in phase."""
    edges = instants(rng, rng.integers(1, 7), 0.3, 0.9)
    width, high = len(edges) + 1, np.searchsorted(edges, t) % 2
    shift = min(width * log_uniform(rng, 4, 20), frequency / 4)
    gained = np.exp(2j * np.pi * shift * (np.cumsum(high) - high[0]) / len(t))
    low, raised = gained * (1 - high), gained * high * np.exp(-2j * np.pi * shift * t)
    return [Line(frequency, low, width=width), Line(frequency + shift, raised, width=width)]


def phase_steps(rng, t, frequency):
    edges = instants(rng, rng.integers(1, 5), 0.2, 0.8)
    steps = log_uniform(rng, 0.1, np.pi) * rng.choice([-1, 1], len(edges) + 1)
    return [Line(frequency, np.exp(1j * np.cumsum(steps))[np.searchsorted(edges, t)], width=len(edges) + 1)]


def gliding_ring(rng, t, frequency):
    """A stiffening or softening spring: the frequency follows the square of the amplitude."""
    decay = log_uniform(rng, 2, 10)
    envelope = ringing(t, rng.uniform(0, 0.3) * rng.integers(2), decay)
    glide = either_sign(rng) * log_uniform(rng, 0.5, min(15, 0.03 * frequency))
    return [Line(frequency + glide * envelope**2, envelope, decay, max(1, decay / np.pi))]


def doublet(rng, t, frequency):
    """Two modes that beat. Each of them is right, and so is one line between them."""
    half, decay = log_uniform(rng, 0.25, 3), log_uniform(rng, 1, 6) * rng.integers(2)
    beat = np.exp(2j * np.pi * (half * t + rng.random()))
    envelope = (beat + rng.uniform(0.3, 1) / beat) * np.exp(-decay * t) / 2
    return [Line(frequency, envelope, width=max(1, decay / np.pi), reach=half)]


def exponential_sweep(rng, t, frequency):
    growth = either_sign(rng) * log_uniform(rng, 3, min(60, 0.1 * frequency)) / frequency
    return [Line(frequency * np.exp(growth * (t - 0.5)), 1.0, decay=0.0)]


def saturating_growth(rng, t, frequency):
    """An oscillator starts up, as van der Pol's does."""
    growth = log_uniform(rng, 4, 30)
    envelope = np.sqrt(special.expit(2 * growth * (t - rng.uniform(0.2, 0.7))))
    return [Line(frequency, envelope, width=max(2, growth / np.pi))]


def bell(rng, t, frequency):
    """Many partials below `frequency` from one strike, the higher ones dying sooner."""
    start, slowest = rng.uniform(0, 0.3), log_uniform(rng, 2, 6)
    ratios, lines = 0.3 + 0.7 * instants(rng, rng.integers(4, 9), 0.2, 0.8), []
    for ratio in ratios:
        decay = slowest * ratio / ratios[0]
        envelope = log_uniform(rng, 0.1, 1) * any_phase(rng) * ringing(t, start, decay)
        lines.append(Line(frequency * ratio, envelope, decay, max(1, decay / np.pi)))
    return lines


def shaped_noise(rng, t, gain):
    """Of unit RMS. `gain` takes frequencies."""
    spectrum = np.fft.rfft(rng.standard_normal(len(t)))
    noise = np.fft.irfft(spectrum * gain(np.arange(len(spectrum), dtype=float)), len(t))
    return noise / noise.std()


def rumble(rng, t, samples):
    """Between pink and brown noise."""
    exponent = rng.uniform(0.5, 1)
    return samples + log_uniform(rng, 0.01, 0.2) * shaped_noise(rng, t, lambda f: f.clip(3) ** -exponent)


def clicks(rng, t, samples):
    hit = rng.random(len(t)) < log_uniform(rng, 5e-4, 0.01)
    return samples + np.where(hit, 3 * rng.standard_normal(len(t)), 0)


def knock(rng, t, samples):
    """A burst of noise that dies away."""
    noise = signal.lfilter([1], [1, -rng.uniform(0, 0.9)], rng.standard_normal(len(t)))
    envelope = ringing(t, rng.uniform(0, 0.95), 1 / log_uniform(rng, 0.005, 0.03))
    return samples + log_uniform(rng, 0.2, 2) * envelope * noise / noise.std()


def baseline(rng, t, samples):
    sway = log_uniform(rng, 0.05, 1) * smooth_noise(rng, t, rng.uniform(0.2, 1.5))
    return samples + 3 * rng.standard_normal() + sway


def step(rng, t, samples):
    return samples + np.where(t > rng.uniform(0.1, 0.9), 0.7 * rng.standard_normal(), 0)


def changing_noise(rng, t, samples):
    """Noise whose level swells and falls, or that is switched on or off."""
    if rng.random() < 0.5:
        level = np.exp(smooth_noise(rng, t, rng.uniform(0.5, 3)))
    else:
        level = 1.0 * (either_sign(rng) * (t - rng.uniform(0.2, 0.8)) > 0)
    return samples + log_uniform(rng, 0.01, 0.2) * level / level.max() * rng.standard_normal(len(t))


def band_of_noise(rng, t, samples):
    """It has steep edges, and is too wide to be called a line."""
    centre = len(t) * rng.uniform(0.1, 0.4)
    half = centre * rng.uniform(0.2, 0.6)
    noise = shaped_noise(rng, t, lambda f: 1 / np.hypot(1, ((f - centre) / half) ** 8))
    return samples + log_uniform(rng, 0.01, 0.2) * noise


def heavy_tails(rng, t, samples):
    return samples + log_uniform(rng, 0.003, 0.05) * rng.standard_t(rng.uniform(2, 4), len(t))


def quantisation(rng, t, samples):
    """5 to 9 bits, with enough noise before the converter that its spurs are no true lines."""
    size = np.ptp(samples) / 2 ** rng.uniform(5, 9)
    return size * np.round(samples / size + 0.5 * rng.standard_normal(len(t)))


def dropout(rng, t, samples):
    start = rng.uniform(0.05, 0.9)
    return np.where((t >= start) & (t < start + log_uniform(rng, 0.002, 0.03)), 0, samples)


def ramp(rng, t, samples):
    return samples + either_sign(rng) * log_uniform(rng, 0.2, 10) * (t - rng.random())


COMMON_SOURCES = (steady, ring_down, brief_ring, strikes, keyed, drifting, wandering, harmonics)
COMMON_NUISANCES = (rumble, clicks, knock, baseline, step)
FURTHER_SOURCES = (
    vibrato,
    tremolo,
    fading,
    smooth_pulse,
    tone_burst,
    swell,
    driven_then_free,
    soft_onset,
    frequency_shifts,
    phase_steps,
    gliding_ring,
    doublet,
    exponential_sweep,
    saturating_growth,
    bell,
)
FURTHER_NUISANCES = (changing_noise, band_of_noise, heavy_tails, quantisation, dropout, ramp)
FAMILIES = {
    "common": (COMMON_SOURCES, COMMON_NUISANCES),
    "further": (FURTHER_SOURCES, FURTHER_NUISANCES),
    "all": (COMMON_SOURCES + FURTHER_SOURCES, COMMON_NUISANCES + FURTHER_NUISANCES),
}
