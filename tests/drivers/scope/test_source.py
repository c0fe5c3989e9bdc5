"""Captures as a stream of blocks, and recovery from every fault."""

import time
from itertools import islice, pairwise, takewhile

import pytest

from subnyq.drivers.base import Block, Gap
from subnyq.drivers.scope import source
from subnyq.drivers.scope.emulator import FAULTS, Bench, Tone, serve
from tests.drivers.scope.rigs import (
    FAMILIES,
    RATE,
    TONE,
    distance_from_tone,
    emulator,
    events_of,
    next_block,
    wait_for,
)

pytestmark = pytest.mark.usefixtures("unpaced")
CAUSES = {
    "timeout": "timeout",
    "short": "short block",
    "empty": "empty block",
    "late": "timeout",
    "drop": "disconnected",
    "repeat": "bad reply",
    "garbage": "bad reply",
}


def test_captures_are_separate_and_timestamped():
    with emulator() as server, events_of(server, scope={"captures": 3}) as events:
        blocks = list(events)
    assert [(block.capture, block.index, block.covers) for block in blocks] == [
        (True, 2000 * k, 2000) for k in range(3)
    ]
    assert all(later.time > earlier.time + 2000 / RATE for earlier, later in pairwise(blocks))


def test_the_shortest_duration_gives_a_capture():
    with emulator() as server, events_of(server, input={"duration": 1e-6}) as events:
        assert [type(event) for event in events] == [Block]


def test_a_deep_record_comes_in_pieces(monkeypatch):
    monkeypatch.setattr(source, "MAX_BLOCK_VALUES", 600)
    with emulator() as server, events_of(server, scope={"captures": 1}) as events:
        blocks = list(events)
    assert [block.covers for block in blocks] == [500] * 4
    assert blocks[2].time - blocks[0].time == pytest.approx(1000 / RATE)


@pytest.mark.parametrize("model", FAMILIES)
def test_a_changed_timebase_is_picked_up(model):
    with emulator(model) as server, events_of(server) as events:
        assert next_block(events).scheme.rate == RATE
        with server.scope.lock:
            server.scope.set_rate(RATE / 2)
        while (block := next_block(events)).scheme.rate == RATE:
            assert distance_from_tone(block) < 0.1
        assert block.scheme.rate == RATE / 2
        assert distance_from_tone(block) < 0.1


@pytest.mark.parametrize("model", FAMILIES)
def test_clipping_is_flagged(model):
    with emulator(model) as server:
        server.scope["scale", 1] = 0.1
        with events_of(server) as events:
            block = next_block(events)
    flagged = [block.samples[0, first:end] for first, end in block.clipped]
    assert len(flagged) > 100
    assert min(abs(run).min() for run in flagged) > 0.4


def test_a_missing_trigger_is_reported_and_waited_for(caplog):
    with emulator(triggers=False) as server, events_of(server, scope={"trigger_timeout": 0.05}) as events:
        assert next(events).cause == "no trigger"
        assert "--force-trigger" in caplog.text
        server.scope.bench.triggers = True
        assert distance_from_tone(next_block(events)) < 0.1


@pytest.mark.parametrize("model", FAMILIES)
def test_each_fault_gives_a_gap_and_then_right_samples(model):
    with emulator(model) as server:
        before = dict(server.scope.values)
        with events_of(server, scope={"timeout": 0.3}) as events:
            for fault in FAULTS:
                server.next_faults.append(fault)
                # A busy machine can add timeouts of its own.
                for event in events:
                    if isinstance(event, Block):
                        assert event.samples.shape == (1, 2000)
                        assert distance_from_tone(event) < 0.1
                    elif event.cause != "timeout" or not server.next_faults:
                        break
                wait_for(lambda: not server.next_faults)
                assert (event.cause in (CAUSES[fault], "timeout"), event.lost) == (True, None), fault
                assert distance_from_tone(next_block(events)) < 0.1
        assert server.scope.values == before


def test_a_scope_that_is_switched_off_and_on_is_found_again_without_spinning():
    with emulator() as first, events_of(first, scope={"timeout": 30.0}) as events:
        next_block(events)
        first.__exit__()
        assert next(event for event in events if isinstance(event, Gap)).cause == "disconnected"
        used = time.process_time()
        time.sleep(1)
        assert time.process_time() - used < 0.3
        with serve("rigol", Bench([Tone(2 * TONE)]), RATE, 2000, first.port):
            assert distance_from_tone(next_block(events), 2 * TONE) < 0.1


def test_an_outage_is_one_gap():
    with emulator() as server:
        server.next_faults.extend(["empty"] * 4)
        with events_of(server) as events:
            assert len(list(takewhile(lambda event: isinstance(event, Gap), events))) == 1
            assert all(isinstance(event, Block) for event in islice(events, 2))


@pytest.mark.parametrize("model", ["rigol", "tektronix"])
def test_closing_in_the_middle_of_a_lost_reply_restores_the_scope(model):
    with emulator(model) as server:
        before = dict(server.scope.values)
        with events_of(server, scope={"timeout": 100.0}) as events:
            server.next_faults.extend([None, "late"])
            next_block(events)
            wait_for(lambda: not server.next_faults)
        assert (server.scope.values, server.scope.state) == (before, "running")


def test_settings_that_could_not_be_put_back_are_listed(caplog):
    with emulator() as server, events_of(server) as events:
        next_block(events)
        server.__exit__()
    assert ":WAV:MODE NORM" in caplog.text
