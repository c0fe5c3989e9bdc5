"""Rounded time stamps are even ones; anything else is a gap or a named error."""

import numpy as np
import pytest

from subnyq.config.errors import InputError
from subnyq.drivers.files.timing import Stamps, find_grid

PRINTERS = {
    "exact": lambda times: times,
    "six digits": lambda times: np.array([float(f"{t:.5e}") for t in times]),
    "ten decimals": lambda times: np.round(times, 10),
    "single precision": lambda times: times.astype(np.float32).astype(float),
    "single, then printed": lambda times: np.array([float(f"{t:.9e}") for t in times.astype(np.float32)]),
}


def grid_of(times, expected=None, vouched=False, warn=lambda _: None):
    times = np.asarray(times, float)
    stamps = Stamps(len(times), lambda low, high: times[low:high], lambda row: f"row {row}")
    return find_grid(stamps, expected, vouched, warn)


@pytest.mark.parametrize("printer", PRINTERS)
@pytest.mark.parametrize("rate", [1000, 44_100, 1e6 / 1.024, 2.5e8])
@pytest.mark.parametrize("first", [0, -700, 12_345.678])
def test_rounding_changes_neither_the_rate_nor_the_gaps(printer, rate, first):
    times = PRINTERS[printer]((np.arange(2000) + first) / rate)
    grid = grid_of(times)
    assert grid.rate(1.0) == pytest.approx(rate, rel=1e-12)
    assert len(grid.stretches) == 1
    grid = grid_of(np.delete(times, [500, 1200, 1201, 1202]))
    assert grid.rate(1.0) == pytest.approx(rate, rel=1e-12)
    assert [part[:3] for part in grid.stretches] == [(0, 0, 500), (500, 501, 699), (1199, 1203, 797)]
    assert all(part.counted for part in grid.stretches)


def test_a_deep_record_in_single_precision_is_even():
    ticks = np.arange(3_000_000, dtype=np.float32)
    grid = grid_of(np.float32(-1.5e-3) + ticks * np.float32(1e-9))
    assert (grid.rate(1.0), len(grid.stretches)) == (1e9, 1)


def test_stamps_that_were_added_up_in_single_precision_are_even():
    grid = grid_of(np.cumsum(np.r_[-0.007, np.full(13_999, 1e-6)], dtype=np.float32))
    assert (grid.rate(1.0), len(grid.stretches)) == (1e6, 1)


def test_stamps_coarser_than_the_step_give_the_rate_with_a_warning():
    warnings = []
    grid = grid_of([float(f"{t:.2e}") for t in (np.arange(8192) - 4096) * 8e-6], warn=warnings.append)
    assert (grid.rate(1.0), len(grid.stretches)) == (125_000, 1)
    assert "too few digits to show a missing row" in warnings[0]
    assert grid_of(np.round(np.arange(5000) / 48_000, 4)).rate(1.0) == 48_000


@pytest.mark.parametrize("rate", [8e5, 1e6, 1.25e6, 2.5e7, 1e8])
@pytest.mark.parametrize("first", [0.37, -99.59])
def test_three_digits_that_all_round_one_way_do_not_tilt_the_rate(rate, first):
    grid = grid_of([float(f"{t:.2e}") for t in (np.arange(1000) + first) / rate])
    assert (grid.rate(1.0), len(grid.stretches)) == (rate, 1)


@pytest.mark.parametrize("rate", [8e5, 4e6, 1e7, 2.5e7])
def test_a_spreadsheet_may_shorten_only_the_stamps_that_have_an_exponent(rate):
    times = (np.arange(8192) - 4095.63) / rate
    times = [float(f"{t:.2e}" if abs(t) < 1e-4 else f"{t:.9f}") for t in times]
    grid = grid_of(times)
    assert (grid.rate(1.0), len(grid.stretches)) == (rate, 1)
    grid = grid_of(np.delete(times, [700, 701]))
    assert (grid.rate(1.0), [part.tick for part in grid.stretches]) == (rate, [0, 702])


def test_a_round_step_does_not_widen_the_search_for_a_round_rate():
    assert grid_of(np.round(np.arange(100) * 3.3e-7, 6)).rate(1.0) == pytest.approx(1 / 3.3e-7)


def test_seconds_since_1970_keep_their_gaps():
    grid = grid_of(np.delete(np.round(1.7e9 + np.arange(1000) / 50, 3), 400))
    assert (grid.rate(1.0), [part.tick for part in grid.stretches]) == (50, [0, 401])


def test_regular_jumps_need_the_rate_to_tell_rounding_from_loss():
    times = np.round(np.arange(500) * 1.024) / 1000
    with pytest.raises(InputError, match=r"either rounded .* give the true --rate"):
        grid_of(times)
    assert len(grid_of(times, expected=1.024e-3).stretches) == 1
    assert len(grid_of(times, expected=1e-3).stretches) == 13


def test_a_jump_by_part_of_a_step_is_a_gap_of_unknown_size():
    (_, after) = grid_of(np.r_[np.arange(100), np.arange(100) + 103.5] / 1000).stretches
    assert (after.position, after.counted, after.cause) == (100, False, "the time jumps")


def test_segments_whose_clocks_restart_are_kept_apart():
    stretches = grid_of(np.tile(np.arange(100) - 50, 3) / 1000).stretches
    assert [(part.position, part.cause) for part in stretches] == [
        (0, ""),
        (100, "new segment"),
        (200, "new segment"),
    ]


@pytest.mark.parametrize(
    "times",
    [
        np.r_[np.arange(200), 200 + 1.1 * np.arange(200)] / 1000,
        np.r_[np.arange(200), 200 + 2 * np.arange(200)] / 1000,
        np.geomspace(1e-3, 1, 300),
        np.cumsum(np.random.default_rng(0).uniform(0.7, 1.3, 500)) / 1000,
        np.arange(500) + (np.arange(500) == 250) * 0.3,
    ],
)
def test_uneven_times_fit_no_grid(times):
    with pytest.raises(InputError, match=r"uneven.* row \d+"):
        grid_of(times)


def test_jitter_counts_as_even_only_when_the_user_gives_the_rate():
    times = (np.arange(500) + np.random.default_rng(1).uniform(-0.15, 0.15, 500)) / 100
    with pytest.raises(InputError, match=r"0\.15 samples off an even spacing"):
        grid_of(times)
    warnings = []
    assert grid_of(times, 0.01, True, warnings.append).rate(1.0, 100) == 100
    assert "jitter" in warnings[0]
