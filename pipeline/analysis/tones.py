"""Small operations on arrays of tones, in the kernels' units."""

import math
from typing import Any

import numpy as np

from subnyq.kernels.layout import TONE, Array, Record, Window

TURN = 2 * math.pi


def wrapped(angle: Any) -> Any:
    return (angle + math.pi) % TURN - math.pi


def bin_width(window: Window) -> float:
    return TURN / int(window.samples.shape[2])


def new_tones(window: Window, exponents: Any, edges: Any = False) -> Array:
    """Tones whose amplitudes are yet to be fitted."""
    tones = np.zeros(len(exponents), TONE)
    tones["exponent"] = exponents
    tones["edge"] = edges
    # An edge tone keeps the phase that it starts with: that of a cosine which peaks at the first sample.
    tones["amplitude"] = 1e-30
    tones["origin"] = window.starts[0]
    return tones


def extended(tones: Array, more: Array) -> Array:
    # np.concatenate compares the record types field by field, which takes longer than a fit.
    return np.frombuffer(bytearray(tones.tobytes() + more.tobytes()), TONE)


def are_gated(tones: Array) -> Array:
    return np.asarray((tones["onset"] > 0) | tones["stops"])


def sounds_at(tone: Record, times: Array) -> Array:
    return np.asarray((times >= tone["onset"]) & ((times < tone["end"]) | ~tone["stops"]))


def line_widths(window: Window, tones: Array) -> Array:
    """Each tone's own bin width: wider for one that dies, grows or sounds for a while only."""
    columns = window.samples.shape[2]
    duration = np.where(tones["stops"], tones["end"], columns) - np.maximum(tones["onset"], 0)
    return np.asarray(np.maximum(TURN / np.clip(duration, 1, columns), np.abs(tones["exponent"].real)))


def unfolded_frequency(window: Window, frequency: Any) -> Any:
    """The frequency that a tone is reported at."""
    spec = window.spec[0]
    if spec["on_grid"]:
        frequency = (frequency + spec["half_band"]) % (2 * spec["half_band"]) - spec["half_band"]
    return np.abs(frequency) if spec["is_real"] else frequency


def distances(window: Window, one: Array, other: Array, *, aliased: bool = False) -> Array:
    """Between each of two lists of frequencies: as reported, or as one branch sees them."""
    spec = window.spec[0]
    apart = [one[:, None] - other, one[:, None] + other] if spec["is_real"] else [one[:, None] - other]
    if aliased or spec["on_grid"]:
        period = TURN if aliased else 2 * spec["half_band"]
        apart = [(each + period / 2) % period - period / 2 for each in apart]
    return np.asarray(np.minimum(np.abs(apart[0]), np.abs(apart[-1])))


def aliases(window: Window, frequency: float) -> Array:
    """The whole turns that, added to a frequency, give its aliases in the band."""
    spec = window.spec[0]
    reach = spec["half_band"] + (0 if spec["on_grid"] else math.pi / spec["span"])
    first = math.ceil((-reach - frequency) / TURN)
    stop = first + round(reach / math.pi) if spec["on_grid"] else math.floor((reach - frequency) / TURN) + 1
    return np.arange(first, max(stop, first + 1))


def steering(window: Window, turns: Array) -> Array:
    """What moving a tone by whole turns multiplies each branch by, as (alias, branch)."""
    return np.asarray(np.exp(1j * TURN * turns[..., None] * window.starts))


def waveform(tone: Record, times: Array) -> Array:
    """The tone's complex exponential at unit amplitude. The rows of 2-D `times` differ by a constant."""
    u = times - tone["origin"]
    if times.ndim == 2 and not (tone["chirp"] or tone["onset"] > 0 or tone["stops"]):
        return np.asarray(np.exp(tone["exponent"] * u[:, :1]) * np.exp(tone["exponent"] * (u[0] - u[0, 0])))
    on = sounds_at(tone, times)
    return np.asarray(np.exp((tone["exponent"] + 1j * tone["chirp"] * u) * u * on) * on)
