"""NumPy's .npy files, read piece by piece."""

from dataclasses import replace
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from subnyq.config.channels import MAX_CHANNELS
from subnyq.config.errors import InputError
from subnyq.drivers.files.binary import Frames, SampleType, file_size
from subnyq.drivers.files.contents import Contents, Stretch, numbered, select
from subnyq.drivers.files.request import Request


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the order is Fortran's, and the type."""
    try:
        is_first = npy_format.read_magic(file) == (1, 0)
        return (npy_format.read_array_header_1_0 if is_first else npy_format.read_array_header_2_0)(file)
    except (ValueError, SyntaxError, TokenError) as error:
        raise InputError("this .npy file has a damaged header: save it again") from error


def open_npy(file: IO[bytes], request: Request) -> Contents:
    """A vector or a matrix."""
    wanted, warn = request.wanted, request.warn
    file.seek(0)
    shape, fortran_order, dtype = read_header(file)
    sizes = [size for size in shape if size != 1]
    if dtype.kind not in "iufc" or len(sizes) > 2 or min(shape, default=0) < 1:
        raise InputError(
            f"it holds an array of shape {shape} and type {dtype}: save a vector or a matrix of numbers"
        )
    outer, inner = [*(sizes[::-1] if fortran_order else sizes), 1, 1][:2]
    interleaved = True
    if len(sizes) == 2:
        axis = request.axis_of(*sizes)
        if sizes[1 - axis] > MAX_CHANNELS:
            raise InputError(
                f"with time along axis {axis} it has {sizes[1 - axis]} channels, over the limit of "
                f"{MAX_CHANNELS}: {'save fewer' if sizes[axis] > MAX_CHANNELS else 'change --time-axis'}"
            )
        request.tell_axis(*sizes)
        interleaved = axis == fortran_order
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
        contents.read_row = lambda row, position, count: planes[row].read(position, count, [0])
    if count < declared:
        warn(f"the file was cut short: reading {count} of its {declared} samples")
    return contents
