"""Dates, zones and Unix times are read whole, and day is told from month or asked for."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

import subnyq
from subnyq.config.errors import InputError
from subnyq.drivers.base import Gap
from tests.drivers.files.exports import FIRST, read, rows, save

STEP = timedelta(minutes=10)
EAST = timezone(timedelta(hours=2))
SPELLINGS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M",
    "%Y/%m/%d %H:%M:%S.%f",
    "%Y%m%dT%H%M%S",
    "%m/%d/%Y %H:%M:%S",
    "%m/%d/%y %I:%M %p",
    "%d/%m/%Y %H:%M",
    "%d.%m.%Y %H:%M:%S",
    "%d-%b-%Y %I:%M:%S %p",
    '"%B %d, %Y %H:%M"',
    "%m/%d/%Y %I:%M:%S\u202f%p",
    "%d.%m.%Y %H.%M.%S",
    "%a %b %d %H:%M:%S %Y",
    "%Y%m%d%H%M%S",
    "%Y%m%d,%H:%M",
    "%m/%d/%Y,%I:%M:%S %p",
]


def log(folder, stamps):
    title = "Date,Time" if "," in stamps[0] and '"' not in stamps[0] else "Time"
    return save(folder, [f"{title},level", *(f"{s},{v}" for s, v in zip(stamps, FIRST, strict=False))])


def moments(start, count=300, step=STEP):
    return [start + k * step for k in range(count)]


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("start", [datetime(2024, 3, 4, 22), datetime(2023, 12, 30, 9, 30)])
def test_any_spelling_crosses_midnight_and_shows_a_jump_of_days(tmp_path, spelling, start):
    times = moments(start, 200) + moments(start + 200 * STEP + timedelta(days=2), 100)
    found = read(log(tmp_path, [each.strftime(spelling) for each in times]))
    assert found.info.rate == pytest.approx(1 / 600, rel=1e-12)
    assert (found.gaps, found.started) == ([Gap(pytest.approx(120_000), 288, "missing rows")], start)
    np.testing.assert_array_equal(found.samples[0], FIRST)


def test_iso_dates_need_no_notice(tmp_path):
    assert read(log(tmp_path, [str(each) for each in moments(datetime(2024, 3, 4))])).warnings == []


@pytest.mark.parametrize(
    ("winter", "summer"), [("+01:00", "+02:00"), ("+01", "+02"), (" +0100", " +0200"), (" CET", " CEST")]
)
def test_a_change_of_the_clocks_is_no_gap(tmp_path, winter, summer):
    start, change = datetime(2024, 3, 30, 12), datetime(2024, 3, 31, 1)
    stamps = [
        f"{each + timedelta(hours=1)}{winter}" if each < change else f"{each + timedelta(hours=2)}{summer}"
        for each in moments(start)
    ]
    found = read(log(tmp_path, stamps))
    assert (found.gaps, found.started) == ([], start.replace(tzinfo=UTC))
    assert found.started.utcoffset() == timedelta(hours=1)


@pytest.mark.parametrize(
    ("title", "hours"), [("Time (UTC)", 0), ("time_utc", 0), ('"Date Time, GMT-05:00"', -5), ("TIME", None)]
)
def test_the_title_may_state_the_zone(tmp_path, title, hours):
    lines = [
        f"{title},level",
        *(f"{t},{x}" for t, x in zip(moments(datetime(2024, 3, 4)), FIRST, strict=True)),
    ]
    offset = read(save(tmp_path, lines)).started.utcoffset()
    assert offset == (None if hours is None else timedelta(hours=hours))


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%d/%m/%Y"])
def test_dates_alone_are_a_day_apart(tmp_path, spelling):
    days = moments(datetime(2023, 12, 1), step=timedelta(days=1))
    signal = subnyq.read_file(log(tmp_path, [each.strftime(spelling) for each in days]))
    assert (signal.rate, signal.started) == (pytest.approx(1 / 86_400, rel=1e-12), days[0])


def test_dates_that_fit_both_orders_need_the_flag(tmp_path):
    times = moments(datetime(2024, 3, 4, 1), 100) + moments(datetime(2024, 3, 6, 1), 100)
    path = log(tmp_path, [each.strftime("%m/%d/%Y %H:%M") for each in times])
    with pytest.raises(InputError, match="give --date-order dmy or mdy"):
        read(path)
    assert read(path, date_order="mdy").gaps[0].lost == 2 * 144 - 100
    assert read(path, date_order="dmy").gaps[0].lost == 61 * 144 - 100


def test_one_doubtful_day_gives_the_rate_but_no_date(tmp_path):
    path = log(tmp_path, [each.strftime("%m/%d/%Y %H:%M") for each in moments(datetime(2024, 3, 4), 100)])
    assert (read(path).started, read(path, date_order="dmy").started) == (None, datetime(2024, 4, 3))


def test_an_order_that_the_dates_rule_out_is_refused(tmp_path):
    path = log(tmp_path, [each.strftime("%m/%d/%Y %H:%M") for each in moments(datetime(2024, 3, 12))])
    with pytest.raises(InputError, match="'03/13/2024' is no date with the day first"):
        read(path, date_order="dmy")


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_unix_times_give_their_unit_and_the_date(tmp_path, per_second):
    start = datetime(2024, 3, 4, tzinfo=EAST)
    found = read(log(tmp_path, [str(int(each.timestamp()) * per_second) for each in moments(start)]))
    assert (found.info.rate, found.started) == (pytest.approx(1 / 600, rel=1e-9), start)


@pytest.mark.parametrize(
    ("setting", "started"),
    [
        ("# Start time: 2024-03-04T10:00:00+02:00", datetime(2024, 3, 4, 10, tzinfo=EAST)),
        ("Start (UTC),13.03.2024 10:00", datetime(2024, 3, 13, 10, tzinfo=UTC)),
        ("Start time,03/04/2024 10:00", None),
    ],
)
def test_a_header_may_state_the_start(tmp_path, setting, started):
    assert read(save(tmp_path, [setting, "Time (s),U", *rows("{t:e},{a}")])).started == started


def test_a_clock_without_a_date_runs_through_midnight(tmp_path):
    found = read(log(tmp_path, [each.strftime("%H:%M:%S") for each in moments(datetime(2024, 3, 4, 20))]))
    assert (found.gaps, found.started, found.info.length) == ([], None, 300)
