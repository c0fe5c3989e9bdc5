"""Start the real commands in the background, and wait for what they print."""

import contextlib
import json
import re
import socket
import subprocess
import threading
import time

import psutil

from tests.support import SUBNYQ

# Long enough for the kernels to compile on a busy machine.
PATIENCE = 120
SCHEME = ("--r", 16, "--rho", 3, "--branches", 4)
SIZES = ("--window", 256, "--hop", 128)
JSON = ("--format", "jsonl", "--health")
SPAN = 256 * 16 / 48_000


def wait_until(condition, explain=str):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"it never happened\n{explain()}"
        time.sleep(0.01)
    return result


def free_endpoint():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"tcp://127.0.0.1:{server.getsockname()[1]}"


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Running:
    """A command whose standard output, unless `stdout` says otherwise, is JSON Lines."""

    def __init__(self, *arguments, stdout=None, program=SUBNYQ, **options):
        command = [*program, *map(str, arguments)]
        self.process = psutil.Popen(
            command, stdout=stdout or subprocess.PIPE, stderr=subprocess.PIPE, **options
        )
        self.events, self._errors = [], []
        pipes = [(self.process.stderr, self._errors, bytes.decode)]
        pipes += [] if stdout else [(self.process.stdout, self.events, json.loads)]
        self._readers = [threading.Thread(target=self._read, args=pipe, daemon=True) for pipe in pipes]
        for reader in self._readers:
            reader.start()

    @staticmethod
    def _read(pipe, lines, parse):
        with pipe:
            for line in pipe:
                if line.endswith(b"\n"):
                    lines.append(parse(line))

    @property
    def stderr(self):
        return "".join(self._errors)

    def of_type(self, kind, **values):
        return [event for event in list(self.events) if _matches(event, kind, values)]

    def next(self, kind, test=lambda _: True, *, since=None, **values):
        """The first such event from now on, or from the event `since`."""
        start = len(self.events) if since is None else self.events.index(since) + 1
        return self._await(start, lambda event: _matches(event, kind, values) and test(event))

    def first(self, kind, test=lambda _: True, **values):
        return self._await(0, lambda event: _matches(event, kind, values) and test(event))

    def _await(self, start, wanted):
        def look():
            nonlocal start
            running = any(reader.is_alive() for reader in self._readers)
            fresh = self.events[start:]
            start += len(fresh)
            found = next(filter(wanted, fresh), None)
            assert found or running, f"it ended first\n{self._explain()}"
            return found

        return wait_until(look, self._explain)

    def says(self, pattern):
        return wait_until(lambda: re.search(pattern, self.stderr), self._explain)

    def endpoint(self):
        return self.says(r"publishing.* on (\w+://[^\s;]+)")[1]

    def end(self, signal=None):
        """Its exit status, once all its output has been read."""
        if signal is not None:
            self.process.send_signal(signal)
        status = self.process.wait(PATIENCE)
        for reader in self._readers:
            reader.join(PATIENCE)
        assert "Traceback" not in self.stderr, self.stderr
        return status

    def kill(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            self.process.kill()
        self.process.wait()
        if self.process.stdout and len(self._readers) == 1:
            self.process.stdout.close()

    def _explain(self):
        return f"{self.stderr}\n{str(self.events[-3:])[:2000]}"


def _matches(event, kind, values):
    return event["type"] == kind and all(event[key] == value for key, value in values.items())


def valid_frequencies(estimate):
    return [tone["frequency"] for tone in estimate["tones"] if tone["valid"]]


def check_books(running, acquired=None, stream=None):
    """The promise: acquired = analysed + reported lost, and no window spans a gap."""
    events = [event for event in running.events if stream in (None, event["stream"])]
    health = [event for event in events if event["type"] == "health"][-1]
    gaps = [event for event in events if event["type"] == "gap"]
    assert health["lost"] == sum(gap["lost"] or 0 for gap in gaps)
    assert health["analysed"] + health["lost"] == (health["acquired"] if acquired is None else acquired)
    windows = [(event["time"], event["span"]) for event in events if event["type"] == "estimate"]
    assert windows == sorted(windows)
    for gap in gaps:
        assert not any(start + 0.01 * span < gap["time"] < start + 0.99 * span for start, span in windows)
    return health
