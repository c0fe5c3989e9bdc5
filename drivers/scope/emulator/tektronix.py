"""Tektronix MDO3000, DPO2000 and TBS2000."""

from typing import Any, ClassVar

import numpy as np

from subnyq.drivers.scope.emulator import scope
from subnyq.drivers.scope.emulator.scpi import Data, Setting, definite_block, handles

_POSITIONS = (1, 2**31)
_BANDWIDTHS = {"TWEnty": 20e6, "TWOfifty": 250e6, "FULl": 500e6}
_REDUCED_POINTS = 6250


class Mdo3000(scope.EmulatedScope):
    identity = "TEKTRONIX,MDO3054,EMULATED1,CF:91.1CT FV:v1.30"
    port = 4000
    number_format = ".4E"
    any_abbreviation = True
    long_words = True
    keeps_replies = True
    preambles: ClassVar[tuple[str, ...]] = ("WFMOutpre", "WFMPre")
    own_quirks = ("bandwidth-in-hertz", "wfmoutpre-only")
    settings: ClassVar[tuple[Setting, ...]] = (
        Setting("header", "HEADer", "bool", True),
        Setting("timebase", "HORizontal[:MAIn]:SCAle", scope.SECONDS_PER_DIVISION, 1e-6),
        Setting("delay", "HORizontal:DELay:TIMe", scope.DELAYS, 0.0),
        Setting("delayed", "HORizontal:DELay:MODe", "bool", False),
        Setting("depth", "HORizontal:RECOrdlength", scope.DEPTHS, 10_000),
        Setting("mode", "ACQuire:MODe", "SAMple|PEAKdetect|HIRes|AVErage|ENVelope", "SAMple"),
        Setting("stop after", "ACQuire:STOPAfter", "RUNSTop|SEQuence", "RUNSTop"),
        Setting("on", "SELect:CH#", "bool", False),
        Setting("scale", "CH#:SCAle", scope.VOLTS_PER_DIVISION, 1.0),
        Setting("offset", "CH#:OFFSet", scope.VOLTS, 0.0),
        Setting("position", "CH#:POSition", (-8.0, 8.0), 0.0),
        Setting("limit", "CH#:BANdwidth", "|".join(_BANDWIDTHS), "FULl"),
        Setting("skew", "CH#:DESKew", scope.SKEWS, 0.0),
        Setting("source", "DATa:SOUrce", "CH1|CH2|CH3|CH4", "CH1"),
        Setting("encoding", "DATa:ENCdg", "RIBinary|RPBinary|SRIbinary|SRPbinary", "RPBinary"),
        Setting("width", "DATa:WIDth", (1, 2), 1),
        Setting("start", "DATa:STARt", _POSITIONS, 1),
        Setting("stop", "DATa:STOP", _POSITIONS, 2500),
    )

    @property
    def delay(self) -> float:
        return super().delay if self["delayed"] else 0.0

    def centre(self, channel: int) -> float:
        return float(self["offset", channel] - self["position", channel] * self["scale", channel])

    def show(self, setting: Setting, value: Any) -> str:
        if setting.name == "limit" and "bandwidth-in-hertz" in self.quirks:
            return f"{_BANDWIDTHS[value] / 1e6:.4f}E+6"
        return super().show(setting, value).upper()

    def parse(self, kind: str | tuple[float, float], text: str) -> Any:
        in_hertz = {f"{hertz / 1e6:.4f}E+6": word for word, hertz in _BANDWIDTHS.items()}
        return super().parse(kind, in_hertz.get(text, text))

    @property
    def stride(self) -> int:
        """Of the points that are sent."""
        return 1

    def carry_out(self, header: str, arguments: str) -> str | bytes | None:
        group, _, field = header.partition(":")
        preambles = ("WFMOutpre",) if "wfmoutpre-only" in self.quirks else self.preambles
        describing = any(self.matches(name, group.removesuffix("?")) for name in preambles)
        fields = self._fields() if describing else {}
        if fields and group.endswith("?"):
            self.refresh()
            named = [
                f"{name.upper()} {value}" if self["header"] else value
                for name, value in self._fields().items()
            ]
            return (f":{preambles[0].upper()}:" if self["header"] else "") + ";".join(named)
        asked = [value for name, value in fields.items() if self.matches(f"{name}?", field)]
        answer = asked[0] if asked else super().carry_out(header, arguments)
        if answer is None or header.startswith("*") or not self["header"]:
            return answer
        echo = f":{header.upper().removesuffix('?')} "
        return echo + answer if isinstance(answer, str) else Data(echo.encode() + answer)

    @handles("HORizontal:SAMPLERate?")
    def _rate(self, *_: Any) -> str:
        return self.number(self.reported_rate)

    @handles("ACQuire:STATE")
    def _set_state(self, _: int, text: str) -> None:
        if self.parse("0|OFF|STOP|1|ON|RUN", text) in ("0", "OFF", "STOP"):
            self.stop()
        else:
            self.arm() if self["stop after"] == "SEQuence" else self.run()

    @handles("ACQuire:STATE?")
    def _state(self, *_: Any) -> str:
        return "0" if self.seems_stopped else "1"

    @handles("TRIGger")
    def _force(self, _: int, text: str) -> None:
        self.parse("FORCe", text)
        self.force()

    @handles("*OPC?")
    def _complete(self, *_: Any) -> str:
        self.finish()
        return "1"

    @handles("EVMsg?")
    def _event(self, *_: Any) -> str:
        return self.next_error().removeprefix("-")

    @handles("ALLEv?")
    def _events(self, *_: Any) -> str:
        return ",".join(self._event() for _ in range(len(self.errors) or 1))

    @property
    def _coding(self) -> tuple[str, int, int]:
        """The type, the codes per ADC level, and the code in mid-screen."""
        factor, signed = 256 ** (self["width"] - 1), "RI" in self["encoding"]
        dtype = f"{'<' if self['encoding'][0] == 'S' else '>'}{'i' if signed else 'u'}{self['width']}"
        return dtype, factor, 0 if signed else 128 * factor

    def _fields(self) -> dict[str, str]:
        record, channel = self.record, int(self["source"][-1])
        dtype, factor, middle = self._coding
        step, offset = record.steps[channel - 1] / factor, record.values["offset", channel]
        return {
            "BYT_Nr": str(self["width"]),
            "BIT_Nr": str(8 * self["width"]),
            "ENCdg": "BINARY",
            "BN_Fmt": "RI" if "i" in dtype else "RP",
            "BYT_Or": "LSB" if "<" in dtype else "MSB",
            "NR_Pt": str(len(range(record.points)[self["start"] - 1 : self["stop"] : self.stride])),
            "PT_Fmt": "ENV" if self["mode"] in ("PEAKdetect", "ENVelope") else "Y",
            "XUNit": '"s"',
            "XINcr": self.number(record.interval * self.stride),
            "XZEro": f"{record.origin + (self['start'] - 1) * record.interval:.7E}",
            "PT_Off": "0",
            "YUNit": '"V"',
            "YMUlt": f"{step:.6E}",
            "YOFf": f"{middle + (offset - record.centres[channel - 1]) / step:.6E}",
            "YZEro": self.number(offset),
        }

    @handles("CURVe?")
    def _curve(self, *_: Any) -> Data:
        codes = np.frombuffer(self.encoded(int(self["source"][-1]), *self._coding), self._coding[0])
        return Data(definite_block(codes[self["start"] - 1 : self["stop"] : self.stride].tobytes()))


class Dpo2000(Mdo3000):
    identity = "TEKTRONIX,DPO2024B,EMULATED1,CF:91.1CT FV:v1.52"
    settings = (*Mdo3000.settings, Setting("resolution", "DATa:RESOlution", "FULL|REDUced", "REDUced"))

    @property
    def stride(self) -> int:
        return 1 if self["resolution"] == "FULL" else -(-self.record.points // _REDUCED_POINTS)


class Tbs2000(Mdo3000):
    identity = "TEKTRONIX,TBS2104,EMULATED1,CF:91.1CT FV:v1.26"
    keeps_replies = False
    preambles = ("WFMPre",)
