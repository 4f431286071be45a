"""The hyperparameters: their unconstrained scale, and the numbers that the kernels need for each value."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from scipy.special import expit, logit

from bayesmap.likelihoods.links import softplus
from bayesmap.models.spec import Spec
from bayesmap.priors import Support
from bayesmap.terms.base import Block, Values

# A row of `Hyper.rows`: then come the weights of the precision's parts.
LOG_WEIGHT, NOISE_VARIANCE, FAMILY_PARAMETER, EXTRA_VARIANCE, PART_WEIGHTS = range(5)


class Hyper:
    """Everything here is NumPy over a batch of points, so any prior works and nothing is compiled."""

    def __init__(
        self, spec: Spec, blocks: Sequence[Block], noise: Block | None = None, without: Collection[str] = ()
    ) -> None:
        """`blocks` are those in the precision Q, in order; `noise` is integrated out of it.

        `without` names parameters that the caller samples itself, and that neither of those reads.
        """
        self.spec, self.blocks, self.noise, self.fixed = spec, blocks, noise, spec.fixed
        free = [p for p in self.spec.parameters if p.name not in self.fixed and p.name not in without]
        self.priors = {p.name: self.spec.priors[p.name] for p in free}
        self.start, self.size = self.point({p.name: p.typical for p in free}), len(free)

    def point(self, values: Values) -> np.ndarray:
        """The inverse of `values`, for one point."""
        return np.array([_unconstrain(values[name], prior.support) for name, prior in self.priors.items()])

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: _constrain(points[:, j], p.support)[0] for j, (name, p) in enumerate(self.priors.items())
        }

    def rows(self, points: np.ndarray) -> np.ndarray:
        """One row for each point. Its log weight is the log prior, plus half the log determinant of Q."""
        family, noise = self.spec.response.family, self.noise
        values: dict[str, Any] = {name: np.float64(value) for name, value in self.fixed.items()}
        with np.errstate(all="ignore"):
            log_weight = np.zeros(len(points))
            for j, (name, prior) in enumerate(self.priors.items()):
                values[name], log_jacobian = _constrain(points[:, j], prior.support)
                log_weight += prior._log_density(values[name]) + log_jacobian
            weights: list[Any] = [1.0]
            for block in self.blocks:
                scale, shape, structure = block.scale(values), block.shape_value(values), block.structure
                weights += [weight / scale**2 for weight in structure.weights(shape)]
                log_weight -= structure.rank * np.log(scale)
                if structure.parameter is not None:
                    log_weight += structure.log_det(shape) / 2
            own = values[family.parameters[0].name] if family.parameters else 0.0
            variance = 0.0 if noise is None else noise.scale(values) ** 2
            columns = (log_weight, variance, own, family.extra_variance(values), *weights)
        rows = np.empty((len(points), len(columns)))
        for j, column in enumerate(columns):
            rows[:, j] = column
        rows[~np.isfinite(rows).all(axis=1), LOG_WEIGHT] = -np.inf
        return rows


def _constrain(point: np.ndarray, support: Support) -> tuple[np.ndarray, np.ndarray]:
    low, high = support
    if np.isinf(high):
        return low + np.exp(point), point
    return low + (high - low) * expit(point), -softplus(point) - softplus(-point)


def _unconstrain(value: float, support: Support) -> float:
    low, high = support
    if not low < value < high:
        return 0.0
    return np.log(value - low) if np.isinf(high) else logit((value - low) / (high - low))
