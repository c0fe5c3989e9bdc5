"""Rohde & Schwarz RTB2000 and HMO."""

from typing import Any, ClassVar

from subnyq.drivers.scope.emulator import scope
from subnyq.drivers.scope.emulator.scpi import Data, Setting, definite_block, handles

_SCREEN_POINTS = 1200


class Rtb2000(scope.EmulatedScope):
    identity = "Rohde&Schwarz,RTB2004,1333.1005k04/000000,02.300"
    number_format = ".3E"
    divisions = 12
    own_quirks = ("interpolated-rate",)
    settings: ClassVar[tuple[Setting, ...]] = (
        Setting("timebase", "TIMebase:SCALe", scope.SECONDS_PER_DIVISION, 1e-6),
        Setting("delay", "TIMebase:POSition", scope.DELAYS, 0.0),
        Setting("reference", "TIMebase:REFerence", (50, 50), 50),
        Setting("depth", "ACQuire:POINts[:VALue]", scope.DEPTHS, 10_000),
        Setting("mode", "ACQuire:TYPE", "REFResh|AVERage|ENVelope", "REFResh"),
        Setting("HRES", "ACQuire:HRESolution", "OFF|AUTO", "OFF"),
        Setting("PEAK", "ACQuire:PEAKdetect", "OFF|AUTO", "OFF"),
        Setting("interpolation", "ACQuire:INTerpolate", "SINX|LINear|SMHD", "SINX"),
        Setting("sweep", "TRIGger:A:MODE", "AUTO|NORMal", "AUTO"),
        Setting("on", "CHANnel#:STATe", "bool", False),
        Setting("scale", "CHANnel#:SCALe", scope.VOLTS_PER_DIVISION, 1.0),
        Setting("offset", "CHANnel#:OFFSet", scope.VOLTS, 0.0),
        Setting("limit", "CHANnel#:BANDwidth", "FULL|B20", "FULL"),
        Setting("skew", "CHANnel#:SKEW", scope.SKEWS, 0.0),
        Setting("format", "FORMat[:DATA]", "ASCii,0|ASCii|REAL,32|REAL|UINTeger,8|UINTeger,16", "ASCii,0"),
        Setting("order", "FORMat:BORDer", "LSBFirst|MSBFirst", "MSBFirst"),
    )

    _whole_memory = False

    def filter_mode(self, values: dict[tuple[str, int], Any]) -> str:
        return next(
            (name for name in ("PEAK", "HRES") if values[name, 0] != "OFF"), super().filter_mode(values)
        )

    @handles("RUN", "RUNContinous")
    def _run(self, *_: Any) -> None:
        self.run()

    @handles("STOP")
    def _stop(self, *_: Any) -> None:
        self.stop()

    @handles("SINGle", "RUNSingle")
    def _single(self, *_: Any) -> None:
        self.arm()

    @handles("*TRG")
    def _force(self, *_: Any) -> None:
        self.force()

    @handles("*OPC?")
    def _complete(self, *_: Any) -> str:
        self.finish()
        return "1"

    @handles("ACQuire:STATe?")
    def _state(self, *_: Any) -> str:
        return "COMP" if self.seems_stopped else "RUN"

    @handles("ACQuire:SRATe?")
    def _rate(self, *_: Any) -> str:
        return self.number(self.reported_rate * (10 if "interpolated-rate" in self.quirks else 1))

    @handles("ACQuire:POINts:ARATe?")
    def _adc_rate(self, *_: Any) -> str:
        return self.number(self.reported_rate)

    @handles("SYSTem:ERRor[:NEXT]?")
    def _error(self, *_: Any) -> str:
        return self.next_error()

    @handles("SYSTem:ERRor:ALL?")
    def _errors(self, *_: Any) -> str:
        return ",".join(self.next_error() for _ in range(len(self.errors) or 1))

    @handles("CHANnel#:DATA:POINts")
    def _set_points(self, _: int, text: str) -> None:
        self._whole_memory = self.parse("DEFault|MAXimum|DMAXimum", text) != "DEFault"

    @property
    def _stride(self) -> int:
        whole = self._whole_memory and self.state == "stopped"
        return 1 if whole else max(1, self.record.points // _SCREEN_POINTS)

    @handles("CHANnel#:DATA:POINts?")
    def _points(self, *_: Any) -> str:
        return str(len(range(0, self.record.points, self._stride)))

    @handles("CHANnel#:DATA:HEADer?")
    def _header(self, *_: Any) -> str:
        self.refresh()
        end = self.record.origin + (self.record.points - 1) * self.record.interval
        return f"{self.record.origin:.4E},{end:.4E},{self._points()},1"

    @handles("CHANnel#:DATA:XORigin?")
    def _x_origin(self, *_: Any) -> str:
        return f"{self.record.origin:.9E}"

    @handles("CHANnel#:DATA:XINCrement?")
    def _x_increment(self, *_: Any) -> str:
        return f"{self.record.interval * self._stride:.9E}"

    @handles("CHANnel#:DATA:YORigin?")
    def _y_origin(self, channel: int, _: str) -> str:
        return f"{self.record.centres[channel - 1] - 128 * self.record.steps[channel - 1]:.9E}"

    @handles("CHANnel#:DATA:YINCrement?")
    def _y_increment(self, channel: int, _: str) -> str:
        return f"{self.record.steps[channel - 1] / (256 if self['format'].endswith('16') else 1):.9E}"

    @handles("CHANnel#:DATA?")
    def _data(self, channel: int, _: str) -> Data:
        order, levels = "<" if self["order"] == "LSBFirst" else ">", self.levels(channel)[:: self._stride]
        if self["format"].startswith("UINT"):
            size = 2 if self["format"].endswith("16") else 1
            factor = 256 ** (size - 1)
            data = memoryview(self.encoded(channel, f"{order}u{size}", factor, 128 * factor))
            return Data(definite_block((data.cast("H") if size == 2 else data)[:: self._stride].tobytes()))
        volts = levels * self.record.steps[channel - 1] + self.record.centres[channel - 1]
        if self["format"].startswith("REAL"):
            return Data(definite_block(volts.astype(order + "f4").tobytes()))
        return Data(",".join(f"{value:.6E}" for value in volts).encode())


class Hmo(Rtb2000):
    identity = "HAMEG,HMO3524,000000000,HW10110000,SW05.886"
    settings = (
        *Rtb2000.settings,
        Setting("decimation", "CHANnel#:TYPE", "SAMPle", "SAMPle"),
        Setting("arithmetic", "CHANnel#:ARIThmetics", "OFF", "OFF"),
    )
