"""Keysight (and Agilent) Infiniium: the 9000, 90000, S, V and Z series, EXR, MXR and UXR."""

from typing import ClassVar

from subnyq.drivers.scope.dialects.base import Filter
from subnyq.drivers.scope.dialects.keysight import Keysight, without_holes
from subnyq.drivers.scope.replies import (
    Scaling,
    Waveform,
    bad_reply,
    parse_codes,
    parse_numbers,
    point_count,
)

_WORD = 2
_HOLE = 31232
# The codes above these mark holes and clipping.
_RAILS = (-32256, 30720)


def parse_preamble(reply: str) -> tuple[Scaling, int]:
    """The scaling and the number of points, from the first ten of some 24 fields."""
    fields = parse_numbers(",".join(reply.split(",")[:10]), 10)
    form, _, points, _, interval, origin, x_reference, step, y_origin, y_reference = fields
    if form != _WORD:
        raise bad_reply("the preamble of 16-bit data", reply)
    scaling = Scaling(step, y_origin - y_reference * step, interval, origin - x_reference * interval)
    return scaling, point_count(points)


class Infiniium(Keysight):
    name = "keysight-infiniium"
    identity = r"(KEYSIGHT|AGILENT)[^,]*,\s*((DS[OA]|MSO)-?([SVZ] ?\d{3}|(X ?)?9\d{3})|[EMU]XR\d)"
    filters = (
        Filter("high resolution, peak detection or equivalent time", ":ACQ:MODE", "RTIM", "RTIM"),
        Filter("averaging", ":ACQ:AVER", "0", "0|OFF"),
        Filter("a bandwidth limit", ":CHAN{}:BWL", "0", "0|OFF"),
    )
    depth = ":ACQ:POIN"
    references: ClassVar[dict[str, float]] = {"LEFT": 0.0, "CENT": 0.5, "RIGH": 1.0}

    _waiting = False

    def prepare(self, channels: list[int]) -> None:
        self.change(":SYST:HEAD", "0")
        super().prepare(channels)

    def set_up(self) -> None:
        self.remember(":WAV:SOUR")
        self.change(":WAV:FORM", "WORD")
        self.change(":WAV:BYT", "LSBF")
        # Streaming gives a block no length. Interpolation is on by default, and reaches the transfer.
        for header, value in (
            (":WAV:STR", "0"),
            (":WAV:VIEW", "ALL"),
            (":ACQ:INT", "0"),
            (":TRIG:SWE", "TRIG"),
        ):
            self.change_if_present(header, value)

    def set_rate(self, wanted: float, present: float) -> None:
        self.remember(":ACQ:SRAT:AUTO")
        self.change(self.rate, f"{wanted:.9E}")

    def arm(self) -> None:
        self.link.write(":STOP")
        self.link.query(":ADER?")  # Reading the event "acquisition done" clears it.
        self.link.write(":SING")
        self._waiting = True

    def is_stopped(self) -> bool:
        self._waiting = self._waiting and not self.link.number(":ADER?")
        return not self._waiting and self.setting(":RSTATE") in (None, "STOP")

    def read(self, channel: int) -> Waveform:
        self.link.write(f":WAV:SOUR CHAN{channel}")
        scaling, points = parse_preamble(self.link.query(":WAV:PRE?"))
        codes = parse_codes(self.link.block(":WAV:DATA?", 2 * points), "<i2", points)
        return without_holes(Waveform(codes, scaling, _RAILS), _HOLE)
