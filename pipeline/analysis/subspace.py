"""Step 1: the singular subspace of all branches' Hankel matrices, side by side."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from subnyq.analysis.windows import joined
from subnyq.analysis.workspace import new_hankel
from subnyq.kernels.hankel import build_gram
from subnyq.kernels.layout import Array, Hankel, Window

# Hankel heights to try in turn. A low matrix is quick, and enough for most scenes.
_HEIGHTS = (32, 96, 256)
_LARGEST_DIRECT_SVD = 300_000


class Subspace(NamedTuple):
    """Left singular vectors and singular values, largest first, and how many stand above the noise."""

    vectors: Array
    values: Array
    rank: int


def heights(window: Window) -> list[int]:
    longest = window.samples.shape[2]
    alike = int(np.count_nonzero(window.lengths == longest))
    tallest = (longest + 1) // 2 if alike == 1 else 2 * longest // 3
    return sorted({min(height, tallest) for height in _HEIGHTS})


def decompose(window: Window, rows: int) -> Subspace:
    hankel = new_hankel(window, rows)
    build_gram(window, hankel)
    return from_gram(window, hankel)


def leading(window: Window, rows: int) -> Subspace | None:
    """The signal's part alone, by orthogonal iteration, which takes a fifth of LAPACK's time."""
    hankel = new_hankel(window, rows, 3 * rows // 8)
    return from_iteration(window, hankel, build_gram(window, hankel), len(hankel.values))


def from_iteration(window: Window, hankel: Hankel, rank: int, directions: int) -> Subspace | None:
    """None if the tones may need more directions than were iterated."""
    if rank >= directions:
        return None
    order = np.argsort(-hankel.values[:directions], kind="stable")
    return Subspace(
        joined(hankel.basis[0, order], window.spec[0]["is_real"]).T, np.sqrt(hankel.values[order]), rank
    )


def completed(subspace: Subspace) -> Subspace:
    """With the noise subspace filled in, at the level of the weakest direction."""
    rows, directions = subspace.vectors.shape
    if directions == rows:
        return subspace
    vectors = np.linalg.qr(subspace.vectors, mode="complete")[0]
    return Subspace(vectors, np.pad(subspace.values, (0, rows - directions), mode="edge"), subspace.rank)


def from_gram(window: Window, hankel: Hankel) -> Subspace:
    is_real, rows = window.spec[0]["is_real"], len(hankel.gram)
    columns = sum(max(length - rows + 1, 0) for length in window.lengths.tolist())
    squares, vectors = np.linalg.eigh(joined(hankel.gram, is_real).T)
    squares, vectors = squares[::-1], vectors[:, ::-1]
    rounding = 1e-13 * squares[0]
    if squares[-1] < rounding and rows * columns <= _LARGEST_DIRECT_SVD:
        # Squaring has lost the small singular values, which nearly noiseless samples still hold.
        samples = joined(window.samples, is_real)
        parts = [
            sliding_window_view(x[:n], rows)
            for x, n in zip(samples, window.lengths, strict=True)
            if n >= rows
        ]
        vectors, values, _ = np.linalg.svd(np.concatenate(parts).T, full_matrices=columns < rows)
        squares = np.pad(values, (0, rows - len(values))) ** 2
        rounding = 1e-23 * squares[0]
    squares = np.maximum(squares, rounding)
    return Subspace(vectors, np.sqrt(squares), _rank(squares, rounding, rows / columns))


def _rank(squares: Array, rounding: float, aspect: float) -> int:
    """Generous on purpose: the fit drops what is not significant."""
    rows = len(squares)
    if squares[-2] <= rounding:
        return int(np.count_nonzero(squares > 10 * rounding))
    # White noise spreads the values more, the squarer the matrix is.
    rank = int(np.count_nonzero(squares > squares[rows // 2] * (1 + 3.5 * aspect**0.5 + 5 * aspect)))
    # Where tones fill more than half, the median is not noise, but there is a cliff after the last tone.
    cliffs = np.flatnonzero(squares[: rows - 3] > 50 * squares[1 : rows - 2])
    return max(rank, int(cliffs[-1]) + 1) if len(cliffs) else rank
