"""The deterministic start of warm-up: Gaussian approximations of counts and priors, and the hyperparameters' peak.

Both affect the speed only. A poor fit here gives low acceptance rates, never a wrong posterior.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np

from bayesmap.backends.structured import other_priors
from bayesmap.backends.structured.chain import Chain
from bayesmap.backends.structured.conditional import SPREAD, pull_back
from bayesmap.backends.structured.hyper import EXTRA_VARIANCE
from bayesmap.core.families.kernels import log_likelihood

_PROBES = 6  # draws that estimate each predictor's variance, which matters only at second order
_MOST_ROUNDS, _MANY = 50, 8


class Approximation:
    """Works in the scratch space of a chain that it has to itself, and shares the search for the peak with helpers."""

    def __init__(self, chain: Chain, helpers: int = 0) -> None:
        self.chain = chain
        self.helpers = [
            Chain(chain.field, chain.target.counts, np.random.default_rng(0)) for _ in range(helpers)
        ]
        self.hyper = chain.hyper
        self.gaussian = chain.target.gaussian
        self.unit = self.hyper.spec.response.family.unit
        self.field = chain.field
        start = chain.target.counts.start
        self.mean = np.full(len(self.field.cells), np.median(start))  # of the predictor, on the field's cells
        self.mean[self.field.observed] = start
        self.probes = np.zeros((_PROBES + 1, len(chain.z)))
        self.probes[1:, : chain.field.size] = chain.rng.standard_normal((_PROBES, chain.field.size))
        self.gaussian[:] = self._matched(np.zeros(len(self.mean)), self.hyper.rows(self.hyper.start[None])[0])

    def _matched(self, variance: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Match the log likelihood's slope and curvature, each averaged over eta by three-point quadrature."""
        counts, field = self.chain.target.counts, self.field
        mean, variance = self.mean[field.observed], variance[field.observed]
        parameters = row[len(row) - len(self.chain.given.parameters) :]
        # Alternate cells step opposite ways, so that any coupling between them cancels.
        reach = (
            self.unit
            * np.sqrt(3 * np.clip(variance / self.unit**2, 1e-6, 4))
            * (-1.0) ** np.arange(len(variance))
        )
        low, middle, high = slopes = np.empty((3, len(reach)))
        for side, slope in zip((-1, 0, 1), slopes, strict=True):
            log_likelihood(counts, mean + side * reach, parameters, slope)
        response, on_cells = self.hyper.spec.response, np.zeros((3, len(self.mean)))
        on_cells[:, field.observed] = (
            (low + 4 * middle + high) / 6,
            np.maximum((low - high) / (2 * reach), 0),
            response.family.information(
                counts.exposure * response.link.rate(mean, counts.offset), counts.exposure
            ),
        )
        weight, count = field.to_rows(on_cells[1:], power=2)
        shift = field.to_rows(on_cells[0]) + weight * field.to_rows(self.mean)
        # The kernel divides by this again, at the overdispersion that it is then given.
        overdispersion = 1 + count * row[EXTRA_VARIANCE]
        return np.stack([weight * overdispersion, shift * overdispersion, count])

    def refit(self, point: np.ndarray, rounds: int) -> float:
        """Take damped steps of the approximation at fixed hyperparameters; return the last one's size, in sds."""
        chain, row, moved = self.chain, self.hyper.rows(point[None])[0], np.inf
        to_cells = self.field.to_cells
        for _ in range(rounds):
            if not chain.condition(row):
                raise FloatingPointError
            mean = to_cells(chain.eta(self.probes[0])).copy()
            priors_moved = self._refit_priors(chain.at.x)
            variance = sum((to_cells(chain.eta(z)) - mean) ** 2 for z in self.probes[1:]) / _PROBES
            variance += to_cells(chain.given.cell[SPREAD] ** 2, power=2)
            moved = max(float(np.sqrt(np.mean((mean - self.mean) ** 2) / np.mean(variance))), priors_moved)
            self.mean = self.mean + np.clip(mean - self.mean, -2 * self.unit, self.unit)
            self.gaussian += 0.7 * (self._matched(variance, row) - self.gaussian)
            if moved < 0.02:
                break
        return moved

    def _refit_priors(self, mean: np.ndarray) -> float:
        arrays, coefficients, moved = self.chain.field.arrays, self.hyper.spec.coefficients, 0.0
        for k, (j, row) in enumerate(zip(coefficients.others, arrays.others.rows, strict=True)):
            root = np.pad(row, (len(mean) - len(row), 0))
            pull_back(self.chain.target, self.chain.given, np.zeros(len(self.mean)), root)
            moments = row @ mean[-len(row) :], float(np.linalg.norm(root))
            moved = max(moved, other_priors.refit(arrays.others, k, coefficients.priors[j], *moments))
        return moved

    def peak(self, start: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Alternate those steps with bounded Newton steps up the variational bound; return mode and covariance."""
        point, size = self.hyper.start if start is None else start, self.hyper.size
        reach, covariance = np.full(size, 0.1), np.eye(size)
        self.refit(point, 4 if size else 30)
        is_near = size < _MANY  # Until then, the many cross terms are not worth their cost.
        for _ in range(_MOST_ROUNDS if size else 0):
            here, slope, curvature = self._differences(point, reach, is_near)
            values, vectors = np.linalg.eigh(curvature)
            covariance = vectors / np.maximum(np.abs(values), 0.3) @ vectors.T
            reach = np.clip(np.sqrt(1 / np.maximum(np.diag(curvature), 1)), 0.005, 0.3)
            step = covariance @ slope
            promised = slope @ step
            step /= max(1.0, np.abs(step).max())
            for fraction in (1, 0.4, 0.1):
                if self._bound(point[None] + fraction * step)[0] > here:
                    point = point + fraction * step
                    break
            else:
                promised = 0.0
            if self.refit(point, 2) < 0.1 and promised < 0.2 * max(size / 4, 1) and is_near:
                break
            is_near = is_near or promised < size / 8
        return point, covariance

    def _bound(self, points: np.ndarray) -> np.ndarray:
        pair = (self.chain.z, -self.chain.z)

        def heights(chain: Chain, rows: np.ndarray) -> list[float]:
            chain.target.gaussian[:] = self.gaussian
            with np.errstate(all="ignore"):
                return [chain.log_weight(row, *pair, smooth=True) for row in rows]

        chains = [self.chain, *self.helpers]
        with ThreadPoolExecutor(len(chains)) as pool:
            spread = pool.map if self.helpers else map
            return np.concatenate(
                list(spread(heights, chains, np.array_split(self.hyper.rows(points), len(chains))))
            )

    def _differences(
        self, point: np.ndarray, reach: np.ndarray, is_full: bool
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The bound, its slope, and minus its Hessian or just the diagonal of that."""
        size, axes = len(point), np.diag(reach)
        pairs = list(combinations(range(size), 2)) if is_full else []
        steps = np.vstack([0 * reach, axes, -axes, *(axes[i] + axes[j] for i, j in pairs)])
        heights = self._bound(point + steps)
        if not np.isfinite(heights).all():
            raise FloatingPointError
        here, up, down = heights[0], heights[1 : size + 1], heights[size + 1 : 2 * size + 1]
        curvature = np.diag(2 * here - up - down)
        for (i, j), both in zip(pairs, heights[2 * size + 1 :], strict=True):
            curvature[i, j] = curvature[j, i] = up[i] + up[j] - both - here
        return here, (up - down) / (2 * reach), curvature / np.outer(reach, reach)
