"""A script that turns a .mat file on standard input into .npz on standard output, or exits with the cause.

It runs as a process of its own, because SciPy's reader can crash on a damaged file. Its argument is the
most values to read: the format is compressed by variable, so it cannot be read in pieces.
"""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat, whosmat

from subnyq.system.children import follow_parent


def flatten(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith("__"):
                yield from flatten(f"{name}.{key}" if name else key, inner)
    elif isinstance(value, np.ndarray | int | float):
        values = np.squeeze(value)
        if values.dtype.kind in "iufc" and values.size:
            yield name, values


def main() -> None:
    follow_parent()
    file, most = sys.stdin.buffer, int(sys.argv[1])
    too_many = f"it holds over the limit of {most:,} values in a .mat file: save it with the option -v7.3"
    try:
        size = file.seek(0, 2)
        file.seek(0)
        if size > 16 * most or sum(math.prod(shape) for _, shape, _ in whosmat(file)) > most:
            sys.exit(too_many)
        file.seek(0)
        found = dict(flatten("", loadmat(file, simplify_cells=True)))
    except Exception as error:  # SciPy raises many kinds on a damaged file.
        sys.exit(f"it is not a whole MATLAB file ({error!r:.100}): save it again with the option -v7")
    # The listing does not look inside structs.
    if sum(values.size for values in found.values()) > most:
        sys.exit(too_many)
    np.savez(sys.stdout.buffer, np.array([*found], str), *found.values())


if __name__ == "__main__":
    main()
