"""Synthetic signals that behave like those from the field: they start, wander, fade and are disturbed."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

RATE = 48_000.0


@dataclass(frozen=True)
class Component:
    """One line's course, sample by sample. It is silent where its amplitude is 0."""

    frequency: np.ndarray
    amplitude: np.ndarray


@dataclass(frozen=True)
class Field:
    components: list
    noise: np.ndarray
    """The lasting noise, which decides whether a component is due."""
    samples: np.ndarray


def _mixed(rng, components, noise, disturbance=0.0):
    samples = noise + disturbance
    for each in components:
        turns = np.cumsum(each.frequency) / RATE + rng.random()
        samples = samples + each.amplitude * np.cos(2 * np.pi * turns)
    return Field(components, noise, samples)


def _steady(t, frequency, amplitude):
    return Component(frequency + 0 * t, amplitude + 0 * t)


def _noise(rng, t, rms, exponent=0):
    """Its power falls as 1/f**exponent, from 10 Hz up."""
    shape = np.maximum(np.fft.rfftfreq(len(t), 1 / RATE), 10) ** (-exponent / 2)
    x = np.fft.irfft(np.fft.rfft(rng.normal(size=len(t))) * shape, len(t))
    return x * (rms / x.std())


def _wander(rng, t, hertz):
    """A smooth random course of unit RMS, with nothing faster than `hertz`."""
    rates, phases = rng.uniform(0, hertz, 12), rng.uniform(0, 2 * np.pi, 12)
    knots = np.linspace(0, t[-1], len(t) // 32)
    course = np.cos(2 * np.pi * np.outer(knots, rates) + phases).sum(axis=1) / np.sqrt(6)
    return np.interp(t, knots, course)


def _gate(t, start, stop, ramp):
    return np.clip(np.minimum(t - start, stop - t) / ramp, 0, 1)


def keypad(rng, t):
    components, start = [], rng.uniform(0, 0.2)
    while start < t[-1]:
        stop = start + rng.uniform(0.15, 0.45)
        for choices in ([697, 770, 852, 941], [1209, 1336, 1477, 1633]):
            frequency = rng.choice(choices) * rng.uniform(0.995, 1.005)
            components.append(_steady(t, frequency, rng.uniform(0.15, 0.3) * _gate(t, start, stop, 0.004)))
        start = stop + rng.uniform(0.05, 0.3)
    return _mixed(rng, components, _noise(rng, t, 0.003))


def vibrato(rng, t):
    pitch = rng.uniform(180, 520) * (1 + 0.004 * np.sin(2 * np.pi * (5 * t + rng.random())))
    levels = [0.3 / n * 10 ** (0.1 * _wander(rng, t, 2)) for n in range(1, 6)]
    components = [Component(n * pitch, level) for n, level in enumerate(levels, 1)]
    return _mixed(rng, components, _noise(rng, t, 0.005, 1))


def run_up(rng, t):
    shaft = rng.uniform(20, 60) + 4 * t
    orders = [1, 2, *rng.choice(np.arange(3, 16), 2, replace=False), 22]
    components = [Component(order * shaft, rng.uniform(0.05, 0.3) + 0 * t) for order in orders]
    return _mixed(rng, components, _noise(rng, t, 0.01, 1))


def hum(rng, t):
    mains = rng.choice([50, 60]) + rng.uniform(-0.05, 0.05) + 0.02 * _wander(rng, t, 0.5)
    components = [Component(n * mains, rng.uniform(0.2, 0.4) / n + 0 * t) for n in range(1, 24, 2)]
    return _mixed(rng, components, _noise(rng, t, 0.002))


def clicks(rng, t):
    components = [_steady(t, rng.uniform(100, 20_000), level) for level in (0.3, 0.1, 0.04, 0.015)]
    wild = (rng.random(len(t)) < 0.005) * rng.normal(0, 2, len(t))
    return _mixed(rng, components, _noise(rng, t, 0.003), wild)


def thumps(rng, t):
    band = signal.butter(4, [60, 400], "bandpass", fs=RATE, output="sos")
    bursts = sum(_gate(t, at, at + 0.02, 1e-4) for at in rng.uniform(0, t[-1], round(3 * t[-1])))
    bursts = signal.sosfilt(band, bursts * rng.normal(0, 3, len(t)))
    return _mixed(rng, [_steady(t, rng.uniform(500, 8000), 0.1)], _noise(rng, t, 0.02, 2), bursts)


def struck(rng, t):
    components = []
    for start in np.arange(rng.uniform(0, 0.3), t[-1], 0.8):
        for _ in range(4):
            ringing = np.exp(-rng.uniform(2, 12) * np.maximum(t - start, 0)) * (t >= start)
            components.append(_steady(t, rng.uniform(200, 9000), rng.uniform(0.05, 0.3) * ringing))
    return _mixed(rng, components, _noise(rng, t, 0.002))


def fading(rng, t):
    levels = [rng.uniform(0.05, 0.2) * 10 ** (0.25 * _wander(rng, t, 4)) for _ in range(5)]
    components = [_steady(t, rng.uniform(300, 20_000), level) for level in levels]
    return _mixed(rng, components, _noise(rng, t, 0.003))


def melody(rng, t):
    """A voice that glides between notes."""
    notes = 220 * 2 ** (rng.integers(0, 8, int(t[-1] / 0.6) + 2) / 12)
    steps = notes[(t / 0.6).astype(int)]
    pitch = signal.lfilter([1e-3], [1, -0.999], steps - steps[0]) + steps[0]
    pitch = pitch * (1 + 0.003 * _wander(rng, t, 6))
    components = [Component(n * pitch, 0.3 / n**1.5 + 0 * t) for n in range(1, 5)]
    return _mixed(rng, components, _noise(rng, t, 0.003, 1))


def gearbox(rng, t):
    """A shaft, and a gear mesh with its sidebands, at a speed that hunts."""
    shaft = rng.uniform(22, 30) * (1 + 0.001 * _wander(rng, t, 1.5))
    orders = {1: 0.2, 2: 0.06, 30: 0.02, 31: 0.15, 32: 0.03, 62: 0.05}
    components = [Component(order * shaft, level + 0 * t) for order, level in orders.items()]
    return _mixed(rng, components, _noise(rng, t, 0.01, 1))


def workshop(rng, t):
    """Hum, strikes and clicks at once."""
    components = hum(rng, t).components[:4] + struck(rng, t).components
    wild = (rng.random(len(t)) < 0.001) * rng.normal(0, 1, len(t))
    return _mixed(rng, components, _noise(rng, t, 0.004, 1), wild)


FIELD = {
    "Keypad": keypad,
    "Vibrato": vibrato,
    "Run-up": run_up,
    "Hum": hum,
    "Clicks": clicks,
    "Thumps": thumps,
    "Struck": struck,
    "Fading": fading,
    "Melody": melody,
    "Gearbox": gearbox,
    "Workshop": workshop,
}


def draw(name, seed, seconds=4.0):
    return FIELD[name](np.random.default_rng([seed, len(name)]), np.arange(round(seconds * RATE)) / RATE)
