"""GNU Radio's ZeroMQ PUB sink: played by a socket, for exact control, and then the real one."""

import json
import signal
import struct
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import zmq

from subnyq.config.errors import InputError
from subnyq.drivers.base import Chunk, Gap
from subnyq.drivers.gnuradio import MAX_MESSAGE_BYTES, GnuRadioSource, split_header
from tests.live import SCHEME, SIZES, check_books, valid_frequencies, wait_until
from tests.support import need_program, run_cli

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


def tagged(offset, items=ITEMS, at=0, **tags):
    """The tags lie on item `at` of the message."""
    header = struct.pack("<HBQQ", 0x5FF0, 1, offset, len(tags))
    for key, value in tags.items():
        header += struct.pack("<Q", offset + at) + struct.pack(">BH", 2, len(key)) + key.encode()
        if key == "rx_time":
            header += struct.pack(">BIBQBd", 12, 2, 11, 1_800_000_000 + int(value), 4, value % 1)
        else:
            header += struct.pack(">Bd", 4, value)
        header += b"\x01"
    return header + items.tobytes()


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


@pytest.mark.parametrize(
    ("first", "then", "gaps"),
    [
        ({"rx_time": 0}, {"rx_time": 2}, [Gap(11 / 8, 5, "overflow")]),
        ({"rx_time": 0}, {"rx_time": 11 / 8}, []),
        ({}, {"rx_time": 2}, [Gap(11 / 8, None, "overflow")]),
        ({"rx_time": 9}, {"rx_time": 2}, [Gap(11 / 8, None, "overflow")]),
        ({"rx_time": 0, "rx_freq": 1e8}, {"rx_time": 11 / 8, "rx_freq": 1e8}, []),
        ({"rx_time": 0, "rx_freq": 1e8}, {"rx_time": 11 / 8, "rx_freq": 2e8}, [Gap(11 / 8, 0, "retuned")]),
        ({"rx_rate": 8}, {"rx_rate": 16}, [Gap(11 / 8, None, "retuned")]),
    ],
    ids=["overflow", "no loss", "first tag missed", "clock set", "same tuning", "new tuning", "new rate"],
)
def test_a_radios_tags_break_the_stream_at_their_own_sample(sink, first, then, gaps):
    events = receive(sink, [[tagged(0, **first)], [tagged(8, at=3, **then)]], 3 + len(gaps))
    assert events[2:-1] == gaps
    np.testing.assert_array_equal(events[-1].samples, [ITEMS[3:]])
    assert events[-1].index == (22 if "rx_rate" in then else 11 + sum(gap.lost or 0 for gap in gaps))


def test_an_oversized_message_in_a_stream_that_flows_is_a_gap(sink, caplog):
    events = receive(sink, [[tagged(0)], [bytes(MAX_MESSAGE_BYTES + 8)]], 2)
    assert events[1] == Gap(1.0, None, "oversized message")
    assert "over 16 MiB" in caplog.text


def test_the_wait_for_a_silent_sink_is_explained(sink, caplog):
    with closing(GnuRadioSource(sink.endpoint, rate=8.0, sample_type="cf32")) as source:
        events = source.chunks()
        wait_until(lambda: next(events) or "sends nothing" in caplog.text)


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
        ([[tagged(0, rx_rate=float("nan"))]], "cf32", "rx_rate tag with no usable value"),
        ([[bytes(MAX_MESSAGE_BYTES + 8)]], "cf32", "message of over 16 MiB"),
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


@pytest.fixture
def flow_graph():
    """Starts flow_graph.py in the system's Python, which has GNU Radio. It gives the process and SOURCE."""
    need_program("gnuradio-config-info", "gnuradio")
    python = "/usr/bin/python3"
    started = []

    def launch(*steps, sink="pub_sink", decimation=1):
        command = [
            python,
            Path(__file__).with_name("flow_graph.py"),
            sink,
            str(decimation),
            json.dumps(steps),
        ]
        started.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True))
        return started[-1], f"gnuradio:{started[-1].stdout.readline().strip()}"

    yield launch
    for process in started:
        process.kill()
        process.communicate()


def step(graph):
    graph.stdin.write("\n")
    graph.stdin.flush()


def hears(frequency):
    return lambda estimate: valid_frequencies(estimate) == pytest.approx([frequency], abs=1)


RADIO = ("--sample-type", "cf32", *SCHEME, *SIZES, "--format", "jsonl", "--health", "--max-delay", 200)


def test_real_gnu_radio_through_overflows_and_changes_of_tuning_and_rate(flow_graph, start, tmp_path):
    graph, source = flow_graph({"lost": 99}, {"lost": 12_345}, {"centre": 100.01e6}, {"rate": 200e3})
    run = start("run", source, "--rate", 100e3, *RADIO, "--record", tmp_path / "take")
    last = run.first("estimate", hears(21_000))  # The tags at the radio's start came before we listened.
    for lost, cause in ((None, "retuned"), (12_345, "overflow"), (0, "retuned"), (None, "retuned")):
        step(graph)
        gap = run.next("gap", since=last, cause=cause)
        assert gap["lost"] == lost
        last = run.next("estimate", since=gap)
        assert hears(100.021e6)(last)
    assert last["span"] == pytest.approx(256 * 16 / 200e3, rel=0.01)
    assert run.end(signal.SIGTERM) == 130
    check_books(run)
    replayed = run_cli("analyze", tmp_path / "take-3.sigmf-meta", "--window", 256, "--format", "jsonl")
    estimates = [each for each in map(json.loads, replayed.stdout.splitlines()) if each["type"] == "estimate"]
    assert estimates
    assert all(map(hears(100.021e6), estimates))


@pytest.mark.parametrize(("decimation", "first", "rate"), [(4, {}, 25e3), (1, {"rate": 400e3}, 400e3)])
def test_real_gnu_radio_that_decimates_is_told_from_a_new_rate(flow_graph, decimation, first, rate):
    graph, source = flow_graph(first, {"lost": 4000}, decimation=decimation)
    endpoint = source.removeprefix("gnuradio:")
    with closing(GnuRadioSource(endpoint, rate=100e3 / decimation, sample_type="cf32")) as radio:
        events = filter(None, radio.chunks())
        for _ in range(2):
            next(events)
            step(graph)
            gap = next(each for each in events if isinstance(each, Gap) and "dropped" not in each.cause)
        assert (radio.info.rate, gap.cause) == (rate, "overflow")
        assert abs(gap.lost - 4000 / decimation) <= (decimation > 1)


@pytest.mark.parametrize(("sink", "kind"), [("push_sink", "PUSH"), ("rep_sink", "REP")])
def test_real_gnu_radio_with_a_sink_of_another_kind(flow_graph, sink, kind, tmp_path):
    _, source = flow_graph(sink=sink)
    done = run_cli("record", source, tmp_path / "take", "--rate", 100e3, "--sample-type", "cf32")
    assert done.returncode == 2
    assert f"is a ZeroMQ {kind} socket: use a ZMQ PUB Sink" in done.stderr
