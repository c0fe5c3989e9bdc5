"""Channels mode on a sound card, through PortAudio."""

import numpy as np
import pytest

from subnyq.config.calibration import load_calibration
from tests.live import valid_frequencies
from tests.support import run_cli


def test_two_inputs_are_calibrated_and_then_see_past_the_nyquist_limit(pulse, start, tmp_path):
    # What a card with no anti-alias filter would sample, its second input being 7 µs late.
    times = np.arange(60 * 48_000)[:, None] / 48_000 - [0, 7e-6]
    signal = sum(0.2 * np.cos(2 * np.pi * tone * times) for tone in (1100, 10_300, 31_234)) * [1, 0.95]
    pulse.start(channels=2)
    pulse.play(signal + np.random.default_rng(0).normal(0, 1e-3, times.shape))
    saved, card = tmp_path / "c.json", ("soundcard:pulse", "--rate", 48_000)
    done = run_cli(
        "calibrate", *card, "--tone", "1100,10300", "--duration", 1, "--output", saved, env=pulse.env
    )
    assert done.returncode == 0, done.stderr
    calibration = load_calibration(saved)
    assert calibration.delays == pytest.approx([0, 7e-6], abs=1e-8)
    assert calibration.gains == pytest.approx([1, 0.95], abs=1e-3)
    running = start("run", *card, "--calibration", saved, "--r", 2, "--format", "jsonl", env=pulse.env)
    found = running.first("estimate", lambda each: len(valid_frequencies(each)) == 3)
    assert valid_frequencies(found) == pytest.approx([1100, 10_300, 31_234], abs=0.1)
