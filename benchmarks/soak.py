"""An hour of signal with random faults: `python -m benchmarks.soak`, about two minutes.

This process is the source, so it knows what was acquired. It feeds two real `subnyq process` over TCP: one
runs throughout, and the other is killed now and then. The exit status is 1 if a requirement is missed.
"""

import argparse
import subprocess
import sys
import threading
import time
from collections import defaultdict

import numpy as np
import orjson

from benchmarks.stages import Command
from subnyq import Scheme
from subnyq.config.settings import NetworkSettings
from subnyq.drivers.base import Block, Chunk, Gap, SignalInfo
from subnyq.drivers.branching import Branched
from subnyq.drivers.timing import Paced
from subnyq.stream.acquisition import Outlet
from subnyq.stream.transport import wire
from subnyq.stream.transport.sockets import Publisher

RATE, WINDOW, CHUNK, PERIOD = 48_000.0, 256, 2**14, 2**18
SCHEME = Scheme(RATE, r=16, rho=3, branches=4)
SPAN = WINDOW / SCHEME.branch_rate
INFO = SignalInfo("soak", RATE, ("0",), full_scale=1.0)
TONES = np.array([2403, 11_111, 37_777, 94_210, 120_301]) * RATE / PERIOD
TOLERANCE = 0.4 / SPAN

# Each spoils a chunk's samples in place.
BAD_DATA = {
    "NaN": lambda x: x[5000:5040].fill(np.nan),
    "infinity": lambda x: x[5000:5040].fill(np.inf),
    "silence": lambda x: x.fill(0),
    "clipping": lambda x: np.clip(4 * x[2000:12_000], -1, 1, out=x[2000:12_000]),
    "click": lambda x: x[5000:5016].fill(0.95),
}
# Each gives what is sent in place of a message.
BAD_MESSAGES = {
    "message dropped": lambda frames: [],
    "message repeated": lambda frames: [frames, frames],
    "message truncated": lambda frames: [[*frames[:2], frames[2][:100]]],
    "message malformed": lambda frames: [
        [frames[0], frames[1][:30] + b"garbage" + frames[1][37:], frames[2]]
    ],
    "unknown version": lambda frames: [[frames[0], frames[1][:4] + b"\x63" + frames[1][5:], frames[2]]],
    "message oversized": lambda frames: [[*frames[:2], bytes(wire.MAX_FRAME_BYTES + 1000)]],
}
STAGE_FAULTS = ("source restarted", "processor frozen", "processor killed")
FAULTS = (*BAD_DATA, "overflow", "device lost", *BAD_MESSAGES, *STAGE_FAULTS)


class Signal:
    """Five tones in noise, with the fault that is `pending` in its next chunk."""

    info = INFO

    def __init__(self, rng):
        self.pending, self.index, self._rng = None, 0, rng
        self._tones = 0.12 * np.cos(2 * np.pi * np.outer(np.arange(PERIOD) / RATE, TONES)).sum(axis=1)
        self._noise = rng.normal(0, 0.005, 2**21)

    def chunks(self):
        while True:
            fault, self.pending, index = self.pending, None, self.index
            self.index += CHUNK
            if fault in ("overflow", "device lost"):
                yield Gap(index / RATE, CHUNK if fault == "overflow" else None, fault)
                continue
            samples = self._tones[index % PERIOD :][:CHUNK] + self._noise[self._rng.integers(2**20) :][:CHUNK]
            if fault is not None:
                BAD_DATA[fault](samples)
            yield Chunk(samples[None].astype(np.float32), index)


class Processor(Command):
    """A processing stage, and the tally of what it prints."""

    def __init__(self, endpoint):
        sizes = ("--window", WINDOW, "--hop", WINDOW // 2)
        super().__init__("process", endpoint, *sizes, "--format", "jsonl", "--health", stdout=subprocess.PIPE)
        self.analysed = self.reported_lost = self.windows = self.valid = self.across_gaps = self.restarts = 0
        self.wrong = {"flagged": 0, "unflagged": 0}
        self.origin = 0.0
        """The time in its output at which the source's present run began."""
        self.last_right = (-1, -1.0)
        """The run of the source, and the time in it, of the last window with all the tones and no other."""
        self._window_end = self._gap_end = 0.0
        self.reader = threading.Thread(target=self._read)
        self.reader.start()

    def _read(self):
        for line in self.process.stdout:
            event = orjson.loads(line) if line.endswith(b"\n") else {"type": None}
            if event["type"] == "estimate":
                self._judge(event)
            elif event["type"] == "health":
                self.analysed = event["analysed"]
            elif event["type"] == "gap":
                self.reported_lost += event["lost"] or 0
                self.across_gaps += self._window_end > event["time"] + 1e-3
                self._gap_end = event["time"] + (event["lost"] or 0) / RATE
                if event["cause"] == "restart":
                    self.origin, self.restarts = event["time"], self.restarts + 1

    def _judge(self, estimate):
        valid = np.array([tone["frequency"] for tone in estimate["tones"] if tone["valid"]])
        wrong = int(np.sum(np.abs(valid[:, None] - TONES).min(axis=1) > TOLERANCE))
        self.windows, self.valid = self.windows + 1, self.valid + len(valid)
        self.wrong["flagged" if estimate["flags"] else "unflagged"] += wrong
        self.across_gaps += estimate["time"] < self._gap_end - 1e-3
        self._window_end = estimate["time"] + SPAN
        if len(valid) == len(TONES) and not wrong:
            self.last_right = (self.restarts, estimate["time"] - self.origin)


class Soak:
    def __init__(self, speed, rng):
        self._speed, self._rng, self._signal = speed, rng, Signal(rng)
        self.acquired, self._runs = 0, -1
        self.recoveries, self.memory = defaultdict(list), []
        self._publisher = Publisher("tcp://127.0.0.1:*", NetworkSettings())
        self.steady, self._victim = Processor(self._publisher.endpoint), Processor(self._publisher.endpoint)

    def run(self, seconds):
        self._begin_run()
        self._until(lambda: self.steady.windows and self._victim.windows, 300)
        self._send_for(5)
        while self.acquired < seconds * RATE:
            for fault in self._rng.permutation(FAULTS):
                recovered = self._inflict(fault)
                self.recoveries[fault].append(self._until(recovered, 30))
                self._send_for(self._rng.uniform(0.1, 0.5))
                if self.acquired >= seconds * RATE:
                    break
            self.memory.append(self.steady.megabytes())
        deadline = time.monotonic() + 10
        self._publisher.take_leave(
            lambda: [self._outlet.frames("ended")], lambda: time.monotonic() > deadline
        )
        self.steady.reader.join(10)

    def close(self):
        self._publisher.close()
        for processor in (self.steady, self._victim):
            processor.close()

    def _inflict(self, fault):
        """Returns, once the fault is over, a test of whether the pipeline has recovered from it."""
        if fault == "processor killed":
            self._victim.close()
            self._victim = Processor(self._publisher.endpoint)
            return lambda: self._victim.last_right[0] >= 0
        if fault == "processor frozen":
            self.steady.process.suspend()
            self._send_for(1.3)
            self.steady.process.resume()
        elif fault == "source restarted":
            self._publisher.close()
            self._publisher = Publisher(self._publisher.endpoint, NetworkSettings())
            self._begin_run()
        elif fault in BAD_MESSAGES:
            self._send(BAD_MESSAGES[fault])
        else:
            self._signal.pending = fault
            self._until(lambda: self._signal.pending is None, 30)
        over = (self._runs, self._signal.index / RATE)
        return lambda: self.steady.last_right >= over

    def _begin_run(self):
        self._signal.index, self._runs, self._outlet = 0, self._runs + 1, Outlet(INFO)
        self._items = filter(None, Paced(Branched(self._signal, SCHEME), self._speed).blocks())

    def _send(self, tamper=lambda frames: [frames]):
        item = next(self._items)
        self.acquired += item.covers if isinstance(item, Block) else item.lost or 0
        for frames in tamper(self._outlet.frames(item)):
            self._publisher.send(frames)

    def _send_for(self, seconds):
        self._until(lambda: False, seconds)

    def _until(self, condition, most):
        start = time.monotonic()
        while not condition() and time.monotonic() - start < most:
            self._send()
        return time.monotonic() - start


def report(soak, speed):
    """Print the tables, and return whether every requirement is met."""
    steady, limit = soak.steady, 2 + SPAN / speed
    unaccounted = soak.acquired - steady.analysed - steady.reported_lost
    rows = {
        "Signal": f"{soak.acquired / RATE:,.0f} s at {speed:g} times real time",
        "Samples acquired": f"{soak.acquired:,}",
        "Analysed": f"{steady.analysed:,}",
        "Reported lost": f"{steady.reported_lost:,}",
        "Unaccounted for": f"{unaccounted:,}",
        "Windows; of them, across a gap": f"{steady.windows:,}; {steady.across_gaps}",
        "Valid tones": f"{steady.valid:,}",
        "Wrong ones in windows with no flag": f"{steady.wrong['unflagged']:,}",
        "Wrong ones in flagged windows, such as the harmonics of clipping": f"{steady.wrong['flagged']:,}",
        "Memory after one round of faults; at the end": f"{soak.memory[0]:.1f}; {soak.memory[-1]:.1f} MB",
    }
    print(
        "| Measure | Result |\n|---|---|", *(f"| {name} | {text} |" for name, text in rows.items()), sep="\n"
    )
    print("\n| Fault | Times | Median recovery | Slowest |\n|---|---|---|---|")
    for fault in FAULTS:
        if times := soak.recoveries.get(fault):
            print(f"| {fault} | {len(times)} | {np.median(times):.2f} s | {max(times):.2f} s |")
    slowest = max(map(max, soak.recoveries.values()))
    flat = soak.memory[-1] < 1.05 * soak.memory[0]
    return not unaccounted and not steady.across_gaps and flat and slowest <= limit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3600, help="of signal")
    parser.add_argument("--speed", type=float, default=30, help="times real time, above 1")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    soak = Soak(given.speed, np.random.default_rng(given.seed))
    try:
        soak.run(given.seconds)
    finally:
        soak.close()
    if not report(soak, given.speed):
        sys.exit("A requirement was missed.")


if __name__ == "__main__":
    main()
