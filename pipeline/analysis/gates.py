"""The exact samples at which a tone starts and stops."""

import numpy as np

from subnyq.analysis.fitting import Fit, Fitter
from subnyq.analysis.tones import waveform
from subnyq.analysis.windows import joined
from subnyq.kernels.layout import Record
from subnyq.kernels.verdict import DRIFT_GAIN


def move_gate(fitter: Fitter, fit: Fit, tone: Record) -> bool:
    """Set the gate under which a fitted tone explains the most. Returns whether that is a change."""
    window = fitter.window
    is_real, columns = window.spec[0]["is_real"], window.samples.shape[2]
    fitter.load(fit)
    fitter.budget -= 150_000 + 150 * fitter.count
    present = np.arange(columns) < window.lengths[:, None]
    times = (window.starts[:, None] + np.arange(columns))[present]
    order = np.argsort(times, kind="stable")
    times, left = times[order], joined(fitter.model.residual, is_real)[present][order]
    u = times - tone["origin"]
    # Traced back before its onset, a dying tone can overflow.
    exponent = (
        np.minimum(tone["exponent"].real * u, 100) + 1j * (tone["exponent"].imag + tone["chirp"] * u) * u
    )
    wave = tone["amplitude"] * np.exp(exponent)
    wave = wave.real if is_real else wave
    on = waveform(tone, times) != 0
    gains = 2 * ((left + wave * on).conj() * wave).real - np.abs(wave) ** 2
    running = np.concatenate([[0], np.cumsum(np.maximum(gains, -tone["energy"]))])
    price = np.full(len(running), DRIFT_GAIN * min(tone["noise"], 2 * tone["floor"]))
    opening, closing = running + price, running - price
    opening[0], closing[-1] = running[0], running[-1]
    stop = int(np.argmax(closing - np.minimum.accumulate(opening)))
    first = int(np.argmin(opening[: stop + 1]))
    if first == stop or (
        on[first:stop].all()
        and on.sum() == stop - first
        and (first > 0) == (tone["onset"] > 0)
        and (stop < len(times)) == tone["stops"]
    ):
        return False
    tone["onset"] = (times[first - 1] + times[first]) / 2 if first else 0.0
    tone["stops"] = stop < len(times)
    tone["end"] = (times[stop - 1] + times[stop]) / 2 if tone["stops"] else 0.0
    return True
