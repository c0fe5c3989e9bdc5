"""Windows and tones that between them take every path through the kernels."""

import numpy as np
import pytest

from benchmarks.scenes import STANDARD, add_noise
from subnyq import Scheme
from subnyq.analysis.fitting import Fitter
from subnyq.analysis.windows import empty_window
from subnyq.kernels.layout import TILE, TONE
from subnyq.kernels.refine import refine
from tests.kernels import naive

SHAPES = {
    "standard": (STANDARD, (256,) * 4),
    "one branch": (Scheme(1000.0), (101,)),
    "unequal": (Scheme(1000.0, 11, 5, 3), (180, 60, 7)),
    "several tiles": (Scheme(1000.0, 5, 2, 2), (3 * TILE + 17, TILE)),
    "off the grid": (Scheme(1000.0, 7.5, shifts=[0, -1.3, 2.9]), (300,) * 3),
}
KINDS = ["steady", "damped", "drifting", "gated"]

every_shape = pytest.mark.parametrize("shape", SHAPES)
every_kind = pytest.mark.parametrize("kind", KINDS)
real_and_complex = pytest.mark.parametrize("is_real", [True, False], ids=["real", "complex"])


def blank(shape, is_real, undamped=False):
    return empty_window(*SHAPES[shape], is_real, undamped)


def make_tones(window, kind):
    """Three tones on separate aliases. The last is always steady, so that kinds meet in one fit."""
    columns, r = window.samples.shape[2], window.spec[0]["half_band"] / np.pi
    tones = np.zeros(3, TONE)
    tones["amplitude"] = [0.8 * np.exp(0.3j), 0.5 * np.exp(-2j), 0.3j]
    tones["exponent"] = 1j * (
        np.array([1.7, -0.6, 2.6]) + 2 * np.pi * np.trunc(r * np.array([0.3, -0.25, 0]))
    )
    tones["origin"] = [0.0, 0.4 * columns, columns]
    if kind == "damped":
        tones["exponent"] += np.array([-5.0, 1.0, 0]) / columns
    elif kind == "drifting":
        tones["chirp"], tones["drifts"] = np.array([6.0, -2.0, 0]) / columns**2, [True, True, False]
    elif kind == "gated":
        tones["onset"] = [0.41 * columns + 0.013, 0, 0]
        tones["end"], tones["stops"] = [0.9 * columns + 0.013, 0.6 * columns + 0.013, 0], [True, True, False]
    return tones


def fill(window, x):
    """Put in a vector of samples, in the order of `naive.times`."""
    for k, n in enumerate(window.lengths):
        own = x[naive.branch_of(window) == k]
        window.samples[k, :, :n] = own.real, own.imag
    window.spec["energy"] = np.vdot(x, x).real


def observe(window, tones, noise=0.05):
    fill(window, add_noise(naive.model(window, tones), noise**2, np.random.default_rng(0)))


def case(shape, kind, is_real, undamped=False):
    window = blank(shape, is_real, undamped)
    tones = make_tones(window, kind)
    observe(window, tones)
    return window, tones


def refined(window, tones, passes=0, linear=False):
    """The kernels' memory after a fit. With no passes, it only subtracts, correlates and factors."""
    work = Fitter(window, max(len(tones), 1))
    work.normal.state["tolerance"] = -1.0
    refine(window, work.model, work.normal, tones, passes, linear)
    return work
