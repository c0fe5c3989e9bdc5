"""Siglent SDS1000X-E."""

from typing import Any

from subnyq.drivers.scope.emulator import scope
from subnyq.drivers.scope.emulator.scpi import Data, Rejected, Setting, definite_block, handles

_UNITS = {"VDIV": "V", "OFST": "V", "TDIV": "S", "TRDL": "S", "SKEW": "S", "SARA": "Sa/s", "SANU": "pts"}


class Sds1000xE(scope.EmulatedScope):
    identity = "Siglent Technologies,SDS1104X-E,EMULATED000001,8.2.6.1.37R9"
    number_format = ".2E"
    booleans = ("OFF", "ON")
    divisions = 14
    offset_sign = -1
    free_clock = False
    settings = (
        Setting("header", "CHDR", "OFF|SHORT|LONG", "SHORT"),
        Setting("timebase", "TDIV", scope.SECONDS_PER_DIVISION, 1e-6),
        Setting("delay", "TRDL", scope.DELAYS, 0.0),
        Setting("depth", "MSIZ", scope.DEPTHS, 14_000),
        Setting("mode", "ACQW", "SAMPLING|PEAK_DETECT|AVERAGE|HIGH_RES", "SAMPLING"),
        Setting("interpolation", "SXSA", "bool", True),
        Setting("sweep", "TRMD", "AUTO|NORM|SINGLE|STOP", "AUTO"),
        Setting("on", "C#:TRAce", "bool", False),
        Setting("scale", "C#:VDIV", scope.VOLTS_PER_DIVISION, 1.0),
        Setting("offset", "C#:OFST", scope.VOLTS, 0.0),
        Setting("limit", "C#:BWL", "bool", False),
        Setting("skew", "C#:SKEW", scope.SKEWS, 0.0),
        Setting("SP", "WFSU:SP", (0, scope.MAX_DEPTH), 0),
        Setting("NP", "WFSU:NP", (0, scope.MAX_DEPTH), 1000),
        Setting("FP", "WFSU:FP", (0, scope.MAX_DEPTH), 0),
    )

    _seen = 0

    def carry_out(self, header: str, arguments: str) -> str | bytes | None:
        reply = super().carry_out(header, arguments)
        if not isinstance(reply, str) or self["header"] == "OFF" or header.startswith("*"):
            return reply
        name = header.upper().removesuffix("?")
        return f"{name} {reply}{_UNITS.get(name.rpartition(':')[2], '')}"

    def changed(self, name: str) -> None:
        if name == "sweep":
            {"SINGLE": self.arm, "STOP": self.stop}.get(self["sweep"], self.run)()

    @handles("C#:BWL")
    def _ignore_limit(self, *_: Any) -> None:
        """Only the form ``BWL C1,ON`` has any effect."""

    @handles("BWL")
    def _set_limit(self, _: int, text: str) -> None:
        channel, _comma, state = text.partition(",")
        self["limit", int(self.parse("C1|C2|C3|C4", channel)[-1])] = self.parse("bool", state)

    @handles("STOP")
    def _stop(self, *_: Any) -> None:
        self.stop()

    @handles("ARM")
    def _arm(self, *_: Any) -> None:
        self["sweep"] = "SINGLE"
        self.arm()

    @handles("FRTR")
    def _force(self, *_: Any) -> None:
        self.force()

    @handles("SAST?")
    def _status(self, *_: Any) -> str:
        return {"stopped": "Stop", "armed": "Ready", "running": "Trig'd"}[
            "stopped" if self.seems_stopped else self.state
        ]

    @handles("INR?")
    def _news(self, *_: Any) -> str:
        fresh, self._seen = self.captures > self._seen or self.state == "running", self.captures
        return str(fresh + 8192 * (self.state == "armed"))

    @handles("SARA?")
    def _rate(self, *_: Any) -> str:
        return self.number(self.reported_rate)

    @handles("SANU?")
    def _points(self, _: int, text: str) -> str:
        self.parse("C1|C2|C3|C4", text)
        return self.number(float(self.record.points))

    @handles("CMR?")
    def _command_error(self, *_: Any) -> str:
        return self.take_status(32)

    @handles("EXR?")
    def _execution_error(self, *_: Any) -> str:
        return self.take_status(16)

    @handles("WFSU")
    def _set_transfer(self, _: int, text: str) -> None:
        if len(fields := text.split(",")) % 2:
            raise Rejected(-109, "Missing parameter")
        for name, value in zip(fields[::2], fields[1::2], strict=True):
            self[self.parse("SP|NP|FP", name)] = self.parse((0, scope.MAX_DEPTH), value)

    @handles("WFSU?")
    def _transfer(self, *_: Any) -> str:
        return ",".join(f"{name},{self[name]}" for name in ("SP", "NP", "FP"))

    @handles("C#:WF?")
    def _data(self, channel: int, text: str) -> Data:
        self.parse("DAT2", text)
        self.refresh()
        data = self.encoded(channel, "i1")[self["FP"] :: self["SP"] or 1][: self["NP"] or None]
        echo = "" if self["header"] == "OFF" else f"C{channel}:WF "
        return Data(f"{echo}DAT2,".encode() + definite_block(data, 9) + b"\n")
