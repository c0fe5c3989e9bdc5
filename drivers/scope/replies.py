"""Pure parsers for what instruments send. Anything malformed raises `ScopeFault`."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

MAX_POINTS = 1 << 27
MAX_BLOCK_PREFIX = 64
MAX_LINE = 4096
# SCPI writes "not a number" as 9.91e37.
_NOT_A_NUMBER = 9e37
_NUMBER = re.compile(
    r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?) ?([pnumkKMG]?)(?:Sa/s|pts|[sSV])?", re.A
)
_ECHO = re.compile(r"^[:A-Za-z][\w:]* ")
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


class ScopeFault(Exception):
    """An exchange that went wrong. Nothing more may be read until the link is resynchronised."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(f"{cause}: {detail}")
        self.cause = cause


def bad_reply(expected: str, reply: object) -> ScopeFault:
    return ScopeFault("bad reply", f"expected {expected}, got {reply!r:.80}")


def mismatch(detail: str) -> ScopeFault:
    return ScopeFault("mismatch", detail)


@dataclass(frozen=True)
class Scaling:
    """Sample i with code c is ``c * step + zero`` volts, at ``origin + i * interval`` after the trigger."""

    step: float
    zero: float
    interval: float
    origin: float

    def __post_init__(self) -> None:
        in_range = 1e-15 < abs(self.step) < 1e9 and abs(self.zero) < 1e15
        if not (in_range and 1e-15 < self.interval < 1e6 and abs(self.origin) < 1e9):
            raise bad_reply("a usable scale", self)


@dataclass(frozen=True)
class Waveform:
    """One channel of one capture, in the ADC's own codes, or in volts from a scope that gives no codes."""

    codes: NDArray[Any]
    scaling: Scaling
    rails: tuple[float, float] | None = None
    """The codes at which the ADC clips, where those are not the ends of their type's range."""

    @property
    def rate(self) -> float:
        # The interval arrives in decimal, and its reciprocal should not gain a rounding error.
        return float(f"{1 / self.scaling.interval:.12g}")

    @property
    def full_range(self) -> float:
        """Volts from the lowest code to the highest."""
        codes = np.ptp(self.codes) if self.codes.dtype.kind == "f" else 256.0**self.codes.itemsize
        return float(abs(self.scaling.step) * codes)

    def at_rate(self, rate: float) -> "Waveform":
        """With the scope's stated rate, where that is the round number and the interval its approximation."""

        def digits(value: float) -> int:
            return len(f"{value:.12e}".partition("e")[0].rstrip("0"))

        given = digits(self.scaling.interval)
        rounding = min(max(10.0 ** (1 - given), 1e-6), 1e-4)
        if math.isclose(rate, self.rate, rel_tol=rounding) and digits(rate) < given:
            return replace(self, scaling=replace(self.scaling, interval=1 / rate))
        return self

    def volts(self) -> NDArray[np.float32]:
        volts: NDArray[np.float32] = np.multiply(self.codes, self.scaling.step, dtype=np.float32)
        volts += self.scaling.zero
        return volts

    def clipped(self) -> NDArray[np.bool_]:
        """Whether each sample is at a rail. Some families stop one 8-bit code short of the type's range."""
        if self.rails:
            low, high = self.rails
        elif self.codes.dtype.kind == "f":
            return np.zeros(len(self.codes), bool)
        else:
            limits = np.iinfo(self.codes.dtype)
            margin = 2 * 256 ** (self.codes.itemsize - 1) - 1
            low, high = limits.min + margin, limits.max - margin
        at_rail: NDArray[np.bool_] = (self.codes <= low) | (self.codes >= high)
        return at_rail


def parse_text(line: bytes) -> str:
    text = line.decode("latin-1").strip("\0\r\n\t ")
    if len(line) >= MAX_LINE or not (text.isascii() and text.isprintable()):
        raise bad_reply("a line of text", line)
    return text


def without_echo(reply: str) -> str:
    """The value alone, from a scope that repeats the query's header before it."""
    return _ECHO.sub("", reply.strip())


def parse_number(reply: str) -> float:
    """A number, with or without an echoed header, an SI prefix and a unit: ``SARA 500kSa/s``."""
    match = _NUMBER.fullmatch(without_echo(reply))
    value = float(match[1]) * _PREFIXES.get(match[2], 1) if match else math.nan
    if not abs(value) < _NOT_A_NUMBER:
        raise bad_reply("a number", reply)
    return value


def parse_numbers(reply: str, count: int) -> list[float]:
    fields = reply.split(",")
    if len(fields) != count:
        raise bad_reply(f"{count} numbers", reply)
    return [parse_number(field) for field in fields]


def parse_word(reply: str, *words: str) -> str:
    """Which of `words`, given in their short form, the reply is."""
    for word in words:
        if without_echo(reply).upper().startswith(word):
            return word
    raise bad_reply(" or ".join(words), reply)


def point_count(value: float) -> int:
    if value == 0:
        raise ScopeFault("empty block", "the scope holds no waveform")
    if value > MAX_POINTS:
        raise ScopeFault("record too long", f"{value:g} points; set a memory depth below {MAX_POINTS}")
    if value < 0 or value != int(value):
        raise bad_reply("a number of points", value)
    return int(value)


def parse_block_header(head: bytes) -> tuple[int, int | None]:
    """Where a definite-length block's data starts, and its length, from the first bytes of a reply.

    A block is ``[text]#<d><d digits of length><data>``. Where `head` is too short to tell, the length is
    None, and the first value is the fewest bytes that could complete the header.
    """
    text, mark, rest = head.partition(b"#")
    if len(text) > MAX_BLOCK_PREFIX or b"\n" in text.lstrip(b"\n"):
        raise bad_reply("a block", head)
    if not rest:
        return len(text) + 3, None
    if rest[:1] not in b"123456789":
        raise bad_reply("a block of stated length", head)
    size = int(rest[:1])
    start, digits = len(text + mark) + 1 + size, rest[1 : 1 + size]
    if digits and not digits.isdigit():
        raise bad_reply("a block's length", head)
    return start, int(digits) if len(digits) == size else None


def parse_codes(data: bytes | memoryview, dtype: str, points: int) -> NDArray[Any]:
    expected = points * np.dtype(dtype).itemsize
    if len(data) != expected:
        cause = "short block" if len(data) < expected else "bad reply"
        raise ScopeFault(cause, f"{len(data)} bytes in place of {expected}")
    codes = np.frombuffer(data, dtype)
    if codes.dtype.kind == "f" and not (np.abs(codes) < _NOT_A_NUMBER).all():
        raise ScopeFault("bad reply", "the record has points that are not numbers")
    return codes
