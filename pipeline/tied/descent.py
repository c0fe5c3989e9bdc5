"""Levenberg-Marquardt, and the linear algebra that both constraints share."""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np

from subnyq.engine.result import Floats
from subnyq.tied.grid import Array, Flags

_RIDGE = 1e-14
# Of the samples' energy: how well a cost that is a difference of energies is known.
_COST_ROUNDING = 1e-13
# In noise levels. A step that gains this little is a tenth of a standard error.
_SETTLED = 5e-3


class Descends(Protocol):
    @property
    def cost(self) -> float: ...

    @property
    def energy(self) -> float: ...

    def normal_equations(self) -> tuple[Floats, Floats]: ...

    def after(self, step: Floats) -> Self: ...


Fit = TypeVar("Fit", bound=Descends)


def descend(fit: Fit, level: Callable[[Fit], float], most_steps: int) -> Fit:
    damping = 0.0
    for _ in range(most_steps):
        normal, gradient = fit.normal_equations()
        step = inverse(normal, damping) @ gradient
        if not step @ gradient > _SETTLED * level(fit):
            break
        trial = fit.after(step)
        if trial.cost <= fit.cost + _COST_ROUNDING * fit.energy:
            fit, damping = trial, damping / 10
        else:
            damping = max(30 * damping, 1e-2)
    return fit


def inverse(gram: Floats, damping: float = 0.0) -> Floats:
    """Of a Gram matrix whose scales differ widely. Rows that are all zero stay so."""
    diagonal = gram.diagonal()
    scales = (diagonal > 0) / np.sqrt(np.maximum(diagonal, 1e-300))
    scaled = gram * scales * scales[:, None]
    np.fill_diagonal(scaled, 1 + max(damping, _RIDGE * len(gram)))
    return np.asarray(np.linalg.inv(scaled) * scales * scales[:, None])


def own_blocks(matrix: Floats) -> Floats:
    """The 2 × 2 blocks on the diagonal, as (lines, 2, 2)."""
    count = len(matrix) // 2
    return np.asarray(np.einsum("kakb->kab", matrix.reshape(count, 2, count, 2)))


def inverted(blocks: Floats) -> Floats:
    """A block with an empty row, as of a line that has no phase, has only its other value inverted."""
    a, b, d = blocks[:, 0, 0], blocks[:, 0, 1], blocks[:, 1, 1]
    has_a, has_d = a > 0, d > 0
    a, d = np.where(has_a, a, 1.0), np.where(has_d, d, 1.0)
    determinant = np.maximum(a * d - b * b, _RIDGE * a * d)
    return np.asarray(np.array([[d * has_a, -b], [-b, a * has_d]]) / determinant).transpose(2, 0, 1)


def quadratic(blocks: Floats, values: Array) -> Floats:
    """Each block's quadratic form, on the real and imaginary parts of (lines, channels) values."""
    a, b, d = blocks[:, 0, 0, None], blocks[:, 0, 1, None], blocks[:, 1, 1, None]
    return np.asarray(a * values.real**2 + 2 * b * values.real * values.imag + d * values.imag**2)


def as_complex(pairs: Floats) -> Array:
    return np.asarray(pairs[0::2] + 1j * pairs[1::2])


def both_rows(chosen: Flags) -> Array:
    return np.flatnonzero(np.repeat(chosen, 2))
