"""Step 1: the singular subspace of all branches' Hankel matrices, side by side."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from subnyq.kernels.structs import Array

_MOST_ROWS = 256
# Entries of the Hankel matrix.
_LARGEST_DIRECT_SVD = 300_000


class Subspace(NamedTuple):
    """Left singular vectors and singular values, largest first, and how many stand above the noise."""

    vectors: Array
    values: Array
    rank: int


def decompose(branches: list[Array]) -> Subspace:
    lengths = list(map(len, branches))
    longest = max(lengths)
    rows = min(_MOST_ROWS, (longest + 1) // 2 if lengths.count(longest) == 1 else 2 * longest // 3)
    hankel = np.concatenate([sliding_window_view(x, rows) for x in branches if len(x) >= rows]).T
    columns = hankel.shape[1]
    if hankel.size <= _LARGEST_DIRECT_SVD:
        vectors, values, _ = np.linalg.svd(hankel, full_matrices=columns < rows)
        squares, rounding = np.pad(values, (0, rows - len(values))) ** 2, 1e-23
    else:
        # Faster, but squaring loses the small singular values.
        squares, vectors = np.linalg.eigh(hankel @ hankel.conj().T)
        squares, vectors, rounding = squares[::-1], vectors[:, ::-1], 1e-13
    rounding *= squares[0]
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
