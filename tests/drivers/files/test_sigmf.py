"""Other programs' SigMF recordings: their gaps and centre frequencies are honoured."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest
import sigmf

from subnyq.config.errors import InputError
from subnyq.drivers.base import Gap
from tests.drivers.files.exports import read

IQ = np.exp(0.3j * np.arange(1000)).astype("<c8")


def write(folder, captures, data=None, **fields):
    given = {"datatype": "cf32_le", "sample_rate": 1000.0, "version": "1.2.0", **fields}
    meta = {
        "global": {f"core:{key}": value for key, value in given.items() if value is not None},
        "captures": [{f"core:{key}": value for key, value in each.items()} for each in captures],
        "annotations": [],
    }
    (folder / "a.sigmf-meta").write_text(json.dumps(meta))
    (folder / "a.sigmf-data").write_bytes(IQ.tobytes() if data is None else data)
    return folder / "a.sigmf-meta"


def test_the_reference_librarys_pair_and_archive_open_by_any_of_their_names(tmp_path):
    recording = sigmf.sigmffile.fromfile(write(tmp_path, [{"sample_start": 0, "frequency": 915e6}]))
    recording.archive(str(tmp_path / "packed.sigmf"))
    for name in ("a.sigmf-meta", "a.sigmf-data", "a", "packed.sigmf"):
        found = read(tmp_path / name)
        assert (found.info.rate, found.info.centre_frequency, found.warnings) == (1000, 915e6, [])
        np.testing.assert_array_equal(found.samples[0], IQ)


@pytest.mark.parametrize(
    ("first", "second", "gaps"),
    [
        ({"global_index": 50}, {"global_index": 470}, [Gap(0.4, 20, "missing samples")]),
        ({}, {"global_index": 420}, [Gap(0.4, 20, "missing samples")]),
        ({"global_index": 50}, {"global_index": 450}, []),
        ({"datetime": "2024-01-01T00:00:00.000Z"}, {"datetime": "2024-01-01T00:00:00.400Z"}, []),
        (
            {"datetime": "2024-01-01T00:00:00Z"},
            {"datetime": "2024-01-01T00:00:02Z"},
            [Gap(0.4, None, "missing samples")],
        ),
    ],
)
def test_a_jump_between_captures_is_a_gap(tmp_path, first, second, gaps):
    found = read(write(tmp_path, [{"sample_start": 0, **first}, {"sample_start": 400, **second}]))
    assert found.gaps == gaps
    np.testing.assert_array_equal(found.samples[0], IQ)


def test_two_tunings_are_never_mixed(tmp_path):
    path = write(tmp_path, [{"sample_start": 0, "frequency": 1e6}, {"sample_start": 400, "frequency": 2e6}])
    with pytest.raises(InputError, match=r"centre frequency changes at 0\.4 s"):
        read(path)
    assert read(path, start=0.4).info.centre_frequency == 2e6


def test_channels_headers_and_trailers_are_taken_apart(tmp_path):
    stored = np.arange(40, dtype="<i2").reshape(-1, 2)
    data = b"HEAD" + stored[:8].tobytes() + b"hi" + stored[8:].tobytes() + b"end"
    captures = [{"sample_start": 0, "header_bytes": 4}, {"sample_start": 8, "header_bytes": 2}]
    path = write(tmp_path, captures, data, datatype="ri16_le", num_channels=2, trailing_bytes=3)
    np.testing.assert_array_equal(read(path, channels=[1]).samples[0], stored[:, 1] / 32768)


@pytest.mark.parametrize(
    ("captures", "fields", "cause"),
    [
        ([], {"sample_rate": None}, "give --rate"),
        ([], {"sample_rate": "fast"}, "core:sample_rate = 'fast'"),
        ([], {"datatype": "cf16"}, "not a sample type"),
        ([], {"num_channels": 10**9}, "claims 1000000000 channels"),
        ([{"sample_start": 5}, {"sample_start": 1}], {}, "not in the order"),
        ([{"sample_start": -1}], {}, "does not allow"),
    ],
)
def test_wrong_metadata_is_named(tmp_path, captures, fields, cause):
    with pytest.raises(InputError, match=cause):
        read(write(tmp_path, captures, **fields))


def test_a_missing_half_of_the_pair_is_named(tmp_path):
    path = write(tmp_path, [])
    (tmp_path / "a.sigmf-data").unlink()
    with pytest.raises(InputError, match=r"No such file.*a\.sigmf-data"):
        read(path)


@pytest.mark.parametrize("compression", ["gz", "xz", "zip"])
def test_the_reference_librarys_compressed_archives_open(tmp_path, compression):
    captures = [{"sample_start": 0, "datetime": "2024-01-01T00:00:00.5Z"}]
    path = tmp_path / f"packed.sigmf.{compression}"
    sigmf.sigmffile.fromfile(write(tmp_path, captures)).archive(str(path), compression=compression)
    found = read(path)
    assert found.started == datetime(2024, 1, 1, 0, 0, 0, 500_000, UTC)
    np.testing.assert_array_equal(found.samples[0], IQ)


@pytest.mark.parametrize("first", [0, 5000])
@pytest.mark.parametrize("lost", [0, 20])
def test_an_offset_without_a_first_global_index_is_no_gap(tmp_path, first, lost):
    captures = [{"sample_start": first}, {"sample_start": first + 400, "global_index": 5400 + lost}]
    found = read(write(tmp_path, captures, offset=5000))
    assert found.gaps == [Gap(0.4, lost, "missing samples")] * bool(lost)
