"""Slow, obvious versions of the kernels, in their units (see subnyq.kernels.layout)."""

import numpy as np
import scipy.linalg


def times(window):
    return np.concatenate(
        [start + np.arange(n) for start, n in zip(window.starts, window.lengths, strict=True)]
    )


def branch_of(window):
    return np.repeat(np.arange(len(window.lengths)), window.lengths)


def flat(window, planes):
    """A (branch, plane, column) array as one vector, in the order of `times`."""
    x = np.concatenate([re[:n] + 1j * im[:n] for (re, im), n in zip(planes, window.lengths, strict=True)])
    return x.real if window.spec[0]["is_real"] else x


def exponential(tone, t):
    u = t - tone["origin"]
    silent = (t < tone["onset"]) | (tone["stops"] & (t >= tone["end"]))
    return np.where(silent, 0, np.exp(tone["exponent"] * u + 1j * tone["chirp"] * u**2))


def model(window, tones):
    t = times(window)
    total = sum((tone["amplitude"] * exponential(tone, t) for tone in tones), np.zeros(len(t), complex))
    return total.real if window.spec[0]["is_real"] else total


def residual(window, tones):
    return flat(window, window.samples) - model(window, tones)


def as_reals(x):
    return np.concatenate([x.real, x.imag]) if np.iscomplexobj(x) else x


def jacobian(window, tones, slots):
    t = times(window)
    columns = np.transpose(
        [
            direction * (t - tones[i]["origin"]) ** power * exponential(tones[i], t)
            for i, power, direction in slots[["tone", "power", "direction"]].tolist()
        ]
    )
    return columns.real if window.spec[0]["is_real"] else as_reals(columns)


def covariance(jacobian):
    sizes = np.linalg.norm(jacobian, axis=0)
    inverse = np.linalg.pinv(jacobian / sizes) / sizes[:, None]
    return inverse @ inverse.T


def gram(branches, rows):
    """H·Hᴴ, for the Hankel matrices of the branches that are long enough, side by side."""
    hankel = np.hstack([scipy.linalg.hankel(x[:rows], x[rows - 1 :]) for x in branches if len(x) >= rows])
    return hankel @ hankel.conj().T
