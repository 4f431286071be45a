"""The hyperparameters: their unconstrained scale, and the numbers that the kernels need for each value."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from scipy.special import expit, logit

from bayesmap.core.families.links import softplus
from bayesmap.core.priors import Support, TiedPrior
from bayesmap.core.spec import Spec
from bayesmap.core.terms.base import Block, Parameter, Values

# A row of `Hyper.rows`. After the weights of the precision's parts come those of the shift's parts,
# and then the family's parameters.
LOG_WEIGHT, NOISE_VARIANCE, EXTRA_VARIANCE, PART_WEIGHTS = range(4)
_LEAST_LOG_WEIGHT = -1e10  # Below this, what the field's share adds back would be lost in rounding.


class Hyper:
    """Everything here is NumPy over a batch of points, so any prior works and nothing is compiled."""

    def __init__(
        self, spec: Spec, blocks: Sequence[Block], noise: Block | None = None, without: Collection[str] = ()
    ) -> None:
        """`blocks` are those in the precision Q, in order; `noise` is integrated out of it.

        `without` names parameters that the caller samples itself, and that neither of those reads.
        """
        self.spec = spec
        self.blocks = blocks
        self.noise = noise
        self.fixed = spec.fixed
        self.free = [p for p in spec.parameters if p.name not in self.fixed and p.name not in without]
        self.names = [p.name for p in self.free for _ in range(math.prod(p.shape))]  # of each coordinate
        self.size = len(self.names)
        self.start = self.point({p.name: np.full(p.shape, p.typical) for p in self.free})

    def point(self, values: Values) -> np.ndarray:
        """The inverse of `values`, for one point."""
        return np.array(
            [
                _unconstrain(x, self.spec.priors[p.name].support, p)
                for p in self.free
                for x in np.ravel(values[p.name])
            ]
        )

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return self._values_and_log_prior(points)[0]

    def constrained(self, points: np.ndarray) -> np.ndarray:
        """Each coordinate's value within its own prior's support."""
        owners = [p for p in self.free for _ in range(math.prod(p.shape))]
        columns = zip(points.T, owners, strict=True)
        return np.column_stack(
            [_constrain(own, self.spec.priors[p.name].support, p)[0] for own, p in columns]
        )

    def _values_and_log_prior(self, points: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        values: dict[str, np.ndarray] = {}
        log_prior = np.zeros(len(points))
        for parameter in sorted(
            self.free, key=lambda each: isinstance(self.spec.priors[each.name], TiedPrior)
        ):
            prior, first = self.spec.priors[parameter.name], self.names.index(parameter.name)
            own = points[:, first : first + math.prod(parameter.shape)]
            value, log_jacobian = _constrain(own, prior.support, parameter)
            if isinstance(prior, TiedPrior):
                value, log_slope = prior.raised(value, self.fixed | values)
                log_jacobian = log_jacobian + log_slope
                log_prior += prior.joint(self.fixed | values | {parameter.name: value}, np)
            log_prior += (prior._log_density(value.ravel()).reshape(own.shape) + log_jacobian).sum(axis=1)
            values[parameter.name] = value.reshape(len(points), *parameter.shape)
        return values, log_prior

    def rows(self, points: np.ndarray) -> np.ndarray:
        """One row for each point. Its log weight is the log prior, plus half the log determinant of Q."""
        family = self.spec.response.family
        with np.errstate(all="ignore"):
            free, log_weight = self._values_and_log_prior(points)
            values = self.fixed | free
            part_weights, shift_weights = [1.0], [1.0]
            for block in self.blocks:
                scale, structure = block.scale(values), block.structure
                shape = structure.shape(values)
                weights = [weight / scale**2 for weight in structure.weights(*shape)]
                log_weight -= structure.rank * np.log(scale)
                if shape:
                    log_weight += structure.log_det(*shape) / 2
                if block.measurement is not None:
                    # The field is the true covariate times its slope, which keeps the predictor linear in it.
                    slope = values[block.measurement.slope]
                    level = values[block.measurement.mean] - block.measurement.center
                    total = sum(
                        weight * part.sum() for weight, part in zip(weights, structure.parts, strict=True)
                    )
                    log_weight -= structure.size * np.log(np.abs(slope)) + level**2 * total / 2
                    shift_weights += [*(weight * level / slope for weight in weights), 1 / slope]
                    weights = [weight / slope**2 for weight in (*weights, 1.0)]
                part_weights += weights
            variance = 0.0 if self.noise is None else self.noise.scale(values) ** 2
            columns = np.broadcast_arrays(
                log_weight, variance, family.extra_variance(values), *part_weights, *shift_weights
            )
        own = [np.broadcast_to(values[p.name], (len(points), *p.shape)) for p in family.parameters]
        rows = np.column_stack([*columns, *own])
        is_usable = np.isfinite(rows).all(axis=1) & (rows[:, LOG_WEIGHT] > _LEAST_LOG_WEIGHT)
        rows[~is_usable, LOG_WEIGHT] = -np.inf
        return np.ascontiguousarray(rows)


def _constrain(point: np.ndarray, support: Support, parameter: Parameter) -> tuple[np.ndarray, np.ndarray]:
    """Values inside the support, and the log of their slope up to a constant."""
    low, high = support
    if math.isinf(low):
        return (
            (parameter.typical + parameter.unit * point, 0 * point)
            if math.isinf(high)
            else (high - np.exp(point), point)
        )
    if math.isinf(high):
        return low + np.exp(point), point
    return low + (high - low) * expit(point), -softplus(point) - softplus(-point)


def _unconstrain(value: float, support: Support, parameter: Parameter) -> float:
    low, high = support
    if not low < value < high:
        return 0.0
    if math.isinf(low):
        return (value - parameter.typical) / parameter.unit if math.isinf(high) else math.log(high - value)
    return math.log(value - low) if math.isinf(high) else logit((value - low) / (high - low))
