"""Steps 2 and 4: each node's coefficient in every branch, and the alias that explains them."""

import math

import numpy as np

from subnyq.analysis.collisions import separate
from subnyq.analysis.fitting import MISMATCH
from subnyq.analysis.tones import TURN, new_tones, steering
from subnyq.analysis.workspace import new_projection
from subnyq.kernels.layout import Array, Window
from subnyq.kernels.nodes import project
from subnyq.kernels.refine import MAX_DECAY, MAX_GROWTH

_BEAM, _BEAM_ALIASES = 64, 16
# In noise levels: the lead that settles an alias, and the misfit that means a collision.
_CLEAR, _MISFIT = 30.0, 20.0


def unfold(window: Window, nodes: Array) -> Array:
    """The tones behind the nodes λʳ. Their amplitudes are left to the fit."""
    spec = window.spec[0]
    half_band, is_real = float(spec["half_band"]), bool(spec["is_real"])
    sizes = np.abs(nodes)
    nodes = nodes[(sizes > math.exp(-MAX_DECAY)) & (sizes < math.inf)].astype(complex)
    exponents = np.log(nodes)
    exponents.real = np.minimum(
        exponents.real, min(0.9, 0.9 * MAX_GROWTH / spec["span"], 20 / max(spec["shortest"], 1))
    )
    own_mirror = np.abs(np.sin(exponents.imag)) < 1e-6 if is_real else np.zeros(len(nodes), bool)
    wanted = own_mirror | (exponents.imag > 0) if is_real else ~own_mirror
    if not len(nodes) or half_band <= math.pi:
        exponents.imag[own_mirror] = np.where(nodes.real[own_mirror] > 0, 0, math.pi)
        return new_tones(window, exponents[wanted], own_mirror[wanted])

    most = math.ceil(half_band / TURN) + 1
    work, aliases = new_projection(window, len(nodes), 2 * most + 1)
    noise = project(window, exponents, work, aliases)
    explained, lead, misfit = aliases.scores
    mismatch = 1e-3 if spec["on_grid"] else MISMATCH
    collided = (misfit > (2 * len(window.lengths) + _MISFIT) * noise + mismatch * explained) | own_mirror
    unclear = ~collided & (lead < _CLEAR * noise)
    if not np.count_nonzero(collided | unclear):
        return new_tones(window, (exponents + 1j * TURN * (aliases.best - most))[wanted])

    turns, choice, allowed = np.arange(-most, most + 1), aliases.best, aliases.explained >= 0
    # Each node's course from branch to branch, were it at its lowest alias.
    course, steer = np.exp(window.starts[:, None] * exponents), steering(window, turns)
    if np.any(unclear & (work.weights < 0.5 * np.diagonal(work.grams, axis1=1, axis2=2).real)):
        shortlist = np.argsort(-aliases.explained, axis=0, kind="stable")[:_BEAM_ALIASES].T
        node = np.arange(len(nodes))[:, None]
        options = aliases.amplitudes[shortlist, node][..., None] * steer[shortlist] * course.T[:, None]
        options[collided] = work.coefficients.T[collided, None]
        picks = _choose_jointly(work.grams, work.sums, options, allowed[shortlist, node], noise)
        choice = shortlist[node[:, 0], picks]

    tones = (exponents + 1j * TURN * turns[choice])[wanted & ~collided].tolist()
    edges = [False] * len(tones)
    for i in np.flatnonzero(wanted & collided):
        candidates = exponents[i].imag + TURN * turns[allowed[:, i]]
        root = np.sqrt(work.weights[:, i])
        atoms = steer[allowed[:, i]] * course[:, i] * root
        for frequency, edge in separate(
            window, candidates, atoms, work.coefficients[:, i] * root, noise, own_mirror[i]
        ):
            tones.append(complex(exponents[i].real, frequency))
            edges.append(edge)
    return new_tones(window, tones, edges)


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
