"""Python's side of the compiled loop: samples in, estimates out."""

import threading
from functools import lru_cache

import numpy as np

from subnyq.config.scheme import Scheme
from subnyq.engine.memory import new_engine
from subnyq.engine.options import Options
from subnyq.engine.result import Estimate
from subnyq.engine.samples import are_real, check_finite, fill_planes
from subnyq.engine.state import FLAGS, Engine
from subnyq.engine.stream import run, run_unrefined
from subnyq.engine.tracks import new_tracks
from subnyq.engine.tuning import MOST_GROUP_LINES, THOROUGH, TRACKING, Effort
from subnyq.engine.unrefined_state import Stages
from subnyq.kernels.structs import Array

# In samples. An engine for more than this is too large to keep, and quick to make beside its work.
_LARGEST_KEPT = 2**16
_NAMED_FLAGS = [tuple(name for name, bit in FLAGS.items() if flags & bit) for flags in range(1 << len(FLAGS))]


def estimates(
    engine: Engine, scheme: Scheme, start: float, first: int, stages: Stages | None = None
) -> list[Estimate]:
    """Run the engine once, or only its `stages`. `start` is the time of its window number `first`."""
    done, output, window = engine.windows - first, engine.output, engine.window
    if stages is None:
        run(engine)
    else:
        run_unrefined(stages)
    summary = output.summary[: engine.windows - first - done].tolist()
    table, envelopes = output.table[: output.rows].copy(), output.envelopes[: output.shaped].copy()
    is_real, span, hop = window.is_real, window.columns * scheme.r / scheme.rate, engine.hop
    found, row, shaped = [], 0, 0
    for at, (rows, shapes, noise, flags) in enumerate(summary, done):
        own = envelopes[shaped : (shaped := int(shapes))] if shapes > shaped else None
        time = start + at * hop * scheme.r / scheme.rate
        rows = table[row : (row := int(rows))]
        found.append(Estimate(rows, scheme, is_real, span, noise, time, _NAMED_FLAGS[int(flags)], own))
    return found


def seed(engine: Engine, exponents: Array) -> None:
    """Start the next window from these lines, which are per column and unfolded."""
    engine.fresh, engine.seeded = True, min(len(exponents), len(engine.seeds))
    engine.seeds[: engine.seeded] = exponents[: engine.seeded]


def estimate_once(
    rows: Array | list[Array],
    scheme: Scheme,
    options: Options,
    seeds: Array | None = None,
    held: bool = False,
    effort: Effort = THOROUGH,
    present: Array | None = None,
) -> Estimate:
    """One window, from nothing or from `seeds`. Those that are `held` have only their amplitudes fitted."""
    lengths = tuple(map(len, rows))
    make = _kept_engine if sum(lengths) <= _LARGEST_KEPT else _kept_engine.__wrapped__
    engine = make(scheme, lengths, are_real(rows), options, effort, threading.get_ident())
    fill_planes(engine.buffer, rows)
    engine.next, engine.filled, engine.hop, engine.held = 0, max(lengths), max(lengths), held
    engine.output.scale, engine.output.tracks.count, engine.output.tracks.next_id = 1.0, 0, 0
    seed(engine, np.empty(0) if seeds is None else seeds)
    (found,) = estimates(engine, scheme, 0.0, engine.windows)
    if "non-finite" in found.flags:
        check_finite(rows)
    return found


class Follower:
    """An engine for a stream whose windows are each made anew, so that they share no samples exactly."""

    def __init__(self, scheme: Scheme, columns: int, hop: int, is_real: bool, options: Options) -> None:
        self._scheme, lengths = scheme, (columns,) * scheme.branches
        self._engine = _kept_engine.__wrapped__(scheme, lengths, is_real, options, TRACKING, 0)
        self._engine.hop = hop

    def restart(self) -> None:
        """The next window is not one hop after the last."""
        self._engine.fresh = True

    def estimate(self, rows: Array) -> Estimate:
        """It starts from the lines of the window before."""
        engine = self._engine
        fill_planes(engine.buffer, rows)
        engine.next, engine.filled, engine.due = 0, rows.shape[1], -1
        return estimates(engine, self._scheme, 0.0, engine.windows)[0]


@lru_cache(maxsize=4)
def _kept_engine(
    scheme: Scheme, lengths: tuple[int, ...], is_real: bool, options: Options, effort: Effort, thread: int
) -> Engine:
    buffer = np.zeros((len(lengths), 1 if is_real else 2, max(lengths)))
    return new_engine(
        scheme, lengths, buffer, options, effort, new_tracks(options.most_tones + MOST_GROUP_LINES, 1)
    )
