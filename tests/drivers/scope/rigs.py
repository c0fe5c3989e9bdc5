"""Emulators and checks that the oscilloscope tests share."""

import socket
import subprocess
import time
from contextlib import closing, contextmanager

import numpy as np

from subnyq.config.scope import ScopeSettings
from subnyq.config.settings import load_settings
from subnyq.drivers.base import Block
from subnyq.drivers.scope.emulator import Bench, Tone, serve
from subnyq.drivers.scope.instrument import Oscilloscope
from subnyq.stream.oscilloscope import open_oscilloscope
from tests.support import SUBNYQ

FAMILIES = (
    "rigol",
    "keysight",
    "tektronix",
    "siglent",
    "siglent-legacy",
    "rohde-schwarz",
    "lecroy",
    "keysight-infiniium",
    "rohde-schwarz-rto",
)
RATE, TONE = 10e6, 1.234e6
PATIENCE = 60


def emulator(model="rigol", tones=(Tone(TONE),), points=2000, quirks=(), **bench):  # noqa: B008
    return serve(model, Bench(tones, seed=1, **bench), RATE, points, quirks=quirks)


def connected(server, channels=(0,), rate=None, **settings):
    return closing(Oscilloscope(server.resource, ScopeSettings(**settings), channels, rate))


@contextmanager
def events_of(server, **tables):
    """A source's blocks and gaps, with settings given by table."""

    def events():
        deadline = time.monotonic() + PATIENCE
        for event in source.blocks():
            assert time.monotonic() < deadline
            if event is not None:
                yield event

    with closing(open_oscilloscope(server.resource, load_settings(None, tables))) as source:
        yield events()


def next_block(events):
    return next(event for event in events if isinstance(event, Block))


def worst_error(waveform, frequency=TONE):
    """In volts, against a cosine of 1 V that peaks at the trigger."""
    times = waveform.scaling.origin + np.arange(len(waveform.codes)) / waveform.rate
    return np.abs(waveform.volts() - np.cos(2 * np.pi * frequency * times)).max()


def distance_from_tone(block, frequency=TONE):
    """The largest distance of any sample from the best sinusoid of that frequency."""
    angles = 2 * np.pi * frequency * block.scheme.times(block.samples.shape[1]).ravel()
    basis, samples = np.stack([np.cos(angles), np.sin(angles)], axis=1), block.samples.ravel()
    weights = np.linalg.lstsq(basis, samples)[0]
    return max(np.abs(samples - basis @ weights).max(), abs(np.hypot(*weights) - 1))


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def unused_resource():
    """A loopback port that is ours, and on which nothing listens. Close the socket afterwards."""
    holder = socket.socket()
    holder.bind(("127.0.0.1", 0))
    return holder, f"TCPIP::127.0.0.1::{holder.getsockname()[1]}::SOCKET"


@contextmanager
def simulate_scope(*flags):
    """The real command. It gives the VISA resource."""
    command = [*SUBNYQ, "simulate-scope", "--port", "0", "--duration", "240", *map(str, flags)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.terminate()
