"""simulate-scope, calibrate and run, as a user types them."""

import json
import signal

import numpy as np
import pytest
import soundfile

from subnyq.config.calibration import Calibration, load_calibration
from tests.drivers.scope.rigs import FAMILIES, TONE, emulator, simulate_scope, unused_resource
from tests.live import valid_frequencies
from tests.support import run_cli

SKEWS, GAINS = [0, 10.8e-9, 14.3e-9, 46.1e-9], [1, 1.03, 0.97, 1.03]
WIRING = ("--skew", ",".join(map(str, SKEWS)), "--gain", ",".join(map(str, GAINS)), "--seed", 4)
KNOWN = "7.1e6,41.3e6,93.9e6"


def events(*arguments, kind="estimate"):
    done = run_cli(*arguments, "--format", "jsonl")
    assert done.returncode == 0, done.stderr
    return [event for event in map(json.loads, done.stdout.splitlines()) if event["type"] == kind]


def check_refused(done, status, message):
    assert (done.returncode, done.stdout) == (status, "")
    assert message in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("model", FAMILIES[: FAMILIES.index("lecroy") + 1])
def test_the_resource_is_all_that_run_needs(model, start):
    with simulate_scope("--model", model, "--sample-rate", 1e6, "--tone", 123_456) as resource:
        running = start("run", resource, "--format", "jsonl")
        first = running.first("estimate")
        later = running.first("estimate", lambda each: each["time"] > first["time"])
        running.end(signal.SIGINT)
    tones = [tone for each in (first, later) for tone in each["tones"] if tone["valid"]]
    assert [tone["frequency"] for tone in tones] == pytest.approx([123_456] * 2, abs=1)
    assert tones[0]["amplitude"] == pytest.approx(1, abs=0.01)
    assert tones[0]["track"] == tones[1]["track"]


def test_four_channels_at_10_megasamples_find_tones_at_87_megahertz(tmp_path):
    saved, preset = tmp_path / "calibration.json", ("--settings", "preset:four-channel-scope")
    with simulate_scope(*WIRING, "--tone", KNOWN) as resource:
        rows = events("calibrate", resource, *preset, "--tone", KNOWN, "--output", saved, kind="calibration")
    assert [row["delay"] for row in rows] == pytest.approx(SKEWS, abs=3e-12)
    assert [row["gain"] for row in rows] == pytest.approx(GAINS, abs=1e-3)
    with simulate_scope(*WIRING, "--tone", "23.7e6,87.31e6,87.32e6") as resource:
        estimates = events(
            "run", resource, *preset, "--calibration", saved, "--captures", 5, "--max-delay", 100
        )
    assert len(estimates) == 5
    for each in estimates:
        assert valid_frequencies(each) == pytest.approx([23.7e6, 87.31e6, 87.32e6], abs=100)


def test_a_ring_down_in_adaptive_triggered_mode():
    with simulate_scope("--model", "tektronix", "--points", 2000, "--tone", "37.3e6:1:2e4") as resource:
        (found,) = events("run", resource, "--mode", "triggered", "--adaptive", "--captures", 1)
    (tone,) = [tone for tone in found["tones"] if tone["valid"]]
    assert (tone["frequency"], tone["decay"]) == (
        pytest.approx(37.3e6, abs=100),
        pytest.approx(2e4, rel=0.03),
    )


def test_faults_show_as_gaps_between_right_estimates(start):
    with simulate_scope("--tone", TONE, "--fault", "drop,empty", "--fault-every", 3) as resource:
        running = start("run", resource, "--format", "jsonl")
        running.first("gap", cause="disconnected", lost=None)
        gap = running.first("gap", cause="empty block", lost=None)
        running.first("estimate", lambda each: each["time"] > gap["time"])
        running.end(signal.SIGINT)
    for each in running.of_type("estimate"):
        assert valid_frequencies(each) == pytest.approx([TONE], abs=5)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_the_scope_as_it_was(number, start):
    with emulator("tektronix", triggers=False) as server:
        server.scope.execute("ACQ:MODE HIRES")
        before = dict(server.scope.values)
        running = start("run", server.resource, "--format", "jsonl", "--fix-modes", "--trigger-timeout", 0.1)
        running.first("gap", cause="no trigger")
        assert server.scope.values != before
        assert running.end(number) == 130
        assert (server.scope.values, server.scope.state) == (before, "running")


def test_a_scope_that_is_not_there():
    holder, resource = unused_resource()
    with holder:
        check_refused(run_cli("run", resource), 1, "check the address and port")


def write_recording(path, tones, level=0.25):
    """Three channels at 8 kHz with no anti-alias filter, behind delays."""
    times = np.arange(8000)[:, None] / 8000 - [0, 13e-6, 44e-6]
    signal = sum(level * np.cos(2 * np.pi * tone * times + tone) for tone in tones) * [1, 1.05, 0.96]
    noise = np.random.default_rng(0).normal(0, 1e-3, times.shape)
    soundfile.write(path, np.clip(signal + noise, -1, 1), 8000)
    return path


def test_a_multichannel_recording_is_calibrated_and_then_analysed_and_replayed(tmp_path):
    known, saved = write_recording(tmp_path / "known.wav", [1100, 10_300]), tmp_path / "c.json"
    done = run_cli("calibrate", known, "--tone", 1100, "--tone", 10_300, "--output", saved)
    assert done.stdout.split()[:4] == ["channel", "delay", "gain", "offset"], done.stderr
    assert load_calibration(saved).delays == pytest.approx([0, 13e-6, 44e-6], abs=1e-8)
    unknown = write_recording(tmp_path / "unknown.wav", [5_123, 21_777])
    for command in (["analyze"], ["run", "--speed", "inf"]):
        found = events(*command, unknown, "--calibration", saved, "--r", 6)[-1]
        assert valid_frequencies(found) == pytest.approx([5_123, 21_777], abs=0.1)


@pytest.mark.parametrize("command", [["analyze"], ["run", "--speed", "inf"]])
def test_a_replay_takes_only_the_channels_and_the_calibration_that_were_recorded(command, tmp_path):
    Calibration(
        channels=("0", "1", "2"), delays=(0, 13e-6, 44e-6), gains=(1, 1.05, 0.96), offsets=(0, 0, 0)
    ).save(saved := tmp_path / "c.json")
    source = write_recording(tmp_path / "a.wav", [5_123, 21_777])
    calibrated = ("--calibration", saved, "--r", 6)
    for name, flags in (
        ("calibrated", calibrated),
        ("nominal", ("--delay", "0,12e-6,45e-6", "--r", 6)),
        ("second", ("--channel", 1)),
    ):
        assert run_cli("record", source, tmp_path / name, "--speed", "inf", *flags).returncode == 0
    found = events(*command, tmp_path / "calibrated", *calibrated)[-1]
    assert valid_frequencies(found) == pytest.approx([5_123, 21_777], abs=0.1)
    check_refused(run_cli(*command, tmp_path / "nominal", *calibrated), 2, "recorded with other delays")
    assert events(*command, tmp_path / "second", "--channel", 1)
    check_refused(run_cli(*command, tmp_path / "second", "--channel", 2), 2, "a recording of channel 1")


def test_an_export_whose_channels_are_numbered_from_1_is_calibrated(tmp_path):
    def export(tones, names="1,2,3"):
        samples, rate = soundfile.read(write_recording(tmp_path / "a.wav", tones))
        table, header = (
            np.c_[np.arange(len(samples)) / rate, samples],
            f"x-axis,{names}\nsecond,Volt,Volt,Volt",
        )
        np.savetxt(tmp_path / "a.csv", table, delimiter=",", header=header, comments="")
        return tmp_path / "a.csv"

    flags = ("--tone", "1100,10300", "--output", saved := tmp_path / "c.json")
    assert run_cli("calibrate", export([1100, 10_300], "U,U,U"), *flags).returncode == 0
    assert len(set(load_calibration(saved).channels)) == 3
    saved.unlink()
    assert run_cli("calibrate", export([1100, 10_300]), *flags).stderr.count("\n") == 1
    assert load_calibration(saved).channels == ("1", "2", "3")
    for command in (["analyze"], ["run", "--speed", "inf"]):
        found = events(*command, export([5_123, 21_777]), "--calibration", saved, "--r", 6)[-1]
        assert valid_frequencies(found) == pytest.approx([5_123, 21_777], abs=0.1)


def test_one_generator_retuned_between_tones(tmp_path):
    known = write_recording(tmp_path / "known.wav", [1100, 10_300])
    command = ("calibrate", known, "--tone", "1100,10300", "--one-at-a-time", "--format", "csv")
    check_refused(run_cli(*command, input="\n", cwd=tmp_path), 2, "an Enter for each tone")
    refused = run_cli(*command, "--output", "absent/c.json", input="", cwd=tmp_path)
    check_refused(refused, 2, "cannot write absent/c.json")
    done = run_cli(*command, "--r", 6, input="\n\n", cwd=tmp_path)
    assert "r=6, these delays cover up to 24000 Hz" in done.stderr
    assert done.stdout.startswith("branch,delay,delay_std,gain,gain_std,offset\n0,0.0,")
    check_refused(run_cli(*command, cwd=tmp_path), 2, "pass --overwrite")


@pytest.mark.parametrize(
    ("level", "flags", "message"),
    [(0.25, [], "ambiguous"), (2, [], "clips"), (0.25, ["--channel", 0], "two or more")],
)
def test_nothing_is_saved_from_a_calibration_that_fails(level, flags, message, tmp_path):
    known = write_recording(tmp_path / "known.wav", [10_300], level)
    check_refused(run_cli("calibrate", known, "--tone", 10_300, *flags, cwd=tmp_path), 2, message)
    assert list(tmp_path.iterdir()) == [known]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model", "acme"], "choose from rigol"),
        (["--quirk", "code-limit"], "rigol has no quirk 'code-limit': choose from empty-after-trigger"),
        (["--replay", __file__], "is not a transcript"),
        (["--tone", "1 MHz"], "--tone takes"),
        (["--sample-rate", "nan"], "--sample-rate must"),
        (["--fault", "fire"], "choose from timeout"),
    ],
)
def test_bad_emulator_flags(flags, message):
    check_refused(run_cli("simulate-scope", "--port", 0, *flags), 2, message)


def test_a_port_in_use():
    with emulator() as server:
        check_refused(run_cli("simulate-scope", "--port", server.port), 2, "another --port")
