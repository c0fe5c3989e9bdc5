"""`acquire`, `process` and `watch` as separate processes on loopback."""

import os
import re
import signal
import subprocess
import sys

import pytest

from subnyq.cli.app import COMMANDS
from tests.live import JSON, SCHEME, SIZES, check_books, free_endpoint, valid_frequencies, wait_until
from tests.support import run_cli

ACQUIRE = ("acquire", "synthetic", *SCHEME)
ANY_PORT = "tcp://127.0.0.1:*"


def is_right(estimate):
    return valid_frequencies(estimate) == pytest.approx([440.0, 17_250.0], abs=0.05)


@pytest.mark.parametrize("source_first", [True, False])
def test_no_block_is_lost_whichever_stage_starts_first(start, source_first):
    blocks, estimates = free_endpoint(), free_endpoint()
    acquire = (*ACQUIRE, "--bind", blocks, "--duration", 0.5)
    watch = start("watch", estimates, *JSON)
    watch.says("waiting for")
    if source_first:
        (source := start(*acquire)).endpoint()
    process = start("process", blocks, "--publish", estimates, *SIZES, *JSON)
    if not source_first:
        process.says("waiting for")
        source = start(*acquire)
    assert (source.end(), process.end(), watch.end()) == (0, 0, 0)
    assert [round(each["time"] * 3000) for each in process.of_type("estimate")] == list(range(0, 1153, 128))
    assert check_books(process, 24_000)["gaps"] == 0
    assert watch.of_type("estimate") == process.of_type("estimate")


def test_each_stage_can_be_killed_and_restarted_while_the_others_go_on(start):
    blocks, estimates = free_endpoint(), free_endpoint()
    commands = {
        "acquire": (*ACQUIRE, "--bind", blocks),
        "process": ("process", blocks, "--publish", estimates, *SIZES, *JSON),
        "watch": ("watch", estimates, *JSON),
    }
    acquire, process, watch = (start(*command) for command in commands.values())
    watch.first("estimate", is_right)

    acquire.kill()
    acquire = start(*commands["acquire"])
    gap = watch.first("gap", cause="restart", lost=None)
    assert watch.next("estimate", is_right, since=gap)["time"] > gap["time"]

    process.kill()
    process = start(*commands["process"])
    watch.next("estimate", is_right, since=watch.first("gap", cause="processor restart"))
    missed = process.first("gap", cause="late start")["lost"]
    assert missed == pytest.approx(48_000 * process.first("estimate")["time"], abs=16)

    watch.kill()
    watch = start(*commands["watch"])
    watch.first("estimate", is_right)

    assert acquire.end(signal.SIGTERM) == 130
    process.next("health", state="stalled")
    assert (process.end(signal.SIGINT), watch.end(signal.SIGTERM)) == (130, 130)
    check_books(process)


def test_a_frozen_processor_stalls_neither_the_source_nor_a_recorder(start, tmp_path):
    source = start(*ACQUIRE, "--bind", ANY_PORT)
    process = start("process", source.endpoint(), *SIZES, *JSON, "--max-delay", 0.3)
    process.first("estimate")
    process.process.suspend()
    recorded = run_cli("record", source.endpoint(), tmp_path / "take", "--duration", 1)
    assert int(re.search(r"recorded (\d+)", recorded.stderr)[1]) > 24_000
    process.process.resume()
    gap = process.first("gap", lambda gap: gap["lost"] > 24_000, cause="overload")
    process.next("estimate", is_right, since=gap)
    assert process.end(signal.SIGTERM) == 130
    check_books(process)


def test_a_reader_that_never_reads_cannot_hold_up_the_end(start):
    reader, writer = os.pipe()
    run = start("run", "synthetic", *SCHEME, "--hop", 1, "--format", "jsonl", stdout=writer)
    os.close(writer)
    assert os.read(reader, 1) == b"{"
    assert run.end(signal.SIGINT) == 130
    os.close(reader)


def test_several_sources_with_keys_reach_one_processor_each_under_its_own_name(start, tmp_path):
    folders = run_cli("keys", tmp_path, "north", "south", "centre").stdout.split()
    fast = ("--duration", 20, "--speed", "inf", "--name", "rig", "--bind", ANY_PORT)
    sources = [start(*ACQUIRE, *fast, "--keys", folder) for folder in folders[:2]]
    endpoints = [source.endpoint() for source in sources]
    process = start("process", *endpoints, "--keys", folders[2], *SIZES, *JSON)
    assert [stage.end() for stage in (*sources, process)] == [0, 0, 0]
    first, second = sorted({event["stream"] for event in process.events})
    assert (first, second.removeprefix("rig@") in endpoints) == ("rig", True)
    for stream in (first, second):
        assert check_books(process, 960_000, stream)["lost"] == 0
        assert len(process.of_type("estimate", stream=stream)) == 467


def test_an_unusable_stream_is_counted_as_lost_and_the_processor_goes_on(start):
    source = start(*ACQUIRE, "--bind", ANY_PORT, "--duration", 0.2)
    process = start("process", source.endpoint(), "--window", 2**20, *JSON)
    assert process.end() == 0
    assert check_books(process, 9600)["lost"] > 9500
    assert process.stderr.count("cannot analyse") == 1


def test_acquire_loads_neither_numba_nor_scipy(start):
    source = start(
        *ACQUIRE, "--bind", ANY_PORT, "--duration", 0.1, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    )
    recorder = start("watch", source.endpoint(), "--quiet")
    wait_until(lambda: "subnyq process" in recorder.stderr)
    assert source.end() == 0
    assert " zmq" in source.stderr
    assert not re.search(r"\| +(numba|scipy)", source.stderr)


def test_every_command_has_its_help_without_loading_numpy():
    script = f"""
import sys
from subnyq.cli.app import build
for name in {list(COMMANDS)}:
    build(name)([name, "--help"], prog_name="subnyq", standalone_mode=False)
assert not {{"numpy", "numba", "scipy"}} & sys.modules.keys()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.stderr, done.stdout.count("Usage: subnyq")) == ("", len(COMMANDS))
