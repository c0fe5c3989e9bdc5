"""Rigol DS1000Z, MSO5000 and DHO."""

import math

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


def parse_preamble(reply: str) -> tuple[Scaling, float, int]:
    """The scaling, the number of points and the bytes in each. The y origin is in codes."""
    form, _, points, _, interval, origin, _, step, y_origin, y_reference = parse_numbers(reply, 10)
    if form not in (0, 1):
        raise bad_reply("the preamble of binary data", reply)
    return Scaling(step, -(y_origin + y_reference) * step, interval, origin), points, int(form) + 1


def memory_depth(depth: str, listed: float) -> int:
    """A DHO's preamble can list a page's size in place of the memory's. The depth's reply can be rounded."""
    stated = listed if depth == "AUTO" else parse_number(depth)
    return point_count(listed if math.isclose(listed, stated, rel_tol=1e-4) else max(listed, stated))


class Rigol(Dialect):
    name = "rigol"
    identity = r"RIGOL[^,]*,\s*(DS|MSO|DHO|HDO|MHO)"
    filters = (
        Filter("averaging, high resolution or peak detection", ":ACQ:TYPE", "NORM", "NORM"),
        Filter("a bandwidth limit", ":CHAN{}:BWL", "OFF", "OFF|0"),
        Filter("anti-aliasing", ":ACQ:AAL", "OFF", "OFF|0", models="MSO[2-8]|DS[2-7]"),
    )
    display = ":CHAN{}:DISP"
    timebase = ":TIM:SCAL"
    delay = ":TIM:MAIN:OFFS"
    rate = ":ACQ:SRAT"
    force_command = ":TFOR"
    error_query = ":SYST:ERR?"

    _depth = ""

    def set_up(self) -> None:
        self.remember(":TRIG:SWE", ":WAV:STOP", ":WAV:STAR", ":WAV:SOUR", ":WAV:MODE")
        self.change(":WAV:FORM", "BYTE" if self.model.startswith(("DS", "MSO")) else "WORD")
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
            self._depth = depth
        self.link.write(":WAV:MODE RAW")
        self.link.write(":WAV:STAR 1")
        scaling, listed, width = parse_preamble(self.link.query(":WAV:PRE?"))
        points = memory_depth(depth, listed)

        def page(first: int, room: memoryview) -> memoryview:
            last = min(first + _PAGE, points)
            self.link.write(f":WAV:STOP {last}")
            self.link.write(f":WAV:STAR {first + 1}")
            return self.link.block_into(":WAV:DATA?", room[: (last - first) * width])

        return Waveform(parse_codes(read_pages(points, width, page), f"<u{width}", points), scaling)

    def resume(self, running: bool) -> None:
        self.link.write(":RUN" if running else ":STOP")
