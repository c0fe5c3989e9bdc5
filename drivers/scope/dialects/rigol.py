"""Rigol DS1000Z, MSO5000 and DHO."""

from subnyq.drivers.scope.dialects.base import Dialect, Filter, read_pages
from subnyq.drivers.scope.replies import (
    Scaling,
    Waveform,
    bad_reply,
    parse_codes,
    parse_number,
    parse_numbers,
    parse_word,
    point_count,
)

_PAGE = 250_000
_RAW = 2


def parse_preamble(reply: str) -> tuple[Scaling, float]:
    """The scaling, and the number of points. The y origin is in codes."""
    *_, points, _, interval, origin, _, step, y_origin, y_reference = parse_numbers(reply, 10)
    return Scaling(step, -(y_origin + y_reference) * step, interval, origin), points


class Rigol(Dialect):
    name = "rigol"
    identity = r"RIGOL[^,]*,\s*(DS|MSO|DHO|HDO|MHO)"
    filters = (
        Filter("averaging, high resolution or peak detection", ":ACQ:TYPE", "NORM", "NORM"),
        Filter("a bandwidth limit", ":CHAN{}:BWL", "OFF", "OFF"),
    )
    display = ":CHAN{}:DISP"
    timebase = ":TIM:MAIN:SCAL"
    delay = ":TIM:MAIN:OFFS"
    rate = ":ACQ:SRAT"
    force_command = ":TFOR"
    error_query = ":SYST:ERR?"

    _depth = ""

    @property
    def width(self) -> int:
        return 2 if self.model.startswith(("DHO", "HDO", "MHO")) else 1

    def set_up(self) -> None:
        self.remember(":TRIG:SWE", ":WAV:STOP", ":WAV:STAR", ":WAV:SOUR", ":WAV:MODE")
        self.change(":WAV:FORM", "WORD" if self.width == 2 else "BYTE")
        self._depth = ""

    def arm(self) -> None:
        self.link.write(":SING")

    def is_stopped(self) -> bool:
        return parse_word(self.link.query(":TRIG:STAT?"), "TD", "WAIT", "RUN", "AUTO", "STOP") == "STOP"

    def read(self, channel: int) -> Waveform:
        self.link.write(f":WAV:SOUR CHAN{channel}")
        # A DHO notices a new depth only when the mode changes.
        if (depth := self.link.query(":ACQ:MDEP?")) != self._depth:
            self.link.write(":WAV:MODE NORM")
            self.link.write(":WAV:MODE RAW")
            self._depth = depth
        self.link.write(":WAV:STAR 1")
        preamble = self.link.query(":WAV:PRE?")
        if parse_numbers(preamble, 10)[:2] != [self.width - 1, _RAW]:
            raise bad_reply("the preamble of the raw memory", preamble)
        scaling, listed = parse_preamble(preamble)
        # A DHO's preamble can give the size of a page in place of the memory's.
        points = point_count(listed if depth == "AUTO" else parse_number(depth))

        def page(first: int) -> memoryview:
            last = min(first + _PAGE, points)
            self.link.write(f":WAV:STOP {last}")
            self.link.write(f":WAV:STAR {first + 1}")
            return self.link.block(":WAV:DATA?", (last - first) * self.width)

        return Waveform(parse_codes(read_pages(points, self.width, page), f"<u{self.width}", points), scaling)

    def resume(self, running: bool) -> None:
        self.link.write(":RUN" if running else ":STOP")
