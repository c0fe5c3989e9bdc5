"""Tektronix TBS, MDO, MSO and DPO."""

import re
from collections.abc import Mapping
from functools import cached_property

from subnyq.drivers.scope.dialects.base import Dialect, Filter
from subnyq.drivers.scope.replies import (
    MAX_POINTS,
    Scaling,
    Waveform,
    parse_codes,
    parse_number,
    parse_word,
    point_count,
)

# Asked for by name, since their positions in the whole preamble differ between models.
FIELDS = ("BYT_NR", "BN_FMT", "BYT_OR", "NR_PT", "XINCR", "XZERO", "PT_OFF", "YMULT", "YOFF", "YZERO")
_ERROR_BITS = 0b111100
# Where the scope does not state its full bandwidth, one up to this counts as a limit.
_HIGHEST_LIMIT = 250e6
_BANDWIDTH = Filter("a bandwidth limit", "CH{}:BANDWIDTH", "FULL", "FUL|OFF")


def parse_preamble(fields: Mapping[str, str]) -> tuple[Scaling, int, str]:
    """The scaling, the number of points and their NumPy type."""
    points, interval, origin, trigger, step, y_offset, y_zero = (parse_number(fields[f]) for f in FIELDS[3:])
    order = ">" if parse_word(fields["BYT_OR"], "MSB", "LSB") == "MSB" else "<"
    kind = "i" if parse_word(fields["BN_FMT"], "RI", "RP") == "RI" else "u"
    scaling = Scaling(step, y_zero - y_offset * step, interval, origin - trigger * interval)
    return scaling, point_count(points), order + kind + parse_word(fields["BYT_NR"], "1", "2")


class Tektronix(Dialect):
    name = "tektronix"
    identity = r"TEKTRONIX,\s*(T[BDP]S ?[12]\d{3}|MDO[34]|(MSO|DPO)[2-5]\d{3}\D|(MSO|LPD)[2456]\d\D)"
    filters = (
        Filter("averaging, high resolution, an envelope or peak detection", "ACQ:MODE", "SAMPLE", "SAM"),
        _BANDWIDTH,
    )
    display = "SELECT:CH{}"
    scale = "CH{}:SCALE"
    source = "DATA:SOURCE"
    depth = "HOR:RECORDLENGTH"
    timebase = "HOR:SCALE"
    delay = "HOR:DELAY:TIME"
    rate = "HOR:SAMPLERATE"
    force_command = "TRIG FORC"

    @property
    def _older(self) -> bool:
        return self.model.startswith(("TBS", "TDS", "TPS"))

    @cached_property
    def _preamble(self) -> str:
        return "WFMOUTPRE" if self.ask("WFMOUTPRE:XINCR?") else "WFMPRE"

    @property
    def _width(self) -> str:
        return "1" if self._older else "2"

    def sample_rate(self) -> float:
        if (rate := self.setting(self.rate)) is not None:
            return parse_number(rate)
        interval = self.link.number(f"{self._preamble}:XINCR?")
        return 1 / interval if interval else 0

    def prepare(self, channels: list[int]) -> None:
        self.change("HEADER", "0")
        super().prepare(channels)
        self.change("DATA:SOURCE", f"CH{channels[0]}")  # One that is off has no preamble.

    def set_up(self) -> None:
        if re.match(r"(DPO|MSO)2\d{3}", self.model):  # These send a short, filtered record unless told.
            self.change("DATA:RESOLUTION", "FULL")
            self.change_if_present("DATA:COMPOSITION", "SINGULAR_YT")
        self.change("DATA:ENC", "RIB")
        self.change("DATA:WIDTH", self._width)
        self.change("DATA:START", "1")
        self.remember("DATA:STOP", "ACQ:STOPA")

    def is_harmless(self, kind: Filter, value: str) -> bool:
        if kind is not _BANDWIDTH or not value[0].isdigit():
            return super().is_harmless(kind, value)
        # Most models answer in hertz, also when there is no limit.
        full = self.reading("CONFIG:ANALOG:BANDWIDTH")
        return parse_number(value) >= full if full else parse_number(value) > _HIGHEST_LIMIT

    def screen_delay(self) -> float | None:
        mode = self.reading("HOR:DELAY:MODE")
        return self.reading(self.delay) if mode else mode

    def reference(self) -> float | None:
        if self.reading("HOR:DELAY:MODE"):
            return 0.5
        percent = None if self._older else self.reading("HOR:POSITION")
        return None if percent is None else percent / 100

    def centre(self, channel: int) -> float | None:
        scale, position = self.reading(self.scale, channel), self.reading("CH{}:POSITION", channel)
        if scale is None or position is None:
            return None
        return (self.reading("CH{}:OFFSET", channel) or 0) - position * scale

    def set_delay(self, seconds: float) -> None:
        self.change("HOR:DELAY:MODE", "1")
        super().set_delay(seconds)

    def arm(self) -> None:
        for command in ("ACQ:STATE 0", "ACQ:STOPA SEQ", "ACQ:STATE 1"):
            self.link.write(command)

    def is_stopped(self) -> bool:
        return parse_word(self.link.query("ACQ:STATE?"), "0", "STOP", "1", "RUN") in ("0", "STOP")

    def read(self, channel: int) -> Waveform:
        self.link.write(f"DATA:SOURCE CH{channel}")
        # A stop past the record's end means its end.
        depth = self.reading(self.depth)
        length = str(point_count(depth)) if depth else None
        self.link.write(f"DATA:STOP {length or MAX_POINTS}")
        # Where a model lacks one of these fields, it is as it was asked for.
        known = {"BYT_NR": self._width, "BN_FMT": "RI", "BYT_OR": "MSB", "NR_PT": length, "PT_OFF": "0"}
        fields = {field: self._field(field, known.get(field)) for field in FIELDS}
        scaling, points, dtype = parse_preamble(fields)
        return Waveform(parse_codes(self.link.block("CURVE?", 2 * points), dtype, points), scaling)

    def _field(self, name: str, default: str | None) -> str:
        query = f"{self._preamble}:{name}?"
        return self.link.query(query) if default is None else self.ask(query) or default

    def errors(self) -> list[str]:
        raised = int(parse_number(self.ask("*ESR?") or "0")) & _ERROR_BITS
        return [events] if raised and (events := self.ask("ALLEV?")) else []

    def resume(self, running: bool) -> None:
        self.link.write(f"ACQ:STATE {running:d}")
