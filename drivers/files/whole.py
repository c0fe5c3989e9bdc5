"""A file's samples in one call."""

import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subnyq.config.errors import InputError
from subnyq.config.scheme import Scheme
from subnyq.drivers.base import Block, Gap
from subnyq.drivers.files.opening import open_file
from subnyq.drivers.files.source import FileSource


@dataclass(frozen=True)
class Signal:
    """Samples without a gap. For one channel or a recording, ``estimate(samples, scheme)`` takes them."""

    samples: NDArray[Any]
    """One channel as a vector; a list of channels, or a recording's branches, as rows."""
    scheme: Scheme
    channels: tuple[str, ...]
    unit: str
    centre_frequency: float
    """What 0 Hz stands for in IQ samples."""

    @property
    def rate(self) -> float:
        return self.scheme.rate


def read_file(
    path: str | Path,
    *,
    channel: str | int | Sequence[str | int] | None = None,
    rate: float | None = None,
    start: float | None = None,
    duration: float | None = None,
    sample_type: str | None = None,
    iq: bool = False,
) -> Signal:
    """Read any file that ``subnyq analyze`` reads.

    Parameters
    ----------
    channel
        A name or an index from 0, or a list of them. By default the first.
    rate
        Samples a second, for a file that does not state it.
    start, duration
        The span, in seconds from the file's first sample.
    sample_type
        For raw samples whose file name does not tell: "cu8", "cs16", "cf32", "f32" and the like.
    iq
        Take two channels as the real and imaginary parts of one.

    Raises
    ------
    ValueError
        If the file cannot be read, or the span holds a gap. Lesser faults are warnings.
    """
    is_list = channel is not None and np.ndim(channel) == 1
    chosen: Any = channel if is_list or channel is None else [channel]
    notes: list[str] = []
    span: dict[str, Any] = {"rate": rate, "start": start, "duration": duration}
    source = open_file(path, channels=chosen, sample_type=sample_type, iq=iq, warn=notes.append, **span)
    info = source.info
    scheme = Scheme(info.rate) if isinstance(source, FileSource) else source.scheme
    parts: list[NDArray[Any]] = []
    with closing(source):
        for item in source.chunks() if isinstance(source, FileSource) else source.blocks():
            separate = isinstance(item, Block) and bool(parts) and (item.capture or item.scheme != scheme)
            if isinstance(item, Gap) or (separate and isinstance(item, Block)):
                time = item.time + (source.start if isinstance(source, FileSource) else -source.start)
                raise InputError(
                    f"{info.name} has a gap at {time:g} s: read each side of it, with start and duration"
                )
            parts.append(item.samples)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    samples = np.concatenate(parts or [np.empty((1, 0))], axis=1)
    samples = samples.astype(np.result_type(samples, float), copy=False)
    if len(samples) == 1 and (iq or not is_list):
        samples = samples[0]
    return Signal(samples, scheme, info.channels, info.unit, info.centre_frequency)
