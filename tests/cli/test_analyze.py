"""`subnyq analyze` on files of our own, through the real command."""

import io
import json
import os
import pty
import subprocess
import threading

import numpy as np
import pandas
import pytest
import soundfile

from subnyq import Scheme, estimate
from subnyq.config.calibration import Calibration
from tests.cli.analyzing import RATE, SCHEME, TONES, analyze, nearest, parse, save_wav, tones, valid
from tests.live import wait_until
from tests.support import SUBNYQ, run_cli


@pytest.fixture(scope="module")
def wav(tmp_path_factory):
    return save_wav(tmp_path_factory.mktemp("analyze") / "tones.wav")


def test_it_gives_what_estimate_gives_in_each_format_and_says_what_it_read(wav):
    flags = (*SCHEME, "--start", 0.25, "--duration", 0.5, "--method", "pencil", "--undamped")
    (found,), said = analyze(wav, *flags)
    scheme = Scheme(RATE, 16, 3, 4)
    expected = estimate(
        scheme.split(soundfile.read(wav)[0][12_000:36_000]), scheme, method="pencil", undamped=True
    )
    assert found["time"] == 0.25
    assert valid(found) == pytest.approx(expected.frequency.tolist(), rel=1e-12)
    assert valid(found) == pytest.approx([*TONES], abs=0.01)
    assert "channel 0, 24,000 samples at 48000 Hz; scheme r=16, rho=3, 4 branches" in said
    frame = pandas.read_csv(io.StringIO(run_cli("analyze", wav, *flags, "--format", "csv").stdout))
    assert frame.frequency[frame.valid].tolist() == pytest.approx(valid(found), rel=1e-14)
    table = run_cli("analyze", wav, *flags, "--band", 1000, 2000).stdout.splitlines()
    assert ("frequency (Hz)" in table[1], len(table)) == (True, 3)
    assert float(table[2].split()[1]) == pytest.approx(1234.5, abs=0.01)


def test_defaults_find_the_lines_of_short_and_long_files_amid_other_signals(tmp_path):
    save_wav(tmp_path / "short.wav", 100 / RATE)
    times = np.arange(40 * RATE) / RATE
    wobbling = 0.2 * np.cos(2 * np.pi * 9000 * times + 300 * np.sin(2 * np.pi * 1.7 * times))
    soundfile.write(tmp_path / "long.wav", tones(times, noise=0.08) + wobbling, RATE)
    (short, long), said = analyze(tmp_path / "short.wav", tmp_path / "long.wav")
    assert valid(short) == pytest.approx([*TONES], abs=5)
    assert [nearest(long, line)["frequency"] for line in TONES] == pytest.approx([*TONES], abs=0.001)
    assert long["scheme"]["r"] > 1
    assert "scheme r=1, one branch" in said
    assert f"scheme r={long['scheme']['r']}, " in said


def test_defaults_find_the_lines_of_an_hour(tmp_path):
    rng, lines = np.random.default_rng(0), {50.1: 0.2, 3210.7: 0.05}
    period = tones(np.arange(80_000) / 8000, lines, noise=0)
    with soundfile.SoundFile(tmp_path / "hour.wav", "w", 8000, 1) as file:
        for _ in range(360):
            file.write(period + rng.uniform(-0.2, 0.2, len(period)))
    (found,), _ = analyze(tmp_path / "hour.wav")
    assert found["span"] == pytest.approx(3600, abs=0.1)
    assert valid(found) == pytest.approx([*lines], abs=1e-5)


def test_a_span_crosses_a_few_missing_rows_but_no_window_does(tmp_path):
    times = np.delete(np.arange(3000), range(1000, 1007)) / RATE
    path = tmp_path / "scope.csv"
    np.savetxt(path, np.column_stack([times, tones(times)]), delimiter=",", header="Time (s),CH1 (mV)")
    (whole, gap), said = analyze(path)
    assert (gap["type"], gap["lost"], gap["time"]) == ("gap", 7, pytest.approx(1000 / RATE))
    assert (whole["time"], whole["span"] * RATE) == pytest.approx((0, 3000))
    assert valid(whole) == pytest.approx([*TONES], abs=0.1)
    assert "channel CH1 in mV" in said
    events = analyze(path, "--window", 400, "--hop", 300, "--health")[0]
    starts = [round(event["time"] * RATE) for event in events if event["type"] == "estimate"]
    assert starts == [0, 300, 600, 1007, 1307, 1607, 1907, 2207, 2507]
    assert [events[-1][key] for key in ("acquired", "analysed", "lost")] == [3000, 2993, 7]


def test_order_raises_the_default_max_tones_but_not_a_given_one(tmp_path):
    path = save_wav(
        tmp_path / "a.wav", 0.05, which=dict.fromkeys(np.linspace(500, 23_000, 70), 0.01), noise=1e-4
    )
    (tmp_path / "s.toml").write_text("[analysis]\norder = 70\n")
    for flags in (("--order", 70), ("--settings", tmp_path / "s.toml")):
        assert len(analyze(path, *flags)[0][0]["tones"]) == 70
        assert "more tones than max_tones=8" in analyze(path, *flags, "--max-tones", 8, status=2)[1]


def test_each_channel_is_a_stream_and_clipping_is_flagged(tmp_path):
    times = np.arange(4000) / RATE
    soundfile.write(tmp_path / "a.wav", np.column_stack([tones(times), tones(times, {440.0: 1.2})]), RATE)
    (left, right), _ = analyze(tmp_path / "a.wav", "--channel", "0,1")
    assert (left["stream"], right["stream"]) == (f"{tmp_path}/a.wav:0", f"{tmp_path}/a.wav:1")
    assert nearest(right, 440)["frequency"] == pytest.approx(440, abs=0.1)
    assert ("clipped" in left["flags"], "clipped" in right["flags"]) == (False, True)


def test_delayed_channels_give_tones_above_the_recordings_own_band(tmp_path):
    delays, gains, high = (
        np.array([0, 7.1, 15.3, 23.9]) * 1e-6,
        (1, 0.8, 1.1, 1.3),
        {7000.0: 0.1, 101_234.0: 0.3},
    )
    channels = tones(np.arange(4000)[:, None] / RATE - delays, high)
    soundfile.write(tmp_path / "even.wav", channels, RATE, "FLOAT")
    (found,), said = analyze(tmp_path / "even.wav", "--delay", ",".join(map(str, delays)), "--r", 6)
    assert (valid(found), "no calibration" in said) == (pytest.approx([*high], abs=0.1), True)

    # The export holds a further channel, so the calibration's names must pick the right ones.
    table = np.column_stack([np.arange(4000) / RATE, np.zeros(4000), channels * gains + 0.05])
    np.savetxt(tmp_path / "scope.csv", table, delimiter=",", header="Time (s),MATH,CH1,CH2,CH3,CH4")
    names = ("CH1", "CH2", "CH3", "CH4")
    Calibration(channels=names, delays=tuple(delays), gains=gains, offsets=(0.05,) * 4).save(
        tmp_path / "c.json"
    )
    (found,), _ = analyze(tmp_path / "scope.csv", "--calibration", tmp_path / "c.json", "--r", 6)
    assert valid(found) == pytest.approx([*high], abs=0.1)
    assert valid(found, "amplitude") == pytest.approx([*high.values()], rel=0.01)


def test_each_tuning_of_a_sigmf_recording_adds_its_own_centre_frequency(tmp_path):
    rng = np.random.default_rng(0)
    (np.exp(-0.2j * np.pi * np.arange(2000)) + rng.normal(0, 0.01, (2000, 2)) @ [1, 1j]).astype("<c8").tofile(
        tmp_path / "a.sigmf-data"
    )
    captures = [
        {"core:sample_start": 1000 * k, "core:frequency": centre} for k, centre in enumerate((1e8, 2e8))
    ]
    fields = {"core:datatype": "cf32_le", "core:sample_rate": 1e6}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures}))
    for flags in ((), ("--window", 1000, "--jobs", 1)):
        first, gap, second = analyze(tmp_path / "a.sigmf-meta", *flags)[0]
        assert valid(first) + valid(second) == pytest.approx([99.9e6, 199.9e6], abs=5)
        assert (gap["cause"], valid(first, "track") + valid(second, "track")) == ("retuned", [0, 1])


def through_a_pipe(data, *arguments):
    done = subprocess.run(
        [*SUBNYQ, "analyze", "-", *map(str, arguments), "--format", "jsonl"],
        input=data,
        capture_output=True,
        check=False,
    )
    return parse(done.stdout), done.stderr.decode()


def test_standard_input_takes_raw_iq_and_whole_files(wav):
    turns = 2 * np.pi * -0.125431 * np.arange(20_000)
    data = np.rint(127.5 + 100 * np.column_stack([np.cos(turns), np.sin(turns)])).astype("u1").tobytes()
    (found,), _ = through_a_pipe(
        data, "--sample-type", "cu8", "--rate", 1e6, "--start", 0.005, "--duration", 0.01
    )
    assert (found["time"], found["span"]) == (0.005, 0.01)
    assert nearest(found, -125_431)["frequency"] == pytest.approx(-125_431, abs=0.5)
    assert "--sample-type" in through_a_pipe(data, "--rate", 1e6)[1]
    assert valid(through_a_pipe(wav.read_bytes())[0][0]) == pytest.approx([*TONES], abs=0.01)


def test_an_endless_pipe_gives_its_windows_as_they_come(start):
    flags = ("--sample-type", "f32", "--rate", RATE, "--window", 1000, "--format", "jsonl")
    running = start("analyze", "-", *flags, stdin=subprocess.PIPE)
    with running.process.stdin as pipe:
        pipe.write(tones(np.arange(1000) / RATE).astype("<f4").tobytes())
        pipe.flush()
        assert valid(running.first("estimate")) == pytest.approx([*TONES], abs=0.5)
    assert running.end() == 0


def test_replaying_a_recording_gives_the_live_runs_estimates(wav, tmp_path):
    sizes, recording = ("--window", 256, "--hop", 128), tmp_path / "take.sigmf-meta"
    live = run_cli("run", wav, *SCHEME, *sizes, "--speed", "inf", "--record", recording, "--format", "jsonl")
    replayed, _ = analyze(recording, *sizes)
    assert len(replayed) == 22
    assert [(each["time"], each["tones"]) for each in replayed] == [
        (each["time"], each["tones"]) for each in parse(live.stdout)
    ]
    assert "holds only the samples of r=16" in analyze(recording, "--r", 8, status=2)[1]


def test_a_full_rate_recording_takes_any_scheme(wav, tmp_path):
    assert run_cli("record", wav, tmp_path / "all", "--r", 1, "--speed", "inf").returncode == 0
    first, second = analyze(wav, tmp_path / "all.sigmf-meta", *SCHEME)[0]
    assert first["tones"] == second["tones"]


def test_a_settings_file_brings_its_alarms_but_not_its_rate(wav, tmp_path):
    rule = 'name = "hum"\nband = [1000, 1500]\nlimits = [1200, 1210]\nhold = 0'
    (tmp_path / "a.toml").write_text(f"[input]\nrate = 96000\n[[alarm]]\n{rule}")
    (found, alarm), _ = analyze(wav, "--settings", tmp_path / "a.toml")
    assert valid(found) == pytest.approx([*TONES], abs=0.01)
    assert (alarm["type"], alarm["name"], alarm["active"]) == ("alarm", "hum", True)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--window", 100_000), "too short"),
        (("--r", 10_000), "a smaller --r"),
        (("--r", 16, "--rho", 4), "aliases ambiguous"),
        (("--mode", "channels", "--channel", 0), "needs the channels' delays"),
        (("--plot", "nowhere/a.png"), "cannot write nowhere/a.png"),
        (("--scheduler", "foo://x"), "is no address"),
        (("--plot", "a.csv"), "no picture format"),
    ],
)
def test_bad_usage_gets_a_cause_and_no_results(wav, flags, cause):
    events, said = analyze(wav, *flags, status=2)
    assert (events, cause in said.splitlines()[-1]) == ([], True)


def test_a_span_past_the_limit_is_refused_before_it_is_read(tmp_path):
    with (tmp_path / "huge.f32").open("wb") as file:
        file.truncate(1 << 38)
    assert (
        "over the limit of 8,388,608" in analyze(tmp_path / "huge.f32", "--rate", 1e9, "--r", 1, status=2)[1]
    )


def test_a_nan_is_named_in_a_span_and_spoils_only_its_own_window(tmp_path):
    samples = tones(np.arange(3000) / RATE)
    samples[1200] = np.nan
    np.save(tmp_path / "a.npy", samples)
    assert "at 0.025 s is NaN" in analyze(tmp_path / "a.npy", "--rate", RATE, status=2)[1]
    events = analyze(tmp_path / "a.npy", "--rate", RATE, "--window", 1000, "--hop", 1000)[0]
    assert [(len(valid(each)), each["flags"]) for each in events] == [(2, []), (0, ["non-finite"]), (2, [])]


def test_a_terminal_shows_progress_and_the_compiling_notice_and_ctrl_c_ends_it(wav, tmp_path):
    ours, theirs = pty.openpty()
    cold = {**os.environ, "SUBNYQ_CACHE_DIR": str(tmp_path), "TERM": "xterm", "COLUMNS": "100"}
    shown = bytearray()

    def collect():
        with os.fdopen(ours, "rb", buffering=0) as terminal:
            try:
                while data := terminal.read(4096):
                    shown.extend(data)
            except OSError:
                return

    with subprocess.Popen(
        [*SUBNYQ, "analyze", wav], stdout=subprocess.PIPE, stderr=theirs, env=cold
    ) as process:
        os.close(theirs)
        (reader := threading.Thread(target=collect, daemon=True)).start()
        try:
            wait_until(lambda: b"0:00:0" in shown.partition(b"compiling")[2], shown.decode)
        finally:
            process.send_signal(2)
        assert (process.wait(60), process.stdout.read()) == (130, b"")
    reader.join(60)
    assert b"tones.wav" in shown.partition(b"compiling")[2]
    assert b"Traceback" not in shown
