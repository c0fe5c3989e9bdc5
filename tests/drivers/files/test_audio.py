"""Audio files give the samples that SciPy or libsndfile read, also when a crash has cut them short."""

import json
import struct
import warnings

import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

from subnyq.config.errors import InputError
from tests.drivers.files.exports import read
from tests.support import shared

STEREO = np.random.default_rng(0).integers(-30_000, 30_000, (50_000, 2)) / 32768


def write(path, **options):
    soundfile.write(path, STEREO, 8000, **options)
    return path


def reference(path):
    """By SciPy, scaled to ±1; by libsndfile for the one codec that SciPy lacks."""
    try:
        with warnings.catch_warnings(action="ignore"):
            rate, data = wavfile.read(path)
    except ValueError:
        data, rate = soundfile.read(path)
    if data.dtype.kind != "f":
        data = (data - 128.0 * (data.dtype.kind == "u")) / 2.0 ** (8 * data.itemsize - 1)
    return rate, data.reshape(len(data), -1).T


def test_every_wav_variant_gives_the_right_samples():
    entries = json.loads(shared("wav-variants/readability.json").read_text())["files"]
    assert len(entries) == len(list(shared("wav-variants").glob("*.wav")))
    for entry in entries:
        path = shared(f"wav-variants/{entry['file']}")
        rate, expected = reference(path)
        found = read(path, channels=range(len(expected)))
        assert (found.info.rate, found.warnings) == (rate, []), path.name
        np.testing.assert_array_equal(found.samples, expected, err_msg=path.name)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *[("a.wav", {"subtype": subtype}) for subtype in ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")],
        ("a.wav", {"endian": "BIG", "subtype": "PCM_24"}),
        *[("a.wav", {"format": format}) for format in ("WAVEX", "RF64", "FLAC")],
        *[(f"a.{suffix}", {}) for suffix in ("flac", "aiff", "w64", "caf", "au")],
        ("misnamed.csv", {"format": "WAV"}),
    ],
)
def test_a_span_of_one_channel_is_exact(tmp_path, name, options):
    found = read(write(tmp_path / name, **options), channels=[1], start=1.5, duration=2.0)
    assert (found.info.rate, found.info.length, found.warnings) == (8000, 16_000, [])
    np.testing.assert_array_equal(found.samples[0], STEREO[12_000:28_000, 1])


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.aiff", "a.w64"])
def test_a_recording_cut_short_gives_what_it_has_with_a_warning(tmp_path, name):
    path = write(tmp_path / name)
    path.write_bytes(path.read_bytes()[:120_001])
    found = read(path)
    assert 25_000 < found.info.length <= 30_000
    np.testing.assert_array_equal(found.samples[0], STEREO[: found.info.length, 0])
    assert "cut short" in found.warnings[0]


@pytest.mark.parametrize("name", ["a.ogg", "a.mp3"])
def test_a_lossy_file_keeps_its_length_and_its_tone(tmp_path, name):
    tone = 0.5 * np.sin(2 * np.pi * 440 * np.arange(44_100) / 44_100)
    soundfile.write(tmp_path / name, tone, 44_100)
    found = read(tmp_path / name, start=0.25, duration=0.5)
    assert (found.info.rate, found.warnings) == (44_100, [])
    np.testing.assert_allclose(found.samples[0], tone[11_025:33_075], atol=0.05)


@pytest.mark.parametrize("declared", [0, 4096, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_header_that_was_never_finished_hides_no_sample(tmp_path, declared):
    path = write(tmp_path / "a.wav")
    data = path.read_bytes()
    path.write_bytes(data[:4] + struct.pack("<I", 36) + data[8:40] + struct.pack("<I", declared) + data[44:])
    found = read(path)
    np.testing.assert_array_equal(found.samples[0], STEREO[:, 0])
    assert len(found.warnings) == 1


def test_a_chunk_after_the_samples_is_not_read_as_samples(tmp_path):
    path = write(tmp_path / "a.wav")
    path.write_bytes(path.read_bytes() + b"LIST" + struct.pack("<I", 12) + b"INFOISFT\0\0\0\0")
    found = read(path)
    assert (found.info.length, found.warnings) == (len(STEREO), [])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data[:30], "WAV file ends, or is damaged"),
        (lambda data: data[:44], "no samples"),
        (lambda data: data[:20] + struct.pack("<H", 0x161) + data[22:], "WAV file in WMA cannot be decoded"),
        (lambda data: data[:32] + struct.pack("<H", 3) + data[34:], "contradicts itself"),
        (lambda data: b"", "empty"),
    ],
)
def test_a_broken_wav_file_is_refused_by_name(tmp_path, change, cause):
    path = write(tmp_path / "a.wav")
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=cause):
        read(path)


def test_damage_inside_a_flac_file_is_not_closed_up(tmp_path):
    path = write(tmp_path / "a.flac")
    data = path.read_bytes()
    path.write_bytes(data[:90_000] + bytes(3000) + data[93_000:])
    with pytest.raises(InputError, match="damaged"):
        read(path)


@pytest.mark.parametrize("kind", ["NIST", "VOC", "IRCAM", "PAF", "SVX", "PVF", "AVR", "HTK", "W64", "MPC2K"])
def test_libsndfiles_rarer_formats_are_told_by_their_content(tmp_path, kind):
    samples = np.arange(-500, 500) / 1024
    soundfile.write(tmp_path / "a.dat", samples, 8000, "PCM_16", format=kind)
    found = read(tmp_path / "a.dat")
    assert found.info.rate == 8000
    np.testing.assert_array_equal(found.samples[0], samples)
