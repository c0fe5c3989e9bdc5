"""Siglent's newer dialect: SDS800X HD, SDS2000X Plus and HD, SDS5000X and their kin."""

import struct

import numpy as np

from subnyq.drivers.scope.dialects.base import Dialect, Filter, read_pages
from subnyq.drivers.scope.replies import Scaling, Waveform, bad_reply, parse_codes, parse_word, point_count

_DESCRIPTOR_BYTES = 346
_DIVISIONS = 10


def parse_descriptor(data: bytes | memoryview, time_per_division: float) -> tuple[Scaling, str]:
    """The scaling, and the points' NumPy type."""
    if len(data) < _DESCRIPTOR_BYTES:
        raise bad_reply(f"a descriptor of {_DESCRIPTOR_BYTES} bytes", len(data))
    word, big_endian = struct.unpack_from("<hh", data, 32)
    (stride,) = struct.unpack_from("<i", data, 136)
    volts_per_division, offset, codes_per_division = struct.unpack_from("<fff", data, 156)
    interval, delay = struct.unpack_from("<fd", data, 176)
    (probe,) = struct.unpack_from("<f", data, 328)
    if not ({word, big_endian, stride} <= {0, 1} and codes_per_division > 0):
        raise bad_reply("the descriptor of a whole record", (word, big_endian, stride, codes_per_division))
    # Some firmware counts 16-bit codes whatever the width, and no byte can span a division of that many.
    if not word and codes_per_division > 256:
        codes_per_division /= 256
    origin = delay - _DIVISIONS / 2 * time_per_division
    scaling = Scaling(probe * volts_per_division / codes_per_division, -probe * offset, interval, origin)
    return scaling, ("<i2", ">i2")[big_endian] if word else "i1"


class Siglent(Dialect):
    name = "siglent"
    identity = r"SIGLENT[^,]*,\s*SDS([^,]*(PLUS|HD)|[5-7]\d{3})"
    filters = (
        Filter("averaging, enhanced resolution or peak detection", ":ACQ:TYPE", "NORM", "NORM"),
        Filter("10-bit mode", ":ACQ:RES", "8Bits", "(?!10)", models=".*PLUS"),
        Filter("sin(x)/x interpolation", ":ACQ:INT", "OFF", "OFF", certain=False),
        Filter("a bandwidth limit", ":CHAN{}:BWL", "FULL", "FULL"),
    )
    display = ":CHAN{}:SWIT"
    timebase = ":TIM:SCAL"
    delay = ":TIM:DEL"
    rate = ":ACQ:SRAT"
    force_command = ":TRIG:MODE FTRIG"
    reports_origin = False

    def set_up(self) -> None:
        self.remember(":TRIG:MODE", ":WAV:SOUR", ":WAV:STAR", ":WAV:POIN")
        # The 8-bit models are read in bytes, which also avoids firmware that misstates a word block's length.
        self.change(":WAV:WIDT", "WORD" if "HD" in self.model or self.model.startswith("SDS7") else "BYTE")
        self.change(":WAV:INT", "1")

    def set_rate(self, wanted: float, present: float) -> None:
        self.change(":ACQ:MMAN", "FSRate")
        self.change(self.rate, f"{wanted:.9E}")

    def arm(self) -> None:
        self.link.write(":TRIG:MODE SINGLE")

    def is_stopped(self) -> bool:
        status = self.link.query(":TRIG:STAT?")
        return "STOP" in parse_word(status, "ARM", "READY", "AUTO", "TRIG", "ROLL", "STOP", "FSTOP")

    def read(self, channel: int) -> Waveform:
        link = self.link
        link.write(f":WAV:SOUR C{channel}")
        link.write(":WAV:STAR 0")
        points, most = point_count(link.number(":ACQ:POIN?")), point_count(link.number(":WAV:MAXP?"))
        time_per_division = link.number(f"{self.timebase}?")
        scaling, dtype = parse_descriptor(link.block(":WAV:PRE?", 1 << 16), time_per_division)
        width = np.dtype(dtype).itemsize

        def page(first: int, room: memoryview) -> memoryview:
            count = min(most, points - first)
            link.write(f":WAV:STAR {first}")
            link.write(f":WAV:POIN {count}")
            return link.block_into(":WAV:DATA?", room[: count * width], line_feeds=2)

        return Waveform(parse_codes(read_pages(points, width, page), dtype, points), scaling)

    def resume(self, running: bool) -> None:
        self.link.write(":TRIG:RUN" if running else ":TRIG:STOP")
