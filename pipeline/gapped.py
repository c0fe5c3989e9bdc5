"""Spans in which some samples are missing."""

from dataclasses import dataclass, replace

import numpy as np

from subnyq.config.scheme import Scheme
from subnyq.engine.driver import estimate_once
from subnyq.engine.options import Options
from subnyq.kernels.structs import Array


@dataclass(frozen=True)
class Gapped:
    """A `capture` takes this in place of samples. It is not public: only a file's reader knows its gaps."""

    samples: Array
    """With the branches and the columns as the last two axes. Those that are missing may hold anything."""
    present: Array
    """A boolean (branches, columns) array."""


def filled(rows: Array, present: Array, scheme: Scheme, options: Options) -> Array:
    """One channel, with its own tones in its gaps, for the methods that know no weights."""
    rows = np.where(present, rows, 0.0)
    if np.isfinite(rows).all():  # among joint channels, a dead one may be NaN throughout
        found = estimate_once(rows, scheme, replace(options, band=None), present=present, evidence=False)
        rows[~present] = found.model(scheme.times(rows.shape[1])[~present])
    return rows
