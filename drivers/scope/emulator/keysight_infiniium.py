"""Keysight Infiniium S series."""

from typing import Any

import numpy as np

from subnyq.drivers.scope.emulator.keysight import Keysight
from subnyq.drivers.scope.emulator.scpi import Data, Setting, definite_block, handles

_HIGHEST_LEVEL = 120
_INTERPOLATION = 4


class Infiniium(Keysight):
    identity = "KEYSIGHT TECHNOLOGIES,DSOS204A,EMULATED01,06.30.00701"
    levels_per_division = 29
    side_reference = 5
    settings = (
        *Keysight.settings,
        Setting("header", "SYSTem:HEADer", "bool", False),
        Setting("mode", "ACQuire:MODE", "RTIMe|HRESolution", "RTIMe"),
        Setting("averaging", "ACQuire:AVERage", "bool", False),
        Setting("interpolation", "ACQuire:INTerpolate", "bool", True),
        Setting("automatic rate", "ACQuire:SRATe:AUTO", "bool", True),
        Setting("sweep", "TRIGger:SWEep", "AUTO|TRIGgered", "AUTO"),
        Setting("streaming", "WAVeform:STReaming", "bool", True),
        Setting("view", "WAVeform:VIEW", "ALL|MAIN", "ALL"),
    )

    _seen = 0

    def filter_mode(self, values: dict[tuple[str, int], Any]) -> str:
        return "AVERAGE" if values["averaging", 0] else super().filter_mode(values)

    def changed(self, name: str) -> None:
        if name == "automatic rate" and self[name]:
            self["timebase"] = self._defaults["timebase", 0]

    @handles("ACQuire:SRATe")
    def _set_rate(self, _: int, text: str) -> None:
        self["automatic rate"] = False
        self.set_rate(self.parse((1.0, 1e11), text))

    @handles("RSTate?")
    def _run_state(self, *_: Any) -> str:
        return "STOP" if self.seems_stopped else "SING" if self.state == "armed" else "RUN"

    @handles("ADER?")
    def _done(self, *_: Any) -> str:
        done, self._seen = self.captures > self._seen, self.captures
        return f"{done:+d}"

    @property
    def _factors(self) -> tuple[int, int]:
        """The codes per ADC level, and the points per sample."""
        return 256 if self["format"] == "WORD" else 1, _INTERPOLATION if self["interpolation"] else 1

    @handles("WAVeform:PREamble?")
    def _preamble(self, *_: Any) -> str:
        self.refresh()
        record, channel, (codes, points) = self.record, int(self["source"][-1]), self._factors
        return (
            f"{1 + (codes > 1)},{6 if points > 1 else 1},{record.points * points},1,"
            f"{record.interval / points:.14E},{record.origin:.14E},0,"
            f"{record.steps[channel - 1] / codes:.14E},{record.centres[channel - 1]:.14E},0,"
            f'1,{record.points * record.interval:.5E},{record.origin:.5E},8.0E+00,0.0E+00,"1 JAN 2020",'
            '"12:00:00:00","DSOS204A:EMULATED01",0,100,2,1,2.10000E+09,0.0E+00'
        )

    @handles("WAVeform:DATA?")
    def _data(self, *_: Any) -> Data:
        codes, points = self._factors
        dtype = "i1" if codes == 1 else "<i2" if self["order"] == "LSBFirst" else ">i2"
        values = np.frombuffer(self.encoded(int(self["source"][-1]), dtype, codes), dtype)
        data = np.minimum(values, _HIGHEST_LEVEL * codes).astype(dtype).repeat(points).tobytes()
        return Data(b"#0" + data if self["streaming"] else definite_block(data))
