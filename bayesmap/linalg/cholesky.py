"""Sparse Cholesky factors: order and analyze a pattern once, then factor any matrix that has it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from bayesmap.linalg import kernels
from bayesmap.linalg.fronts import Fronts, factorize, plan, workspace_size
from bayesmap.linalg.lanes import aligned_zeros


class Cholesky:
    """The analysis of a symmetric pattern.

    Parameters
    ----------
    matrix
        Any matrix whose stored entries cover those of the matrices to be factored.
    dense
        How many of the last rows are full. They stay last in the factor. They also end a matrix's values, each as
        `size` numbers in the factor's order, of which those past the diagonal are not read.
    """

    def __init__(self, matrix: sparse.sparray, dense: int = 0) -> None:
        self.size = matrix.shape[0]
        inner = self.size - dense
        entries = sparse.coo_array(matrix)
        kept = (entries.row < inner) & (entries.col < inner)
        links = sparse.csc_array(
            (np.ones(kept.sum()), (entries.row[kept], entries.col[kept])), shape=(inner, inner)
        )
        links = sparse.csc_array(links + links.T)
        order = _minimum_degree(links)
        order = order[kernels.postorder(*_permuted(links, order))[1]]
        self.order = np.concatenate([order, np.arange(inner, self.size)])
        self.place = np.argsort(self.order)
        self.pattern, self._parent, self.subtree_sizes = _analyze(*_permuted(links, order), dense)
        self.flops = float(np.sum(np.diff(self.pattern.start) ** 2.0))
        lower = sparse.tril(links + sparse.eye_array(inner), format="csr").sorted_indices().tocoo()
        self._keys = np.append(lower.row.astype(np.int64) * self.size + lower.col, inner * self.size)
        self._dense_keys = np.arange(inner * self.size, self.size**2)
        self.n_values = lower.nnz + dense * self.size

    @cached_property
    def fronts(self) -> Fronts:
        """They take longer to plan than all else, so `flops` can be weighed first."""
        pairs = np.sort(self.place[np.array(np.divmod(self._keys[:-1], self.size))], axis=0)[::-1]
        entries = np.hstack([pairs, np.divmod(self._dense_keys, self.size)])
        return plan(self.pattern.start.astype(np.int64), self.pattern.rows, self._parent, entries)

    def workspace(self) -> np.ndarray:
        """For one thread's calls of `factorize`."""
        return aligned_zeros(workspace_size(self.fronts))

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where entries of the matrix, or their mirror images, lie among its values."""
        later, earlier = np.maximum(rows, columns).astype(np.int64), np.minimum(rows, columns)
        keys = np.minimum(later * self.size + earlier, self._keys[-1])  # The last stands for all dense rows.
        found = np.searchsorted(self._keys, keys)
        if not np.array_equal(self._keys[found], keys):
            raise ValueError("The matrix has entries outside the analyzed pattern.")
        return found + np.where(keys == self._keys[-1], later * self.size + self.place[earlier] - keys, 0)

    def scatter(self, matrix: sparse.sparray) -> np.ndarray:
        """Lay a symmetric matrix out as its values. Sums of these can be factored."""
        lower = sparse.tril(matrix, format="coo")
        return np.bincount(self.locate(lower.row, lower.col), lower.data, self.n_values)

    def factor(self, matrix: sparse.sparray | np.ndarray) -> "Factor":
        """Factor a sparse matrix, or a vector from `scatter`."""
        given = self.scatter(matrix) if sparse.issparse(matrix) else matrix
        values = np.empty(len(self.pattern.rows))
        half = factorize(self.fronts, np.array(given, dtype=float), values, self.workspace())
        if np.isnan(half):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return Factor(self, values, 2 * half)


@dataclass(frozen=True)
class Factor:
    """A factored matrix A, and log det A."""

    analysis: Cholesky
    values: np.ndarray
    log_det: float

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return A^-1 times a vector or a matrix."""
        return self._apply(right, kernels.solve_lower, kernels.solve_upper)

    def color(self, noise: np.ndarray) -> np.ndarray:
        """Turn columns of standard normal noise into draws with precision A."""
        return self._apply(noise, kernels.solve_upper)

    def whiten(self, right: np.ndarray) -> np.ndarray:
        """The transpose of `color`."""
        return self._apply(right, kernels.solve_lower)

    @property
    def log_pivots(self) -> np.ndarray:
        """Each row's share of `log_det`."""
        inverses = self.values[self.analysis.pattern.start[:-1]]
        return -2 * np.log(inverses)[self.analysis.place]

    def inverse_diagonal(self) -> np.ndarray:
        """Return the diagonal of A^-1."""
        start, rows = self.analysis.pattern
        return kernels.selected_inverse(start, rows, self.values)[start[:-1]][self.analysis.place]

    def _apply(self, right: np.ndarray, *solves: kernels.Solve) -> np.ndarray:
        start, rows = self.analysis.pattern
        columns = np.ascontiguousarray(right[self.analysis.order].reshape(len(right), -1).T, dtype=float)
        for column in columns:
            for solve in solves:
                solve(start, rows, self.values, column)
        return columns.T[self.analysis.place].reshape(right.shape)


def _minimum_degree(links: sparse.csc_array) -> np.ndarray:
    """Borrow SuperLU's multiple minimum degree order, from an incomplete factor that keeps nothing."""
    if links.shape[0] < 2:
        return np.arange(links.shape[0])
    # Nearly full rows would go last in any case, and make the search slow (Amestoy, Davis and Duff 2004).
    is_full = np.diff(links.indptr) > 10 * np.sqrt(links.shape[0])
    if is_full.any():
        rest = np.flatnonzero(~is_full)
        return np.append(rest[_minimum_degree(links[rest][:, rest])], np.flatnonzero(is_full))
    dominant = sparse.csc_matrix(links + sparse.diags_array(10 * links.sum(axis=0) + 1))
    options = {"SymmetricMode": True}
    place = spilu(dominant, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", options=options).perm_c
    return np.argsort(place)


def _permuted(links: sparse.csc_array, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    moved = links[order][:, order] if len(order) else links
    return moved.indptr.astype(np.int64), moved.indices.astype(np.int64)


def _analyze(
    indptr: np.ndarray, indices: np.ndarray, dense: int
) -> tuple[kernels.Pattern, np.ndarray, np.ndarray]:
    """The factor's pattern, its elimination tree, and the size of each subtree."""
    size = len(indptr) - 1 + dense
    indptr = np.concatenate([indptr, indptr[-1] + size * np.arange(1, dense + 1)])
    indices = np.concatenate([indices, np.tile(np.arange(size), dense)])
    parent, _, subtree_sizes = kernels.postorder(indptr, indices)
    lengths = np.zeros(size, np.int64)
    kernels.fill_in(indptr, indices, parent, lengths, np.empty(0, np.uint32))
    start = np.concatenate([[0], np.cumsum(lengths)])
    rows = np.empty(start[-1], np.uint32)
    kernels.fill_in(indptr, indices, parent, start[:-1].copy(), rows)
    return kernels.Pattern(start.astype(np.uint64), rows), parent, subtree_sizes
