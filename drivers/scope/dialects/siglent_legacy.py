"""Siglent's older dialect: SDS1000X-E and its kin."""

from subnyq.drivers.scope.dialects.base import Filter
from subnyq.drivers.scope.dialects.lecroy import LeCroyCommands
from subnyq.drivers.scope.replies import (
    Scaling,
    Waveform,
    bad_reply,
    parse_codes,
    parse_word,
    point_count,
)

_DIVISIONS = 14
_CODES_PER_DIVISION = 25


def scaling_of(
    volts_per_division: float, offset: float, rate: float, timebase: float, delay: float
) -> Scaling:
    if rate <= 0:
        raise bad_reply("a sample rate", rate)
    origin = delay - _DIVISIONS / 2 * timebase
    return Scaling(volts_per_division / _CODES_PER_DIVISION, -offset, 1 / rate, origin)


class SiglentLegacy(LeCroyCommands):
    name = "siglent-legacy"
    identity = r"SIGLENT[^,]*,\s*SDS[12]\d{3}X-[CEU]"
    filters = (
        Filter("averaging, high resolution or peak detection", "ACQW", "SAMPLING", "SAMPLING"),
        Filter("a bandwidth limit", "C{}:BWL", "OFF", "OFF"),
        Filter("sin(x)/x interpolation", "SXSA", "OFF", "OFF", certain=False),
    )
    divisions = _DIVISIONS
    rate = "SARA"

    def pace(self) -> float:
        return 0.05

    def set_up(self) -> None:
        self.remember("TRMD")
        self.change("WFSU", "SP,0,NP,0,FP,0")

    def is_stopped(self) -> bool:
        return parse_word(self.link.query("SAST?"), "ARM", "READY", "AUTO", "TRIG", "ROLL", "STOP") == "STOP"

    def read(self, channel: int) -> Waveform:
        scale, offset, rate = map(self.link.number, (f"C{channel}:VDIV?", f"C{channel}:OFST?", "SARA?"))
        timebase = self.reading(self.timebase) or self.link.number("TDIV?")
        scaling = scaling_of(scale, offset, rate, timebase, self.reading(self.delay) or 0)
        points = point_count(self.link.number(f"SANU? C{channel}"))
        data = self.link.block(f"C{channel}:WF? DAT2", points + points // 100, line_feeds=2)
        # The count comes in three digits.
        points = len(data) if float(f"{len(data):.2e}") == points else points
        return Waveform(parse_codes(data, "i1", points), scaling)
