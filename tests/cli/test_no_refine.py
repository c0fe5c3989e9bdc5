"""--no-refine, as a user types it."""

import pytest
import soundfile

from subnyq import Scheme, Tracker, estimate
from tests.cli.analyzing import RATE, SCHEME, TONES, analyze, parse, save_wav, valid
from tests.support import run_cli

STANDARD, WINDOWS = Scheme(RATE, 16, 3, 4), ("--window", 256, "--hop", 64)


@pytest.fixture
def recording(tmp_path):
    """The file, and its branches."""
    path = save_wav(tmp_path / "tones.wav", 0.5)
    return path, STANDARD.split(soundfile.read(path)[0])


def assert_same(records, ref):
    """To far less than a standard error, which is about what the fit would move them."""
    assert len(records) == len(ref)
    for record, found in zip(records, ref, strict=True):
        assert valid(record) == pytest.approx(list(TONES), abs=0.1)
        assert valid(record) == pytest.approx(found.frequency, abs=0.01 * found.frequency_std.min())


def test_a_whole_file(recording):
    path, branches = recording
    assert_same(analyze(path, *SCHEME, "--no-refine")[0], [estimate(branches, STANDARD, refine=False)])


def test_windows_by_flag_and_by_key(recording, tmp_path):
    path, branches = recording
    (settings := tmp_path / "stages.toml").write_text("[analysis]\nrefine = false")
    for how in (["--no-refine"], ["--settings", settings]):
        assert_same(analyze(path, *SCHEME, *WINDOWS, *how)[0], Tracker(STANDARD, refine=False).push(branches))


def test_live(recording):
    path, branches = recording
    done = run_cli("run", path, *SCHEME, *WINDOWS, "--no-refine", "--speed", "inf", "--format", "jsonl")
    records = [record for record in parse(done.stdout) if record["type"] == "estimate"]
    assert_same(records, Tracker(STANDARD, refine=False).push(branches))


@pytest.mark.parametrize("flags", [["--joint"], ["--harmonics"], ["--method", "qr"]], ids=" ".join)
def test_what_needs_more_than_the_stages_is_refused_in_one_line(recording, flags):
    (line,) = analyze(recording[0], "--no-refine", *flags, status=2)[1].splitlines()
    assert all(word in line for word in ("--no-refine", *flags, "give only one"))
