"""Rohde & Schwarz RTB2000, and the RTA, RTC, RTM and HMO, which share its commands."""

from typing import ClassVar

from subnyq.drivers.scope.dialects.base import Dialect, Filter
from subnyq.drivers.scope.replies import (
    Scaling,
    Waveform,
    parse_codes,
    parse_number,
    parse_numbers,
    parse_word,
    point_count,
)


def parse_header(reply: str) -> int:
    """The number of values, from the start, stop, length and values per sample."""
    *_, length, values = parse_numbers(reply, 4)
    return point_count(2 * length if values == 2 else length)


class RohdeSchwarz(Dialect):
    name = "rohde-schwarz"
    identity = r"(ROHDE ?& ?SCHWARZ|HAMEG)[^,]*,\s*(RT[ABCM]|HMO) ?\d"
    filters: ClassVar[tuple[Filter, ...]] = (
        Filter("high resolution", "ACQ:HRES", "OFF", "OFF"),
        Filter("peak detection", "ACQ:PEAK", "OFF", "OFF"),
        Filter("averaging or an envelope", "ACQ:TYPE", "REFR", "REF"),
        Filter("high resolution or peak detection", "CHAN{}:TYPE", "SAMP", "SAMP", models="HMO|RTC"),
        Filter("averaging, an envelope or a filter", "CHAN{}:ARIT", "OFF", "OFF", models="HMO|RTC"),
        Filter("a bandwidth limit", "CHAN{}:BAND", "FULL", "FULL"),
        Filter("sin(x)/x interpolation", "ACQ:INT", "SMHD", "(?!SIN)", certain=False),
    )
    display = "CHAN{}:STAT"
    scale = "CHAN{}:SCAL"
    timebase = "TIM:SCAL"
    divisions = 12
    delay = "TIM:POS"
    rate = "ACQ:SRAT"
    force_command = "*TRG"
    error_query = "SYST:ERR:ALL?"

    def sample_rate(self) -> float:
        """The waveform's rate counts interpolated points, and the ADC's counts those that are dropped."""
        rate, adc_rate = super().sample_rate(), self.setting("ACQ:POIN:ARAT")
        return min(rate, parse_number(adc_rate)) if adc_rate else rate

    def reference(self) -> float | None:
        percent = self.reading("TIM:REF")
        return 0.5 if percent is None else percent / 100

    def set_up(self) -> None:
        self.remember("FORM")
        self.change("FORM:BORD", "LSBF")
        self.change("TRIG:A:MODE", "NORM")

    def arm(self) -> None:
        self.link.write("SING")

    def is_stopped(self) -> bool:
        return parse_word(self.link.query("ACQ:STAT?"), "RUN", "STOP", "COMP", "BRE") in ("COMP", "BRE")

    def read(self, channel: int) -> Waveform:
        data = f"CHAN{channel}:DATA"
        # This takes effect only while stopped. Its query gives a count, so it cannot be put back.
        self.link.write(f"{data}:POIN MAX")
        self.link.write("FORM UINT,16")
        # Codes, unlike volts, show where the ADC clipped. Volts serve where the codes' scale is not given.
        step, zero = self.ask(f"{data}:YINC?"), self.ask(f"{data}:YOR?")
        if step and zero:
            scale, dtype, width = (parse_number(step), parse_number(zero)), "<u2", 2
        else:
            self.link.write("FORM REAL,32")
            scale, dtype, width = (1.0, 0.0), "<f4", 4
        points = parse_header(self.link.query(f"{data}:HEAD?"))
        scaling = Scaling(*scale, self.link.number(f"{data}:XINC?"), self.link.number(f"{data}:XOR?"))
        return Waveform(parse_codes(self.link.block(f"{data}?", width * points), dtype, points), scaling)

    def resume(self, running: bool) -> None:
        self.link.write("RUN" if running else "STOP")
