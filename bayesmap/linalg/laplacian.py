"""Variances and determinants of a graph's CAR fields, by sparse factors alone."""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from bayesmap.linalg.cholesky import Cholesky, Factor


def _first_of_each(components: np.ndarray) -> np.ndarray:
    return np.unique(components, return_index=True)[1]


def grounded(laplacian: sparse.sparray, components: np.ndarray) -> Factor:
    """Factor R plus 1 on one diagonal entry of each component.

    A field with that precision differs from the intrinsic field only by a constant on each component.
    """
    anchors = np.zeros(len(components))
    anchors[_first_of_each(components)] = 1
    matrix = laplacian + sparse.diags_array(anchors)
    return Cholesky(matrix).factor(matrix)


def intrinsic_variances(laplacian: sparse.sparray, components: np.ndarray) -> np.ndarray:
    """Return the diagonal of R's pseudo-inverse, which is the grounded covariance centered by component."""
    factor = grounded(laplacian, components)
    sizes = np.bincount(components)
    row_means = factor.solve(np.ones(len(components))) / sizes[components]
    return (
        factor.inverse_diagonal() - 2 * row_means + (np.bincount(components, row_means) / sizes)[components]
    )


class LerouxDeterminant:
    """log det((1 - w) I + w R) as a smooth function of w, for NumPy and for PyTensor.

    With R's non-zero eigenvalues d in [a, b], put s = log((1 - w + w b) / (1 - w + w a)). Each eigenvalue
    then adds log(1 - w + w a) + log(1 - p + p e^s), where p = (d - a) / (b - a). The sum of the second
    terms is analytic within pi of the finite range of s, so a short Chebyshev series through exact sparse
    determinants gives it to about ten digits, however near w is to 1.
    """

    def __init__(self, laplacian: sparse.sparray, components: np.ndarray) -> None:
        size = len(components)
        self.zeros = int(components.max()) + 1
        self.rank = size - self.zeros
        hops = dijkstra(abs(laplacian), unweighted=True, indices=_first_of_each(components), min_only=True)
        self.low = 2 / (size * max(hops.max(), 1))  # Mohar 1991: d >= 4 / (n diameter)
        self.high = 2 * max(laplacian.diagonal().max(), 1)
        self.span = np.log(self.high / self.low)
        identity = sparse.eye_array(size)
        analysis = Cholesky(laplacian + identity)
        independent, spatial = analysis.scatter(identity), analysis.scatter(laplacian)

        def remainder(nodes: np.ndarray) -> Any:
            ratio = np.exp(self.span * (nodes + 1) / 2)
            odds = (ratio - 1) / (self.high - ratio * self.low)
            weights = odds / (1 + odds)
            exact = [analysis.factor((1 - w) * independent + w * spatial).log_det for w in weights]
            return exact - self._known(weights, np)

        self.series = chebyshev.chebinterpolate(remainder, int(3 * self.span) + 8)

    def __call__(self, weight: Any, xp: Any = np) -> Any:
        ratio = (1 - weight + weight * self.high) / (1 - weight + weight * self.low)
        angle = xp.arccos(xp.clip(2 * xp.log(ratio) / self.span - 1, -1 + 1e-15, 1 - 1e-15))
        waves = xp.cos(xp.expand_dims(angle, -1) * np.arange(len(self.series)))
        return self._known(weight, xp) + (waves * self.series).sum(axis=-1)

    def _known(self, weight: Any, xp: Any) -> Any:
        return self.zeros * xp.log1p(-weight) + self.rank * xp.log(1 - weight + weight * self.low)
