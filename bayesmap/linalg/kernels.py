"""Numba kernels that find a sparse Cholesky factor's pattern, and that use the factor. `fronts` computes it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmap.linalg.compiler import in_place, inner, kernel, u

Solve = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]


class Pattern(NamedTuple):
    """The lower factor's pattern by columns, each led by its diagonal, which is stored as its reciprocal."""

    start: np.ndarray
    rows: np.ndarray


@kernel
def postorder(indptr: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a symmetric pattern's elimination tree, an order that keeps each subtree together, and their sizes."""
    n = len(indptr) - 1
    parent, ancestor = np.full(n, -1), np.full(n, -1)
    for j in range(n):
        for p in range(indptr[j], indptr[j + 1]):
            i = np.int64(indices[p])
            while -1 < i < j:
                above = ancestor[i]
                ancestor[i] = j
                if above == -1:
                    parent[i] = j
                i = above
    size = np.ones(n, np.int64)
    for j in range(n):
        if parent[j] >= 0:
            size[parent[j]] += size[j]
    free = np.full(n + 1, n)  # the end of the room left under each node; roots use the last entry
    order = np.empty(n, np.int64)
    for j in range(n - 1, -1, -1):
        free[j] = free[parent[j]] - 1
        order[free[j]] = j
        free[parent[j]] -= size[j]
    return parent, order, size


@kernel
def fill_in(
    indptr: np.ndarray, indices: np.ndarray, parent: np.ndarray, cursor: np.ndarray, rows: np.ndarray
) -> None:
    """Walk the factor row by row, advancing each column's cursor, and write `rows` unless it is empty."""
    seen = np.full(len(parent), -1)
    for i in range(len(parent)):
        seen[i] = i
        if len(rows):
            rows[cursor[i]] = i
        cursor[i] += 1
        for p in range(indptr[i], indptr[i + 1]):
            j = np.int64(indices[p])
            while j < i and seen[j] != i:
                seen[j] = i
                if len(rows):
                    rows[cursor[j]] = i
                cursor[j] += 1
                j = parent[j]


@in_place
def solve_lower(start: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """Overwrite x with L^-1 x."""
    solve_columns(start, rows, values, x, u(0), u(len(start) - 1))


@inner
def solve_columns(
    start: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray, first: u, stop: u
) -> None:
    """The steps of `solve_lower` for some of the columns."""
    for j in range(first, stop):
        known = x[j] * values[start[j]]
        x[j] = known
        if known != 0.0:
            for p in range(start[j] + u(1), start[j + u(1)]):
                x[rows[p]] -= values[p] * known


@in_place
def solve_upper(start: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """Overwrite x with L^-T x."""
    n = u(len(start) - 1)
    for back in range(n):
        j = n - u(1) - back
        head, p = start[j], start[j + u(1)] - u(1)
        even, odd = x[j], 0.0
        while p > head + u(1):
            even -= values[p] * x[rows[p]]
            odd -= values[p - u(1)] * x[rows[p - u(1)]]
            p -= u(2)
        if p > head:
            odd -= values[p] * x[rows[p]]
        x[j] = (even + odd) * values[head]


@in_place
def multiply_upper(start: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """Overwrite x with L' x."""
    for j in range(u(len(start) - 1)):
        total = x[j] / values[start[j]]
        for p in range(start[j] + u(1), start[j + u(1)]):
            total += values[p] * x[rows[p]]
        x[j] = total


@kernel
def selected_inverse(start: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the inverse's entries on the factor's pattern, by Takahashi's recursion."""
    n = len(start) - 1
    inverse = np.zeros(len(values))
    column, total = np.zeros(n), np.zeros(n)
    for j in range(n - 1, -1, -1):
        head, stop = start[j], start[j + 1]
        for p in range(head + u(1), stop):
            column[rows[p]] = values[p] * values[head]
            total[rows[p]] = 0.0
        for p in range(head + u(1), stop):
            k = rows[p]
            weight = column[k]
            along = weight * inverse[start[k]]
            for q in range(start[k] + u(1), start[k + 1]):
                along += column[rows[q]] * inverse[q]
                total[rows[q]] += weight * inverse[q]
            total[k] += along
        inverse[head] = values[head] ** 2
        for p in range(head + u(1), stop):
            inverse[p] = -total[rows[p]]
            inverse[head] += column[rows[p]] * total[rows[p]]
            column[rows[p]] = 0.0
    return inverse
