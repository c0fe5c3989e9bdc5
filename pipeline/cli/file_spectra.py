"""The waterfall of a file, taken as `analyze` reads it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from subnyq.drivers.base import Block, Gap
from subnyq.outputs.waterfall import Waterfall
from subnyq.reports.spectra import SLICE_STEP, Slicer
from subnyq.reports.types import SpectrumReport
from subnyq.stream.offline.streams import Stream

_SLICES_A_FILE = 1000


def with_spectra(stream: Stream, waterfall: Waterfall) -> Stream:
    """`stream`, which now fills `waterfall` as it is read."""
    return replace(stream, items=_slicing(stream, waterfall))


def _slicing(stream: Stream, waterfall: Waterfall) -> Iterator[Block | Gap]:
    length = stream.info.length
    step = length / stream.info.rate / _SLICES_A_FILE if length else SLICE_STEP
    slicer, nothing = Slicer(), np.zeros(0)
    for info, items in stream.tunings():
        for item in items:
            if isinstance(item, Block):
                slicer.feed(item)
                # A whole span has no window: balance the resolutions in time and in frequency.
                columns = item.samples.shape[1]
                window = stream.analysis.window or min(columns, 8 * math.isqrt(columns))
                slices = slicer.take(window, info.centre_frequency, step)
                waterfall.write([SpectrumReport(info.name, item.time, nothing, nothing, tuple(slices))])
            yield item
