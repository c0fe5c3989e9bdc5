"""MATLAB .mat files up to version 7. Each vector, and each column of a matrix, is a channel."""

import math
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from subnyq.config.errors import InputError
from subnyq.drivers.files.binary import as_floats
from subnyq.drivers.files.contents import MAX_CHANNELS, Channel, Contents, Stretch, Wanted, Warn, select
from subnyq.drivers.files.timing import Stamps, find_grid

_RATE = re.compile(r"fs|sr|(sampl(e|ing))?rate(hz)?|sampl(e|ing)freq(uency)?")
_INTERVAL = re.compile(r"dt|ts|tinterval|xinc|xincrement|sampl(e|ing)(interval|period)")
_TIME = re.compile(r"t|times?|times?s|tout")


def open_matlab(file: IO[bytes], wanted: Wanted, rate: float | None, warn: Warn) -> Contents:
    vectors: dict[str, NDArray[Any]] = {}
    rates: dict[str, float] = {}
    times = None
    for name, values in _load(file):
        key = name.rpartition(".")[2].replace("_", "").lower()
        if values.size == 1 and values.dtype.kind != "c" and values.item() > 0:
            if _RATE.fullmatch(key) or _INTERVAL.fullmatch(key):
                rates[name] = float(values.item()) ** (1 if _RATE.fullmatch(key) else -1)
        elif values.ndim == 1 and _TIME.fullmatch(key) and _climbs(values):
            times = values
        elif values.ndim == 1:
            vectors[name] = values
        elif values.ndim == 2 and min(values.shape) <= MAX_CHANNELS:
            columns = values.T if len(values) >= values.shape[1] else values
            vectors |= {f"{name}[{k}]": column for k, column in enumerate(columns)}
    if not vectors:
        raise InputError("it holds no numeric vector or matrix: save the samples as one")
    channels = [Channel(name) for name in vectors]
    channels = [channels[row] for row in select(channels, wanted, warn)]
    rows = [vectors[channel.name] for channel in channels]
    if len({len(row) for row in rows}) > 1:
        raise InputError("the selected variables differ in length: select them one at a time")
    stated = next(iter(rates.values()), None)
    if not rate and not all(math.isclose(other, stated or 0, rel_tol=1e-6) for other in rates.values()):
        raise InputError(f"{' and '.join(rates)} imply different sample rates: give --rate")
    stretches = [Stretch(0, 0, len(rows[0]))]
    if times is not None and len(times) == len(rows[0]):
        seconds = times.astype(float)
        stamps = Stamps(len(seconds), lambda low, high: seconds[low:high], lambda row: f"element {row + 1}")
        expected = rate or stated
        grid = find_grid(stamps, expected and 1 / expected, bool(rate), warn)
        stretches = grid.stretches
        if stated and not rate and not _agree(grid.step, stated):
            raise InputError(
                f"{next(iter(rates))} implies {stated:g} Hz, but its times step by {grid.step:g}: give --rate"
            )
        # Whole numbers are as likely to be a count as seconds.
        if stated is None and np.any(seconds % 1):
            warn("its times have no unit: taking them as seconds")
            stated = grid.rate(1.0, rate)

    def read(position: int, count: int) -> NDArray[Any]:
        return as_floats(np.stack([row[position : position + count] for row in rows]))

    return Contents(channels, stated, stretches, read)


def _agree(step: float, rate: float) -> bool:
    """Whether times with this step are a count of samples, or fit the rate in some unit."""
    steps = (1, *(1000**power / rate for power in range(5)))
    return any(math.isclose(step, each, rel_tol=1e-3) for each in steps)


def _climbs(values: NDArray[Any]) -> bool:
    """A T may be a temperature."""
    return values.dtype.kind != "c" and len(values) > 1 and bool(np.mean(values[1:] > values[:-1]) > 0.8)


def _load(file: IO[bytes]) -> list[tuple[str, NDArray[Any]]]:
    """Every numeric array, under its dotted name."""
    command = [sys.executable, "-P", "-W", "ignore", str(Path(__file__).with_name("matlab_unpack.py"))]
    with tempfile.TemporaryFile() as unpacked:
        done = subprocess.run(command, stdin=file, stdout=unpacked, stderr=subprocess.PIPE, check=False)
        if done.returncode:
            said = done.stderr.decode(errors="replace").splitlines()[-1:] if done.returncode == 1 else []
            raise InputError(said[0] if said else "it is a damaged MATLAB file: save or copy it again")
        unpacked.seek(0)
        with np.load(unpacked) as arrays:
            return [(name, arrays[f"arr_{k}"]) for k, name in enumerate(arrays["arr_0"].tolist(), 1)]
