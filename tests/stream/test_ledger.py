import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subnyq.drivers.base import Block, Gap
from subnyq.stream.acquisition import Outlet
from subnyq.stream.clock import SenderClock, Shedding
from subnyq.stream.ledger import Ledger, Order
from subnyq.stream.transport import wire
from tests.stream.messages import INFO, block, blocks


def sent(items):
    outlet = Outlet(INFO)
    return [wire.decode(outlet.frames(item)) for item in items]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.booleans(), st.sampled_from(["arrives", "skipped", "dropped"])), max_size=20))
def test_whatever_becomes_of_the_messages_the_samples_add_up(steps):
    items = [
        block(8 * n, 8) if is_block else Gap(n / 375, 128, "overflow")
        for n, (is_block, _) in enumerate(steps)
    ]
    *messages, last = sent([*items, "ended"])
    ledger, passed = Ledger(), []
    for message, (_, fate) in zip(messages, steps, strict=True):
        if fate != "dropped":
            passed += ledger.accept(message) if fate == "arrives" else ledger.skip(message)
    position = 0
    for item in passed + ledger.accept(last):
        assert item.time == pytest.approx(position / INFO.rate)
        position += item.covers if isinstance(item, Block) else item.lost
    assert position == 128 * len(steps)


def test_each_loss_has_its_cause():
    messages, ledger = sent(blocks(8)), Ledger()
    items = ledger.accept(messages[2]) + ledger.accept(messages[4]) + ledger.skip(messages[5])
    items += ledger.skip(messages[6]) + ledger.settle()
    gaps = [(item.cause, item.lost) for item in items if isinstance(item, Gap)]
    assert gaps == [("late start", 4096), ("transport", 2048), ("overload", 4096)]


def test_a_missed_gap_of_unknown_size_is_still_a_gap():
    first, _, third = sent([block(0), Gap(0.1, None, "device lost"), block(128)])
    ledger = Ledger()
    ledger.accept(first)
    assert ledger.accept(third)[0].lost is None


def test_time_goes_on_rising_across_a_restart():
    ledger, (before,), (after,) = Ledger(), sent([block(0)]), sent([block(0)])
    ledger.accept(before)
    gap, resumed = ledger.accept(after._replace(started=before.started + 5))
    assert (gap.cause, gap.lost, resumed.time) == ("restart", None, 5.0)


def test_repeats_and_messages_of_an_earlier_run_are_rejected():
    order = Order()
    order.check(1, (0, 0), (1, 10))
    with pytest.raises(wire.Rejected, match="repeats"):
        order.check(1, (0, 0), (1, 10))
    order.check(2, (0, 0), (1, 10))
    with pytest.raises(wire.Rejected, match="earlier run"):
        order.check(1, (1, 10), (2, 20))


def test_a_backlog_shows_as_age_but_a_clock_that_jumps_is_soon_forgiven():
    clock = SenderClock()
    assert clock.local_time(500.0, 0.0, True) == 0
    assert [now - clock.local_time(500 + now / 10, now, False) for now in (10, 100)] == [9, 90]
    ages = [now - clock.local_time(now, now, True) for now in range(200, 206)]
    assert (ages[0], ages[-1]) == (500, 0)


def test_skipping_goes_on_until_blocks_are_fresh():
    shedding = Shedding(1.0)
    assert [shedding.skips(age) for age in (0.9, 1.1, 0.5, 0.05, 0.5)] == [False, True, True, False, False]
