"""Gather each span of a stream into one block, for one estimate. The gaps that it bridges follow it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from subnyq.config.errors import InputError
from subnyq.config.limits import MAX_JOINT_SAMPLES, MAX_SAMPLES, MIN_WINDOW
from subnyq.config.scheme import Scheme
from subnyq.drivers.base import Block, Gap


def _most_samples(channels: int) -> int:
    return min(MAX_SAMPLES * channels, MAX_JOINT_SAMPLES)


def most_columns(scheme: Scheme, channels: int) -> int:
    return _most_samples(channels) // (scheme.branches * channels)


def check_size(scheme: Scheme, columns: float, channels: int = 1) -> None:
    most = _most_samples(channels)
    if (kept := int(columns) * scheme.branches * channels) > most:
        raise InputError(
            f"{scheme} keeps {kept:,} samples, over the limit of {most:,} "
            "in one estimate: give --window, or a shorter --duration, or keep fewer with a larger --r"
        )


def whole_spans(items: Iterable[Block | Gap], warn: Callable[[str], None]) -> Iterator[Block | Gap]:
    short = 0
    for item in _joined(items):
        if isinstance(item, Gap):
            yield item
        elif _fewest_samples(item) < MIN_WINDOW:
            short += 1
        elif (bad := _spoilt_columns(item)).any():
            raise InputError(
                f"the sample at {item.time + np.argmax(bad) / item.scheme.branch_rate:.9g} s is NaN or "
                "infinite: avoid it with --start and --duration, or give --window"
            )
        else:
            yield item
    if short:
        warn(f"left out {short} stretch(es) with fewer than {MIN_WINDOW} samples a branch")


def _fewest_samples(block: Block) -> int:
    return int(block.samples.shape[1] if block.present is None else block.present.sum(axis=1).min())


def _spoilt_columns(block: Block) -> NDArray[np.bool_]:
    """Among joint channels, one that has no value at all is only dead."""
    finite = np.isfinite(block.samples)
    if block.channels > 1 and finite.any():
        finite = finite[finite.any(axis=1)]
    return np.asarray(~finite.all(axis=0))


def _joined(items: Iterable[Block | Gap]) -> Iterator[Block | Gap]:
    held: list[Block] = []
    bridged: list[Gap] = []
    columns = 0
    for item in items:
        if isinstance(item, Block) and not item.samples.size:
            continue
        if isinstance(item, Gap) and item.bridged:
            bridged.append(item)
            continue
        if held and not (
            isinstance(item, Block)
            and not item.capture
            and (item.scheme, item.index) == (held[0].scheme, held[0].index + columns)
        ):
            yield _join(held, bool(bridged))
            yield from bridged
            held, bridged, columns = [], [], 0
        if isinstance(item, Gap) or item.capture:
            yield from (*bridged, item)
            bridged = []
        else:
            held.append(item)
            columns += item.samples.shape[1]
            check_size(item.scheme, columns, item.channels)
    if held:
        yield _join(held, bool(bridged))
    yield from bridged


def _join(blocks: list[Block], has_gaps: bool) -> Block:
    first = blocks[0]
    clipped = [
        (a + b.index - first.index, z + b.index - first.index) for b in blocks for a, z in b.clipped[:1]
    ]
    samples = np.concatenate([block.samples for block in blocks], axis=1)
    span = replace(first, samples=samples, capture=True, clipped=tuple(clipped), covers=None)
    return _with_gaps_marked(span) if has_gaps else span


@np.errstate(all="ignore")
def _with_gaps_marked(span: Block) -> Block:
    """The mean stands in for what is missing, so that a spectrum of the block shows no false steps."""
    missing = np.isnan(span.samples) & ~np.isinf(span.samples)
    if not missing.any():  # the scheme takes none of the lost samples
        return span
    usable = np.isfinite(span.samples)
    means = span.samples.sum(axis=1, where=usable, keepdims=True) / usable.sum(axis=1, keepdims=True)
    samples = np.where(missing, means, span.samples)
    return replace(span, samples=samples, present=~missing[: span.scheme.branches])
