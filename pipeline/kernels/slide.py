"""The tracker's loop: window after window, for as long as the scene stays the same."""

from typing import NamedTuple

import numpy as np

from subnyq.kernels.hankel import add_columns, fill_gram, recount, update_subspace
from subnyq.kernels.jit import inner, kernel
from subnyq.kernels.layout import Array, Hankel, Model, Normal, Spectrum, Window
from subnyq.kernels.model import is_gated
from subnyq.kernels.refine import refine
from subnyq.kernels.table import tabulate
from subnyq.kernels.verdict import DRIFT_GAIN, all_explained, assess

# Why `slide` returned.
DRAINED, OUT_OF_RANGE, SEARCH = range(3)

SPARE_DIRECTIONS = 2
# In thresholds. A tone is kept a little below the level at which it is taken up, so that it does not flicker.
FADED = 0.6
_PASSES = 8
# In columns.
_LEAVING = 4
# Sliding sums keep the rounding of all that has passed through them.
_LOUDER, _RECOUNT_EVERY = 1e4, 4096

SLIDE_STATE = np.dtype(
    [
        ("hop", np.int64),
        ("next", np.int64),  # the column of the buffer at which the next window starts
        ("filled", np.int64),
        ("slid", np.int64),  # windows since the sums were counted afresh; -1 if they are void
        ("loudest", float),
        ("behind", np.int64),  # columns since the subspace was updated
        ("rank", np.int64),
        ("known_rank", np.int64),  # as of the last search
        ("directions", np.int64),
        ("rest", np.int64),  # windows until a search that is not urgent may run
        ("urgent_allowed", bool),
        ("windows", np.int64),  # written by this call
    ],
    align=True,
)


class Stream(NamedTuple):
    buffer: Array  # (branch, plane, column), as pushed
    state: Array  # one SLIDE_STATE
    table: Array  # rows for the tones of many windows
    summary: Array  # per window: where its rows end, its residual energy, and whether it held a click


@inner
def _load(stream: Stream, window: Window) -> float:
    spec, energy = window.spec[0], 0.0
    gain = 1 / spec.scale
    for k in range(len(window.lengths)):
        for plane in range(1 if spec.is_real else 2):
            source, target = stream.buffer[k, plane][stream.state[0].next :], window.samples[k, plane]
            for j in range(len(target)):
                value = source[j] * gain
                target[j] = value
                energy += value * value
    spec.energy = energy
    return energy


@inner
def _follow_subspace(stream: Stream, window: Window, hankel: Hankel) -> None:
    """Every half window, and before a search: windows that overlap by more have nearly the same subspace."""
    state = stream.state[0]
    if state.behind:
        fill_gram(window, hankel)
        state.rank, state.behind = update_subspace(hankel, state.directions), 0


@inner
def _advance(stream: Stream, window: Window, hankel: Hankel) -> bool:
    """Bring in the next window and update the Hankel stages. False if its samples are out of range."""
    state = stream.state[0]
    columns = window.samples.shape[2] - len(hankel.gram) + 1
    sliding = 0 <= state.slid < _RECOUNT_EVERY and 2 * state.hop < columns
    sign = -1.0 * sliding
    if sliding:
        add_columns(window, hankel.lags, 0 * columns, state.hop, sign)
    energy = _load(stream, window)
    if not 1e-40 < energy < 1e40:
        state.slid = -1
        return False
    state.loudest = max(state.loudest, energy)
    if sliding and state.loudest < _LOUDER * energy:
        add_columns(window, hankel.lags, columns - state.hop, columns, -sign)
        state.slid += 1
    else:
        recount(window, hankel.lags)
        state.slid, state.loudest = 0, energy
    state.behind += state.hop
    if 2 * state.behind >= window.samples.shape[2] or not state.slid:
        _follow_subspace(stream, window, hankel)
    return True


@inner
def _unrest(window: Window, normal: Normal, spectrum: Spectrum, tones: Array) -> int:
    """0 if the tones explain the window, 1 if a search might do better, 2 if a tone or its drift has gone."""
    unrest = int(spectrum.state[0].lines > 0 or not normal.state[0].converged or not all_explained(tones))
    for i in range(len(tones)):
        tone = tones[i]
        if tone.energy < FADED * window.spec[0].threshold * tone.floor or (
            tone.drifts and tone.drift_gain < DRIFT_GAIN
        ):
            return 2
        # A gate that is a sample off shows most as it leaves the window.
        if 0 < tone.onset < _LEAVING or (tone.stops and tone.end < _LEAVING):
            return 2
        if tone.rival != 0 or (not tone.drifts and tone.drift_gain > DRIFT_GAIN):
            unrest = 1
    return unrest


@kernel
def slide(
    stream: Stream,
    window: Window,
    hankel: Hankel,
    model: Model,
    normal: Normal,
    spectrum: Spectrum,
    tones: Array,
) -> int:
    """Estimate the buffer's windows. Unless drained, the caller finishes the window that it stopped at."""
    state = stream.state[0]
    state.windows = rows = 0
    while state.next + window.samples.shape[2] <= state.filled and state.windows < len(stream.summary):
        if not _advance(stream, window, hankel):
            return OUT_OF_RANGE
        # Samples keep their values, so the tones keep their course as the time axis moves under them.
        for i in range(len(tones)):
            if is_gated(tones[i]):
                normal.state[0].tolerance = -1.0
            tones[i].origin -= state.hop
            tones[i].onset -= state.hop
            tones[i].end -= state.hop
        refine(window, model, normal, tones, _PASSES + 0 * rows, rows < 0)
        assess(window, model, normal, spectrum, tones)
        unrest = max(_unrest(window, normal, spectrum, tones), int(state.rank > state.known_rank))
        state.rest -= 1
        if (unrest == 2 and state.urgent_allowed) or (unrest and state.rest <= 0):
            _follow_subspace(stream, window, hankel)
            return SEARCH
        tabulate(window, normal, tones, stream.table[rows:])
        rows += len(tones)
        summary = stream.summary[state.windows]
        noise = (normal.state[0].cost / window.spec[0].count) ** 0.5 * window.spec[0].scale
        summary[0], summary[1], summary[2] = rows, noise, spectrum.state[0].click + 2 * (unrest > 0)
        state.windows += 1
        state.next += state.hop
    return DRAINED
