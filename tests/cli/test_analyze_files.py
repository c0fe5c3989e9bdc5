"""Ordinary files through the real command: dates, uneven times, rounded rates, many channels, odd names."""

import json

import numpy as np
import pytest

from tests.cli.analyzing import analyze, nearest, tones
from tests.support import shared


def estimates(events):
    return [event for event in events if event["type"] == "estimate"]


def test_the_reported_logs_and_fault_record_give_their_tones():
    folder = shared("reported")
    cases = [
        case for case in json.loads((folder / "manifest.json").read_text()) if ".npy" not in case["file"]
    ]
    events, _ = analyze(*(folder / case["file"] for case in cases), "--jobs", 1)
    assert [event["type"] for event in events] == ["estimate"] * 9
    for case, event in zip(cases, events, strict=True):
        (tone,) = case["tones"]
        found = nearest(event, tone["frequency"])["frequency"]
        assert found == pytest.approx(tone["frequency"], abs=tone["within"]), case["file"]


def test_a_rounded_interval_is_told_only_where_it_outweighs_the_error_bars(tmp_path):
    for name, count, noise in (("fine.lvm", 5000, 0.003), ("rough.lvm", 40, 0.1)):
        values = tones(np.arange(count) / 25_600, {1000: 0.3}, noise)
        np.savetxt(tmp_path / name, values, "%.6f", header="Delta_X\t0.000039\nVoltage", comments="")
    _, said = analyze(tmp_path / "fine.lvm", tmp_path / "rough.lvm", "--jobs", 1)
    (line,) = (line for line in said.splitlines() if "fixes the rate" in line)
    assert ("fine.lvm" in line, "±1.3%" in line, "likely 25600" in line) == (True, True, True)


def test_more_channels_than_a_scheme_has_branches_are_separate_streams(tmp_path):
    frequencies = 100 + np.arange(260)
    rows = [tones(np.arange(48) / 1000, {f: 1}, seed=f) for f in frequencies]
    np.save(tmp_path / "a.npy", rows)
    listed = ",".join(map(str, range(258)))
    events, _ = analyze(
        tmp_path / "a.npy", "--rate", 1000, "--time-axis", 1, "-j", 1, "--channel", f"{listed},258-259"
    )
    found = [nearest(event, f)["frequency"] for event, f in zip(estimates(events), frequencies, strict=True)]
    np.testing.assert_allclose(found, frequencies, atol=0.1)


def test_commas_and_newlines_in_names_and_a_comma_in_the_band(tmp_path):
    times, path = np.arange(500) / 1000, tmp_path / "two\nlines.csv"
    table = np.c_[times, tones(times, {70: 1}), tones(times, {50: 1, 120: 1})]
    np.savetxt(path, table, "%.6f", ",", header='Time (s),A,"Bus 1, phase A"', comments="")
    (event,), said = analyze(path, "--channel", "Bus 1, phase A", "--band", "45,55")
    assert [round(tone["frequency"]) for tone in event["tones"]] == [50]
    assert (len(said.splitlines()), "two\\nlines.csv" in said) == (1, True)
