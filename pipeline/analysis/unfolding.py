"""Steps 2 and 4: each node's coefficient in every branch, and the alias that explains them."""

import math

import numpy as np

from subnyq.analysis.collisions import separate
from subnyq.analysis.fitting import MISMATCH
from subnyq.analysis.tones import TURN, new_tones, steering
from subnyq.analysis.windows import joined
from subnyq.kernels.layout import Array, Window
from subnyq.kernels.refine import MAX_DECAY, MAX_GROWTH

_BEAM, _BEAM_ALIASES = 64, 16
# In noise levels: the lead that settles an alias, and the misfit that means a collision.
_CLEAR, _MISFIT = 30.0, 20.0


def unfold(window: Window, nodes: Array) -> Array:
    """The tones behind the nodes λʳ. Their amplitudes are left to the fit."""
    spec = window.spec[0]
    is_real, span = bool(spec["is_real"]), float(spec["span"])
    nodes = nodes[np.isfinite(nodes) & (np.abs(nodes) > math.exp(-MAX_DECAY))].astype(complex)
    exponents = np.log(nodes)
    exponents.real = np.minimum(
        exponents.real, min(0.9, 0.9 * MAX_GROWTH / span, 20 / max(spec["shortest"], 1))
    )
    own_mirror = np.abs(np.sin(exponents.imag)) < 1e-6 if is_real else np.zeros(len(nodes), bool)
    wanted = own_mirror | (exponents.imag > 0) if is_real else ~own_mirror
    if not len(nodes) or spec["half_band"] <= math.pi:
        exponents.imag[own_mirror] = np.where(nodes.real[own_mirror] > 0, 0, math.pi)
        return new_tones(window, exponents[wanted], own_mirror[wanted])

    grams, sums, coefficients, weights, noise = _project(window, exponents)
    # Each node's course from branch to branch, were it at its lowest alias.
    course = np.exp(window.starts[:, None] * exponents)
    norms = (weights * np.abs(course) ** 2).sum(axis=0) + 1e-300
    most = math.ceil(spec["half_band"] / TURN) + 1
    turns = np.arange(-most, most + 1)
    steer = steering(window, turns)
    amplitudes = steer.conj() @ (weights * course.conj() * coefficients) / norms
    frequencies = exponents.imag + TURN * turns[:, None]
    reach = spec["half_band"] + (0 if spec["on_grid"] else math.pi / span)
    allowed = (frequencies >= 1e-9 - reach) & (frequencies < reach + 1e-9)
    explained = np.where(allowed, np.abs(amplitudes) ** 2 * norms, -1.0)
    runner_up, best = np.sort(explained, axis=0)[-2:]
    misfit = (weights * np.abs(coefficients) ** 2).sum(axis=0) - best
    mismatch = 1e-3 if spec["on_grid"] else MISMATCH
    collided = (misfit > (2 * len(weights) + _MISFIT) * noise + mismatch * best) | own_mirror
    choice = explained.argmax(axis=0)
    unclear = ~collided & (best - runner_up < _CLEAR * noise)
    if unclear.any() and np.any(unclear & (weights < 0.5 * np.diagonal(grams, axis1=1, axis2=2).real)):
        shortlist = np.argsort(-explained, axis=0, kind="stable")[:_BEAM_ALIASES].T
        node = np.arange(len(nodes))[:, None]
        options = amplitudes[shortlist, node][..., None] * steer[shortlist] * course.T[:, None]
        options[collided] = coefficients.T[collided, None]
        picks = _choose_jointly(grams, sums, options, allowed[shortlist, node], noise)
        choice = shortlist[node[:, 0], picks]

    tones = (exponents + 1j * TURN * turns[choice])[wanted & ~collided].tolist()
    edges = [False] * len(tones)
    for i in np.flatnonzero(wanted & collided):
        candidates = frequencies[allowed[:, i], i]
        root = np.sqrt(weights[:, i])
        atoms = steer[allowed[:, i]] * course[:, i] * root
        for frequency, edge in separate(
            window, candidates, atoms, coefficients[:, i] * root, noise, own_mirror[i]
        ):
            tones.append(complex(exponents[i].real, frequency))
            edges.append(edge)
    return new_tones(window, tones, edges)


def _project(window: Window, exponents: Array) -> tuple[Array, Array, Array, Array, float]:
    """Per branch: the Vandermonde Gram matrix, its right side, the coefficients, their inverse variances.

    Last comes the noise level that they leave.
    """
    samples = joined(window.samples, window.spec[0]["is_real"])
    vandermonde = np.vander(np.exp(exponents), samples.shape[1], increasing=True)
    adjoint = vandermonde.conj()
    lengths = window.lengths.tolist()
    distinct = sorted(set(lengths))
    which = [distinct.index(n) for n in lengths]
    grams = np.array([adjoint[:, :n] @ vandermonde[:, :n].T for n in distinct])
    grams.reshape(len(grams), -1)[:, :: len(exponents) + 1] *= 1 + 1e-11
    inverses = np.linalg.inv(grams)[which]
    sums = samples @ adjoint.T
    coefficients = (inverses @ sums[..., None])[..., 0]
    longest = window.lengths == distinct[-1]
    left = (samples - coefficients @ vandermonde)[longest]
    freedom = len(left) * max(distinct[-1] - len(exponents), 1)
    noise = max(np.vdot(left, left).real / freedom, 1e-16 * window.spec[0]["energy"])
    return grams[which], sums, coefficients, 1 / np.abs(inverses.diagonal(axis1=1, axis2=2)), noise


def _choose_jointly(grams: Array, sums: Array, options: Array, allowed: Array, noise: float) -> Array:
    """Pick one of each node's options, as (node, option, branch) coefficients, by a beam search.

    A short branch cannot resolve a cluster, so its coefficients are known only in combination. The
    triangular factor of its Gram matrix lets the nodes be decided one after another all the same.
    """
    count = len(options)
    # All options of a node have about one size, so this ridge steadies the factor and favours none.
    ridge = noise / (np.abs(options[:, 0]) ** 2 + 1e-12 * noise).T
    steadied = grams + ridge[..., None] * np.eye(count)
    centre = np.linalg.solve(steadied, sums[..., None])[..., 0]
    triangles = np.linalg.cholesky(steadied).conj().transpose(0, 2, 1)
    costs, picks = np.zeros(1), np.zeros((1, count), int)
    carried = np.zeros((1, len(grams), count), complex)
    for i in reversed(range(count)):
        errors = options[i] - centre[:, i]
        step = np.abs(carried[:, None, :, i] + errors * triangles[:, i, i]) ** 2
        totals = costs[:, None] + np.where(allowed[i], step.sum(axis=2), np.inf)
        parent, option = np.unravel_index(np.argsort(totals, axis=None, kind="stable")[:_BEAM], totals.shape)
        costs, picks = totals[parent, option], picks[parent]
        picks[:, i] = option
        carried = carried[parent] + errors[option][..., None] * triangles[:, :, i]
    return np.asarray(picks[0])
