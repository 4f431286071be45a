import numpy as np
import pytest
from helpers.maps import awkward_graph, dense_laplacian, graph_of, lattice, real_data
from scipy import sparse

from bayesmap.linalg.cholesky import Cholesky
from bayesmap.linalg.fronts import factorize
from bayesmap.linalg.laplacian import LerouxDeterminant, intrinsic_variances


@pytest.mark.parametrize("seed", range(25))
def test_a_factor_agrees_with_dense_algebra(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 70))
    dense = int(rng.integers(0, min(size, 3) + 1))
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < rng.uniform(0, 0.15))
    root[size - dense :] = rng.normal(size=(dense, size))
    matrix = root @ root.T + np.eye(size)
    factor = Cholesky(sparse.csr_array(matrix), dense).factor(sparse.csr_array(matrix))
    inverse, color = np.linalg.inv(matrix), factor.color(np.eye(size))
    assert factor.log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
    np.testing.assert_allclose(factor.solve(np.eye(size)), inverse, atol=1e-10)
    np.testing.assert_allclose(factor.inverse_diagonal(), np.diag(inverse), atol=1e-10)
    np.testing.assert_allclose(color @ color.T, inverse, atol=1e-10)


@pytest.mark.parametrize(("side", "linked", "dense"), [(18, 1, 0), (9, 7, 2), (3, 40, 5), (12, 2, 61)])
def test_fronts_of_many_sizes_give_the_dense_factor(side, linked, dense):
    rng = np.random.default_rng(side)
    root = rng.normal(size=(linked, linked))
    inner = np.kron(dense_laplacian(lattice(side, side, islands=2)), root @ root.T)
    border = rng.normal(size=(dense, len(inner)))
    matrix = np.block([[inner, border.T], [border, border @ border.T]]) + np.eye(len(inner) + dense)
    analysis = Cholesky(sparse.csr_array(matrix), dense)
    factor = analysis.factor(sparse.csr_array(matrix))
    start, rows = analysis.pattern
    ours = sparse.csc_array((factor.values, rows.astype(int), start.astype(int))).toarray()
    np.fill_diagonal(ours, 1 / np.diag(ours))
    wanted = np.linalg.cholesky(matrix[np.ix_(analysis.order, analysis.order)])
    np.testing.assert_allclose(ours, wanted, atol=1e-9)
    assert factor.log_det == pytest.approx(2 * np.log(np.diag(wanted)).sum())


@pytest.mark.parametrize("spoiled", [-1.0, np.nan, np.inf])
def test_a_failure_at_any_pivot_is_seen_and_leaves_the_workspace_clean(spoiled):
    matrix = lattice(7, 7).laplacian + sparse.eye_array(49)
    analysis = Cholesky(matrix)
    work, factor = analysis.workspace(), np.empty(len(analysis.pattern.rows))
    for place in analysis.locate(*np.diag_indices(49)):
        values = analysis.scatter(matrix)
        values[place] = spoiled
        assert np.isnan(factorize(analysis.fronts, values, factor, work))
        assert not work.any()


def test_a_long_chain_of_fronts_needs_little_room():
    analysis = Cholesky(lattice(4, 5000).laplacian + sparse.eye_array(20_000))
    assert len(analysis.workspace()) < len(analysis.pattern.rows) / 5


def test_an_indefinite_matrix_and_a_foreign_entry_are_refused():
    analysis = Cholesky(sparse.eye_array(3))
    with pytest.raises(np.linalg.LinAlgError):
        analysis.factor(sparse.diags_array([1.0, -1.0, 1.0]))
    with pytest.raises(ValueError, match="outside"):
        analysis.factor(sparse.csr_array(np.ones((3, 3))))


@pytest.mark.parametrize("graph", [awkward_graph(), lattice(9, 13, islands=2)], ids=repr)
def test_intrinsic_variances_are_the_pseudo_inverse(graph):
    exact = np.diag(np.linalg.pinv(dense_laplacian(graph), rtol=1e-11, hermitian=True))
    np.testing.assert_allclose(intrinsic_variances(graph.laplacian, graph.components), exact, atol=1e-10)


@pytest.mark.parametrize("weight", [1e-12, 1e-4, 0.2, 0.5, 0.9, 0.999, 1 - 1e-7, 1 - 1e-12])
def test_the_leroux_determinant_of_a_big_lattice_matches_its_known_eigenvalues(weight, big_lattice):
    along = 2 - 2 * np.cos(np.pi * np.arange(90) / 90)
    eigenvalues = np.append(np.add.outer(along, along), 0)
    assert big_lattice(weight) == pytest.approx(np.log(1 - weight + weight * eigenvalues).sum(), abs=1e-6)


@pytest.fixture(scope="module")
def big_lattice():
    graph = lattice(90, 90, islands=1)
    return LerouxDeterminant(graph.laplacian, graph.components)


@pytest.mark.parametrize("graph", [graph_of(2, [(0, 1)]), awkward_graph(), lattice(1, 200)], ids=repr)
def test_the_leroux_determinant_on_small_and_thin_maps(graph):
    weights = np.array([0.01, 0.5, 0.99, 0.99999])
    exact = [np.linalg.slogdet((1 - w) * np.eye(len(graph)) + w * dense_laplacian(graph))[1] for w in weights]
    np.testing.assert_allclose(
        LerouxDeterminant(graph.laplacian, graph.components)(weights), exact, atol=1e-7
    )


@pytest.mark.parametrize(("name", "factor"), [("scotland", 0.4853), ("nyc", 0.7137), ("spain", 0.5770)])
def test_published_scaling_factors(data_dir, name, factor):
    graph = real_data(data_dir, name).graph
    assert graph.scaling[np.bincount(graph.components).argmax()] == pytest.approx(factor, abs=5e-5)
