"""A cheap stand-in for the posterior of many hyperparameters, fitted to its gradients.

Over normal scores v, its log density is a sum of curves in one score and of surfaces in two. Draws tell little of so
many terms, but each gradient gives an equation for every score (Hyvärinen 2005). Proposals come from Hamiltonian
Monte Carlo on the stand-in, as a pool through the chain's current point (Neal 2003), so each costs one factorization.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bayesmap.backends.structured import surrogate_kernels
from bayesmap.backends.structured.surrogate_kernels import NODES, Tables

_REACH = 3.5  # Past this score, or past the points, the fitted terms are level and a fixed tail takes over.
_OUTLYING = 1  # points at each end of a score's range, which are too few to fit
_DECAY = 0.25  # of a product's prior variance, for each step up in either shape
_TAIL_SLOPE = 2.0
_TEMPERING = 0.88  # A chain sticks where the stand-in is too low, so it is made a little flatter.
_KNOTS, _BENDS = np.linspace(-_REACH, _REACH, 11), (-0.5, 0.7)
_REWEIGHTINGS, _FREEDOM = 4, 10.0
_LEAST_NOISE = 0.03
_TUNING_PATHS, _WANTED_ACCEPT = 60, 0.85


_MIDDLES = (NODES[1:] + NODES[:-1]) / 2
_HATS = np.maximum(1 - np.abs(_MIDDLES[:, None] - _KNOTS) / np.diff(_KNOTS)[0], 0)
_BASE_SLOPES = -np.clip(_MIDDLES, -_TAIL_SLOPE, _TAIL_SLOPE)


class Surrogate:
    """As a part of a `Proposal`, it stands in the place of the mixture."""

    def __init__(
        self,
        scores: np.ndarray,
        slopes: np.ndarray,
        values: np.ndarray,
        covariance: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Fit the slopes of a log density at some scores. `covariance` is a guess, which shapes the paths.

        `values` has each parameter's own value at each of the `NODES`.
        """
        if len(scores) <= 2 * _OUTLYING + 1 or not np.isfinite(values).all():
            raise np.linalg.LinAlgError("There is too little to fit.")
        seen = np.clip(np.sort(scores, axis=0)[[_OUTLYING, -1 - _OUTLYING]], -_REACH, _REACH)
        held = np.searchsorted(NODES, np.clip(NODES, *seen[..., None]))
        shapes, hats = _shapes(np.take_along_axis(values, held, axis=1)), _HATS * np.diff(held)[..., None]
        curve_slopes, surfaces = _fitted(scores, slopes, shapes, hats)
        curves = np.cumsum(np.pad(curve_slopes * np.diff(NODES), ((0, 0), (1, 0))), axis=1)
        self.center, self.covariance = np.zeros(len(covariance)), covariance
        self.root = np.linalg.cholesky(covariance)
        self._tables = Tables(_TEMPERING * curves, shapes, _TEMPERING * surfaces, self.root, 0.3)
        here = self.center
        for gain in (2.0, 1.5, 1.0, 0.7, 0.5):
            path = surrogate_kernels.path(self._tables, here, _TUNING_PATHS, rng)
            here, moved = path[-1], (np.diff(path[:, 0]) != 0).mean()
            step = min(self._tables.step * np.exp(gain * (moved - _WANTED_ACCEPT)), 1.0)
            self._tables = self._tables._replace(step=step)

    def draw(self, here: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """The rest of a chain that has `here` at a random place, shuffled.

        All are then exchangeable with `here`, so Metropolis-Hastings may take them in turn as independent draws.
        """
        before = int(rng.integers(count + 1))
        sides = [
            surrogate_kernels.path(self._tables, here, length, rng) for length in (before, count - before)
        ]
        return rng.permutation(np.concatenate(sides))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        return surrogate_kernels.log_densities(self._tables, np.ascontiguousarray(points))


def _shapes(values: np.ndarray) -> np.ndarray:
    """The curves whose products make the surfaces: a line and two bends in each value, orthonormal under N(0, 1).

    A scale acts on other parameters through its value and not its log, so these are level where it nears zero.
    """
    low, middle, high = values[:, np.searchsorted(NODES, [-1, 0, 1])].T[..., None]
    standard = (values - middle) / (high - low + 1e-300) * 2
    curves = np.stack([standard**0, standard, *(np.hypot(standard - bend, 1.0) for bend in _BENDS)], axis=-1)
    root_weight = np.sqrt(np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum())[:, None]
    return np.ascontiguousarray(np.linalg.qr(root_weight * curves)[0][..., 1:] / root_weight)


class _Design(NamedTuple):
    """The linear map from a vector of coefficients to the slopes at some scores."""

    hats: np.ndarray  # (score, point, knot)
    shapes: np.ndarray  # (point, score and shape)
    shape_slopes: np.ndarray  # (point, score, shape)

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curves' slopes at the knots, and the symmetric matrix of the surfaces."""
        size, width = len(self.hats), self.shapes.shape[1]
        return vector[: -(width**2)].reshape(size, -1), vector[-(width**2) :].reshape(width, width)

    def times(self, vector: np.ndarray) -> np.ndarray:
        curves, surfaces = self.split(vector)
        pulls = (self.shapes @ surfaces).reshape(self.shape_slopes.shape)
        return (self.hats @ curves[..., None])[..., 0].T + np.einsum("nsk,nsk->ns", pulls, self.shape_slopes)

    def transposed_times(self, slopes: np.ndarray) -> np.ndarray:
        surfaces = self.shapes.T @ (self.shape_slopes * slopes[..., None]).reshape(self.shapes.shape)
        return np.append(slopes.T[:, None] @ self.hats, (surfaces + surfaces.T) / 2)


def _fitted(
    scores: np.ndarray, slopes: np.ndarray, shapes: np.ndarray, hats: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Robust least squares. Each surface has a prior variance, re-estimated as by MacKay (1992), so most vanish."""
    (count, size), kinds = scores.shape, shapes.shape[2]
    piece = np.searchsorted(NODES[1:-1], scores)
    rises = (np.diff(shapes, axis=1) / np.diff(NODES)[:, None])[np.arange(size), piece]
    heights = shapes[np.arange(size), piece] + rises * (scores - NODES[piece])[..., None]
    design = _Design(hats[np.arange(size)[:, None], piece.T], heights.reshape(count, -1), rises)
    squared, wanted = _Design(*(each**2 for each in design)), slopes - _BASE_SLOPES[piece]
    order = np.add.outer(np.arange(kinds), np.arange(kinds))
    share = (_DECAY**order)[:, None]

    variances = np.ones((size, 1, size, 1))
    vector, misses, used = np.zeros(size * len(_KNOTS) + (size * kinds) ** 2), wanted, np.zeros(size)
    for _ in range(_REWEIGHTINGS):
        noise = np.median(np.abs(misses), axis=0) / 0.67 / np.maximum(1 - used / count, 0.2) + _LEAST_NOISE
        weights = (_FREEDOM + 1) / (_FREEDOM * noise**2 + misses**2)
        prior = np.append(np.ones(size * len(_KNOTS)), 2 * variances * share)
        information = squared.transposed_times(weights)
        vector = _solved(design, weights, wanted, prior, information, vector)
        misses = wanted - design.times(vector)

        known = design.split(prior * information / (1 + prior * information))[1].reshape(
            size, kinds, size, kinds
        )
        squares = design.split(vector)[1].reshape(known.shape) ** 2 / share
        variances = squares.sum(axis=(1, 3), keepdims=True) / (known.sum(axis=(1, 3), keepdims=True) + 1e-9)
        used = known.sum(axis=(1, 2, 3)) / 2 + len(_KNOTS) / 2
    curves, surfaces = design.split(vector)
    return (hats @ curves[..., None])[..., 0] + _BASE_SLOPES, surfaces


def _solved(
    design: _Design,
    weights: np.ndarray,
    wanted: np.ndarray,
    prior: np.ndarray,
    information: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """The posterior mean, by conjugate gradients in units of each coefficient's rough posterior sd."""
    shrinkage = 1 / (1 + prior * information)
    unit = np.sqrt(prior * shrinkage)

    def normal(scaled: np.ndarray) -> np.ndarray:
        return unit * design.transposed_times(weights * design.times(unit * scaled)) + shrinkage * scaled

    operator = LinearOperator((len(unit), len(unit)), normal, dtype=float)
    first = np.divide(start, unit, out=np.zeros_like(unit), where=unit > 0)
    return (
        unit * cg(operator, unit * design.transposed_times(weights * wanted), first, rtol=1e-3, maxiter=40)[0]
    )
