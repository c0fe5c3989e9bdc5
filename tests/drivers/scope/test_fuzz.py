"""Whatever an instrument sends gives a usable value or a `ScopeFault`. FUZZ_EXAMPLES sets how long to try."""

import math
import os
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subnyq.drivers.scope import replies
from subnyq.drivers.scope.dialects import keysight, rigol, rohde_schwarz, siglent, siglent_legacy, tektronix
from subnyq.drivers.scope.replies import ScopeFault, Waveform

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 100)), derandomize=True, deadline=None, database=None
)
numbers = st.floats() | st.integers(-2, 3) | st.sampled_from([1e-9, 0.04, 1200, 1e36, 1e-320])
fields = numbers.map(str) | st.text("0123456789+-.eE kMGSa/sV,:#\n", max_size=8)


def check_usable(scaling):
    waveform = Waveform(np.array([0, 65535], "u2"), scaling)
    assert np.isfinite(waveform.volts()).all()
    assert 0 < waveform.rate < math.inf
    assert math.isfinite(scaling.origin)


@seeded
@given(st.binary(max_size=40) | fields.map(str.encode))
def test_lines(line):
    with suppress(ScopeFault):
        text = replies.parse_text(line)
        assert text.isprintable()
        assert math.isfinite(replies.parse_number(text))


@seeded
@given(st.data(), st.sampled_from([rigol.parse_preamble, keysight.parse_preamble]))
def test_preambles(data, parse):
    reply = ["1", "0", "1200", "1", "2e-5", "-1e-2", "0", "4e-2", "-75", "127"]
    for place, field in data.draw(st.lists(st.tuples(st.integers(0, 9), fields), max_size=4)):
        reply[place] = field
    with suppress(ScopeFault):
        check_usable(parse(",".join(reply))[0])


@seeded
@given(st.dictionaries(st.sampled_from(tektronix.FIELDS), fields, max_size=4))
def test_tektronix_fields(changes):
    good = dict(
        zip(tektronix.FIELDS, ("2", "RI", "MSB", "10", "1e-5", "0", "0", "1e-3", "0", "0"), strict=True)
    )
    with suppress(ScopeFault):
        scaling, points, dtype = tektronix.parse_preamble(good | changes)
        check_usable(scaling)
        assert 0 < points <= replies.MAX_POINTS
        assert np.dtype(dtype).itemsize <= 2


@seeded
@given(
    st.dictionaries(
        st.sampled_from([32, 136, 156, 160, 164, 176, 180, 184, 328]), st.binary(min_size=4, max_size=4)
    ),
    st.integers(340, 350),
    numbers,
)
def test_siglent_descriptors(changes, size, timebase):
    data = bytearray(size)
    for place in (156, 164, 176, 328):
        struct.pack_into("<f", data, place, 0.5)
    for place, value in changes.items():
        data[place : place + 4] = value
    with suppress(ScopeFault):
        check_usable(siglent.parse_descriptor(bytes(data), timebase)[0])


@seeded
@given(st.tuples(*[numbers] * 5))
def test_siglent_legacy_settings(values):
    with suppress(ScopeFault):
        check_usable(siglent_legacy.scaling_of(*values))


@seeded
@given(st.lists(fields, min_size=3, max_size=5), numbers)
def test_lengths(parts, listed):
    with suppress(ScopeFault):
        assert 0 < rohde_schwarz.parse_header(",".join(parts)) <= replies.MAX_POINTS
    with suppress(ScopeFault):
        assert 0 < rigol.memory_depth(parts[0], replies.parse_number(str(listed))) <= replies.MAX_POINTS


@seeded
@given(st.binary(max_size=80) | st.text("#0123456789\n,D", max_size=14).map(str.encode))
def test_any_block_header_ends_in_a_length_or_a_fault(stream):
    with suppress(ScopeFault):
        start, length = replies.parse_block_header(stream)
        assert start > len(stream) if length is None else 0 <= length < 1e9 and start <= len(stream)


@seeded
@given(
    st.sampled_from([b"", b"\n", b"DAT2,", b"C1:WF DAT2,", b":CURV "]),
    st.binary(max_size=30),
    st.integers(0, 9),
)
def test_a_header_is_read_without_taking_any_data(prefix, data, digits):
    size = str(len(data)).zfill(digits)
    stream = prefix + f"#{len(size)}{size}".encode() + data
    taken, length = 0, None
    while length is None:
        taken, length = replies.parse_block_header(stream[:taken])
    assert (stream[taken:], length) == (data, len(data))


@seeded
@given(st.binary(max_size=9), st.sampled_from(["i1", "<u2", ">i2", "<f4"]), st.integers(1, 2))
def test_codes(data, dtype, points):
    with suppress(ScopeFault):
        waveform = Waveform(replies.parse_codes(data, dtype, points), replies.Scaling(1, 0, 1, 0))
        assert np.isfinite(waveform.volts()).sum() == len(waveform.clipped()) == points
        assert math.isfinite(waveform.full_range)
