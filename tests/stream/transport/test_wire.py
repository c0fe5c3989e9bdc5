import contextlib
import json
import os
import struct
import tracemalloc
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subnyq import Scheme
from subnyq.drivers.base import Block, Gap, SignalInfo
from subnyq.stream.ledger import Ledger
from subnyq.stream.transport import wire
from tests.stream.messages import INFO, block

# Set FUZZ_EXAMPLES to fuzz at length.
fuzz = settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", "200")), derandomize=True, deadline=None)
FIXED = 72


def message(item, info=INFO):
    return wire.Message(item, info, session=7, started=1.7e9, sequence=3, position=6144, sent=12.5)


def sealed(header):
    return header + struct.pack("<I", zlib.crc32(header))


@pytest.mark.parametrize("dtype", ["<f4", "<f8", ">f8", "<c8", "<c16", "<i2", "<i4", "u1"])
def test_a_block_comes_back_whole(dtype):
    scheme = Scheme(1e9, 50, shifts=[0, -7.02, -13.9])
    samples = np.arange(60).reshape(20, 3).T.astype(dtype)
    sent = Block(samples, scheme, 2**40, 1.5, capture=True, clipped=((0, 2), (19, 20)), covers=1001)
    got = wire.decode(wire.encode(message(sent)))
    np.testing.assert_array_equal(got.item.samples, samples)
    assert got._replace(item=replace(got.item, samples=None)) == message(replace(sent, samples=None))


@pytest.mark.parametrize("item", [Gap(1.0, 480, "overflow"), Gap(2.0, None, "gerät weg"), "running", "ended"])
def test_gaps_and_states_come_back(item):
    assert wire.decode(wire.encode(message(item))) == message(item)


def test_a_name_that_is_long_and_not_unicode_is_sent():
    info = SignalInfo("x" * 500 + "\udcff.wav", 1.0, ("\udcff",), "\udcb5V")
    assert wire.decode(wire.encode(message("running", info))).info.name.endswith("x?.wav")


def test_messages_of_version_1_stay_readable():
    stored = json.loads(Path(__file__).with_name("data").joinpath("wire-v1.json").read_text())
    first, gap, status = (wire.decode([bytes.fromhex(frame) for frame in frames]) for frames in stored)
    assert first.item.samples.tolist() == [[0, 1, 2], [3, 4, 5]]
    assert (first.item.scheme, first.item.clipped, first.info) == (Scheme(48e3, 16, 3), ((1, 2),), INFO)
    assert (gap.item, status.item) == (Gap(1.0, 480, "overflow"), "ended")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda topic, header, data: [topic, header], "2 frames"),
        (lambda topic, header, data: [topic, header, data[:-4]], "bytes of samples"),
        (lambda topic, header, data: [topic, header[:40], data], "out of bounds"),
        (lambda topic, header, data: [topic, header[:4] + b"\x02" + header[5:], data], "wire version 2"),
        (lambda topic, header, data: [topic, b"\x80\x04pickle", data], "not in subnyq's wire format"),
        (lambda topic, header, data: [b"reports", header, data], "subnyq watch"),
    ],
)
def test_a_damaged_message_is_rejected_by_name(damage, words):
    with pytest.raises(wire.Rejected, match=words):
        wire.decode(damage(*wire.encode(message(block(0)))))


def test_every_flipped_bit_of_a_header_is_caught():
    topic, header, payload = wire.encode(message(block(0)))
    for bit in range(8 * len(header)):
        damaged = bytearray(header)
        damaged[bit // 8] ^= 1 << bit % 8
        with pytest.raises(wire.Rejected):
            wire.decode([topic, bytes(damaged), payload])


def test_a_header_that_claims_billions_of_samples_allocates_nothing():
    topic, header, payload = wire.encode(message(block(0)))
    huge = sealed(header[:64] + struct.pack("<I", 2**32 - 1) + header[68:-4])
    tracemalloc.start()
    with pytest.raises(wire.Rejected, match="bytes of samples"):
        wire.decode([topic, huge, payload])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


def check_rejected_or_sound(frames):
    with contextlib.suppress(wire.Rejected):
        got = wire.decode(frames)
        for item in Ledger().accept(got):
            assert np.isfinite(item.time)
            assert not isinstance(item, Gap) or (item.lost or 0) < 2**53
            assert not isinstance(item, Block) or item.samples.nbytes == len(frames[2])
        (got.info.name + got.info.unit).encode()


@fuzz
@given(
    st.sampled_from([block(0, 4, clipped=((1, 2),)), Gap(1.0, 5, "x"), "running"]),
    st.lists(st.tuples(st.integers(0, 400), st.binary(max_size=8), st.integers(0, 8)), max_size=4),
    st.none() | st.binary(max_size=70),
)
def test_any_edit_behind_a_right_checksum_is_rejected_or_sound(item, edits, other_payload):
    topic, header, payload = wire.encode(message(item))
    edited = bytearray(header[:-4])
    for at, new, removed in edits:
        edited[at : at + (len(new) if at < FIXED else removed)] = new
    check_rejected_or_sound(
        [topic, sealed(bytes(edited)), payload if other_payload is None else other_payload]
    )


_NUMBERS = st.floats() | st.integers() | st.integers(-2, 300)
_VALUES = _NUMBERS | st.none() | st.booleans() | st.text(max_size=5) | st.lists(_NUMBERS, max_size=5)
_KEYS = ["name", "rate", "started", "channels", "unit", "length", "centre_frequency", "dtype", "r", "shifts"]


@fuzz
@given(st.dictionaries(st.sampled_from(_KEYS), _VALUES, max_size=3), st.booleans())
def test_any_description_is_rejected_or_sound(changes, in_scheme):
    topic, header, payload = wire.encode(message(block(0, 4)))
    description = json.loads(header[FIXED:-4])
    (description["scheme"] if in_scheme else description).update(changes)
    check_rejected_or_sound([topic, sealed(header[:FIXED] + json.dumps(description).encode()), payload])
