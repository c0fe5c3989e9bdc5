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
        self.change("DATA:WIDTH", "1" if self._older else "2")
        self.change("DATA:START", "1")
        # A stop past the record's end means its end, whatever the length becomes.
        self.change("DATA:STOP", str(MAX_POINTS))
        self.remember("ACQ:STOPA")

    def set_delay(self, seconds: float) -> None:
        self.change("HOR:DELAY:MODE", "1")
        super().set_delay(seconds)

    def arm(self) -> None:
        for command in ("ACQ:STATE 0", "ACQ:STOPA SEQ", "ACQ:STATE 1"):
            self.link.write(command)

    def is_stopped(self) -> bool:
        return parse_word(self.link.query("ACQ:STATE?"), "0", "1") == "0"

    def read(self, channel: int) -> Waveform:
        self.link.write(f"DATA:SOURCE CH{channel}")
        fields = {field: self.link.query(f"{self._preamble}:{field}?") for field in FIELDS}
        scaling, points, dtype = parse_preamble(fields)
        return Waveform(parse_codes(self.link.block("CURVE?", 2 * points), dtype, points), scaling)

    def errors(self) -> list[str]:
        return [self.link.query("ALLEV?")] if int(self.link.number("*ESR?")) & _ERROR_BITS else []

    def resume(self, running: bool) -> None:
        self.link.write(f"ACQ:STATE {running:d}")
