"""Tektronix TBS, MDO and MSO."""

from collections.abc import Mapping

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


def parse_preamble(fields: Mapping[str, str]) -> tuple[Scaling, int, str]:
    """The scaling, the number of points and their NumPy type."""
    points, interval, origin, trigger, step, y_offset, y_zero = (parse_number(fields[f]) for f in FIELDS[3:])
    order = ">" if parse_word(fields["BYT_OR"], "MSB", "LSB") == "MSB" else "<"
    kind = "i" if parse_word(fields["BN_FMT"], "RI", "RP") == "RI" else "u"
    scaling = Scaling(step, y_zero - y_offset * step, interval, origin - trigger * interval)
    return scaling, point_count(points), order + kind + parse_word(fields["BYT_NR"], "1", "2")


class Tektronix(Dialect):
    name = "tektronix"
    identity = r"TEKTRONIX,\s*(TBS|TDS|TPS|MDO|MSO|DPO|LPD)"
    filters = (
        Filter("averaging, high resolution, an envelope or peak detection", "ACQ:MODE", "SAMPLE", "SAM"),
        Filter("a bandwidth limit", "CH{}:BANDWIDTH", "FULL", r"(?!TWE|ON|20\.0*E\+0?6|2\.0*E\+0?7)"),
    )
    display = "SELECT:CH{}"
    timebase = "HOR:SCALE"
    delay = "HOR:DELAY:TIME"
    rate = "HOR:SAMPLERATE"
    force_command = "TRIG FORC"

    @property
    def _older(self) -> bool:
        return self.model.startswith(("TBS", "TDS", "TPS"))

    @property
    def _preamble(self) -> str:
        return "WFMPRE" if self._older else "WFMOUTPRE"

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

    def set_up(self) -> None:
        self.remember("DATA:SOURCE")
        self.change("DATA:ENC", "RIB")
        self.change("DATA:WIDTH", self._width)
        self.change("DATA:START", "1")
        self.remember("DATA:STOP", "ACQ:STOPA")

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
        length = self.setting("HOR:RECORDLENGTH")
        self.link.write(f"DATA:STOP {point_count(parse_number(length)) if length else MAX_POINTS}")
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
