"""The arithmetic that a steady window needs, this machine's peak, and whether the inner loops vectorise."""

import re
import timeit

import numba
import numpy as np

from subnyq import Scheme
from subnyq.analysis.fitting import Fitter
from subnyq.analysis.subspace import heights
from subnyq.analysis.tones import new_tones
from subnyq.analysis.windows import load_window
from subnyq.analysis.workspace import new_hankel, new_spectrum
from subnyq.kernels import hankel, model, spectrum
from subnyq.kernels.layout import TILE
from subnyq.kernels.slide import SPARE_DIRECTIONS

# Floating-point arithmetic on x86 (packed "p", scalar "s"), then on 64-bit Arm.
_OPERATION = r"\bv?(?:add|sub|mul|fn?m(?:add|sub)\d+){}[sd]\b|\bf(?:add|sub|mul|mla|mls|n?madd|n?msub){}"
_PACKED = re.compile(_OPERATION.format("p", r"(?:\.\d[sd]|\s+[vz]\d)"))
_SCALAR = re.compile(_OPERATION.format("s", r"\s+[sd]\d"))
_LABEL = re.compile(r"^(\.?LBB\w+):", re.MULTILINE)


def flops(scheme, columns, hop, tones):
    """Of one steady complex window that converges in one step and reuses its factored normal matrix.

    A complex multiply-add is 8. Single-precision work counts half, as twice as much fits in a vector.
    """
    window = load_window(np.ones((scheme.branches, columns), complex), scheme)
    branches, samples = scheme.branches, scheme.branches * columns
    rows, bins = heights(window)[0], len(new_spectrum(window).power)
    directions = min(tones + SPARE_DIRECTIONS, rows // 2)
    updates = 1 / -(-columns // (2 * hop))
    subtract = tones * (8 * samples + 6 * min(columns, TILE)) + 4 * samples
    return {
        "Scale the samples": 6 * samples,
        "Slide the Gram matrix": 8 * branches * rows * 2 * (hop + rows * updates),
        "Update the subspace": 8 * directions * rows * (rows + directions) * updates,
        "Subtract the tones, twice": 2 * subtract,
        "Correlate": 17 * tones * samples,
        "Solve": 4 * (4 * tones) ** 2,
        "The residual's spectrum": branches * bins * (5 * np.log2(bins) + 4) / 2 + 8 * (samples - columns),
    }


def peak_flops():
    """The best that BLAS gets from a double-precision matrix product, on as many threads as it is allowed."""
    size = 768
    matrix, other = np.random.default_rng(0).normal(size=(2, size, size))
    return 2 * size**3 / min(timeit.repeat(lambda: matrix @ other, number=1, repeat=15))


def count_in_loops(assembly):
    """Packed and scalar arithmetic in innermost loops: blocks that jump back to their own start."""
    parts = _LABEL.split(assembly)
    packed = scalar = 0
    for label, body in zip(parts[1::2], parts[2::2], strict=True):
        if jump := re.search(rf"{re.escape(label)}\b", body):
            packed += len(_PACKED.findall(body, 0, jump.start()))
            scalar += len(_SCALAR.findall(body, 0, jump.start()))
    return packed, scalar


def inner_loops():
    """For each pass over samples: its instruction counts. Code loaded from the cache cannot be inspected."""
    window = load_window(np.ones(64), Scheme(1.0))
    fitter, tones, gram = Fitter(window, 1), new_tones(window, [1j]), new_hankel(window, 8, 2)
    bins = fitter.spectrum.bins[0]
    for function, arguments in [
        (model.subtract, (window, fitter.model, tones)),
        (model.correlate, (window, fitter.model, tones)),
        (hankel.add_columns, (window, gram.lags, 0, 1, 1.0)),
        (hankel.fill_gram, (window, gram)),
        (hankel.update_subspace, (gram, 2)),
        (spectrum._butterflies, (bins, *fitter.spectrum.pairs[1], *fitter.spectrum.twiddles[0])),
    ]:
        signature = tuple(map(numba.typeof, arguments))
        function.compile(signature)
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        yield name, *count_in_loops(function.inspect_asm(signature))
