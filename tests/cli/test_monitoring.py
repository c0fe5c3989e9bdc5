"""A log of the mains, as a user keeps one."""

import json
import signal
import time
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import soundfile

from subnyq.cli.options import settings_from
from subnyq.config.errors import InputError
from tests.live import JSON, wait_until
from tests.support import run_cli

RATE = 400


def mains(seconds):
    """50 Hz, but for 50.3 Hz from 12 to 16 s."""
    t = np.arange(seconds * RATE) / RATE
    phase = 2 * np.pi * (50 * t + 0.3 * np.clip(t - 12, 0, 4))
    return 0.5 * np.cos(phase) + np.random.default_rng(0).normal(0, 1e-3, len(t))


def unix(text):
    assert text.endswith("Z")
    return datetime.fromisoformat(text).timestamp()


def test_a_log_goes_on_after_a_kill_and_alarms_see_every_window(tmp_path, start):
    soundfile.write(hum := tmp_path / "hum.wav", mains(30), RATE)
    path, before = tmp_path / "mains.csv", time.time()
    command = ["run", hum, "--settings", "preset:mains", "--alarm", 49.9, 50.1, "--output", path]
    killed = start(*command, "--every", 0.5)
    wait_until(lambda: path.exists() and path.stat().st_size)
    killed.end(signal.SIGKILL)
    earlier = pd.read_csv(path)
    assert before < unix(earlier.utc[0]) < time.time()
    done = run_cli(*command, "--every", 10, "--speed", "inf")
    assert (done.returncode, done.stdout) == (0, "")
    assert "outside 49.9 to 50.1 Hz" in done.stderr
    rows = pd.read_csv(path)[len(earlier) :]
    assert rows.utc.notna().all()
    assert rows[rows.type == "alarm"].active.tolist() == [True, False]
    tones = rows[(rows.type == "tone") & (rows.amplitude > 0.3)].groupby("time")
    assert tones.frequency_max.max().to_dict() == pytest.approx({0: 50, 10: 50.3, 20: 50}, abs=0.01)


def test_every_record_has_utc_through_the_stages(start):
    before = time.time()
    run = start("run", "synthetic", "--alarm", 441, 442, "--publish", "tcp://127.0.0.1:*", "--quiet")
    watch = start("watch", run.endpoint(), *JSON)
    watch.first("alarm")
    assert {event["type"] for event in watch.events} >= {"estimate", "health", "watch", "alarm"}
    assert all(before < unix(event["utc"]) < time.time() for event in list(watch.events))


@pytest.mark.parametrize(("command", "zone"), [("analyze", "+02:00"), ("analyze", ""), ("run", "+02:00")])
def test_a_file_that_states_its_dates_and_zone_gives_utc(tmp_path, command, zone):
    lines = [f"2021-06-01T12:00:{k / RATE:09.6f}{zone},{x:.6f}" for k, x in enumerate(mains(6))]
    (path := tmp_path / "logger.csv").write_text("\n".join(["time,volts", *lines, ""]))
    flags = ["--start", 2, "--every", 2, "--clock-ppm", 100, *JSON, *["--speed", "inf"] * (command == "run")]
    records = list(map(json.loads, run_cli(command, path, *flags).stdout.splitlines()))
    assert all(("utc" in record) == bool(zone) for record in records)
    first = next(record for record in records if record["type"] == "estimate")
    assert first.get("utc") == ("2021-06-01T10:00:02.000000Z" if zone else None)
    assert first["tones"][0]["frequency"] == pytest.approx(50.005, abs=5e-4)


def test_the_flag_sets_the_limits_of_an_alarm_that_looks_there_or_adds_one():
    (kept,) = settings_from({"alarm": (49.9, 50.1)}, "preset:mains").alarm
    assert (kept.name, kept.limits, kept.hold) == ("mains", (49.9, 50.1), 2)
    _, added = settings_from({"alarm": (99.0, 101.0)}, "preset:mains").alarm
    assert (added.name, added.band, added.limits) == ("99-101Hz", (89, 111), (99, 101))
    for limits in [(50.1, 49.9), (1.0, np.inf), (np.nan, 1.0)]:
        with pytest.raises(InputError, match="--alarm"):
            settings_from({"alarm": limits}, "synthetic")
