"""The kernels on vectors and constraints, against NumPy."""

import numpy as np
import pytest
from helpers.maps import lattice
from scipy import linalg, sparse

from bayesmap.linalg import constraints
from bayesmap.linalg.cholesky import Cholesky
from bayesmap.linalg.sorting import sorted_rows
from bayesmap.linalg.vectors import exp_of_sum


def test_the_exponential_is_numpys_to_two_roundings():
    x = np.append(
        np.random.default_rng(0).uniform(-700, 700, 100_000), [0, 800, -800, np.inf, -np.inf, np.nan]
    )
    out = np.empty_like(x)
    exp_of_sum(out, x, np.zeros_like(x))
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(out, np.exp(x), rtol=5e-16)


@pytest.mark.parametrize("length", [1, 2, 37, 4000, 70_000])
def test_rows_sort_as_numpy_sorts_them(length):
    rng = np.random.default_rng(length)
    normal = rng.standard_normal(length)
    rows = np.array(
        [normal, 0 * normal, normal.round(), np.exp(3 * normal), 1 + 1e-15 * normal, *[normal] * 4]
    )
    rows[-4:, 0] = np.nan, np.inf, -np.inf, 1e200
    ordered, order = sorted_rows(rows)
    np.testing.assert_array_equal(ordered, np.sort(rows, axis=1))
    np.testing.assert_array_equal(np.take_along_axis(rows, order, axis=1), ordered)
    assert (np.sort(order, axis=1) == np.arange(length)).all()


def test_sparse_constraints_project_as_dense_ones_do():
    rng, laplacian = np.random.default_rng(0), lattice(9, 9).laplacian
    matrix = sparse.csr_array(sparse.block_diag([laplacian, laplacian]) + sparse.eye_array(162))
    rows = rng.standard_normal((7, 162)) * (rng.random((7, 162)) < 0.03)
    analysis = Cholesky(matrix)
    laid_out = constraints.lay_out(sparse.csr_array(rows), analysis)
    span, x = constraints.empty_span(laid_out), rng.standard_normal(162)
    log_det = constraints.find_span(
        laid_out, analysis.pattern, analysis.factor(matrix).values, span, np.zeros(162)
    )

    root = np.linalg.cholesky(matrix.toarray()[np.ix_(analysis.order, analysis.order)])
    dense = linalg.solve_triangular(root, rows[:, analysis.order].T, lower=True)
    wanted = x - dense @ np.linalg.lstsq(dense, x)[0]
    constraints.project(laid_out, span, x)
    np.testing.assert_allclose(x, wanted, atol=1e-10)
    np.testing.assert_allclose(2 * log_det, np.linalg.slogdet(dense.T @ dense)[1])
