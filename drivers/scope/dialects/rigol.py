"""Rigol DS1000Z, MSO5000, DHO and MHO."""

import math
import re

from subnyq.drivers.scope.dialects.base import Dialect, Filter, read_pages
from subnyq.drivers.scope.link import Link
from subnyq.drivers.scope.replies import (
    Scaling,
    ScopeFault,
    Waveform,
    bad_reply,
    parse_codes,
    parse_number,
    parse_numbers,
    parse_word,
    point_count,
)

_PAGE = 250_000
_DS1000Z = r"(DS|MSO)1\d{3}Z"
# Pauses before asking again for a page that came empty.
_RETRY_PAUSES = (0.02, 0.1, 0.3, 0.6)


def parse_preamble(reply: str) -> tuple[Scaling, float, int]:
    """The scaling, the number of points and the bytes in each. The y origin is in codes."""
    form, _, points, _, interval, origin, _, step, y_origin, y_reference = parse_numbers(reply, 10)
    if form not in (0, 1):
        raise bad_reply("the preamble of binary data", reply)
    return Scaling(step, -(y_origin + y_reference) * step, interval, origin), points, int(form) + 1


def memory_depth(depth: str, listed: float, on_screen: float = 0) -> int:
    """A preamble can list a page's size (DHO) or the display's points (old DS1000Z) in place of the memory's.

    An automatic depth is the samples that are `on_screen`. Either figure can be rounded.
    """
    stated = round(on_screen) if depth == "AUTO" else parse_number(depth)
    rounding = 1e-2 if depth == "AUTO" else 1e-4
    return point_count(listed if math.isclose(listed, stated, rel_tol=rounding) else max(listed, stated))


class Rigol(Dialect):
    name = "rigol"
    identity = rf"RIGOL[^,]*,\s*({_DS1000Z}|MSO5\d{{3}}|(DHO|HDO|MHO)\d)"
    filters = (
        Filter("averaging, high resolution or peak detection", ":ACQ:TYPE", "NORM", "NORM"),
        Filter("a bandwidth limit", ":CHAN{}:BWL", "OFF", "OFF|0"),
        Filter("anti-aliasing", ":ACQ:AAL", "OFF", "OFF|0", models="MSO[2-8]|DS[2-7]"),
    )
    display = ":CHAN{}:DISP"
    scale = ":CHAN{}:SCAL"
    offset = ":CHAN{}:OFFS"
    source = ":WAV:SOUR"
    timebase = ":TIM:SCAL"
    delay = ":TIM:MAIN:OFFS"
    rate = ":ACQ:SRAT"
    force_command = ":TFOR"
    error_query = ":SYST:ERR?"

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        is_ds1000z = re.match(_DS1000Z, self.model)
        self.divisions = 12 if is_ds1000z else 10
        # The later models report a stop before their record is ready.
        self._retry_pauses = () if is_ds1000z else _RETRY_PAUSES
        self._depth = ""

    def channel_count(self) -> int:
        return 4 if self.model == "MHO98" else super().channel_count()

    def set_up(self) -> None:
        self.remember(":TRIG:SWE", ":WAV:STOP", ":WAV:STAR", ":WAV:SOUR", ":WAV:MODE")
        self.change(":WAV:FORM", "BYTE" if self.model.startswith(("DS", "MSO")) else "WORD")
        self._depth = ""

    def arm(self) -> None:
        self.link.write(":SING")

    def is_stopped(self) -> bool:
        return parse_word(self.link.query(":TRIG:STAT?"), "TD", "WAIT", "RUN", "AUTO", "STOP") == "STOP"

    def read(self, channel: int) -> Waveform:
        self.link.write("*WAI")
        self.link.write(f":WAV:SOUR CHAN{channel}")
        # A DHO notices a new depth only when the mode changes.
        if (depth := self.link.query(":ACQ:MDEP?")) != self._depth:
            self.link.write(":WAV:MODE NORM")
            self._depth = depth
        self.link.write(":WAV:MODE RAW")
        self.link.write(":WAV:STAR 1")
        scaling, listed, width = parse_preamble(self.link.query(":WAV:PRE?"))
        span = self.divisions * (self.reading(self.timebase) or 0)
        points = memory_depth(depth, listed, span / scaling.interval)

        def page(first: int, room: memoryview) -> memoryview:
            last = min(first + _PAGE, points)
            self.link.write(f":WAV:STOP {last}")
            self.link.write(f":WAV:STAR {first + 1}")
            return self._data(room[: (last - first) * width])

        return Waveform(parse_codes(read_pages(points, width, page), f"<u{width}", points), scaling)

    def resume(self, running: bool) -> None:
        self.link.write(":RUN" if running else ":STOP")

    def _data(self, room: memoryview) -> memoryview:
        for pause in self._retry_pauses:
            try:
                return self.link.block_into(":WAV:DATA?", room)
            except ScopeFault as fault:
                if fault.cause != "empty block":
                    raise
            self.link.pause(pause)
        return self.link.block_into(":WAV:DATA?", room)
