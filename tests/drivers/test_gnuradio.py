"""GNU Radio's ZeroMQ PUB sink, played by a socket that sends what version 3.10.5 was seen to send."""

import struct
from contextlib import closing

import numpy as np
import pytest
import zmq

from subnyq.config.errors import InputError
from subnyq.drivers.base import Chunk, Gap
from subnyq.drivers.gnuradio import GnuRadioSource, split_header
from tests.live import SCHEME, SIZES, valid_frequencies, wait_until

# From the real sink: offset 0 and one tag, whose value nests dictionaries, tuples, vectors and scalars.
REAL_HEADER = bytes.fromhex(
    "f05f010000000000000000010000000000000088130000000000000200046d61726b070800000002010107043ff80000000000"
    "00070d0000010000000000070a060000000101000000000000000004070a0500000001010000000004070a0b00000001010040"
    "100000000000000000000000000000070a090000000101004010000000000000070a030000000101000004070a000000000301"
    "00010203070a0a000000020100000000003f8000004000000000000000070a080000000301003f800000400000004040000007"
    "0b0000000000000007070907020001630c000000020d0000010000000000050000000000000000400800000000000009070200"
    "01620800000004043ff80000000000000200017806000907020001610300000001060602000c746167735f7374726f626530"
)
ITEMS = np.arange(8, dtype="<c8") * (1 + 2j)


def tagged(offset, items=ITEMS):
    return struct.pack("<HBQQ", 0x5FF0, 1, offset, 0) + items.tobytes()


class Sink:
    def __init__(self, endpoint="tcp://127.0.0.1:*"):
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.XPUB)
        self.socket.bind(endpoint)
        self.endpoint = self.socket.last_endpoint.decode()

    def close(self):
        self._context.destroy(0)


@pytest.fixture
def sink():
    with closing(Sink()) as sink:
        yield sink


def receive(sink, messages, count, sample_type="cf32"):
    with closing(GnuRadioSource(sink.endpoint, rate=8.0, sample_type=sample_type)) as source:
        assert sink.socket.poll(60_000)
        for frames in messages:
            sink.socket.send_multipart(frames)
        events = filter(None, source.chunks())
        return [next(events) for _ in range(count)]


@pytest.mark.parametrize("key", [[], [b"iq"]])
@pytest.mark.parametrize("header", [b"", REAL_HEADER], ids=["no tags", "tags"])
def test_items_come_out_whatever_precedes_them(sink, key, header, caplog):
    (chunk,) = receive(sink, [[*key, header + ITEMS.tobytes()]], 1)
    np.testing.assert_array_equal(chunk.samples, [ITEMS])
    assert ("lost samples cannot be seen" in caplog.text) == (not header)


def test_offsets_count_the_loss_and_reveal_a_restart(sink):
    events = receive(sink, [[tagged(offset)] for offset in (800, 808, 830, 0)], 6)
    assert [each.index for each in events[:4] if isinstance(each, Chunk)] == [0, 8, 30]
    assert (events[2], events[4]) == (Gap(2.0, 14, "dropped by GNU Radio"), Gap(4.75, None, "restarted"))


def test_a_sink_that_comes_back_is_rejoined_after_a_gap(sink):
    with closing(GnuRadioSource(sink.endpoint, rate=8.0, sample_type="cf32")) as source:
        events = source.chunks()
        assert sink.socket.poll(60_000)
        sink.socket.send(ITEMS.tobytes())
        assert isinstance(wait_until(lambda: next(events)), Chunk)
        sink.close()
        assert wait_until(lambda: next(events)) == Gap(1.0, None, "disconnected")
        with closing(Sink(sink.endpoint)) as again:
            wait_until(lambda: next(events) or again.socket.poll(0))
            again.socket.send(ITEMS.tobytes())
            assert wait_until(lambda: next(events)).index >= 8


@pytest.mark.parametrize(
    ("messages", "sample_type", "cause"),
    [
        ([[b"12345"]], "cf32", "does not send cf32"),
        ([[tagged(8 * k)] for k in range(12)], "f32", "items of 8 bytes"),
        ([[tagged(16 * k)] for k in range(12)], "cf32", "items of 4 bytes"),
        ([[b"a", tagged(0)], [b"b", tagged(8)]], "cf32", "several keys"),
        ([[REAL_HEADER[:-30]]], "cf32", "tag that cannot be read"),
    ],
)
def test_a_stream_of_another_kind_is_refused_by_name(sink, messages, sample_type, cause):
    with pytest.raises(InputError, match=cause):
        receive(sink, messages, 30, sample_type)


def test_neither_rate_nor_type_is_assumed(sink):
    for given in ({"rate": None, "sample_type": "cf32"}, {"rate": 1.0, "sample_type": None}):
        with pytest.raises(InputError, match="give --rate, and --sample-type"):
            GnuRadioSource(sink.endpoint, **given)


def test_a_damaged_header_never_crashes():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        message = bytearray(REAL_HEADER)
        message[rng.integers(len(message))] = rng.integers(256)
        try:
            assert len(split_header(bytes(message))[1]) <= len(message)
        except InputError as error:
            assert "Tag Gate" in str(error)


def test_run_estimates_the_stream_and_reports_its_loss(sink, start):
    flags = ("--rate", 1e6, "--sample-type", "cf32", *SCHEME, *SIZES, "--format", "jsonl")
    running = start("run", f"gnuradio:{sink.endpoint}", *flags, "--max-delay", 200)
    assert sink.socket.poll(120_000)
    for offset in (0, 8192, 20_000):
        ticks = offset + np.arange(8192)
        noise = np.random.default_rng(offset).normal(0, 0.01, (8192, 2)) @ [1, 1j]
        sink.socket.send(tagged(offset, (np.exp(-2j * np.pi * 0.321 * ticks) + noise).astype("<c8")))
    gap = running.first("gap")
    assert (gap["lost"], gap["time"]) == (3616, 0.016384)
    assert valid_frequencies(running.next("estimate", since=gap)) == pytest.approx([-321_000], abs=1)
