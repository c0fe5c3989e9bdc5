"""Time a million-point read through PyVISA against a bare socket: python -m benchmarks.scope_read

Both read the same stopped emulator, which runs in its own process. The bare socket sends the driver's
commands and receives each reply into a new buffer. It knows every length in advance, and parses nothing.
"""

import argparse
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing
from unittest import mock

import numpy as np

from subnyq.config.scope import ScopeSettings
from subnyq.drivers.scope.instrument import Oscilloscope

MODELS = ("rigol", "keysight", "tektronix", "siglent", "siglent-legacy", "rohde-schwarz")
TARGET = 2.0
_LINE = 256


def bare_reader(connection: socket.socket, commands: list[bytes], identity: bytes) -> Callable[[], None]:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sizes = []
    for command in commands:
        connection.sendall(command + b"*IDN?\n")
        reply = b""
        while not reply.endswith(identity):
            reply += connection.recv(1 << 22)
        sizes.append(len(reply) - len(identity))

    def read() -> None:
        buffer = np.empty(sum(sizes) + _LINE, np.uint8).data
        for command, size in zip(commands, sizes, strict=True):
            connection.sendall(command)
            # A line's length can vary: Keysights sometimes cut their preamble short.
            done = 0
            while size and (done < size if size > _LINE else buffer[done - 1 : done] != b"\n"):
                done += connection.recv_into(buffer[done:])
            buffer = buffer[size:]

    return read


def measure(model: str, points: int, repeats: int) -> tuple[float, float]:
    """The median seconds of the driver's read and of the bare one, taken in turns."""
    flags = ["--model", model, "--port", "0", "--points", str(points), "--sample-rate", "1e8"]
    command = [sys.executable, "-m", "subnyq", "simulate-scope", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as emulator:
        try:
            resource = emulator.stdout.readline().strip()
            address = ("127.0.0.1", int(resource.split("::")[2]))
            with (
                closing(Oscilloscope(resource, ScopeSettings())) as scope,
                socket.create_connection(address) as bare,
            ):
                assert scope.capture().length == points
                scope.link.pace = 0  # The pauses that a Siglent needs are no cost of the driver's.
                bare.settimeout(30)
                with mock.patch.object(scope.link, "_send", wraps=scope.link._send) as send:
                    scope.dialect.read(1)
                commands = [call.args[0].encode() + b"\n" for call in send.call_args_list]
                identity = scope.link.identity.encode() + b"\n"
                readers = (lambda: scope.dialect.read(1), bare_reader(bare, commands, identity))
                times = [[seconds(read) for read in readers] for _ in range(repeats)]
        finally:
            emulator.terminate()
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    return ours, theirs


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=100)
    arguments = parser.parse_args()
    print("| Model | Driver | Bare socket | Ratio |\n|---|--:|--:|--:|")
    worst = 0.0
    for model in MODELS:
        ours, bare = measure(model, arguments.points, arguments.repeats)
        worst = max(worst, ours / bare)
        print(f"| {model} | {1e3 * ours:.2f} ms | {1e3 * bare:.2f} ms | {ours / bare:.2f} |", flush=True)
    if worst > TARGET:
        sys.exit(f"the worst ratio, {worst:.2f}, misses the target of {TARGET:g}")


if __name__ == "__main__":
    main()
