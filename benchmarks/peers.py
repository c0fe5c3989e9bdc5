"""Other estimators, for comparison.

Each takes consecutive complex samples and the number of tones, and returns each tone's exponent (per
sample) and complex amplitude.
"""

import os
import shutil
import subprocess
import warnings
from functools import cache

import numpy as np
from scipy import fft, linalg

_OVERSAMPLING = 2


def _rows(samples):
    """A Hankel matrix a third as high as the record is no slower than a square one, and more exact."""
    return len(samples) // 3


def _amplitudes(samples, exponents):
    # Powers as products of two short tables, which saves nearly all the calls of exp.
    step = np.arange(int(np.ceil(np.sqrt(len(samples)))))
    fine, coarse = np.exp(np.outer(exponents, step)), np.exp(np.outer(exponents, step * len(step)))
    powers = (coarse[:, :, None] * fine[:, None, :]).reshape(len(exponents), -1)[:, : len(samples)]
    conjugate = powers.conj()
    return np.linalg.solve(conjugate @ powers.T, conjugate @ samples)


def _from_subspace(samples, signal):
    """ESPRIT's last step, for a subspace with orthonormal columns."""
    upper = signal[:-1].conj().T
    exponents = np.log(np.linalg.eigvals(np.linalg.solve(upper @ signal[:-1], upper @ signal[1:])))
    return exponents, _amplitudes(samples, exponents)


@cache
def _probes(count, length, size):
    """The transforms of the random vectors, which serve for every window."""
    return fft.fft(np.random.default_rng(0).normal(size=(count, length, 2)) @ [1, 1j], size)


def fast_esprit(samples, order):
    """A randomised SVD with one power step, in three products by FFT and one QR factorisation."""
    size, rows = len(samples), _rows(samples)
    columns = size - rows + 1
    spectrum = fft.fft(samples)

    def correlate(transforms, length):
        """The Hankel matrix times reversed vectors. Only what has not wrapped round is kept."""
        return fft.ifft(transforms * spectrum, overwrite_x=True)[:, size - length :]

    sketch = correlate(_probes(order + _OVERSAMPLING, columns, size), rows)
    right = correlate(fft.fft(sketch[:, ::-1].conj(), size), columns).conj()
    right = linalg.qr(right.T, mode="economic", overwrite_a=True, check_finite=False)[0].T
    sketch = correlate(fft.fft(right[:, ::-1], size), rows)
    squares, mix = np.linalg.eigh(sketch.conj() @ sketch.T)
    return _from_subspace(samples, sketch.T @ (mix[:, -order:] / np.sqrt(squares[-order:])))


def full_esprit(samples, order):
    rows = _rows(samples)
    hankel = linalg.hankel(samples[:rows], samples[rows - 1 :])
    return _from_subspace(samples, linalg.svd(hankel, full_matrices=False, check_finite=False)[0][:, :order])


@cache
def _hann(size):
    window = np.hanning(size + 2)[1:-1]
    return window / window.sum()


def fft_peaks(samples, order):
    """The highest peaks under a Hann window, padded twofold, by a parabola through the logarithms."""
    size = 2 * len(samples)
    spectrum = fft.fft(samples * _hann(len(samples)), size)
    power = spectrum.real**2 + spectrum.imag**2
    around = np.concatenate([power[-1:], power, power[:1]])
    peaks = np.flatnonzero((power > around[:-2]) & (power >= around[2:]))
    peaks = peaks[np.argsort(power[peaks])[-order:]]
    before, top, after = np.log(around[peaks + np.arange(3)[:, None]])
    offset = 0.5 * (after - before) / (2 * top - before - after)
    gain = np.exp((after - before) * offset / 8 - 1j * np.pi * offset * (len(samples) - 1) / size)
    return 2j * np.pi * ((peaks + offset) / size - (2 * peaks >= size)), spectrum[peaks] * gain


def hlsvd(samples, order):
    import hlsvdpropy

    frequency, growth, amplitude, phase = hlsvdpropy.hlsvdpro(samples, order, sparse=True)[2:6]
    return growth + 2j * np.pi * frequency, amplitude * np.exp(1j * phase)


def hankel_dmd(samples, order):
    from pydmd import HankelDMD

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the Hankel matrix's condition number
        exponents = np.log(HankelDMD(svd_rank=order, d=_rows(samples)).fit(samples[None]).eigs)
    return exponents, _amplitudes(samples, exponents)


def harminv(samples, order):
    """The program, so its time includes starting a process and reading text: a few milliseconds."""
    text = " ".join(f"{x.real:.17g}{x.imag:+.17g}i" for x in samples)
    # Its own estimate of error is far off above a quarter of the rate, so its filters are opened.
    command = ["harminv", "-f", "300", "-Q", "0", "-e", "1e30", "-E", "1e30", "--", "-0.5-0.5"]
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    lines = subprocess.check_output(command, input=text, text=True, env=one_thread)
    modes = np.array([line.split(",") for line in lines.splitlines()[1:]], float).reshape(-1, 6)
    frequency, decay, _, amplitude, phase, _ = modes.T
    # It also fits the noise, with modes that die quickly: keep those that last.
    lasting = np.log(amplitude) - np.abs(decay) * len(samples) / 2
    keep = np.argsort(lasting)[-order:]
    return (-decay - 2j * np.pi * frequency)[keep], (amplitude * np.exp(1j * phase))[keep]


def is_importable(module):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            __import__(module)
    except ImportError:
        return False
    return True


FASTEST = "ESPRIT, FFT products and randomised SVD"


def available():
    """The peers that can run here, by name, and the names of those that cannot."""
    peers = [
        (FASTEST, fast_esprit, True),
        ("hlsvdpropy, `sparse=True`", hlsvd, is_importable("hlsvdpropy")),
        ("ESPRIT, full SVD", full_esprit, True),
        ("PyDMD `HankelDMD`", hankel_dmd, is_importable("pydmd")),
        ("harminv, 300 basis functions", harminv, shutil.which("harminv")),
        ("FFT, Hann window and peak interpolation", fft_peaks, True),
    ]
    return {name: run for name, run, here in peers if here}, [name for name, _, here in peers if not here]
