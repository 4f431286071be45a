"""Gaussian fields of unit scale: their sparse precisions, constraints, determinants and draws.

Formulas take `xp`, NumPy or `pytensor.tensor`, so that both samplers run the same ones. `shape` is the
value of the one parameter that a structure may have (Leroux's lambda, an autoregression's rho).
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesmap.data.graph import Graph
from bayesmap.linalg.cholesky import Cholesky
from bayesmap.linalg.laplacian import LerouxDeterminant, grounded


class Structure(ABC):
    """A field with precision sum_k weights[k] parts[k], on the subspace where constraints @ x = 0."""

    parts: tuple[sparse.sparray, ...]
    parameter: str | None = None

    @property
    def size(self) -> int:
        return self.parts[0].shape[0]

    @cached_property
    def constraints(self) -> sparse.csr_array:
        """Independent rows that span the precision's null space."""
        return sparse.csr_array((0, self.size))

    @property
    def rank(self) -> int:
        return self.size - self.constraints.shape[0]

    def weights(self, shape: Any) -> tuple[Any, ...]:
        return (1.0,)

    def precision(self, shape: float = 0.0) -> sparse.csr_array:
        return sparse.csr_array(
            sum(w * part for w, part in zip(self.weights(shape), self.parts, strict=True))
        )

    @abstractmethod
    def log_det(self, shape: Any, xp: Any = np) -> Any:
        """The log of the product of the precision's non-zero eigenvalues."""

    @abstractmethod
    def color(self, noise: np.ndarray, shape: float = 0.0) -> np.ndarray:
        """Turn the columns of a matrix of standard normal noise into draws of the field."""


class Series(Structure):
    """A structure over periods, which can be continued."""

    @abstractmethod
    def step(self, history: np.ndarray, shock: np.ndarray, shape: Any) -> np.ndarray:
        """Return the value that follows `history` (time last), given a shock of unit scale."""


class Independent(Series):
    """Independent standard normal effects."""

    def __init__(self, size: int) -> None:
        self.parts = (sparse.eye_array(size, format="csr"),)

    def log_det(self, shape: Any, xp: Any = np) -> Any:
        return 0.0

    def color(self, noise: np.ndarray, shape: float = 0.0) -> np.ndarray:
        return noise

    def step(self, history: np.ndarray, shock: np.ndarray, shape: Any) -> np.ndarray:
        return shock


class Intrinsic(Structure):
    """The intrinsic CAR: each component sums to zero, and an island is standard normal.

    If `scaled`, each component's variances have geometric mean 1 (Freni-Sterrantino et al. 2018).
    """

    def __init__(self, graph: Graph, scaled: bool) -> None:
        self.graph, self.scaled = graph, scaled
        self.island = graph.degree == 0

    @cached_property
    def scaling(self) -> np.ndarray:
        return self.graph.scaling[self.graph.components] if self.scaled else np.ones(len(self.graph))

    @cached_property
    def parts(self) -> tuple[sparse.sparray, ...]:  # type: ignore[override]
        spatial = sparse.diags_array(self.scaling) @ self.graph.laplacian
        return (sparse.csr_array(spatial + sparse.diags_array(self.island.astype(float))),)

    @cached_property
    def constraints(self) -> sparse.csr_array:
        linked = np.flatnonzero(~self.island)
        kinds, rows = np.unique(self.graph.components[linked], return_inverse=True)
        return sparse.csr_array((np.ones(len(linked)), (rows, linked)), shape=(len(kinds), self.size))

    @cached_property
    def _grounded(self) -> Any:
        return grounded(self.graph.laplacian, self.graph.components)

    def log_det(self, shape: Any, xp: Any = np) -> Any:
        # Kirchhoff: a component's non-zero eigenvalues multiply to its size times the grounded determinant.
        sizes = np.bincount(self.graph.components)
        scales = np.log(self.scaling) @ (1 - 1 / sizes[self.graph.components])
        return self._grounded.log_det + np.log(sizes).sum() + scales

    def color(self, noise: np.ndarray, shape: float = 0.0) -> np.ndarray:
        field, sums = self._grounded.color(noise), self.constraints
        means = (sums @ field) / sums.sum(axis=1)[:, None]
        return (field - sums.T @ means) / np.sqrt(self.scaling)[:, None]


class Leroux(Structure):
    """Precision (1 - lambda) I + lambda R (Leroux, Lei and Breslow 2000)."""

    def __init__(self, graph: Graph, parameter: str) -> None:
        self.graph, self.parameter = graph, parameter
        self.parts = (sparse.eye_array(len(graph), format="csr"), graph.laplacian)

    def weights(self, shape: Any) -> tuple[Any, ...]:
        return (1 - shape, shape)

    @cached_property
    def _determinant(self) -> LerouxDeterminant:
        return LerouxDeterminant(self.graph.laplacian, self.graph.components)

    @cached_property
    def _analysis(self) -> Cholesky:
        return Cholesky(self.precision(0.5))

    def log_det(self, shape: Any, xp: Any = np) -> Any:
        return self._determinant(shape, xp)

    def color(self, noise: np.ndarray, shape: float = 0.0) -> np.ndarray:
        return self._analysis.factor(self.precision(shape)).color(noise)


class RandomWalk(Series):
    """A walk of order 1 or 2, with its level, and for order 2 its slope, constrained to zero."""

    def __init__(self, size: int, order: int, scaled: bool) -> None:
        self.order = order
        differences = np.diff(np.eye(size), order, axis=0)
        self._root = np.linalg.pinv(differences)
        self.scaling = np.exp(np.log((self._root**2).sum(axis=1)).mean()) if scaled else 1.0
        self.parts = (sparse.csr_array(self.scaling * differences.T @ differences),)
        self._log_det = np.linalg.slogdet(self.scaling * differences @ differences.T)[1]

    @cached_property
    def constraints(self) -> sparse.csr_array:
        return sparse.csr_array(np.linspace(-1, 1, self.size) ** np.arange(self.order)[:, None])

    def log_det(self, shape: Any, xp: Any = np) -> Any:
        return self._log_det

    def color(self, noise: np.ndarray, shape: float = 0.0) -> np.ndarray:
        return self._root @ noise[self.order :] / np.sqrt(self.scaling)

    def step(self, history: np.ndarray, shock: np.ndarray, shape: Any) -> np.ndarray:
        drift = history[..., -1] - history[..., -2] if self.order == 2 else 0
        return history[..., -1] + drift + shock / np.sqrt(self.scaling)


class Autoregressive(Series):
    """An AR(1) series with innovations of unit variance.

    Unless it is `stationary`, its first value has a standard deviation of `size`: wide enough for a series
    that starts far from its long-run level and moves towards it, whatever rho is.
    """

    def __init__(self, size: int, parameter: str, stationary: bool = True) -> None:
        self.parameter, self.stationary = parameter, stationary
        own, carried = np.ones(size), np.r_[np.ones(size - 1), 0.0]
        own[0], carried[0] = (1.0, 0.0) if stationary else (size**-2.0, 1.0)
        lagged = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(size, size))
        self.parts = tuple(
            map(sparse.csr_array, (sparse.diags_array(own), sparse.diags_array(carried), lagged))
        )

    def weights(self, shape: Any) -> tuple[Any, ...]:
        return (1.0, shape**2, -shape)

    def log_det(self, shape: Any, xp: Any = np) -> Any:
        """The innovations have unit variance, so this is also the first value's log precision."""
        return xp.log1p(-(shape**2)) if self.stationary else -2 * np.log(self.size)

    def color(self, noise: np.ndarray, shape: float = 0.0) -> np.ndarray:
        series = noise.copy()
        series[0] *= np.exp(-self.log_det(shape) / 2)
        for t in range(1, self.size):
            series[t] += shape * series[t - 1]
        return series

    def step(self, history: np.ndarray, shock: np.ndarray, shape: Any) -> np.ndarray:
        return shape * history[..., -1] + shock


class Kronecker(Structure):
    """A space-time field whose precision is the product of one in space and one in time (Knorr-Held 2000)."""

    def __init__(self, space: Independent | Intrinsic, time: Series) -> None:
        self.space, self.time, self.parameter = space, time, time.parameter

    @property
    def size(self) -> int:
        return self.space.size * self.time.size

    @property
    def rank(self) -> int:
        return self.space.rank * self.time.rank

    @cached_property
    def parts(self) -> tuple[sparse.sparray, ...]:  # type: ignore[override]
        return tuple(sparse.kron(self.space.parts[0], part, format="csr") for part in self.time.parts)

    @cached_property
    def constraints(self) -> sparse.csr_array:
        # Given a component's sums in each period, one of its areas' constraints in time follows from the rest.
        sums = self.space.constraints
        free = np.setdiff1d(np.arange(self.space.size), sums.indices[sums.indptr[:-1]])
        by_period = sparse.kron(sums, sparse.eye_array(self.time.size))
        by_area = sparse.kron(sparse.eye_array(self.space.size, format="csr")[free], self.time.constraints)
        return sparse.csr_array(sparse.vstack([by_period, by_area]))

    def weights(self, shape: Any) -> tuple[Any, ...]:
        return self.time.weights(shape)

    def log_det(self, shape: Any, xp: Any = np) -> Any:
        return self.time.rank * self.space.log_det(None) + self.space.rank * self.time.log_det(shape, xp)

    def color(self, noise: np.ndarray, shape: float = 0.0) -> np.ndarray:
        areas, periods = self.space.size, self.time.size
        by_period = self.space.color(noise.reshape(areas, -1)).reshape(areas, periods, -1).swapaxes(0, 1)
        field = self.time.color(by_period.reshape(periods, -1), shape)
        return field.reshape(periods, areas, -1).swapaxes(0, 1).reshape(noise.shape)


def is_independent(structure: Structure) -> bool:
    """Whether a structure's precision is the identity."""
    if isinstance(structure, Kronecker):
        return is_independent(structure.space) and is_independent(structure.time)
    return isinstance(structure, Independent)
