"""Number GNU Radio's samples, by the messages' offsets and by a radio's tags."""

import logging
import math
import time
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import replace

from subnyq.config.errors import InputError
from subnyq.drivers.base import Chunk, Gap, SignalInfo
from subnyq.drivers.files.binary import parse_sample_type
from subnyq.drivers.files.source import check_span
from subnyq.drivers.gnuradio.messages import RadioTags, parse_message, split_header
from subnyq.drivers.gnuradio.subscription import Subscription

# Loss is irregular, so this many offsets in a row that imply one other item size mean a wrong type.
_MISMATCHES = 8
# A radio rounds the rate that it is asked for by up to this share.
_ROUNDED_RATE = 0.05
# The stream is timed for this long, holding at most so many bytes, to about this factor.
_TIMING_SECONDS, _MOST_HELD_BYTES, _TIMING_ERROR = 1.5, 1 << 29, 1.3

log = logging.getLogger(__name__)


class GnuRadioSource:
    """A `SignalSource`. Loss is counted exactly where the sink passes tags, and cannot be seen otherwise.

    Its `info` follows the radio's rate and tuning. It changes only between a gap and the next chunk.
    """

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
        self._given = self.info
        self._index = 0
        self._previous: tuple[int, int] | None = None  # the last tagged message's offset and sample count
        self._item_sizes: list[float] = []
        self._flowing = False  # whether samples have come since the last break
        self._broke_at = 0.0
        self._first_key: list[bytes] | None = None
        self._stamp: tuple[int, float, float] | None = None  # the last rx_time's offset and value
        self._resampling: float | None = None  # the stream's rate over the radio's
        self._held: deque[list[bytes] | str] = deque()
        self._subscription = Subscription(endpoint)

    def chunks(self) -> Iterator[Chunk | Gap | None]:
        while True:
            received = self._held.popleft() if self._held else self._subscription.receive()
            if isinstance(received, list):
                yield from self._unpack(received)
            else:
                yield self._break(received) if received and self._flowing else None

    def close(self) -> None:
        self._subscription.close()

    def _gap(self, lost: int | None, cause: str) -> Gap:
        gap = Gap(self._index / self.info.rate, lost, cause)
        self._index += lost or 0
        return gap

    def _break(self, cause: str) -> Gap:
        self._flowing, self._stamp, self._broke_at = False, None, time.monotonic()
        return self._gap(None, cause)

    def _unpack(self, frames: list[bytes]) -> Iterator[Chunk | Gap | None]:
        *key, message = frames
        self._first_key = key if self._first_key is None else self._first_key
        if key != self._first_key:
            raise InputError(f"{self._endpoint} sends several keys: give each PUB sink its own address")
        offset, tags, items = parse_message(message)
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
        samples, first = self._sample.decode(items)[None], offset or 0
        starts = sorted({0, *(tagged - first for tagged in tags if 0 <= tagged - first < count)})
        for start, stop in zip(starts, [*starts[1:], count], strict=True):
            if first + start in tags:
                yield from self._follow(first + start, tags[first + start], samples.dtype.kind == "c")
            self._flowing = True
            yield Chunk(samples[:, start:stop], self._index)
            self._index += stop - start

    def _compare(self, step: int, sent: int) -> Iterator[Gap]:
        if step == sent:
            self._item_sizes.clear()
            return
        size = sent * self._sample.size / step if step > 0 else 0.0
        self._item_sizes = [*self._item_sizes[1 - _MISMATCHES :], size]
        if size and size.is_integer() and self._item_sizes.count(size) == _MISMATCHES:
            raise self._wrong_type(f"its offsets count items of {size:g} bytes")
        if step < sent:
            if self._flowing:
                yield self._break("restarted")
            # What the old flow graph's radio said need not hold for the new one's.
            self._resampling = None
            self._retune(self._given)
        elif self._flowing:
            yield self._gap(step - sent, "dropped by GNU Radio")

    def _follow(self, offset: int, tags: RadioTags, is_complex: bool) -> Iterator[Gap | None]:
        info = self.info
        if tags.rate is not None:
            if self._resampling is None:
                self._resampling = yield from self._find_resampling(tags.rate)
            if not math.isclose(rate := tags.rate * self._resampling, info.rate, rel_tol=1e-12):
                info = replace(info, rate=rate)
        # Real samples have been demodulated, so their frequencies are no offsets from the tuning.
        if tags.frequency is not None and is_complex:
            info = replace(info, centre_frequency=tags.frequency)
        lost = 0 if tags.time is None else self._missed(offset, *tags.time)
        if self._flowing and info != self.info:
            yield self._gap(lost if info.rate == self.info.rate else None, "retuned")
        elif self._flowing and lost != 0:
            yield self._gap(lost, "overflow")
        self._retune(info)

    def _missed(self, offset: int, whole: float, fraction: float) -> int | None:
        """How many samples the radio's clock has counted since its last tag, beyond those that came."""
        last, self._stamp = self._stamp, (offset, whole, fraction)
        if last is None:
            return None
        lost = round((whole - last[1] + (fraction - last[2])) * self.info.rate) - (offset - last[0])
        if self._resampling not in (None, 1) and abs(lost) <= 1:
            return 0  # A resampler rounds each tag's offset.
        # A clock that was set, as from GPS, tells nothing of loss.
        return lost if 0 <= lost < 86_400 * self.info.rate else None

    def _find_resampling(self, radio_rate: float) -> Generator[None, None, float]:
        """Tags pass through a resampler unchanged. Only the samples' pace tells that from a new rate."""
        given = self.info.rate
        if math.isclose(radio_rate, given, rel_tol=_ROUNDED_RATE):
            return 1.0
        pace = yield from self._measure_pace()
        if not pace or abs(math.log(pace / given)) > min(
            abs(math.log(pace / radio_rate)), math.log(_TIMING_ERROR)
        ):
            return 1.0
        log.info("the radio samples at %.10g Hz, and the flow graph resamples that to --rate", radio_rate)
        return given / radio_rate

    def _measure_pace(self) -> Generator[None, None, float]:
        """Samples a second by our clock, or 0. The messages are held, and follow afterwards."""
        start, size = time.monotonic(), 0
        arrivals: list[tuple[float, int]] = []
        while time.monotonic() < start + _TIMING_SECONDS and size < _MOST_HELD_BYTES:
            if (received := self._subscription.receive()) is not None:
                self._held.append(received)
            if isinstance(received, list):
                size += len(received[-1])
                # The first messages may have been waiting for us.
                if (now := time.monotonic()) > start + _TIMING_SECONDS / 5:
                    arrivals.append((now, split_header(received[-1])[0] or 0))
            yield None
        if len(arrivals) < 2 or arrivals[-1][0] == arrivals[0][0]:
            return 0.0
        return max(0, arrivals[-1][1] - arrivals[0][1]) / (arrivals[-1][0] - arrivals[0][0])

    def _retune(self, info: SignalInfo) -> None:
        if info != self.info:
            self._index = math.ceil(self._index * (info.rate / self.info.rate))
            self.info = info
            log.info("%s: now at %.10g Hz, around %.12g Hz", info.name, info.rate, info.centre_frequency)

    def _wrong_type(self, evidence: str) -> InputError:
        return InputError(
            f"{self._endpoint} does not send {self._type_name}, which has {self._sample.size} bytes a "
            f"sample: {evidence}; give the right --sample-type, and make each of the sink's items one sample"
        )
