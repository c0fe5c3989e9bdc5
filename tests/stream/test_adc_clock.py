"""Simulated clocks: an ADC that drifts, blocks that come late, and a wall clock that steps."""

import numpy as np
import pytest

from subnyq import Scheme
from subnyq.config.settings import AnalysisSettings
from subnyq.drivers.base import Block, Gap
from subnyq.reports.types import WindowReport
from subnyq.stream.acquisition import Outlet
from subnyq.stream.adc_clock import AdcClock, FixedClock, HostClock
from subnyq.stream.inbox import Arrival, Sender
from subnyq.stream.lane import Lane
from subnyq.stream.timebase import Timebase, corrected
from subnyq.stream.transport import wire
from tests.outputs.scenes import window
from tests.stream.messages import INFO, TONES, blocks

START, SCHEME = 1.75e9, Scheme(100.0)


def follow(seconds, ppm, *, block=0.1, step=lambda _: 0.0, lost=lambda _: 0.0, slew=0.0, gap_at=None):
    """The error of UTC at each block, and the last timebase. Blocks come 2 ms late, and some far later."""
    rng, clock, samples = np.random.default_rng(1), AdcClock(), np.zeros((1, round(100 * block)))
    times = np.arange(0, seconds, block)
    taken = np.cumsum(block / (1 + 1e-6 * np.broadcast_to(ppm(times), times.shape))) + lost(times)
    late = 0.002 + rng.exponential(0.001, len(times)) + 0.08 * (rng.random(len(times)) < 0.05)
    errors = []
    for time, end, sent in zip(times.tolist(), taken.tolist(), (taken + late).tolist(), strict=True):
        clocks = 500 + sent * (1 + slew), START + sent + step(sent)
        if time == gap_at:
            clock.timebase(Gap(time, None, "overflow"), *clocks)
        timebase = clock.timebase(Block(samples, SCHEME, 0, time), *clocks)
        errors.append(timebase.utc_at(time + block) - (START + end + step(sent)))
    return np.array(errors), timebase


@pytest.mark.parametrize("ppm", [-300, 0, 50])
def test_the_rate_is_measured_within_minutes(ppm):
    errors, timebase = follow(120, lambda _: ppm)
    assert timebase.settled_ppm == pytest.approx(ppm, abs=0.5)
    assert abs(timebase.ppm - ppm) < 4 * timebase.ppm_std
    assert abs(errors[20:]).max() < 0.008


def test_utc_holds_through_a_day_of_warming_and_cooling():
    errors, timebase = follow(86_400, lambda t: 50 + 3 * np.cos(2 * np.pi * t / 86_400), block=4.0)
    assert abs(errors[10:]).max() < 0.01  # counting samples would be 4.3 s off
    assert timebase.ppm == pytest.approx(53, abs=0.2)


@pytest.mark.parametrize("size", [-3600, -1, 0.128, 1e8])
def test_utc_steps_with_the_wall_clock_and_the_rate_does_not(size):
    errors, timebase = follow(200, lambda _: 50, step=lambda t: size * (t > 90))
    assert abs(errors[20:]).max() < 0.005
    assert timebase.ppm == pytest.approx(50, abs=0.5)


@pytest.mark.parametrize(
    "fault",
    [{"lost": lambda t: 0.02 * (t > 90)}, {"step": lambda t: -0.01 * (t > 90)}, {"slew": 80e-6}],
    ids=["unnoticed loss", "small step", "undisciplined monotonic clock"],
)
def test_lesser_faults_do_not_pass_for_a_rate(fault):
    errors, timebase = follow(200, lambda _: 50, **fault)
    assert abs(errors[-500:]).max() < 0.005
    assert timebase.ppm == pytest.approx(50, abs=0.5)


def test_utc_is_right_straight_after_a_gap_of_unknown_length():
    errors, timebase = follow(200, lambda _: 50, block=0.25, lost=lambda t: 40.0 * (t >= 90), gap_at=90)
    assert abs(errors[20:]).max() < 0.1
    assert timebase.ppm == pytest.approx(50, abs=1)


def test_a_backlog_at_the_start_is_left_out():
    errors, timebase = follow(400, lambda _: 50, lost=lambda t: np.maximum(3 - t / 100, 0))
    assert timebase.settled_ppm == pytest.approx(50, abs=1)
    assert abs(errors[-500:]).max() < 0.005


def test_a_wrong_rate_is_no_clock_error():
    assert follow(120, lambda _: 88_000)[1].ppm is None


def test_a_scopes_time_follows_the_host():
    clock = HostClock(100.0)
    assert clock.timebase(None, 105.0, START).utc_at(5.0) == START
    assert clock.timebase(None, 106.0, START - 59).utc_at(6.0) == START - 59


def through_a_lane(outlets, change=lambda message: message, **analysis):
    sender, reports, lane = Sender("probe", None), [], None
    for outlet in outlets:
        for block in blocks(4):
            arrival = Arrival(sender, change(wire.decode(outlet.frames(block))), 0.0)
            lane = lane or Lane(
                arrival, AnalysisSettings(window=256, hop=128, **analysis), lambda *_: None, True
            )
            lane.take(arrival, reports.extend)
    return reports


def dated(*timebase):
    return Outlet(INFO, True, FixedClock(Timebase(*timebase)))


@pytest.mark.parametrize(
    ("analysis", "ppm_std", "used"),
    [
        ({}, 0.1, None),
        ({"correct_clock": True}, 0.1, 50),
        ({"correct_clock": True}, 30.0, None),
        ({"correct_clock": True, "clock_ppm": -20.0}, 30.0, -20),
        ({"clock_ppm": -20.0}, 0.1, -20),
    ],
)
def test_frequencies_are_corrected_when_asked(analysis, ppm_std, used):
    last = through_a_lane([dated(0.0, START, 50.0, ppm_std)], **analysis)[-1]
    assert last.corrected_ppm == used
    found = last.estimate.frequency[last.estimate.valid]
    assert found == pytest.approx(np.array(TONES) * (1 + 1e-6 * (used or 0)), abs=0.01)


def test_a_radios_tuning_is_not_corrected():
    report = window(0, 1e8 + 1000)
    assert corrected(report, 50, 1e8).estimate.frequency[0] == pytest.approx(1e8 + 1000.05, abs=1e-6)
    assert report.estimate.frequency[0] == 1e8 + 1000


def test_a_restarted_source_is_dated_anew():
    reports = through_a_lane([dated(0.0, START), dated(0.0, START + 100)])
    windows = [report.utc - START for report in reports if isinstance(report, WindowReport)]
    assert windows == pytest.approx([at + k * 128 / 3000 for at in (0, 100) for k in range(3)], abs=1e-5)
    assert reports[3].utc - START == pytest.approx(512 / 3000, abs=1e-5)


def test_an_older_sender_is_dated_from_its_start():
    reports = through_a_lane([Outlet(INFO, True)], lambda sent: sent._replace(timebase=None, started=START))
    assert [report.utc for report in reports] == [START + report.estimate.time for report in reports]
