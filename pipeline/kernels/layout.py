"""The arrays that kernels work on.

Time runs in columns (samples of one branch) from the window's earliest sample, so sample j of branch k
lies at ``starts[k] + j``. Frequencies are radians per column, unfolded: the band is ±π·r. A tone is
``amplitude · exp(exponent·u + i·chirp·u²)`` with ``u = t − origin``, or the real part of that.
Complex samples are kept as two planes, real and imaginary, which lets the loops vectorise.
Energies are sums of squares. A noise level is the energy that one complex coefficient takes up from noise.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Record = Any

TILE = 256
"""Columns handled at a time, so that a tone's table and the samples stay in the first-level cache."""
SLOTS = 5
"""The most real parameters of a tone."""
MAX_LINES = 48

# Positions in `subnyq.engine.result.REASONS`.
VALID, WEAK, ALIAS, COLLISION, UNRESOLVED, UNSTEADY, BUSY, BURST = range(8)


def _record(**fields: Any) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


TONE = _record(
    amplitude=complex,
    exponent=complex,
    chirp=float,
    origin=float,  # the middle of the tone's energy, about which its parameters are least correlated
    drifts=bool,  # whether chirp is fitted
    edge=bool,  # a real tone pinned at 0 or at rate/2, where it has no phase
    onset=float,  # the tone is silent before this time; 0 or less if it sounds from the start
    end=float,  # and from this one on, if it stops
    stops=bool,
    track=np.int64,
    # From the fit.
    norm=float,  # the energy of the unit-amplitude exponential
    spread=float,  # the variance of time under that energy
    factored=complex,  # the exponent for which the normal matrix was last factored
    factored_origin=float,
    pending=complex,  # the step in the exponent that an unfinished fit has yet to take
    # From the verdict.
    energy=float,
    unique=float,  # the energy that the other tones could not take over
    pinned=float,  # how firmly its frequency is its own, as an energy; infinite where no misfit lies near
    floor=float,  # the noise level around the tone, lines apart
    noise=float,  # the noise level that acts on the tone, misfit included
    level=float,  # the same as a multiple of the mean level; 0 until known
    significance=float,  # log-likelihood ratios, as are the next two
    margin=float,  # of the alias over its best rival
    drift_gain=float,
    alias_noise=float,
    isolation=float,  # the share of its evidence that its neighbours in one branch cannot take over
    crowded=bool,  # whether only a closer look at its neighbours and their misfit can settle the alias
    burst=bool,  # whether a burst of noise would explain as much
    rival=np.int64,  # the best rival, in aliases from this one
    reason=np.int64,
)

SPEC = _record(
    is_real=bool,
    on_grid=bool,
    undamped=bool,
    half_band=float,
    span=float,  # the time of the last sample
    count=float,  # of samples
    shortest=float,  # branch
    longest=float,
    separation=float,
    threshold=float,  # the log-likelihood ratio that makes a tone significant
    branch_rate=float,
    half_rate=float,
    scale=float,  # of the input, per unit of these samples
    energy=float,
    faintest=float,  # the share of the energy below which a line may be the samples' own rounding
)

# One real parameter: it moves the model along ``direction · u**power · exp(...)``.
SLOT = _record(tone=np.int64, power=np.int64, direction=complex, scale=float, step=float)

FIT_STATE = _record(
    slots=np.int64,
    linear_slots=np.int64,
    tolerance=float,  # how far exponents may move before the factored matrix is stale
    cost=float,
    noise=float,
    least_noise=float,  # that of rounding
    leverage=float,  # how much more the noise moves a tone for lying toward the window's ends
    converged=bool,
    passes=np.int64,
)

LINE = _record(frequency=float, energy=float, floor=float)

SPECTRUM_STATE = _record(white=bool, click=bool, unit=float, background=float, score=float, lines=np.int64)


class Window(NamedTuple):
    samples: Array  # (branch, plane, column)
    lengths: Array
    starts: Array
    nearest: Array  # pairs of branches close in time: (branch, column, other branch, its column, count)
    spec: Array  # one SPEC


class Model(NamedTuple):
    """The tones as evaluated on a window."""

    residual: Array  # (branch, plane, column)
    tables: Array  # (tone, plane, TILE): each exponential over one tile; the last row is scratch
    factors: Array  # (tone, branch, tile): its value where it first sounds in each tile
    moments: Array  # (tone, power): its correlation with the residual, weighted by u**power
    branch_sums: Array  # (tone, branch): the unweighted correlation in each branch


class Normal(NamedTuple):
    """The normal equations of the fit."""

    matrix: Array  # flat, so that a small problem stays compact
    root: Array  # flat: the inverse of the Cholesky factor
    slots: Array
    slot_of: Array  # (tone, SLOTS): its slots, then -1
    covariance: Array  # (tone, SLOTS, SLOTS), per unit of noise variance
    work: Array
    saved: Array  # the tones before a trial step
    state: Array  # one FIT_STATE


class Spectrum(NamedTuple):
    """The residual by aliased frequency."""

    bins: Array  # (branch + 1, plane, bin), in bit-reversed order; the last row is scratch
    pairs: Array  # the same memory, two bins to a word
    twiddles: Array  # (stage, plane, butterfly), shared between windows
    spread: Array  # scratch for one stage's
    order: Array  # where each bin is in `bins`
    power: Array  # summed over branches, in natural order, as a multiple of the mean noise level
    floors: Array  # per band of bins
    phasors: Array  # (3, branch) of scratch
    lines: Array
    state: Array  # one SPECTRUM_STATE


class Hankel(NamedTuple):
    """The Gram matrix of the branches' Hankel matrices side by side, and its leading singular subspace."""

    lags: Array  # (plane, row): its first row
    ends: Array  # (2·branch, plane, row) of scratch, padded with zeros to a multiple of four
    gram: Array  # (row, plane, row)
    basis: Array  # (2, direction, plane, row): the subspace, and scratch
    values: Array  # squared singular values
