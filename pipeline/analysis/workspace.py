"""The memory that the kernels work in. They allocate none themselves."""

from functools import lru_cache

import numpy as np

from subnyq.kernels.layout import (
    FIT_STATE,
    LINE,
    MAX_LINES,
    SLOT,
    SLOTS,
    SPECTRUM_STATE,
    TILE,
    TONE,
    Array,
    Hankel,
    Model,
    Normal,
    Spectrum,
    Window,
)
from subnyq.kernels.nodes import Aliases, Projection

# Wide enough for a steady mean, narrow enough to follow coloured noise.
_BINS_PER_BAND = 32
_LARGEST_WITH_ALL_TWIDDLES = 2**16


def new_model(window: Window, tones: int) -> Model:
    branches, _, columns = window.samples.shape
    return Model(
        residual=np.zeros(window.samples.shape),
        tables=np.empty((tones + 1, 2, TILE)),
        factors=np.empty((tones, branches, -(-columns // TILE)), complex),
        moments=np.empty((tones, 3), complex),
        branch_sums=np.empty((tones, branches), complex),
    )


def new_normal(tones: int) -> Normal:
    slots = SLOTS * tones
    return Normal(
        matrix=np.empty(slots * slots),
        root=np.empty(slots * slots),
        slots=np.empty(slots, SLOT),
        slot_of=np.empty((tones, SLOTS), np.int64),
        covariance=np.empty((tones, SLOTS, SLOTS)),
        work=np.empty(2 * slots),
        saved=np.empty(tones, TONE),
        state=np.zeros(1, FIT_STATE),
    )


def new_spectrum(window: Window) -> Spectrum:
    branches, _, columns = window.samples.shape
    size = 1 << (columns + columns // 2 - 1).bit_length()
    bands = 1 << max(0, (columns * 4 // (3 * _BINS_PER_BAND)).bit_length() - 1)
    twiddles, order = _fft_plan(size)
    phasors = np.empty((3, branches), complex)
    phasors[1] = np.exp(-2j * np.pi * window.starts)
    bins = np.empty((branches + 1, 2, size), np.float32)
    return Spectrum(
        bins=bins,
        pairs=bins.view(np.uint64),
        twiddles=twiddles,
        spread=np.empty((2, size // 2), np.float32),
        order=order,
        power=np.empty(size, np.float32),
        floors=np.empty(bands, np.float32),
        phasors=phasors,
        lines=np.empty(MAX_LINES, LINE),
        state=np.zeros(1, SPECTRUM_STATE),
    )


def new_hankel(window: Window, rows: int, directions: int = 0) -> Hankel:
    basis = np.zeros((2, directions, 2, rows))
    basis[0, :, 0] = _any_directions(rows, directions)
    ends = np.zeros((4 * -(-len(window.lengths) // 2), 2, rows))
    return Hankel(np.empty((2, rows)), ends, np.empty((rows, 2, rows)), basis, np.zeros(directions))


def new_projection(window: Window, nodes: int, aliases: int) -> tuple[Projection, Aliases]:
    branches = len(window.lengths)
    projection = Projection(
        grams=np.empty((branches, nodes, nodes), complex),
        sums=np.empty((branches, nodes), complex),
        coefficients=np.empty((branches, nodes), complex),
        weights=np.empty((branches, nodes)),
        inverse=np.empty((nodes, nodes), complex),
        tables=np.empty((nodes + 1, 2, TILE)),
    )
    return projection, Aliases(
        amplitudes=np.empty((aliases, nodes), complex),
        explained=np.empty((aliases, nodes)),
        best=np.empty(nodes, np.int64),
        scores=np.empty((3, nodes)),
        phasors=np.empty((2, branches), complex),
    )


@lru_cache(maxsize=8)
def _any_directions(rows: int, directions: int) -> Array:
    """Any start will do that is not blind to some frequency."""
    return np.linalg.qr(np.random.default_rng(0).normal(size=(rows, directions)))[0].T


@lru_cache(maxsize=4)
def _fft_plan(size: int) -> tuple[Array, Array]:
    stages = size.bit_length() - 1
    kept = np.arange(stages if size <= _LARGEST_WITH_ALL_TWIDDLES else 1)[:, None]
    angles = (np.arange(size // 2) >> kept << kept) * (-2 * np.pi / size)
    order = np.zeros(1, np.uint32)
    for _ in range(stages):
        order = np.concatenate([2 * order, 2 * order + 1])
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32), order
