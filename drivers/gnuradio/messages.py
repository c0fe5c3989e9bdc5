"""Parse a message of GNU Radio's ZeroMQ sinks: an optional header with stream tags, then items."""

import struct
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from subnyq.config.errors import InputError

# With "Pass tags" on, the items follow a mark, a version, the first item's offset, a count and the tags.
_HEADER = struct.Struct("<HBQQ")
_MARK = (0x5FF0, 1)
# A tag's three values are serialised PMTs: a type code, then a fixed number of bytes or further PMTs.
_FIXED_SIZES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _PAIRS, _LISTS, _ARRAY = 0x02, (0x07, 0x09), (0x08, 0x0C), 0x0A
_ELEMENT_SIZES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_MOST_HERTZ, _MOST_SECONDS = 1e15, 1e11


@dataclass
class RadioTags:
    """What a radio says of one sample: after its start, an overflow, or a change of rate or tuning."""

    time: tuple[float, float] | None = None
    """Whole seconds and their fraction, which together have more digits than a float."""
    rate: float | None = None
    frequency: float | None = None


def split_header(message: bytes) -> tuple[int | None, memoryview]:
    """The first item's offset, where the message has a tag header, and the items."""
    offset, _, items = parse_message(message)
    return offset, items


def parse_message(message: bytes) -> tuple[int | None, dict[int, RadioTags], memoryview]:
    """As `split_header`, with the radio's tags by their offsets between the two."""
    if len(message) >= _HEADER.size:
        mark, version, offset, count = _HEADER.unpack_from(message)
        # Samples can begin with the mark by chance, but hardly with a plausible count as well.
        if (mark, version) == _MARK and count < len(message):
            at, tags = _HEADER.size, defaultdict[int, RadioTags](RadioTags)
            try:
                for _ in range(count):
                    at = _read_tag(message, at, tags)
            except (struct.error, IndexError) as error:
                raise InputError(
                    "GNU Radio sent a stream tag that cannot be read: put a Tag Gate before the PUB sink"
                ) from error
            return offset, tags, memoryview(message)[at:]
    return None, {}, memoryview(message)


def _read_tag(message: bytes, at: int, tags: defaultdict[int, RadioTags]) -> int:
    """Note the tag if it is a radio's, and tell where it ends."""
    (offset,) = struct.unpack_from("<Q", message, at)
    value_at = _skip_values(message, at + 8, 1)
    key = message[at + 11 : value_at] if message[at + 8] == _SYMBOL else b""
    if key in (b"rx_time", b"rx_rate", b"rx_freq"):
        match key, _numbers(message, value_at):
            case b"rx_time", [whole, fraction] if abs(whole) + abs(fraction) < _MOST_SECONDS:
                tags[offset].time = whole, fraction
            case b"rx_rate", [rate] if 1 / _MOST_HERTZ < rate < _MOST_HERTZ:
                tags[offset].rate = float(rate)
            case b"rx_freq", [frequency] if abs(frequency) < _MOST_HERTZ:
                tags[offset].frequency = float(frequency)
            case _:
                raise InputError(
                    f"GNU Radio sent an {key.decode()} tag with no usable value: block it with a Tag Gate"
                )
    return _skip_values(message, value_at, 2)


def _numbers(message: bytes, at: int) -> list[Any]:
    """A number, or the two of a pair or tuple. Anything else gives none."""
    count = 1
    if message[at] in _PAIRS:
        count, at = 2, at + 1
    elif message[at] in _LISTS and struct.unpack_from(">I", message, at + 1)[0] >= 2:
        count, at = 2, at + 5
    values = []
    for _ in range(count):
        if (layout := _NUMBERS.get(message[at])) is None:
            return []
        values.append(struct.unpack_from(layout, message, at + 1)[0])
        at += 1 + struct.calcsize(layout)
    return values


def _skip_values(message: bytes, at: int, count: int) -> int:
    while count:
        code, at, count = message[at], at + 1, count - 1
        if code in _FIXED_SIZES:
            at += _FIXED_SIZES[code]
        elif code == _SYMBOL:
            at += 2 + struct.unpack_from(">H", message, at)[0]
        elif code in _PAIRS:
            count += 2
        elif code in _LISTS:
            count, at = count + struct.unpack_from(">I", message, at)[0], at + 4
        elif code == _ARRAY:
            element, length, padding = struct.unpack_from(">BIB", message, at)
            at += 6 + padding + length * _ELEMENT_SIZES[element]
        else:
            raise IndexError(code)
    if at > len(message):
        raise IndexError(at)
    return at
