"""Signals to save, and the results of the real `analyze` command."""

import json

import numpy as np
import soundfile

from tests.support import run_cli

RATE = 48_000
TONES = {1234.5: 0.3, 17_321.25: 0.1}
SCHEME = ("--r", 16, "--rho", 3, "--branches", 4)


def tones(times, which=TONES, noise=0.003, seed=0):
    clean = sum(amplitude * np.cos(2 * np.pi * frequency * times) for frequency, amplitude in which.items())
    return clean + np.random.default_rng(seed).normal(0, noise, times.shape)


def save_wav(path, seconds=1.0, **options):
    soundfile.write(path, tones(np.arange(round(seconds * RATE)) / RATE, **options), RATE, "FLOAT")
    return path


def parse(text):
    return [json.loads(line) for line in text.splitlines()]


def analyze(*arguments, status=0, **options):
    """The events, and what went to standard error."""
    done = run_cli("analyze", *arguments, "--format", "jsonl", timeout=200, **options)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    return parse(done.stdout), done.stderr


def valid(estimate, key="frequency"):
    return [tone[key] for tone in estimate["tones"] if tone["valid"]]


def nearest(estimate, frequency):
    """The valid tone that is nearest."""
    found = [tone for tone in estimate["tones"] if tone["valid"]]
    assert found, estimate
    return min(found, key=lambda tone: abs(tone["frequency"] - frequency))
