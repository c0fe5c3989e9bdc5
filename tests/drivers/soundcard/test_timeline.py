"""The comparison of a card's sample count with the clock, on made-up arrival times."""

import numpy as np
import pytest

from subnyq.drivers.base import Chunk, Gap
from subnyq.drivers.soundcard.timeline import Timeline, joined

RATE, FRAMES = 48_000, 960
STEP = FRAMES / RATE


def play(arrivals, overflows=()):
    """The chunks and gaps for blocks that come at these times. Each block holds its own number."""
    timeline, items = Timeline(RATE), []
    for number, time in enumerate(arrivals):
        items += timeline.add(np.full((1, FRAMES), number), number * FRAMES, time, number in overflows)
    position = 0
    for item in items:
        assert (item.index if isinstance(item, Chunk) else round(item.time * RATE)) == position
        position += FRAMES if isinstance(item, Chunk) else item.lost or 0
    return items, [item for item in items if isinstance(item, Gap)]


@pytest.mark.parametrize("error", [-3e-4, 0, 3e-4])
def test_jitter_and_a_clock_that_runs_off_are_no_loss(error):
    jitter = np.random.default_rng(0).exponential(0.01, 30_000)
    items, gaps = play(np.maximum.accumulate(np.arange(30_000) * STEP * (1 + error) + jitter))
    assert not gaps
    assert len(items) > 29_990


def test_blocks_that_come_late_and_catch_up_are_all_kept():
    due = np.arange(400) * STEP
    items, gaps = play(np.where(due < 2, due, np.maximum(due, 4 + (due - 2) / 100)))
    assert (len(items), gaps) == (400, [])


def test_a_stream_that_stays_late_has_lost_samples_somewhere_among_the_late_blocks():
    due = np.arange(400) * STEP
    items, (gap,) = play(np.where(due < 2, due, due + 3))
    assert (gap.time, gap.cause) == (2.0, "unflagged loss")
    assert items[-1].index == pytest.approx(399 * FRAMES + 3 * RATE, abs=FRAMES / 10)


def test_a_flagged_overflow_keeps_what_follows_it():
    due = np.arange(400) * STEP
    items, gaps = play(np.where(due < 2, due, due + 0.5), overflows={100})
    assert gaps == [Gap(2.0, pytest.approx(RATE / 2, abs=FRAMES / 10), "overflow")]
    assert len(items) == 401


def test_an_overflow_too_small_to_measure_still_breaks_the_windows():
    assert play(np.arange(400) * STEP, overflows={100})[1] == [Gap(2.0, None, "overflow")]


def test_joining_keeps_every_sample_and_stops_at_a_gap():
    due = np.arange(400) * STEP
    items, gaps = play(np.where(due < 2, due, due + 0.5), overflows={100})
    before, gap, after = joined(items)
    assert ([gap], before.index, after.index) == (gaps, 0, 100 * FRAMES + gap.lost)
    assert np.array_equal(np.hstack([before.samples, after.samples])[0], np.arange(400).repeat(FRAMES))
