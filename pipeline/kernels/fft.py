"""Pease's FFT in single precision. Every stage is the same long loop, so every stage vectorises."""

from functools import lru_cache
from typing import Annotated

import numpy as np

from subnyq.kernels.jit import inner, loop
from subnyq.kernels.structs import Array, Singles3, Struct

_LARGEST_WITH_ALL_TWIDDLES = 2**14


class Transforms(Struct):
    size: int
    stages: int
    bins: Singles3  # (row, plane, bin), in bit-reversed order; the last row is scratch
    pairs: Annotated[Array, np.uint64, 3]  # the same memory, two bins to a word
    twiddles: Singles3  # (stage, plane, butterfly)
    spread: Singles3  # scratch for one stage's
    order: Annotated[Array, np.uint32, 1]  # where each bin is in `bins`


def new_transforms(rows: int, size: int) -> Transforms:
    """For a `size` that is a power of two."""
    twiddles, order = _plan(size)
    bins = np.empty((rows + 1, 2, size), np.float32)
    return Transforms(
        size=size,
        stages=size.bit_length() - 1,
        bins=bins,
        pairs=bins.view(np.uint64),
        twiddles=twiddles,
        spread=np.empty((1, 2, size // 2), np.float32),
        order=order,
    )


@lru_cache(maxsize=4)
def _plan(size: int) -> tuple[Array, Array]:
    stages = size.bit_length() - 1
    kept = np.arange(stages if size <= _LARGEST_WITH_ALL_TWIDDLES else 1)[:, None]
    angles = (np.arange(size // 2) >> kept << kept) * (-2 * np.pi / size)
    order = np.zeros(1, np.uint32)
    for _ in range(stages):
        order = np.concatenate([2 * order, 2 * order + 1])
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32), order


@inner
def _pair(first: float, second: float) -> int:
    """Two single-precision numbers as one little-endian word. Stored apart, they keep the loop scalar."""
    low, high = np.uint64(np.float32(first).view(np.uint32)), np.uint64(np.float32(second).view(np.uint32))
    return low | high << np.uint64(32)  # type: ignore[return-value]


@loop
def _butterflies(source: Array, out_re: Array, out_im: Array, twiddles: Array) -> None:
    half = source.shape[1] // 2
    re, im, far_re, far_im = source[0], source[1], source[0][half:], source[1][half:]
    for j in range(half):
        a, b, c, d, x, y = re[j], im[j], far_re[j], far_im[j], twiddles[0, j], twiddles[1, j]
        out_re[j] = _pair(a + c, (a - c) * x - (b - d) * y)
        out_im[j] = _pair(b + d, (a - c) * y + (b - d) * x)


@inner
def _spread_twiddles(fft: Transforms, stage: int) -> None:
    """Long transforms keep only the first stage's twiddles."""
    mask = np.uint64(fft.size - (1 << stage))
    for plane in range(2):
        first, spread = fft.twiddles[0, plane], fft.spread[0, plane]
        for j in range(len(spread)):
            spread[j] = first[np.uint64(j) & mask]


@inner
def input_of(fft: Transforms, row: int) -> int:
    """The row of `bins` to fill so that `transform` leaves its result in `row`."""
    return len(fft.bins) - 1 if fft.stages % 2 else row


@inner
def transform(fft: Transforms, row: int) -> None:
    source = input_of(fft, row)
    for stage in range(fft.stages):
        target = row + len(fft.bins) - 1 - source
        if stage >= len(fft.twiddles):
            _spread_twiddles(fft, stage)
        twiddles = fft.twiddles[stage] if stage < len(fft.twiddles) else fft.spread[0]
        _butterflies(fft.bins[source], fft.pairs[target, 0], fft.pairs[target, 1], twiddles)
        source = target


@inner
def bin_of(fft: Transforms, row: int, index: int) -> complex:
    at = fft.order[index & (fft.size - 1)]
    return complex(float(fft.bins[row, 0, at]), float(fft.bins[row, 1, at]))
