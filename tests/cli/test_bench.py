"""`subnyq bench`. The loads lie so far from real time that any machine gives the same verdict."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from subnyq import Scheme
from subnyq.stream.headroom import Timing, judge
from tests.support import run_cli


def bench(*arguments):
    done = run_cli("bench", *arguments, "--seconds", 0.3, "--format", "jsonl")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_with_no_arguments_it_reports_on_a_sound_cards_defaults():
    done = run_cli("bench", "--seconds", 0.3)
    assert done.returncode == 0, done.stderr
    for word in ("48000 Hz", "Headroom", "p99", "MB", "This machine"):
        assert word in done.stdout


def test_a_light_load_keeps_up_and_its_figures_agree(tmp_path):
    path = tmp_path / "light.toml"
    path.write_text("[input]\nrate = 100.0\nchannel = [0, 1]\n[analysis]\nwindow = 256\nmax_delay = 60.0\n")
    result = bench(path, "--r", 4, "--rho", 1)
    assert (result["verdict"], result["streams"], result["hop"]) == ("keeps up", 2, 64)
    assert result["headroom"] == pytest.approx(64 * 4 / 100 / (2 * result["per_window"]), rel=0.35)
    assert 0 < result["latency_p50"] <= result["latency_p99"] <= result["latency_max"]
    assert result["memory"] > 2e7
    assert 1 < result["changing_headroom"] < result["headroom"]


def test_a_heavy_load_is_too_slow_and_its_blocks_queue_up():
    result = bench("--rate", 1e9, "--r", 16, "--window", 256, "--hop", 16)
    assert result["verdict"] == "too slow"
    assert result["latency_max"] > 0.9 * result["windows"] * result["per_window"]


def test_an_oscilloscope_is_timed_by_the_capture_without_being_opened():
    done = run_cli("bench", "preset:four-channel-scope", "--seconds", 0.1, "--format", "csv")
    (row,) = csv.DictReader(done.stdout.splitlines())
    assert (row["verdict"], row["branches"], row["headroom"]) == ("waits", "4", "")


def test_a_recording_is_its_own_signal(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.01, 1280)
    np.save(tmp_path / "x.npy", np.cos(np.arange(1280)) + noise)
    arguments = (tmp_path / "x.npy", "--rate", 100, "--hop", 256)
    done = run_cli("bench", *arguments, "--window", 256, "--seconds", 100, "--format", "jsonl")
    assert json.loads(done.stdout)["windows"] == 4
    done = run_cli("bench", *arguments, "--window", 2048)
    assert done.returncode == 2
    assert "smaller --window" in done.stderr


def test_each_verdict_has_its_remedy():
    timing = Timing(Scheme(1e3), 256, 16, 1, 100, 0, 0.1, 1e-3, 16.0, {"max": 0.01}, 10**8)
    assert judge(timing, 1.0)[0] == "keeps up"
    verdict, advice = judge(timing, 1.0, replace(timing, headroom=0.5))
    assert (verdict, "--hop 40 " in advice) == ("marginal", True)
    assert "--max-delay" in judge(timing, 0.05)[1]
    assert judge(replace(timing, headroom=1.5), 1.0)[0] == "marginal"
    assert "--hop 80 " in judge(replace(timing, headroom=0.5), 1.0)[1]
    assert "--hop" not in judge(replace(timing, headroom=0.01), 1.0)[1]


@pytest.mark.parametrize("arguments", ["--seconds 0", "missing.toml", "--r 10 --rho 5", "--mode triggered"])
def test_bad_usage_gets_one_line(arguments):
    done = run_cli("bench", *arguments.split())
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
