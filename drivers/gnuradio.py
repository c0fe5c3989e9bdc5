"""GNU Radio's ZeroMQ PUB sink as a source. A message is an optional key frame, then items."""

import logging
import struct
import time
from collections.abc import Iterator

import zmq

from subnyq.config.errors import InputError
from subnyq.drivers.base import Chunk, Gap, SignalInfo
from subnyq.drivers.files.binary import parse_sample_type
from subnyq.drivers.files.source import check_span

MAX_MESSAGE_BYTES = 16 << 20
_WAIT = 0.2
# With "Pass tags" on, the items follow a mark, a version, the first item's offset, a count and the tags.
_HEADER = struct.Struct("<HBQQ")
_MARK = (0x5FF0, 1)
# A tag's three values are serialised PMTs: a type code, then a fixed number of bytes or further PMTs.
_FIXED_SIZES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_SYMBOL, _PAIRS, _LISTS, _ARRAY = 0x02, (0x07, 0x09), (0x08, 0x0C), 0x0A
_ELEMENT_SIZES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
# Loss is irregular, so this many offsets in a row that imply one other item size mean a wrong type.
_MISMATCHES = 8

log = logging.getLogger(__name__)


class GnuRadioSource:
    """A `SignalSource`. Loss is counted exactly where the sink passes tags, and cannot be seen otherwise."""

    def __init__(self, endpoint: str, *, rate: float | None, sample_type: str | None) -> None:
        check_span(rate, None, None)
        if rate is None or sample_type is None:
            raise InputError(
                "GNU Radio sends neither its rate nor its type: give --rate, and --sample-type "
                "(cf32 for complex, f32 for float, s16 for short)"
            )
        self._endpoint, self._type_name = endpoint, sample_type
        self._sample = parse_sample_type(sample_type)
        self.info = SignalInfo(f"gnuradio:{endpoint}", rate, ("0",), full_scale=self._sample.full_scale)
        self._index = 0
        self._previous: tuple[int, int] | None = None  # the last tagged message's offset and sample count
        self._item_sizes: list[float] = []
        self._flowing = False
        self._broke_at = 0.0
        self._first_key: list[bytes] | None = None
        self._context = zmq.Context()
        self._connect()

    def chunks(self) -> Iterator[Chunk | Gap | None]:
        while True:
            if self._socket.poll(int(1000 * _WAIT)):
                yield from self._unpack(self._socket.recv_multipart())
                continue
            if self._monitor.poll(0) and not self._socket.poll(0):
                if self._flowing:
                    yield self._break("disconnected")
                self._socket.disable_monitor()
                self._monitor.close(0)
                self._socket.close(0)
                self._connect()
            yield None

    def close(self) -> None:
        self._context.destroy(0)

    def _connect(self) -> None:
        self._socket = self._context.socket(zmq.SUB)
        self._socket.setsockopt(zmq.MAXMSGSIZE, MAX_MESSAGE_BYTES)
        self._socket.setsockopt(zmq.TCP_KEEPALIVE, 1)
        # ZeroMQ's own reconnection would join the samples before and after the break, so put it off.
        self._socket.setsockopt(zmq.RECONNECT_IVL, 10**9)
        self._socket.subscribe(b"")
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        try:
            self._socket.connect(self._endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot connect to {self._endpoint!r} ({error.strerror}): give the PUB sink's address, "
                "such as tcp://127.0.0.1:5555"
            ) from error

    def _break(self, cause: str) -> Gap:
        self._flowing, self._previous, self._broke_at = False, None, time.monotonic()
        return Gap(self._index / self.info.rate, None, cause)

    def _unpack(self, frames: list[bytes]) -> Iterator[Chunk | Gap]:
        *key, message = frames
        self._first_key = key if self._first_key is None else self._first_key
        if key != self._first_key:
            raise InputError(f"{self._endpoint} sends several keys: give each PUB sink its own address")
        offset, items = split_header(message)
        count, rest = divmod(len(items), self._sample.size)
        if rest:
            raise self._wrong_type(f"a message holds {len(items)} bytes of items")
        if not self._flowing and self._index:
            self._index += round((time.monotonic() - self._broke_at) * self.info.rate)
        if offset is None and not self._index:
            log.warning("GNU Radio sends no tags, so lost samples cannot be seen: set 'Pass tags' to Yes")
        if offset is not None and self._previous is not None:
            yield from self._compare(offset - self._previous[0], self._previous[1])
        self._previous = None if offset is None else (offset, count)
        self._flowing = True
        yield Chunk(self._sample.decode(items)[None], self._index)
        self._index += count

    def _compare(self, step: int, sent: int) -> Iterator[Gap]:
        if step == sent:
            self._item_sizes.clear()
            return
        size = sent * self._sample.size / step if step > 0 else 0.0
        self._item_sizes = [*self._item_sizes[1 - _MISMATCHES :], size]
        if size and size.is_integer() and self._item_sizes.count(size) == _MISMATCHES:
            raise self._wrong_type(f"its offsets count items of {size:g} bytes")
        if step < sent:
            yield self._break("restarted")
        else:
            yield Gap(self._index / self.info.rate, step - sent, "dropped by GNU Radio")
            self._index += step - sent

    def _wrong_type(self, evidence: str) -> InputError:
        return InputError(
            f"{self._endpoint} does not send {self._type_name}, which has {self._sample.size} bytes a "
            f"sample: {evidence}; give the right --sample-type, and make each of the sink's items one sample"
        )


def split_header(message: bytes) -> tuple[int | None, memoryview]:
    """The first item's offset, where the message has a tag header, and the items."""
    if len(message) >= _HEADER.size:
        mark, version, offset, tags = _HEADER.unpack_from(message)
        # Samples can begin with the mark by chance, but hardly with a plausible count as well.
        if (mark, version) == _MARK and tags < len(message):
            at = _HEADER.size
            try:
                for _ in range(tags):
                    at = _skip_values(message, at + 8, 3)
            except (struct.error, IndexError) as error:
                raise InputError(
                    "GNU Radio sent a stream tag that cannot be read: put a Tag Gate before the PUB sink"
                ) from error
            return offset, memoryview(message)[at:]
    return None, memoryview(message)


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
