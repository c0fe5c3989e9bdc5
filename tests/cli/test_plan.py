"""`subnyq plan`, and its settings files in the hands of the other commands."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest

from subnyq.config.settings import load_settings
from tests.support import run_cli


def lines(*arguments):
    done = run_cli(*arguments, "--format", "jsonl")
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def assert_found_as_planned(estimates, plan):
    assert estimates
    for found in estimates:
        assert [tone["valid"] for tone in found["tones"]] == [True] * len(plan["tones"])
        for tone, expected in zip(found["tones"], plan["tones"], strict=True):
            assert tone["frequency"] == pytest.approx(
                expected["frequency"], abs=5 * expected["frequency_std"]
            )
            assert tone["frequency_std"] == pytest.approx(expected["frequency_std"], rel=0.3)


@pytest.mark.parametrize(
    "wish",
    [
        "--rate 48000 --tone 1000,1030,21234.5:0.5",
        "--rate 48000 --complex --tone -9000 --tone 20000.5",
        "--rate 4000 --band 0 100000 --channels 4 --tone 87310,12900",
    ],
)
def test_run_does_what_the_plan_says(tmp_path, wish):
    path = tmp_path / "plan.toml"
    (plan,) = lines("plan", *wish.split(), "--output", path, "--source", "synthetic")
    assert_found_as_planned(lines("run", path, "--duration", 0.5, "--speed", "inf"), plan)


def test_analyze_does_what_the_plan_says_for_channels_behind_its_delays(tmp_path):
    path = tmp_path / "plan.toml"
    (plan,) = lines("plan", "--rate", 10e6, "--channels", 4, "--tone", 487.31e6, "--output", path)
    t = np.arange(2 * plan["window"])[:, None] / 10e6 - plan["delays"]
    noise = np.random.default_rng(0).normal(0, 0.1 / np.sqrt(2), t.shape)
    np.save(tmp_path / "x.npy", np.cos(2 * np.pi * 487.31e6 * t) + noise)
    assert min(plan["delays"]) == 0
    assert_found_as_planned(lines("analyze", tmp_path / "x.npy", "--settings", path), plan)


def test_a_triggered_plan_leaves_the_window_to_the_record(tmp_path):
    path = tmp_path / "plan.toml"
    (plan,) = lines("plan", "--rate", 10e6, "--band", 0, 500e6, "--mode", "triggered", "--output", path)
    settings = load_settings(path)
    assert (settings.mode, settings.scheme.r, settings.analysis.window) == ("triggered", 100, None)
    assert list(settings.scheme.shifts) == plan["shifts"]


def test_a_settings_file_is_assessed_and_its_other_keys_are_kept(tmp_path):
    path = tmp_path / "plan.toml"
    done = run_cli("plan", "--settings", "preset:four-channel-scope", "--tone", "35e6", "--output", path)
    assert "shifts=[0, -2, -3, -9]" in done.stdout
    assert "its own mirror image" in done.stdout
    before, after = load_settings("preset:four-channel-scope"), load_settings(path)
    assert (after.source, after.input, after.scope) == (before.source, before.input, before.scope)


def test_csv_has_a_row_for_each_tone():
    done = run_cli("plan", "--rate", 1000, "--r", 11, "--rho", 5, "--tone", "100,200", "--format", "csv")
    rows = list(csv.DictReader(done.stdout.splitlines()))
    assert [(row["frequency"], row["r"], row["rho"]) for row in rows] == [
        ("100.0", "11", "5"),
        ("200.0", "11", "5"),
    ]


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ("", "--rate"),
        ("--rate 1000 --tone x", "HZ[:AMPLITUDE"),
        ("--rate 1000 --output plan.txt", ".toml"),
        ("--rate 1000 --output taken.toml", "--overwrite"),
    ],
)
def test_bad_usage_gets_one_line(tmp_path, arguments, remedy):
    (tmp_path / "taken.toml").write_text("mine")
    done = run_cli("plan", *arguments.split(), cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert remedy in done.stderr
    assert (tmp_path / "taken.toml").read_text() == "mine"


def test_planning_loads_neither_numba_nor_scipy():
    code = "import subnyq, sys; subnyq.plan(48e3).settings(); print({'numba', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
