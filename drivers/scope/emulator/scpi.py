"""The instrument's side of SCPI: headers in long or short form, typed settings, and an error queue."""

import functools
import math
import re
from collections import deque
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])


class Rejected(Exception):
    def __init__(self, code: int, text: str) -> None:
        self.code, self.text = code, text


class Data(bytes):
    """A reply that holds a waveform, which is where faults strike."""


class Setting(NamedTuple):
    """`kind` is "bool", a number's limits, or words joined by "|". ``#`` is a channel's number."""

    name: str
    header: str
    kind: str | tuple[float, float]
    default: Any


def handles(*headers: str) -> Callable[[Method], Method]:
    """Mark a method as a command or query. It gets the channel's number and the arguments' text."""

    def mark(method: Method) -> Method:
        vars(method)["headers"] = headers
        return method

    return mark


def definite_block(payload: bytes, digits: int = 0) -> bytes:
    length = str(len(payload)).zfill(digits)
    return b"#%d%b%b" % (len(length), length.encode(), payload)


def short_form(word: str) -> str:
    return re.sub("[a-z]", "", word)


class Scpi:
    settings: ClassVar[tuple[Setting, ...]] = ()
    channels: ClassVar[int] = 4
    number_format: ClassVar[str] = ".6e"
    booleans: ClassVar[tuple[str, str]] = ("0", "1")
    long_words: ClassVar[bool] = False
    """Whether queries give words in their long form."""
    any_abbreviation: ClassVar[bool] = False
    """Whether a word may stop anywhere between its short and long forms."""

    def __init__(self) -> None:
        self.errors: deque[Rejected] = deque(maxlen=30)
        self.event_status = 0
        self.values: dict[tuple[str, int], Any] = {
            (setting.name, channel): setting.default
            for setting in self.settings
            for channel in (range(1, self.channels + 1) if "#" in setting.header else (0,))
        }
        methods = {name: method for kind in type(self).__mro__[::-1] for name, method in vars(kind).items()}
        table: list[tuple[str, Any]] = [
            (header, getattr(self, name))
            for name, method in reversed(methods.items())  # A family's own handler comes first.
            for header in getattr(method, "headers", ())
        ]
        table += [(setting.header + mark, setting) for setting in self.settings for mark in ("", "?")]
        self._table = [
            (re.compile(_pattern(form, self.any_abbreviation), re.I | re.A), to) for form, to in table
        ]

    def __getitem__(self, key: str | tuple[str, int]) -> Any:
        return self.values[(key, 0) if isinstance(key, str) else key]

    def __setitem__(self, key: str | tuple[str, int], value: Any) -> None:
        self.values[(key, 0) if isinstance(key, str) else key] = value

    def execute(self, line: str) -> bytes:
        """Carry out one line. As on an instrument, a rejected query gets no reply at all."""
        replies: list[bytes] = []
        path = ""
        for unit in filter(None, map(str.strip, line.split(";"))):
            header, _, arguments = unit.replace("\t", " ").partition(" ")
            if header[0] not in ":*" and self._look_up(path + header):
                header = path + header
            if header[0] != "*":
                path = header.lstrip(":").rpartition(":")[0] + ":"
            try:
                reply = self.carry_out(header.removeprefix(":"), arguments.strip())
            except Rejected as error:
                self.reject(error)
                continue
            if reply is not None:
                replies.append(reply.encode() if isinstance(reply, str) else reply)
        whole = b";".join(replies) + b"\n" if replies else b""
        return Data(whole) if any(isinstance(reply, Data) for reply in replies) else whole

    def carry_out(self, header: str, arguments: str) -> str | bytes | None:
        if (found := self._look_up(header)) is None:
            raise Rejected(-113, "Undefined header")
        target, channel = found
        if not 0 <= channel <= self.channels:
            raise Rejected(-114, "Header suffix out of range")
        if not isinstance(target, Setting):
            reply: str | bytes | None = target(channel, arguments)
            return reply
        if header.endswith("?"):
            return self.show(target, self[target.name, channel])
        self[target.name, channel] = self.parse(target.kind, arguments)
        self.changed(target.name)
        return None

    def changed(self, name: str) -> None:
        """Follow up a new value of a setting."""

    def reject(self, error: Rejected) -> None:
        self.errors.append(error)
        self.event_status |= 32 if error.code > -200 else 16

    def take_status(self, bit: int) -> str:
        raised, self.event_status = self.event_status & bit, self.event_status & ~bit
        return "1" if raised else "0"

    def next_error(self, code_format: str = "d") -> str:
        error = self.errors.popleft() if self.errors else Rejected(0, "No error")
        return f'{error.code:{code_format}},"{error.text}"'

    def show(self, setting: Setting, value: Any) -> str:
        if setting.kind == "bool":
            return self.booleans[value]
        if isinstance(value, str):
            return value if self.long_words else short_form(value)
        return str(value) if isinstance(value, int) else self.number(value)

    def number(self, value: float) -> str:
        """In the family's format, with more digits for the odd values that only an emulator can be set to."""
        text = format(value, self.number_format)
        return text if float(text) == value else f"{value:.16E}"

    def parse(self, kind: str | tuple[float, float], text: str) -> Any:
        if not text:
            raise Rejected(-109, "Missing parameter")
        if kind == "bool":
            return self.parse("0|OFF|1|ON", text) in ("1", "ON")
        if isinstance(kind, str):
            for word in kind.split("|"):
                if self.matches(word, text.replace(" ", "")):
                    return word
            raise Rejected(-224, "Illegal parameter value")
        try:
            digits, suffix = re.findall(r"(?i)\A(.*?[\d.]) *(|k|M|[mun]?[SV])\Z", text)[0]
            scales = {"K": 1e3, "M": 1e6, "MS": 1e-3, "MV": 1e-3, "US": 1e-6, "UV": 1e-6, "NS": 1e-9}
            value = float(digits) * scales.get(suffix.upper(), 1)
        except (IndexError, ValueError):
            raise Rejected(-104, "Data type error") from None
        if not (math.isfinite(value) and kind[0] <= value <= kind[1]):
            raise Rejected(-222, "Data out of range")
        return round(value) if isinstance(kind[0], int) else value

    def matches(self, form: str, text: str) -> bool:
        return re.fullmatch(_pattern(form, self.any_abbreviation), text, re.I | re.A) is not None

    def _look_up(self, header: str) -> tuple[Any, int] | None:
        for pattern, target in self._table:
            if match := pattern.fullmatch(header):
                return target, (int(match[1] or 1) or -1) if pattern.groups else 0
        return None


@functools.cache
def _pattern(form: str, any_abbreviation: bool) -> str:
    """A regular expression for a form such as ``TIMebase[:MAIN]:SCALe?``."""

    def optional(tail: re.Match[str]) -> str:
        stops = range(1, len(tail[0]) + 1) if any_abbreviation else (len(tail[0]),)
        return f"(?:{'|'.join(tail[0][:stop] for stop in stops)})?"

    text = re.sub("[a-z]+", optional, form.replace("?", r"\?").replace("*", r"\*"))
    return text.replace("[", "(?:").replace("]", ")?").replace("#", r"(\d?)")
