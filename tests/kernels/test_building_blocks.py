"""Each building block, run as the plain Python that it is, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.linalg

from subnyq.kernels import fft, hankel, solvers, vectors

seeds = pytest.mark.parametrize("seed", range(4))


def complex_noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def as_sets(one, other):
    return np.abs(one[:, None] - other).min(axis=1).max()


@pytest.mark.parametrize("all_twiddles", [True, False])
@pytest.mark.parametrize("size", [8, 16, 128])
def test_the_fft(size, all_twiddles, monkeypatch):
    monkeypatch.setattr(fft, "_LARGEST_WITH_ALL_TWIDDLES", size if all_twiddles else 1)
    monkeypatch.setattr(fft, "_plan", fft._plan.__wrapped__)
    x, transforms = complex_noise(np.random.default_rng(size), size), fft.new_transforms(2, size)
    transforms.bins[fft.input_of(transforms, 1)] = x.real, x.imag
    fft.transform(transforms, 1)
    assert [fft.bin_of(transforms, 1, index) for index in range(size)] == pytest.approx(
        np.fft.fft(x), abs=1e-4
    )


@pytest.mark.parametrize("count", [3, 8, 9, 100, 256])
def test_powers(count):
    planes, ratio = np.empty((2, 264)), np.exp(-0.01 + 2.2j)
    vectors.fill_powers(*planes, ratio, count)
    assert planes[0, :count] + 1j * planes[1, :count] == pytest.approx(ratio ** np.arange(count), abs=1e-13)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_quantiles_over_many_decades(share):
    values = (10 ** np.random.default_rng(0).uniform(-20, 20, 201)).astype(np.float32)
    ref = np.quantile(values, share, method="inverted_cdf")
    assert vectors.quantile(values, share) == pytest.approx(ref, rel=0.03)


@seeds
def test_cholesky_and_conjugate_gradients_solve_the_normal_equations(seed):
    rng = np.random.default_rng(seed)
    design, right = rng.normal(size=(30, 12)), rng.normal(size=12)
    normal = design.T @ design
    ref = np.linalg.solve(normal, right)
    factor, comp = normal.copy(), right.copy()
    solvers.cholesky(factor, 12, 0.0)
    solvers.substitute(factor, comp, 12)
    solvers.back_substitute(factor, comp, 12)
    assert comp == pytest.approx(ref)
    inverse = [solvers.inverse_diagonal(factor, at, 12, np.empty(12)) for at in range(12)]
    assert inverse == pytest.approx(np.diag(np.linalg.inv(normal)))
    rows = np.array([right, 1 / np.diag(normal), *np.zeros((3, 12))])
    gain, _ = solvers.conjugate_gradients(normal, rows, 12, 1e-20)
    assert rows[2] == pytest.approx(ref)
    assert gain == pytest.approx(right @ ref)


@seeds
@pytest.mark.parametrize("size", [1, 2, 7])
def test_eigenvalues(size, seed):
    matrix = complex_noise(np.random.default_rng(seed), size, size) / size
    ref = np.linalg.eigvals(matrix)
    solvers.triangularise(matrix, size)
    assert as_sets(ref, np.diag(matrix)) < 1e-10


@pytest.mark.parametrize("real", [False, True])
def test_the_slid_gram_matrix_is_that_of_the_hankel_matrix(real):
    x = complex_noise(np.random.default_rng(0), 50)
    x = x.real if real else x
    series, slid = np.array([x] if real else [x.real, x.imag]), hankel.new_hankel(6, 2)
    hankel.start_afresh(slid)
    for first, count, sign in [(0, 35, 1.0), (0, 10, -1.0), (35, 10, 1.0)]:
        hankel.add_columns(slid, series, first, count, sign)
    hankel.fill_gram(slid, series[None, :, 10:], np.array([40]))
    matrix = scipy.linalg.hankel(x[10:16], x[15:])
    assert pytest.approx(matrix @ matrix.conj().T) == slid.gram.T


def test_the_subspace_gives_the_rank_the_singular_values_and_the_nodes():
    nodes = np.exp([-0.02 + 0.5j, 0.7j, 0.01 - 2j])
    x = np.vander(nodes, 60, increasing=True).sum(axis=0) + 1e-5 * complex_noise(np.random.default_rng(0), 60)
    series, found = np.array([[x.real, x.imag]]), hankel.new_hankel(16, 5)
    hankel.start_afresh(found)
    hankel.add_columns(found, series[0], 0, 45, 1.0)
    hankel.fill_gram(found, series, np.array([60]))
    assert [hankel.update_subspace(found, 100.0) for _ in range(40)][-1] == 3
    assert found.values[:3] == pytest.approx(
        scipy.linalg.svdvals(scipy.linalg.hankel(x[:16], x[15:]))[:3] ** 2
    )
    hankel.find_nodes(found, 3)
    assert as_sets(nodes, np.diag(found.shift)[:3]) < 1e-5
