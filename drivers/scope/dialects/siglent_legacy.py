"""Siglent's older dialect: SDS1000X-E and its kin."""

from subnyq.drivers.scope.dialects.base import Dialect, Filter
from subnyq.drivers.scope.replies import (
    Scaling,
    Waveform,
    bad_reply,
    parse_codes,
    parse_number,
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
    origin = -delay - _DIVISIONS / 2 * timebase
    return Scaling(volts_per_division / _CODES_PER_DIVISION, -offset, 1 / rate, origin)


class SiglentLegacy(Dialect):
    name = "siglent-legacy"
    identity = r"SIGLENT[^,]*,\s*SDS(?![^,]*(PLUS|HD)|[5-7]\d{3})"
    filters = (
        Filter("averaging, high resolution or peak detection", "ACQW", "SAMPLING", "SAMPLING"),
        Filter("a bandwidth limit", "C{}:BWL", "OFF", "OFF"),
        Filter("sin(x)/x interpolation", "SXSA", "OFF", "OFF", certain=False),
    )
    display = "C{}:TRA"
    timebase = "TDIV"
    delay = "TRDL"
    delay_sign = -1
    rate = "SARA"
    force_command = "FRTR"
    reports_origin = False

    def prepare(self, channels: list[int]) -> None:
        self.change("CHDR", "OFF")
        super().prepare(channels)

    def set_up(self) -> None:
        self.remember("TRMD")
        self.change("WFSU", "SP,0,NP,0,FP,0")

    def command(self, header: str, value: str) -> str:
        # The bandwidth limit is asked for as C1:BWL? but set as BWL C1,OFF.
        channel, _, setting = header.partition(":")
        return f"BWL {channel},{value}" if setting == "BWL" else super().command(header, value)

    def arm(self) -> None:
        self.link.write("TRMD SINGLE")

    def is_stopped(self) -> bool:
        return parse_word(self.link.query("SAST?"), "ARM", "READY", "AUTO", "TRIG", "ROLL", "STOP") == "STOP"

    def read(self, channel: int) -> Waveform:
        queries = (f"C{channel}:VDIV?", f"C{channel}:OFST?", "SARA?", "TDIV?")
        scale, offset, rate, timebase = map(self.link.number, queries)
        scaling = scaling_of(scale, offset, rate, timebase, parse_number(self.ask("TRDL?") or "0"))
        points = point_count(self.link.number(f"SANU? C{channel}"))
        data = self.link.block(f"C{channel}:WF? DAT2", points + points // 100, line_feeds=2)
        # The count comes in three digits.
        points = len(data) if float(f"{len(data):.2e}") == points else points
        return Waveform(parse_codes(data, "i1", points), scaling)

    def errors(self) -> list[str]:
        codes = {query: parse_number(self.ask(query) or "0") for query in ("CMR?", "EXR?")}
        return [f"{query} {code:g}" for query, code in codes.items() if code]

    def resume(self, running: bool) -> None:
        # Putting the trigger mode back is what restarts it.
        if not running:
            self.link.write("STOP")
        elif "TRMD" not in self.found:
            self.link.write("TRMD AUTO")
