"""Compressed files read as what they hold, within the same limits."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pytest

from subnyq.config.errors import InputError
from subnyq.drivers.files import unpacking
from tests.drivers.files.exports import FIRST, RATE, read, rows

TEXT = "\n".join(["Time (s),U (V)", *rows("{t:e},{a:.4f}"), ""]).encode()


def pack(path, data):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(path.stem, data)
    else:
        path.write_bytes({".gz": gzip, ".xz": lzma, ".bz2": bz2}[path.suffix].compress(data))
    return path


@pytest.mark.parametrize("suffix", unpacking.COMPRESSED_SUFFIXES)
def test_text_and_raw_samples_may_be_compressed(tmp_path, suffix):
    found = read(pack(tmp_path / f"a.csv{suffix}", TEXT))
    assert (found.info.rate, found.info.unit, found.warnings) == (RATE, "V", [])
    np.testing.assert_array_equal(found.samples[0], FIRST)
    raw = read(pack(tmp_path / f"a.f64{suffix}", FIRST.tobytes()), rate=1.0)
    np.testing.assert_array_equal(raw.samples[0], FIRST)


@pytest.mark.parametrize("suffix", unpacking.COMPRESSED_SUFFIXES)
def test_the_limits_hold_for_what_a_file_expands_to(tmp_path, monkeypatch, suffix):
    with pytest.raises(InputError, match="limit of 262144 characters"):
        read(pack(tmp_path / f"a.csv{suffix}", b"1" * 300_000))
    monkeypatch.setattr(unpacking, "MAX_COPIED_BYTES", len(TEXT) - 1)
    with pytest.raises(InputError, match="expands to over the limit"):
        read(pack(tmp_path / f"a.csv{suffix}", TEXT))


def test_a_file_cut_short_gives_what_it_holds_and_a_spoilt_one_is_refused(tmp_path):
    path = pack(tmp_path / "a.csv.gz", TEXT)
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    found = read(path)
    assert ("cut short" in found.warnings[0], found.info.length > 100) == (True, True)
    np.testing.assert_array_equal(found.samples[0], FIRST[: found.info.length])
    path.write_bytes(whole[:-8] + bytes(8))
    with pytest.raises(InputError, match="gzip file cannot be unpacked"):
        read(path)
