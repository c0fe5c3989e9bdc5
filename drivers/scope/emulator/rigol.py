"""Rigol DS1000Z, MSO5000, DHO800 and MHO98."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from subnyq.drivers.scope.emulator import scope
from subnyq.drivers.scope.emulator.scpi import Data, Rejected, Setting, definite_block, handles

_FIELDS = ("XINCrement", "XORigin", "XREFerence", "YINCrement", "YORigin", "YREFerence")


class Ds1000z(scope.EmulatedScope):
    identity = "RIGOL TECHNOLOGIES,DS1054Z,EMULATED0001,00.04.04.SP4"
    port = 5555
    divisions = 12
    offset_sign = -1
    own_quirks = ("empty-after-trigger", "lists-screen")
    screen_points: ClassVar[int] = 1200
    page: ClassVar[int] = 250_000
    settings: ClassVar[tuple[Setting, ...]] = (
        Setting("timebase", "TIMebase[:MAIN]:SCALe", scope.SECONDS_PER_DIVISION, 1e-6),
        Setting("delay", "TIMebase[:MAIN]:OFFSet", scope.DELAYS, 0.0),
        Setting("depth", "ACQuire:MDEPth", scope.DEPTHS, 12_000),
        Setting("mode", "ACQuire:TYPE", "NORMal|AVERages|PEAK|HRESolution", "NORMal"),
        Setting("on", "CHANnel#:DISPlay", "bool", False),
        Setting("scale", "CHANnel#:SCALe", scope.VOLTS_PER_DIVISION, 1.0),
        Setting("offset", "CHANnel#:OFFSet", scope.VOLTS, 0.0),
        Setting("limit", "CHANnel#:BWLimit", "OFF|20M", "OFF"),
        Setting("skew", "CHANnel#:TCALibrate", scope.SKEWS, 0.0),
        Setting("probe", "CHANnel#:PROBe", (0.01, 1000.0), 1.0),
        Setting("coupling", "CHANnel#:COUPling", "DC", "DC"),
        Setting("sweep", "TRIGger:SWEep", "AUTO|NORMal|SINGle", "AUTO"),
        Setting("trigger", "TRIGger:MODE", "EDGE", "EDGE"),
        Setting("trigger source", "TRIGger:EDGe:SOURce", scope.SOURCES, "CHANnel1"),
        Setting("slope", "TRIGger:EDGe:SLOPe", "POSitive|NEGative", "POSitive"),
        Setting("level", "TRIGger:EDGe:LEVel", scope.VOLTS, 0.0),
        Setting("source", "WAVeform:SOURce", scope.SOURCES, "CHANnel1"),
        Setting("reading", "WAVeform:MODE", "NORMal|MAXimum|RAW", "NORMal"),
        Setting("format", "WAVeform:FORMat", "BYTE|WORD", "BYTE"),
        Setting("start", "WAVeform:STARt", (1, scope.MAX_DEPTH), 1),
        Setting("stop", "WAVeform:STOP", (1, scope.MAX_DEPTH), 1200),
    )

    _ready_record = 0

    @cached_property
    def automatic_depth(self) -> bool:
        return "lists-screen" in self.quirks

    def centre(self, channel: int) -> float:
        # The preamble gives the offset in whole codes.
        step = self["scale", channel] / self.levels_per_division / 2 ** (self.bits - 8)
        return float(round(super().centre(channel) / step) * step)

    def changed(self, name: str) -> None:
        if name == "sweep" and self["sweep"] == "SINGle":
            self.arm()

    @handles("ACQuire:MDEPth")
    def _set_depth(self, _: int, text: str) -> None:
        if self.state == "stopped":
            raise Rejected(-221, "Settings conflict")
        self.automatic_depth = text.upper() == "AUTO"
        if not self.automatic_depth:
            self["depth"] = self.parse(scope.DEPTHS, text)

    @handles("ACQuire:MDEPth?")
    def _depth(self, *_: Any) -> str:
        return "AUTO" if self.automatic_depth else self.show_depth(self["depth"])

    def show_depth(self, depth: int) -> str:
        return str(depth)

    @handles("ACQuire:SRATe?")
    def _rate(self, *_: Any) -> str:
        return self.number(self.reported_rate)

    @handles("RUN")
    def _run(self, *_: Any) -> None:
        self.arm() if self["sweep"] == "SINGle" else self.run()

    @handles("STOP")
    def _stop(self, *_: Any) -> None:
        self.stop()

    @handles("SINGle")
    def _single(self, *_: Any) -> None:
        self["sweep"] = "SINGle"
        self.arm()

    @handles("*WAI")
    def _await_record(self, *_: Any) -> None:
        self._ready_record = self.captures

    @handles("TFORce")
    def _force(self, *_: Any) -> None:
        self.force()

    @handles("TRIGger:STATus?")
    def _status(self, *_: Any) -> str:
        return "STOP" if self.seems_stopped else "WAIT" if self.state == "armed" else "TD"

    @handles("SYSTem:ERRor[:NEXT]?")
    def _error(self, *_: Any) -> str:
        return self.next_error()

    @property
    def _raw(self) -> bool:
        return bool(self["reading"] == "RAW" or (self["reading"] == "MAXimum" and self.state == "stopped"))

    @property
    def _coding(self) -> tuple[str, float, int]:
        """The type, the codes per ADC level, and the code in mid-screen."""
        if self["format"] == "WORD" and self.bits > 8:
            return "<u2", 2 ** (16 - self.bits), 32768
        return "<u2" if self["format"] == "WORD" else "u1", 2.0 ** (8 - self.bits), 128

    def listed_points(self) -> int:
        return self.screen_points if "lists-screen" in self.quirks else self.record.points

    @handles("WAVeform:PREamble?")
    def _preamble(self, *_: Any) -> str:
        self.refresh()
        record, channel = self.record, int(self["source"][-1])
        _type, factor, middle = self._coding
        step = record.steps[channel - 1] / factor
        interval = record.interval * (1 if self._raw else record.points / self.screen_points)
        return (
            f"{self['format'] == 'WORD':d},{('NORMal', 'MAXimum', 'RAW').index(self['reading'])},"
            f"{self.listed_points() if self._raw else self.screen_points},1,"
            f"{interval:.6e},{record.origin:.6e},0,"
            f"{step:.6e},{round(-record.centres[channel - 1] / step)},{middle}"
        )

    def carry_out(self, header: str, arguments: str) -> str | bytes | None:
        for index, name in enumerate(_FIELDS, start=4):
            if self.matches(f"WAVeform:{name}?", header):
                return self._preamble().split(",")[index]
        return super().carry_out(header, arguments)

    @handles("WAVeform:DATA?")
    def _data(self, *_: Any) -> Data:
        if "empty-after-trigger" in self.quirks and self._ready_record != self.captures:
            self._ready_record = self.captures
            return Data(definite_block(b"", 9))
        dtype, factor, middle = self._coding
        try:
            codes = np.frombuffer(self.encoded(int(self["source"][-1]), dtype, factor, middle), dtype)
            if not self._raw:
                codes = codes[np.arange(self.screen_points) * len(codes) // self.screen_points]
            codes = codes[self["start"] - 1 : self["stop"]]
            if (self._raw and self.state != "stopped") or len(codes) > self.page:
                raise Rejected(-221, "Settings conflict")
        except Rejected as error:
            self.reject(error)
            return Data(definite_block(b"", 9))
        return Data(definite_block(codes.tobytes(), 9))


class Mso5000(Ds1000z):
    identity = "RIGOL TECHNOLOGIES,MSO5074,EMULATED0001,00.01.03.00.03"
    divisions = 10
    screen_points = 1000
    page = scope.MAX_DEPTH
    settings = (*Ds1000z.settings, Setting("anti-aliasing", "ACQuire:AALias", "bool", False))

    def show_depth(self, depth: int) -> str:
        text = f"{depth:.4E}"
        return text if float(text) == depth else str(depth)


class Dho800(Mso5000):
    identity = "RIGOL TECHNOLOGIES,DHO804,EMULATED0001,00.01.02.00.00"
    bits = 12
    levels_per_division = 30
    page = 1_000_000

    def listed_points(self) -> int:
        return int(max(0, min(self["stop"], self.record.points) - self["start"] + 1))


class Mho98(Dho800):
    identity = "RIGOL TECHNOLOGIES,MHO98,EMULATED0001,00.01.00"
