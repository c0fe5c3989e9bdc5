import json

import numpy as np
import pytest

from subnyq import Scheme, Tracker
from subnyq.reports import intervals
from subnyq.reports.intervals import Intervals, variance_of_sum
from subnyq.reports.json_lines import decode, encode
from subnyq.reports.types import AlarmReport, GapReport, WindowReport
from tests.outputs.scenes import HOSTILE, health, tone, window


class Kept(list):
    write = list.extend

    def close(self):
        pass


def summed(seconds, reports, batch=1):
    sink = Intervals(seconds, kept := Kept())
    for start in range(0, len(reports), batch):
        sink.write(reports[start : start + batch])
    sink.close()
    return kept


def test_each_track_has_its_mean_and_extremes_over_its_valid_windows():
    reports = [
        window(0.0, 50.0, tone(70, reason=2), tone(90, reason=1), stream=HOSTILE),
        window(0.1, 50.3, tone(70, reason=2), stream=HOSTILE, flags=("clipped",)),
        window(0.2, tone(58, reason=5), stream=HOSTILE),
        window(0.3, 51.0, stream=HOSTILE),
    ]
    first, second = map(json.loads, encode(summed(0.3, reports)).decode("ascii").splitlines())
    assert (first["type"], first["time"], first["windows"], first["flags"]) == ("estimate", 0, 3, ["clipped"])
    mains, alias = first["tones"]
    assert [mains[key] for key in ("frequency_min", "frequency_max", "windows")] == [50, 50.3, 2]
    assert (mains["frequency"], mains["frequency_std"]) == pytest.approx((50.15, 0.0021 / 2**0.5))
    assert (alias["frequency"], alias["valid"]) == (70, False)
    assert (second["time"], second["tones"][0]["frequency_max"]) == (0.3, 51)
    assert len(decode(encode(summed(0.3, reports)))) == 2


def test_events_pass_at_once_and_a_stall_or_restart_ends_the_interval():
    alarm, restart = AlarmReport("adc", 0.1, "a", "vanished", True, ""), GapReport("adc", 2, None, "restart")
    reports = [window(0, 50), alarm, window(1, 50), restart, window(3, 60), health(4, "stalled"), window(5)]
    kinds = [each.summary.windows if type(each) is WindowReport else each for each in summed(60, reports)]
    assert kinds == [alarm, 2, restart, 1, reports[5], 1]


def test_a_long_interval_is_summed_in_parts(monkeypatch):
    reports = [window(k / 10, 50 + k % 7, tone(80, track=k + 1)) for k in range(100)]
    (whole,) = summed(60, reports, batch=100)
    monkeypatch.setattr(intervals, "_MOST_WINDOWS", 16)
    np.testing.assert_allclose(summed(60, reports)[0].estimate.table, whole.estimate.table, atol=1e-9)


@pytest.mark.parametrize("level", [0, 0.25, 1])
def test_the_variance_equals_the_sum_of_all_covariances(level):
    rng = np.random.default_rng(0)
    starts, errors = np.cumsum(rng.exponential(0.4, 50)), rng.uniform(1, 3, 50)
    apart = np.minimum(abs(starts[:, None] - starts), 1)
    correlation = level * (1 - apart) + (1 - level) * (1 - 3 * apart + 2 * apart**3)
    assert variance_of_sum(starts, errors, level) == pytest.approx(errors @ correlation @ errors)


@pytest.mark.parametrize("hop", [16, 64, 128])
def test_the_error_bars_match_the_scatter_at_any_overlap(hop):
    t = np.arange(150 * 1024) / 1024
    samples = np.cos(2 * np.pi * 50.02 * t) + np.random.default_rng(hop).normal(0, 0.05, len(t))
    windows = Tracker(Scheme(1024.0), window=128, hop=hop).push(samples[None])
    summaries = summed(1.0, [WindowReport("adc", found) for found in windows])
    tones = [max(each.estimate.tones(), key=lambda tone: tone["amplitude"]) for each in summaries]
    for name, true in (("frequency", 50.02), ("decay", 0), ("amplitude", 1)):
        scores = [(each[name] - true) / each[f"{name}_std"] for each in tones]
        assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.25, name
