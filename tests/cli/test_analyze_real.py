"""Real recordings and exports against their manifests, through the real command."""

import json

import numpy as np
import pytest
import soundfile

from tests.cli.analyzing import analyze, nearest, valid
from tests.support import shared


def entry(name):
    entries = json.loads(shared("recordings/manifest.json").read_text())["files"]
    return next(each for each in entries if each["file"] == name)


def spans(name, *flags):
    """Each measured span's reference lines and its estimate."""
    for measured in entry(name)["measured"]:
        start, end = measured["span_s"]
        (found,), _ = analyze(
            shared(f"recordings/{name}"), "--start", start, "--duration", end - start, *flags
        )
        yield measured["lines"], found


@pytest.mark.parametrize(
    "scheme", [("--r", 64, "--rho", 7, "--branches", 4), ()], ids=["a sixteenth", "defaults"]
)
@pytest.mark.parametrize(
    "span", [("--start", 0.2, "--duration", 1), ("--start", 0.3, "--duration", 0.5)], ids=["1 s", "0.5 s"]
)
def test_the_bell(scheme, span):
    (found,), _ = analyze(shared("recordings/bell.flac"), *scheme, *span)
    lines = [1309.1, 3615.4, 3620.9, 6738.3, 6748.6]
    assert [nearest(found, line)["frequency"] for line in lines] == pytest.approx(lines, abs=0.3)


def test_the_whole_bell_with_its_strike():
    (found,), _ = analyze(shared("recordings/bell.flac"))
    lines = [1309.1, 3615.4, 3620.9, 6738.3, 6748.6]
    assert [nearest(found, line)["frequency"] for line in lines] == pytest.approx(lines, abs=0.5)
    assert valid(found)[np.argmax(valid(found, "peak"))] == pytest.approx(6748.6, abs=0.5)


def test_the_mains_within_a_millihertz_by_span_and_by_window():
    name, expected = "enf_whu_001_ref.wav", [50.0375, 50.0382, 50.007]
    assert [nearest(found, 50)["frequency"] for _, found in spans(name)] == pytest.approx(expected, abs=1e-3)
    windows = {
        each["time"]: each for each in analyze(shared(f"recordings/{name}"), "--window", 800, "--hop", 400)[0]
    }
    assert [nearest(windows[time], 50)["frequency"] for time in (10, 100, 300)] == pytest.approx(
        expected, abs=1e-3
    )
    mains = [
        max(
            (tone for tone in each["tones"] if 45 < tone["frequency"] < 55),
            key=lambda tone: tone["amplitude"],
        )
        for each in windows.values()
    ]
    assert len({tone["track"] for tone in mains}) == 1
    assert np.mean([tone["valid"] for tone in mains]) > 0.98


def test_the_mr_signals_strong_narrow_lines_agree_with_the_published_ones():
    name = "mrs_fid_hlsvdpropy.npy"
    (found,), _ = analyze(shared(f"recordings/{name}"), "--rate", entry(name)["sample_rate_hz"])
    published = entry(name)["published"]["lines"]
    # The lines at the water peak overlap, so no two algorithms split them alike.
    lines = [
        x for x in published if x["amplitude"] > 30 and x["damping_per_s"] < 20 and x["frequency_hz"] > 10
    ]
    assert len(lines) == 6
    for line in lines:
        tone = nearest(found, line["frequency_hz"])
        assert tone["frequency"] == pytest.approx(line["frequency_hz"], abs=0.3)
        assert tone["amplitude"] == pytest.approx(line["amplitude"], rel=0.3)


def test_the_grids_oscillation_grows_and_then_decays():
    for (line,), found in spans("pmu_isone_case3_vm.npy", "--rate", 30):
        tone = nearest(found, line["frequency_hz"])
        assert tone["frequency"] == pytest.approx(line["frequency_hz"], abs=0.01)
        assert tone["decay"] == pytest.approx(line["damping_per_s"], abs=0.05)


def test_the_dialled_digits():
    for lines, found in spans("dtmf_dial.wav"):
        expected = [line["frequency_hz"] for line in lines]
        assert [nearest(found, line)["frequency"] for line in expected] == pytest.approx(expected, abs=2)


def test_whole_files_show_the_strongest_line_of_a_plain_fft():
    paths = [shared(f"recordings/{name}") for name in ("bell.flac", "enf_whu_001_ref.wav", "dtmf_dial.wav")]
    for path, found, tolerance in zip(paths, analyze(*paths)[0], (1.0, 0.05, 2.0), strict=True):
        samples, rate = soundfile.read(path, always_2d=True)
        spectrum = np.abs(np.fft.rfft(samples[:, 0] - samples[:, 0].mean()))
        peak = np.argmax(spectrum) * rate / len(samples)
        assert nearest(found, peak)["frequency"] == pytest.approx(peak, abs=tolerance), path.name


def test_scope_exports_give_their_dominant_frequency_with_no_flags():
    entries = json.loads(shared("scope-exports/manifest.json").read_text())["files"]
    events, said = analyze(*(shared(f"scope-exports/{each['file']}") for each in entries))
    assert said.count(" in V, ") == len(entries)
    for each, found in zip(entries, events, strict=True):
        if each["dominant_frequency_hz"] is not None:
            swinging = [
                tone for tone in found["tones"] if tone["valid"] and tone["frequency"] * found["span"] > 0.5
            ]
            strongest = max(swinging, key=lambda tone: tone["amplitude"])["frequency"]
            assert strongest == pytest.approx(each["dominant_frequency_hz"], abs=each["tolerance_hz"]), each[
                "file"
            ]


def test_each_wav_variant_gives_its_tone_or_says_that_it_is_too_short():
    paths = sorted(shared("wav-variants").glob("*.wav"))
    events, said = analyze(*paths, status=2)
    by_name = {event["stream"]: event for event in events}
    for path in paths:
        if "-5S-" in path.name:
            assert f"{path}: too short" in said
        elif path.stat().st_size > 1000:
            samples, rate = soundfile.read(path, always_2d=True)
            peak = np.argmax(np.abs(np.fft.rfft(samples[:, 0], rate)))
            assert any(abs(line - peak) < 5 for line in valid(by_name[str(path)])), path.name
        else:
            assert str(path) in by_name
