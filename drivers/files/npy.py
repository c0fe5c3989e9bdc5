"""NumPy's .npy files, read piece by piece."""

from dataclasses import replace
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from subnyq.config.errors import InputError
from subnyq.drivers.files.binary import Frames, SampleType, file_size
from subnyq.drivers.files.contents import Contents, Stretch, Wanted, Warn, numbered, select


def open_npy(file: IO[bytes], wanted: Wanted, warn: Warn) -> Contents:
    """A vector, or a matrix whose longer axis is time."""
    file.seek(0)
    try:
        is_first = npy_format.read_magic(file) == (1, 0)
        read_header = npy_format.read_array_header_1_0 if is_first else npy_format.read_array_header_2_0
        shape, fortran_order, dtype = read_header(file)
    except (ValueError, SyntaxError, TokenError) as error:
        raise InputError("this .npy file has a damaged header: save it again") from error
    sizes = [size for size in shape if size != 1]
    if dtype.kind not in "iufc" or len(sizes) > 2 or min(shape, default=0) < 1:
        raise InputError(
            f"it holds an array of shape {shape} and type {dtype}: save a vector or a matrix of numbers"
        )
    outer, inner = [*(sizes[::-1] if fortran_order else sizes), 1, 1][:2]
    interleaved = outer > inner or (outer == inner and not fortran_order)
    frames = Frames(file, SampleType(dtype), inner if interleaved else 1, file.tell())
    present = (file_size(file) - frames.offset) // frames.size
    if interleaved:
        count, declared = min(outer, present), outer
        contents = frames.contents(count, None, wanted, warn)
    else:
        channels = numbered(outer)
        rows = select(channels, wanted, warn)
        count, declared = max(0, min(inner, present - max(rows) * inner)), inner
        planes = [replace(frames, offset=frames.offset + row * inner * frames.size) for row in rows]

        def read(position: int, count: int) -> NDArray[Any]:
            return np.concatenate([plane.read(position, count, [0]) for plane in planes])

        contents = Contents([channels[row] for row in rows], None, [Stretch(0, 0, count)], read)
    if count < declared:
        warn(f"the file was cut short: reading {count} of its {declared} samples")
    return contents
