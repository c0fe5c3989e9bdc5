"""Peaks, harmonic families and joint estimates in every output."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from subnyq import JointTracker, Scheme, Tracker, estimate
from subnyq.config.alarms import AlarmSettings
from subnyq.config.errors import InputError
from subnyq.outputs.csv_rows import CsvRows
from subnyq.outputs.live_table import Layout
from subnyq.outputs.plain_table import PlainTable
from subnyq.outputs.status import Status
from subnyq.reports.alarms import Alarms
from subnyq.reports.intervals import Intervals
from subnyq.reports.json_lines import decode, encode
from subnyq.reports.types import AlarmReport, WindowReport
from tests.outputs.scenes import HOSTILE

SCHEME, T = Scheme(1000.0), np.arange(4000) / 1000


def noisy(samples):
    return samples + np.random.default_rng(0).normal(0, 1e-3, np.shape(samples))


def reports(estimates):
    return [WindowReport("adc", found) for found in estimates]


def distorted(third=0.1):
    samples = noisy(np.cos(2 * np.pi * 50.2 * T) + third * np.cos(2 * np.pi * 150.6 * T))
    return reports(Tracker(SCHEME, 500, 500, harmonics=True).push(samples))


def joint():
    """The second channel is half the first, and all but opposite; the third is dead."""
    samples = noisy([np.cos(2 * np.pi * 50.2 * T), 0.5 * np.cos(2 * np.pi * 50.2 * T + np.pi - 1e-5), T]) * [
        [1],
        [1],
        [0],
    ]
    found = JointTracker(SCHEME, 500, 500).push(samples)
    for each in found:
        each.channels = ("left", HOSTILE, "dead")
    return reports(found)


def table_of(windows):
    return pd.read_csv(io.BytesIO(CsvRows().render(windows)))


def summary_of(windows):
    class Kept(list):
        write = list.extend

        def close(self):
            pass

    intervals = Intervals(100.0, kept := Kept())
    intervals.write(windows)
    intervals.close()
    return kept[0]


def test_the_peak_of_a_swell_reaches_every_output():
    found = estimate(
        noisy((0.2 + np.sin(np.pi * T / 4) ** 2) * np.cos(2 * np.pi * 50.2 * T) * (T > 0.5)), SCHEME
    )
    row, windows = np.argmax(found.peak), reports([found])
    ref = np.abs(found.course(row, T[T > 0.5])[0]).max()
    assert found.shaped[row]
    assert found.peak[row] == pytest.approx(ref, rel=1e-3) == pytest.approx(1.2, rel=0.01)
    assert json.loads(encode(windows))["tones"][row]["peak"] == found.peak[row]
    assert decode(encode(windows))[0].estimate.peak.tolist() == found.peak.tolist()
    assert table_of(windows).peak[row] == pytest.approx(found.peak[row])


def test_a_summarys_peak_is_the_greatest():
    windows = reports(Tracker(SCHEME, 500, 500).push(noisy(np.exp(T / 4) * np.cos(2 * np.pi * 50.2 * T))))
    (tone,) = json.loads(encode([summary_of(windows)]))["tones"]
    assert (tone["peak"], tone["amplitude"] < 1.7) == (pytest.approx(np.e, rel=1e-3), True)


@pytest.mark.parametrize("windows", [distorted, joint])
def test_records_are_read_back_whole(windows):
    text = encode(windows())
    assert text.isascii()
    assert encode(decode(text)).replace(b"\\\\udcff", b"") == text.replace(b"\\\\udcff", b"")
    assert table_of(decode(text)).drop(columns="channel").equals(table_of(windows()).drop(columns="channel"))


@pytest.mark.parametrize(
    ("windows", "change"),
    [
        (joint, {"reference": 3}),
        (joint, {"channels": ["a", "b"]}),
        (joint, {"channels": [1, 2, 3]}),
        (distorted, {"fundamental": {"frequency": 1}}),
        (distorted, {"fundamental": 5}),
    ],
)
def test_a_malformed_record_is_rejected(windows, change):
    with pytest.raises(InputError, match="not a subnyq report"):
        decode(json.dumps(json.loads(encode(windows()[:1])) | change).encode())


def test_csv_has_a_row_for_each_channel_and_new_columns_last():
    rows = table_of(joint()[:1] + distorted()[:1])
    assert list(rows.columns).index("peak") == list(rows.columns).index("corrected_ppm") + 1
    assert rows.amplitude.tolist() == pytest.approx([1, 0.5, 0, 1, 0.1], abs=1e-3)
    assert rows.gain_db.tolist() == pytest.approx([0, -6.02, *[np.nan] * 3], abs=0.01, nan_ok=True)
    assert rows.channel[1].startswith("'=")
    assert (rows.harmonic[3:].tolist(), rows.thd[3]) == ([1, 3], pytest.approx(0.1, rel=0.01))


def test_summaries_average_the_distortion_and_the_shapes():
    windows = distorted()
    family, one = summary_of(windows).estimate, windows[0].estimate
    assert family.harmonic.tolist() == [1, 3]
    assert family.fundamental.thd == pytest.approx(
        np.mean([each.estimate.fundamental.thd for each in windows])
    )
    assert family.fundamental.thd_std == pytest.approx(one.fundamental.thd_std / np.sqrt(8), rel=0.1)
    shapes, one = summary_of(joint()).estimate, joint()[0].estimate
    assert abs(shapes.relative_phases[1, 0]) == pytest.approx(np.pi, abs=2e-4)
    assert shapes.gains_db_std[1, 0] == pytest.approx(one.gains_db_std[1, 0] / np.sqrt(8), rel=0.1)
    assert json.loads(encode([summary_of(joint())]))["tones"][0]["gains_db"][2] is None


@pytest.mark.parametrize(
    ("windows", "words"),
    [
        (distorted, ["dBc", "-20.0", "THD", "SINAD 20.0 dB"]),
        (joint, ["gain", "-6.02", "against left", "dead:"]),
    ],
)
def test_both_tables_show_them(windows, words):
    (status := Status()).write(windows())
    live = "\n".join(
        "".join(text for text, _ in line) for line in Layout().lines(status.streams(), 0, 140, 24)
    )
    for text in (live, PlainTable().render(windows()).decode()):
        assert [word for word in words if word not in text] == []
        assert "\x1b" not in text


def test_the_alarm_follows_the_thd_and_says_when_it_cannot(caplog):
    rules = [AlarmSettings(name="mains", band=(45, 55), max_thd=0.08, hold=0.5)]
    turns = [
        each
        for each in Alarms(rules).check(distorted(np.where((T > 1) & (T < 2.5), 0.1, 0.05)))
        if type(each) is AlarmReport
    ]
    assert [(each.kind, each.active, each.time) for each in turns] == [
        ("high-thd", True, 1.5),
        ("high-thd", False, 3.0),
    ]
    Alarms(rules).check(joint())
    assert caplog.text.count("analyse with --harmonics") == 1
