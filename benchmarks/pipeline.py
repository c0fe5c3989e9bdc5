"""What the transport costs: `python -m benchmarks.pipeline`, about three minutes, or one with --quick.

This process sends the standard job over TCP on loopback to a real `subnyq process`.
"""

import argparse
import gc
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import islice

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.scenes import STANDARD
from benchmarks.stages import HOP, SIZES, WINDOW, Command, blocks_of, info, looping_job
from subnyq import Tracker
from subnyq.config.settings import NetworkSettings
from subnyq.stream.acquisition import Outlet
from subnyq.stream.transport import wire
from subnyq.stream.transport.sockets import Publisher, Subscriber

COLUMNS = 1024
# What `subnyq acquire` sends at full speed.
LARGEST = 2048
ANY_PORT = "tcp://127.0.0.1:*"


def tracker_rate(samples, windows):
    tracker, blocks = Tracker(STANDARD, WINDOW, HOP), blocks_of(samples, COLUMNS)
    start = time.perf_counter()
    count = sum(len(tracker.push(block.samples)) for block in islice(blocks, windows * HOP // COLUMNS))
    return count / (time.perf_counter() - start)


def two_trackers_rate(samples, windows):
    """What two cores can give at most, with no source to share them with."""
    with ThreadPoolExecutor(2) as pool:
        start = time.perf_counter()
        list(pool.map(tracker_rate, [samples] * 2, [windows] * 2))
        return 2 * windows / (time.perf_counter() - start)


@contextmanager
def connected(*flags, lossless=True):
    """A publisher, and the processing stage once it is ready for the first block."""
    with (
        closing(Publisher(ANY_PORT, NetworkSettings(), lossless=lossless)) as publisher,
        closing(Command("process", publisher.endpoint, *SIZES, *flags)) as stage,
    ):
        while not publisher.is_wanted(wire.TOPIC, 0.1):
            stage.check()
        yield publisher, stage


def pipeline_rate(samples, windows, *flags, streams=1, columns=COLUMNS, memory=None):
    """Windows a second over all streams, from the first block's sending until the last is analysed."""
    with connected(*flags) as (publisher, stage):
        outlets = [Outlet(info(f"job {number}"), lossless=True) for number in range(streams)]

        def send(item):
            for outlet in outlets:
                frames = outlet.frames(item)
                while not publisher.send(frames):
                    stage.check()

        count = windows * HOP // columns
        start = time.perf_counter()
        for number, block in enumerate(islice(blocks_of(samples, columns), count), 1):
            send(block)
            if memory is not None and number % (count // 10) == 0:
                memory.append(stage.megabytes())
        send("ended")
        while publisher.is_wanted(wire.TOPIC, 0.1):
            pass
        return streams * windows / (time.perf_counter() - start)


def latencies(samples, columns, rate, seconds):
    """From sending a block to receiving its last estimate, at `rate` windows a second."""
    with connected("--quiet", "--publish", ANY_PORT, lossless=False) as (publisher, stage):
        subscriber = Subscriber([stage.endpoint()], NetworkSettings())
        with closing(subscriber):
            outlet, blocks = Outlet(info()), blocks_of(samples, columns)
            for block in islice(blocks, 4 * WINDOW // columns):  # the first window needs a full search
                publisher.send(outlet.frames(block))
            time.sleep(0.5)
            while b'"health"' not in (subscriber.receive(0.05) or (0, [b""]))[1][-1]:
                stage.check()
            while subscriber.receive(0.1):
                pass
            per_block, sent, delays, estimates = columns // HOP, [], [], 0
            count, due = round(seconds * rate / per_block), time.perf_counter()
            give_up = due + 2 * seconds
            while len(delays) < count:
                if (now := time.perf_counter()) > give_up:
                    raise RuntimeError("estimates were lost at half load: is the machine busy?")
                if len(sent) < count and now >= due:
                    sent.append(now)
                    publisher.send(outlet.frames(next(blocks)))
                    due += per_block / rate
                elif len(delays) == len(sent):
                    time.sleep(due - now)
                elif received := subscriber.receive(0.001):
                    now = time.perf_counter()
                    estimates += received[1][-1].count(b'{"type":"estimate"')
                    delays += [now - at for at in sent[len(delays) : estimates // per_block]]
    return np.array(delays)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer windows, and so less exact")
    quick = parser.parse_args().quick
    windows, rounds, seconds, long_run = (30_000, 1, 3, 100_000) if quick else (40_000, 5, 10, 1_000_000)
    threadpool_limits(1)
    samples = looping_job()[1]
    tracker_rate(samples, 1000)
    gc.freeze()  # a collection here would count as latency
    publish = ("--quiet", "--publish", ANY_PORT)
    one, two = (f"{streams}, in blocks of {LARGEST} columns" for streams in ("One stream", "Two streams"))
    cases = {
        "Tracker alone": lambda: tracker_rate(samples, windows),
        "Two processes over TCP": lambda: pipeline_rate(samples, windows, "--quiet"),
        "The same, writing JSON Lines": lambda: pipeline_rate(samples, windows, "--format", "jsonl"),
        "The same, publishing the estimates": lambda: pipeline_rate(samples, windows, *publish),
        "Two trackers alone, in threads": lambda: two_trackers_rate(samples, windows),
        one: lambda: pipeline_rate(samples, windows, "--quiet", columns=LARGEST),
        two: lambda: pipeline_rate(samples, windows, "--quiet", columns=LARGEST, streams=2),
    }
    # In turns, so that a change in the machine's speed hits every case alike. The best round counts.
    table = [[measure() for measure in cases.values()] for _ in range(rounds)]
    rates = dict(zip(cases, map(max, zip(*table, strict=True)), strict=True))
    print("| Case | Windows a second | Against the tracker alone |\n|---|---|---|")
    for name, rate in rates.items():
        print(f"| {name} | {rate:,.0f} | {rate / rates['Tracker alone']:.0%} |")
    gain = rates[two] / rates[one]
    print(f"\nTwo streams run at {gain:.2f} times the rate of one, with their source on the same machine.\n")

    print("| Block, at half load | Windows a second | Median latency | 99th percentile | Stolen |")
    print("|---|---|---|---|---|")
    for columns in (COLUMNS, 4 * HOP):
        half = pipeline_rate(samples, windows // 4, *publish, columns=columns) / 2
        psutil.cpu_times_percent()
        median, high = 1e3 * np.percentile(latencies(samples, columns, half, seconds), [50, 99])
        stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0)
        print(f"| {columns} columns | {half:,.0f} | {median:.2f} ms | {high:.2f} ms | {stolen:.1f}% |")
    print(
        "\nStolen is the CPU time that a hypervisor gave to others. Near 1%, it decides the 99th percentile."
    )

    memory = []
    pipeline_rate(samples, long_run, "--format", "jsonl", memory=memory)
    print(f"\n| Memory of the processing stage, over {long_run:,} windows | MB |\n|---|---|")
    for name, size in {"After a tenth": memory[0], "At the end": memory[-1], "Most": max(memory)}.items():
        print(f"| {name} | {size:.1f} |")


if __name__ == "__main__":
    main()
