"""What a user expects of the signal, checked."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from subnyq.config.errors import InputError
from subnyq.config.synthetic import SyntheticSettings, ToneSettings
from subnyq.engine.options import Options, check_count

MOST_TONES = 64
_USUAL_COUNT = 4

GivenTone = float | Sequence[float]


class Tone(NamedTuple):
    frequency: float
    amplitude: float = 1.0
    decay: float = 0.0


@dataclass(frozen=True)
class Signal:
    """`count` tones in white noise. The unknown ones lie anywhere in the band, as strong as the weakest."""

    band: tuple[float, float]
    snr: float
    known: tuple[Tone, ...]
    count: int
    is_real: bool
    undamped: bool

    @property
    def unknown(self) -> int:
        return self.count - len(self.known)

    @property
    def weakest(self) -> float:
        return min((tone.amplitude for tone in self.known), default=1.0)

    @property
    def noise_power(self) -> float:
        power = sum(tone.amplitude**2 for tone in self.known) + self.unknown * self.weakest**2
        return power / (2 if self.is_real else 1) * math.pow(10, -self.snr / 10)

    @property
    def least_rate(self) -> float:
        """The lowest full rate that holds the band, with no known tone on its very edge."""
        return 2 * max(*map(abs, self.band), *(abs(tone.frequency) * (1 + 1e-6) for tone in self.known))

    def rehearsal(self) -> SyntheticSettings:
        """The same signal for the synthetic source, with the unknown tones drawn at random."""
        random = np.random.default_rng(0)
        drawn = [
            Tone(float(f"{each:.7g}"), self.weakest) for each in random.uniform(*self.band, self.unknown)
        ]
        tones = tuple(
            ToneSettings(
                frequency=tone.frequency,
                amplitude=tone.amplitude,
                phase=round(random.uniform(-3, 3), 2),
                **({"decay": tone.decay, "repeat": 10 / tone.decay} if tone.decay else {}),  # type: ignore[arg-type]
            )
            for tone in (*self.known, *drawn)
        )
        noise = float(f"{math.sqrt(self.noise_power):.4g}")
        return SyntheticSettings(tones=tones, noise=noise, complex=not self.is_real)


def expect(
    rate: float,
    band: tuple[float, float] | None,
    snr: float,
    tones: Iterable[GivenTone],
    count: int | None,
    is_real: bool,
    undamped: bool,
) -> Signal:
    """With no `band`, it is that of the full `rate`, widened to hold the tones."""
    if not isinstance(tones, Iterable) or isinstance(tones, str):
        raise InputError(f"tones must be a list of frequencies, not {tones!r}")
    known = tuple(sorted(_tone(tone, is_real) for tone in tones))
    if len(known) > MOST_TONES:
        raise InputError(f"a plan takes at most {MOST_TONES} tones, not {len(known)}: give the strongest")
    if len({tone.frequency for tone in known}) < len(known):
        raise InputError("two of the tones have the same frequency: give it once")
    if undamped and any(tone.decay for tone in known):
        raise InputError("a tone that decays cannot be fitted as undamped: leave out one or the other")
    count = (len(known) or _USUAL_COUNT) if count is None else count
    check_count("count", count, max(1, len(known)), MOST_TONES)
    if band is None:
        top = max([rate / 2, *(abs(tone.frequency) for tone in known)])
        band = (0.0 if is_real else -top, top)
    Options(band=band)
    low, high = (number("each edge of the band", float(edge), -1e15, 1e15) for edge in band)
    if is_real and low < 0:
        raise InputError(
            "real samples have no negative frequencies: start the band at 0, or plan for complex"
        )
    for tone in known:
        if not low <= tone.frequency <= high:
            raise InputError(f"the tone at {tone.frequency:g} Hz lies outside the band: widen the band")
    return Signal((low, high), number("snr, in dB,", snr, -100, 200), known, int(count), is_real, undamped)


def number(name: str, value: object, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


def _tone(given: GivenTone, is_real: bool) -> Tone:
    parts = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not 1 <= len(parts) <= 3:
        raise InputError(f"a tone is a frequency or (frequency, amplitude, decay), not {given!r}")
    tone = Tone(*parts)
    frequency = number("a tone's frequency", tone.frequency, -1e15, 1e15)
    if is_real and frequency <= 0:
        raise InputError(
            f"a real tone lies above 0 Hz: leave out {frequency:g} Hz, or plan for complex samples"
        )
    amplitude = number("a tone's amplitude", tone.amplitude, 1e-30, 1e30)
    return Tone(frequency, amplitude, number("a tone's decay", tone.decay, 0, 1e15))
