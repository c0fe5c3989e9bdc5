"""MATLAB's .mat files up to version 7, and NumPy's .npz."""

import math
import zipfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from subnyq.drivers.files.contents import MAX_VALUES, check_values
from subnyq.drivers.files.native.variables import Variable, damaged
from subnyq.drivers.files.npy import read_header
from subnyq.drivers.files.unpacking import convert_apart


def matlab_variables(file: IO[bytes]) -> Iterator[Variable]:
    with (
        convert_apart("matlab_unpack.py", "MATLAB file", file, str(MAX_VALUES)) as unpacked,
        np.load(unpacked) as arrays,
    ):
        for k, name in enumerate(arrays["arr_0"].tolist(), 1):
            yield Variable.of(tuple(name.split(".")), arrays[f"arr_{k}"])


def npz_variables(file: IO[bytes]) -> Iterator[Variable]:
    with damaged(".npz file"), zipfile.ZipFile(file) as archive:
        total = 0
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                shape, _, dtype = read_header(member)
                if dtype.kind in "iufcM":
                    check_values(total := total + math.prod(shape), "an .npz file")
                    member.seek(0)
                    yield Variable.of((name.removesuffix(".npy"),), np.lib.format.read_array(member))
