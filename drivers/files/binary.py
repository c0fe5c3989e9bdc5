"""Samples stored as plain binary numbers: the inside of WAV, .npy, SigMF and raw files."""

import os
import re
import stat
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from subnyq.config.errors import InputError
from subnyq.drivers.files.contents import Contents, Stretch, Wanted, Warn, numbered, select

_TYPE_NAME = re.compile(r"([cr]?)(f(?:32|64)|[siu](?:8|16|32))(?:_?(le|be))?")
# GNU Radio's and UHD's names for the same things.
_ALIASES = {"complex": "cf32", "cfile": "cf32", "fc32": "cf32", "fc64": "cf64", "sc16": "cs16", "sc8": "cs8"}
_ALIASES |= {"float": "f32", "short": "s16", "int": "s32", "byte": "s8"}
_MOST_BYTES_A_READ = 1 << 22
_ENDLESS = 1 << 62


@dataclass(frozen=True)
class SampleType:
    """How one sample is stored. Its value is ``(number - zero) * scale``."""

    dtype: np.dtype[Any]
    paired: bool = False
    """Whether a sample is two numbers, I then Q."""
    zero: float = 0.0
    scale: float = 1.0
    full_scale: float | None = None
    packed: int = 0
    """The bytes stored of each integer, where that is fewer than `dtype` has."""

    @property
    def size(self) -> int:
        return (self.packed or self.dtype.itemsize) * (1 + self.paired)

    def decode(self, data: bytes | memoryview) -> NDArray[Any]:
        if self.packed:
            wide = np.zeros((len(data) // self.packed, self.dtype.itemsize), np.uint8)
            top = slice(self.packed) if self.dtype.str[0] == ">" else slice(-self.packed, None)
            wide[:, top] = np.frombuffer(data, np.uint8).reshape(-1, self.packed)
            data = wide.tobytes()
        values = as_floats(np.frombuffer(data, self.dtype))
        if self.zero or self.scale != 1:
            values -= self.zero
            values *= self.scale
        return values.view(np.result_type(values, np.complex64)) if self.paired else values


def as_floats(values: NDArray[Any]) -> NDArray[Any]:
    """A copy in single precision where that is exact, else in double."""
    if values.dtype.kind == "c":
        return values.astype(np.complex64 if values.itemsize == 8 else np.complex128)
    return values.astype(np.float32 if np.can_cast(values.dtype, np.float32) else np.float64)


def is_sample_type(name: str) -> bool:
    return bool(_TYPE_NAME.fullmatch(_ALIASES.get(name, name)))


def parse_sample_type(name: str) -> SampleType:
    """From a name such as cu8, cs16, f32 or SigMF's ci16_le. Integers are scaled to ±1."""
    match = _TYPE_NAME.fullmatch(_ALIASES.get(name.lower(), name.lower()))
    if not match:
        raise InputError(
            f"{name!r} is not a sample type: use cu8, cs8, cs16, cf32 or cf64 for IQ, "
            "or u8, s8, s16, s32, f32 or f64 for real samples"
        )
    kind, bits = match[2][0].replace("s", "i"), int(match[2][1:])
    dtype = np.dtype(f"{'>' if match[3] == 'be' else '<'}{kind}{bits // 8}")
    if kind == "f":
        return SampleType(dtype, match[1] == "c")
    half = 2.0 ** (bits - 1)
    # Receivers such as the RTL-SDR put zero between the two middle codes.
    zero = half - 0.5 if kind == "u" else 0.0
    return SampleType(dtype, match[1] == "c", zero, 1 / half, 1 - 1 / half)


@dataclass(frozen=True)
class Frames:
    """Interleaved channels in a file, from `offset` bytes on."""

    file: IO[bytes]
    sample: SampleType
    width: int
    offset: int = 0

    @property
    def size(self) -> int:
        return self.sample.size * self.width

    def read(self, position: int, count: int, rows: list[int]) -> NDArray[Any]:
        self.file.seek(self.offset + position * self.size)
        step = max(1, _MOST_BYTES_A_READ // self.size)
        parts = []
        for done in range(0, count, step):
            size = min(step, count - done) * self.size
            data = self.file.read(size)
            if len(data) < size:
                raise InputError("it became shorter while it was being read: let its writer finish first")
            parts.append(self.sample.decode(data).reshape(-1, self.width).T[rows])
        return np.concatenate(parts, axis=1)

    def contents(self, count: int, rate: float | None, wanted: Wanted, warn: Warn) -> Contents:
        channels = numbered(self.width)
        rows = select(channels, wanted, warn)
        return Contents(
            [channels[row] for row in rows],
            rate,
            [Stretch(0, 0, count)],
            lambda position, count: self.read(position, count, rows),
            self.sample.full_scale,
            read_row=lambda row, position, count: self.read(position, count, [rows[row]]),
        )


def file_size(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size


def is_regular(file: IO[bytes]) -> bool:
    return stat.S_ISREG(os.fstat(file.fileno()).st_mode)


def open_raw(file: IO[bytes], type_name: str, wanted: Wanted, warn: Warn) -> Contents:
    """One channel with no header, in a file or a pipe."""
    sample = parse_sample_type(type_name)
    partial = f"it ends within a sample: it was cut short, or its type is not {type_name}"
    if is_regular(file):
        count, rest = divmod(file_size(file), sample.size)
        if rest:
            warn(partial)
        return Frames(file, sample, 1).contents(count, None, wanted, warn)

    rows = select(numbered(1), wanted, warn)
    consumed = 0

    def read(position: int, count: int) -> NDArray[Any]:
        nonlocal consumed
        while (skip := position * sample.size - consumed) > 0 and (
            data := file.read(min(skip, _MOST_BYTES_A_READ))
        ):
            consumed += len(data)
        # Whatever has arrived, so that a slow pipe is analysed as it comes.
        data = os.read(file.fileno(), count * sample.size)
        while len(data) % sample.size and (more := file.read(-len(data) % sample.size)):
            data += more
        consumed += len(data)
        if rest := len(data) % sample.size:
            warn(partial)
        return sample.decode(data[: len(data) - rest])[None][rows]

    return Contents(numbered(1) * len(rows), None, [Stretch(0, 0, _ENDLESS)], read, sample.full_scale, True)
