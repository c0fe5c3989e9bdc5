"""Users' samples, checked and laid out for the kernels."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from subnyq.config.errors import InputError
from subnyq.config.limits import MAX_SAMPLES, MIN_WINDOW
from subnyq.config.scheme import Scheme
from subnyq.kernels.layout import SPEC, Array, Window

# Added to the log of the count of places where noise could fake a tone. Noise then does so about once
# in 10,000 windows.
_FALSE_ALARM_MARGIN = 12.0
# The most of a signal's energy that rounding to single precision can move.
_SINGLE_ROUNDING = 2.0**-48


def as_numbers(values: Any) -> Array:
    if np.ma.is_masked(values):
        raise InputError("the samples hold masked values: analyse the stretches between them")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError("the branches of a block must have one length") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"samples must be real or complex numbers, not {array.dtype.name}")
    return array


def check_scheme(scheme: object) -> None:
    if not isinstance(scheme, Scheme):
        raise InputError(f"the scheme must be a Scheme, such as Scheme(rate=1000.0), not {scheme!r}")


def _as_branches(branches: Any, scheme: Scheme) -> Array | list[Array]:
    rows: Array | list[Array]
    if isinstance(branches, list | tuple) and len(branches) and np.ndim(branches[0]) > 0:
        rows = [as_numbers(row) for row in branches]
    else:
        rows = np.atleast_2d(as_numbers(branches))
    if len(rows) != scheme.branches:
        raise InputError(
            f"the scheme has {scheme.branches} branch(es), but the samples have {len(rows)}: "
            "give one row per branch, such as scheme.split(x)"
        )
    if any(row.ndim != 1 for row in rows):
        raise InputError("each branch must be a 1-D array of samples")
    return rows


def load_window(branches: Any, scheme: Scheme, undamped: bool = False) -> Window:
    """Check the samples and copy them, scaled by a power of two to a peak near 1."""
    check_scheme(scheme)
    rows = _as_branches(branches, scheme)
    lengths = tuple(map(len, rows))
    if max(lengths) < MIN_WINDOW or min(lengths) == 0:
        raise InputError(
            f"too few samples ({', '.join(map(str, lengths[:8]))} per branch): "
            f"give at least {MIN_WINDOW} in one branch and some in each"
        )
    if sum(lengths) > MAX_SAMPLES or len(lengths) * max(lengths) > 2 * MAX_SAMPLES:
        raise InputError(
            f"{sum(lengths)} samples are too many for one estimate (at most {MAX_SAMPLES}): "
            "use a larger r, a shorter span, or a Tracker"
        )
    parts = [(slice(None), rows)] if isinstance(rows, np.ndarray) else list(enumerate(rows))
    is_real = all(part.dtype.kind != "c" for _, part in parts)
    window = empty_window(scheme, lengths, is_real, undamped)
    samples = window.samples
    for k, part in parts:
        samples[k, 0, : part.shape[-1]] = part.real
        if not is_real:
            samples[k, 1, : part.shape[-1]] = part.imag
    peak = max(samples.max(), -samples.min())
    if not math.isfinite(peak):
        k, _, j = np.argwhere(~np.isfinite(samples))[0]
        raise InputError(f"sample {j} of branch {k} is NaN or infinite: analyse a span without it")
    spec = window.spec[0]
    spec["scale"] = scale = scale_for(peak)
    samples *= 1 / scale
    spec["energy"] = np.vdot(samples, samples)
    return window


def note_precision(window: Window) -> None:
    """Samples that were once in single precision keep its rounding, whatever their type is now."""
    some = window.samples[0, :, :: 1 + window.samples.shape[2] // 32]
    window.spec["faintest"] = _SINGLE_ROUNDING * bool((some.astype(np.float32) == some).all())


def scale_for(peak: float) -> float:
    return math.ldexp(1.0, min(max(math.frexp(peak)[1], -1020), 1020))


def empty_window(scheme: Scheme, lengths: tuple[int, ...], is_real: bool, undamped: bool) -> Window:
    counts, starts, nearest, spec = _geometry(scheme, lengths, is_real, bool(undamped))
    return Window(np.zeros((len(lengths), 2, max(lengths))), counts, starts, nearest, spec.copy())


def part_of(window: Window, scheme: Scheme, first: int, stop: int) -> Window:
    """Some columns of a window, on the same scale."""
    spec = window.spec[0]
    lengths = tuple(min(int(length), stop) - first for length in window.lengths)
    part = empty_window(scheme, lengths, bool(spec["is_real"]), spec["undamped"])
    part.samples[:] = window.samples[:, :, first:stop]
    part.spec["energy"] = np.vdot(part.samples, part.samples)
    return part


def joined(planes: Array, is_real: bool = False) -> Array:
    """A (branch, plane, column) array as (branch, column) numbers."""
    return planes[:, 0] if is_real else planes[:, 0] + 1j * planes[:, 1]


def detection_threshold(scheme: Scheme, columns: int) -> float:
    return math.log(scheme.r * columns) + _FALSE_ALARM_MARGIN


@lru_cache(maxsize=32)
def _geometry(
    scheme: Scheme, lengths: tuple[int, ...], is_real: bool, undamped: bool
) -> tuple[Array, Array, Array, Array]:
    counts = np.array(lengths, dtype=np.int64)
    starts = (np.array(scheme.shifts, dtype=float) - min(scheme.shifts)) / scheme.r
    spec = np.zeros(1, SPEC)
    for name, value in {
        "is_real": is_real,
        "on_grid": scheme.on_grid,
        "undamped": undamped,
        "half_band": math.pi * scheme.r,
        "span": np.max(starts + counts) - 1,
        "count": sum(lengths),
        "shortest": min(lengths),
        "longest": max(lengths),
        "separation": scheme.separation(lengths),
        "threshold": detection_threshold(scheme, max(lengths)),
        "branch_rate": scheme.branch_rate,
        "half_rate": scheme.rate / 2,
        "scale": 1.0,
    }.items():
        spec[name] = value
    return counts, starts, _nearest_pairs(starts.tolist(), lengths), spec


def _nearest_pairs(starts: list[float], lengths: tuple[int, ...]) -> Array:
    """Each branch with the one whose samples come next, which a shift past r puts in another column."""
    order = sorted(range(len(starts)), key=lambda k: starts[k] % 1)
    pairs = zip(order, order[1:] + order[:1], strict=True)
    rows = []
    for k, other in sorted(pairs, key=lambda pair: (starts[pair[1]] - starts[pair[0]]) % 1)[:-1]:
        lag = round(starts[k] - starts[other])
        column, other_column = max(-lag, 0), max(lag, 0)
        if (count := min(lengths[k] - column, lengths[other] - other_column)) > 0:
            rows.append((k, column, other, other_column, count))
    return np.array(rows, dtype=np.int64).reshape(-1, 5)
