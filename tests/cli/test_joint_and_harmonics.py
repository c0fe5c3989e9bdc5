"""--joint and --harmonics, as a user types them."""

import io
import signal

import numpy as np
import pandas as pd
import pytest
import soundfile

from tests.cli.analyzing import SCHEME, analyze, nearest
from tests.drivers.scope.rigs import simulate_scope
from tests.live import JSON, SIZES, check_books, wait_until
from tests.outputs.scenes import fetch
from tests.support import run_cli, shared

TONE, RATE = 997.3, 48_000


@pytest.fixture
def stereo(tmp_path):
    """The second channel has half the amplitude, and lags by 30°."""
    phase = 2 * np.pi * TONE * np.arange(RATE // 2) / RATE
    samples = np.transpose([0.5 * np.cos(phase), 0.25 * np.cos(phase - np.pi / 6)])
    samples += np.random.default_rng(0).normal(0, 1e-3, samples.shape)
    soundfile.write(path := tmp_path / "stereo.wav", samples, RATE, "FLOAT")
    return path


def check_phase_meter(record):
    tone = nearest(record, TONE)
    assert record["channels"] == ["0", "1"]
    assert tone["amplitudes"] == pytest.approx([0.5, 0.25], abs=1e-3)
    assert np.angle(np.exp(1j * np.diff(tone["phases"]))) == pytest.approx(-np.pi / 6, abs=2e-3)
    assert tone["relative_phases"] == pytest.approx([0, -np.pi / 6], abs=2e-3)


def test_two_channels_make_a_phase_meter(stereo, tmp_path):
    done = run_cli("analyze", stereo, "--joint", "--plot", picture := tmp_path / "shapes.svg")
    (words,) = [line.split() for line in done.stdout.splitlines() if "gain" in line]
    assert words[1:4] + words[7:9] + words[12:] == ["channel", "1", "gain", "dB", "phase", "against", "0"]
    assert float(words[4]) == pytest.approx(20 * np.log10(0.5), abs=4 * float(words[6]))
    assert float(words[9]) == pytest.approx(-30, abs=4 * float(words[11].removesuffix("°")))
    assert "phase against 0" in picture.read_text()


def test_the_accelerators_tune_in_one_command():
    path = shared("recordings/lhc_horizontal.npy")
    (record,), _ = analyze(path, "--rate", 1, "--time-axis", 1, "--channel", "all", "--joint")
    assert nearest(record, 0.27)["frequency"] == pytest.approx(0.2700, abs=5e-5)
    assert len(record["channels"]) == len(nearest(record, 0.27)["phases"]) == 536


def test_a_joint_stream_crosses_the_wire_and_is_recorded(stereo, tmp_path, start):
    source = start("acquire", stereo, "--joint", *SCHEME, "--bind", "tcp://127.0.0.1:*", "--speed", "inf")
    process = start("process", source.endpoint(), *SIZES, *JSON, "--record", tmp_path / "take")
    assert (process.end(), source.end()) == (0, 0)
    check_books(process, RATE // 2)
    replayed, _ = analyze(tmp_path / "take.sigmf-meta", *SIZES)
    assert len(replayed) == 10
    for live, again in zip(process.of_type("estimate"), replayed, strict=True):
        check_phase_meter(live)
        assert live["tones"] == again["tones"]


def test_a_scopes_channels_are_joint():
    wiring = ("--sample-rate", 1e6, "--tone", 123_456, "--skew", "0,1e-6,0", "--gain", "1,0.5,0.9")
    with simulate_scope(*wiring) as resource:
        done = run_cli(
            "run", resource, "--joint", "--channel", "0-2", "--captures", 1, "--r", 5, "--format", "csv"
        )
    rows = pd.read_csv(io.StringIO(done.stdout)).query("amplitude > 0.1")
    assert rows.channel.tolist() == ["CH1", "CH2", "CH3"]
    assert rows.gain_db.tolist() == pytest.approx(20 * np.log10([1, 0.5, 0.9]), abs=0.05)
    assert rows.relative_phase.tolist() == pytest.approx([0, -2 * np.pi * 0.123456, 0], abs=0.01)


def test_joint_channels_cannot_be_branches(stereo):
    done = run_cli("analyze", stereo, "--joint", "--delay", "0,1e-5")
    assert (done.returncode, done.stdout) == (2, "")
    assert "--joint takes separate signals" in done.stderr


def test_the_mains_preset_gives_the_thd():
    path = shared("recordings/enf_whu_001_ref.wav")
    records, _ = analyze(
        path, "--settings", "preset:mains", "--start", 10, "--duration", 3, "--clock-ppm", 100
    )
    for record in records:
        family, third = record["fundamental"], nearest(record, 150)
        assert family["frequency"] == nearest(record, 50)["frequency"] == pytest.approx(50.0425, abs=0.003)
        assert (third["harmonic"], third["frequency"]) == (3, pytest.approx(3 * family["frequency"]))
        assert family["thd"] == pytest.approx(0.0272, rel=0.02)
        assert family["sinad_db"] == pytest.approx(-third["dbc"], abs=0.1)
    assert len(records) == 5


def test_an_alarm_and_the_metrics_watch_the_thd_through_the_stages(tmp_path, start):
    (settings := tmp_path / "hum.toml").write_text(
        'source = "synthetic"\ninput.rate = 2000\nanalysis = {harmonics = true, window = 400, hop = 400}\n'
        "synthetic.tones = [{frequency = 50.1}, {frequency = 150.3, amplitude = 0.1}]\n"
        'alarm = [{name = "mains", max_thd = 0.08, hold = 0}]'
    )
    run = start("run", settings, "--publish", "tcp://127.0.0.1:*", "--quiet", "--metrics-port", 0)
    watch = start("watch", run.endpoint(), *JSON)
    alarm = watch.first("alarm")
    assert (alarm["kind"], "exceeds 8%" in alarm["message"]) == ("high-thd", True)
    assert watch.first("estimate")["fundamental"]["thd"] == pytest.approx(0.1, rel=0.01)
    assert watch.first("watch", lambda each: each["thd"])["sinad_db"] == pytest.approx(20, abs=0.1)
    url = run.says(r"metrics at (\S+)")[1]
    lines = wait_until(lambda: [line for line in fetch(url).splitlines() if b"thd_ratio{" in line])
    assert [float(line.split()[-1]) for line in lines] == pytest.approx([0.1, 0.1], rel=0.01)
    assert run.end(signal.SIGINT) == 130
