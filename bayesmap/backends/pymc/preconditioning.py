"""Coordinates in which a big map's field is roughly standard normal under its posterior.

They come from the Gaussian approximation at rough values of the parameters: the field is its mean, given the
coefficients, plus L^-T u, where LL' is its precision. As the parameters move, each element of u is rescaled as
that of L's diagonal would be. This is an exact change of variables, so it affects NUTS's speed alone.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors
from scipy import optimize, sparse
from scipy.special import expit

from bayesmap.backends.pymc.coordinates import SPECTRAL_AREAS, Plain, Reflected
from bayesmap.backends.pymc.fields import Scaled
from bayesmap.backends.pymc.guide import crude_level, linearized
from bayesmap.backends.pymc.triangular import apply_factor
from bayesmap.core.spec import Spec
from bayesmap.core.terms.base import Block
from bayesmap.core.terms.structures import Intrinsic, Leroux
from bayesmap.linalg.cholesky import Cholesky, Factor

_ROUNDS = 4
_LEAST_WEIGHT = 1e-3
_STEP = 1e-5
_MEAN_GROWTH = 8  # so that the mean is nearly whole at half the rough scale


@contextmanager
def preconditioned(model: pm.Model, spec: Spec) -> Iterator[None]:
    """Lend a model these coordinates. It does not keep them, since only PyTensor's own backends can run them."""
    own = dict(model.rvs_to_transforms)
    big = [
        each for each, transform in own.items() if type(transform) is Scaled and _is_big_map(transform.block)
    ]
    try:
        for variable in big:
            (beta,) = model.replace_rvs_by_values([model["beta"]])
            model.rvs_to_transforms[variable] = Whitened(own[variable].block, spec, beta)
        yield
    finally:
        model.rvs_to_transforms.update(own)


def _is_big_map(block: Block) -> bool:
    is_map = block.dims == ("area",) and not block.loading and isinstance(block.structure, Intrinsic | Leroux)
    return is_map and block.structure.size > SPECTRAL_AREAS


class Whitened(Scaled):
    """The transform of one block. `beta` is the coefficients, as a function of NUTS's coordinates.

    PyMC calls `forward` only to find a starting point, in a graph that lacks those coordinates. There the mean is left
    out, in both directions, so a chain starts near it.
    """

    def __init__(self, block: Block, spec: Spec, beta: Any) -> None:
        self.block = block
        self.ndim_supp = 1
        self.beta = beta
        self.no_mean = pt.constant(np.zeros(block.structure.size))
        structure, found = block.structure, _approximation(block, spec)
        self.factor = found.factor
        self.means = found.means
        self.scale = found.scale
        self.weights = np.array(structure.weights(*found.shape)) / found.scale**2
        self.log_det = -self.factor.log_det / 2
        self.coordinates, kept = Plain(structure), np.arange(structure.size)
        if isinstance(structure, Intrinsic):
            sums = structure.constraints
            along = self.factor.whiten(sums.sum(axis=0))
            lengths = sums @ along**2
            self.coordinates = reflected = Reflected(structure, along)
            kept = reflected.free
            self.means -= self.factor.color(along)[:, None] * (
                sums.T @ (sums @ self.means / lengths[:, None])
            )
            self.log_det += np.log(sums.sum(axis=1) / lengths).sum() / 2

        # The diagonal of L^-1 Q L^-T is the slope of the log pivots in the direction Q.
        step = _STEP / found.scale**2
        moved = (self.factor.analysis.factor(found.precision + step * part) for part in structure.parts)
        self.shares = [(each.log_pivots - self.factor.log_pivots)[kept] / step for each in moved]
        self.data_share = np.maximum(1 - self._prior_share(found.scale, *found.shape), 1e-6)

    def _prior_share(self, scale: Any, *shape: Any) -> Any:
        weights = self.block.structure.weights(*shape)
        return sum(weight / scale**2 * share for weight, share in zip(weights, self.shares, strict=True))

    def _parameters(self, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        """The scale, and the structure's own."""
        return inputs[-3 - len(self.block.structure.parameters) : -2]

    def _spread(self, inputs: tuple[Any, ...]) -> Any:
        return 1 / pt.sqrt(self._prior_share(*self._parameters(inputs)) + self.data_share)

    def _mean(self, value: Any, scale: Any, *shape: Any) -> Any:
        if any(each is self.no_mean for each in ancestors([value])):
            return self.no_mean
        # A field whose scale goes to 0 must lose its mean, or NUTS would meet a funnel.
        kept = pt.tanh(_MEAN_GROWTH * (scale / self.scale) ** 2)
        weights = pt.stack([each / scale**2 for each in self.block.structure.weights(*shape)])
        pulls = pt.concatenate([self.beta, 2 * (weights - self.weights) / (weights + self.weights)])
        return kept * (self.means[:, 0] - (self.means[:, 1:] * pulls).sum(axis=1))

    def forward(self, value: Any, *inputs: Any) -> Any:
        whitened = apply_factor("multiply_upper", self.factor, value - self.no_mean)
        return self.coordinates.reduce(whitened) / self._spread(inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        whitened = self.coordinates.expand(value * self._spread(inputs))
        return self._mean(value, *self._parameters(inputs)) + apply_factor(
            "solve_upper", self.factor, whitened
        )

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return super().log_jac_det(value, *inputs) + self.log_det


class _Approximation(NamedTuple):
    scale: float
    shape: list[float]
    precision: sparse.sparray
    factor: Factor
    means: (
        np.ndarray
    )  # the field's mean at beta = 0, then how each coefficient and each part's log weight lowers it


def _approximation(block: Block, spec: Spec) -> _Approximation:
    """That of a model that has this field and independent noise on each area."""
    structure, area = block.structure, spec.data.position("area")
    analysis = Cholesky(sum(map(abs, structure.parts), sparse.eye_array(structure.size)))
    parts = np.array([analysis.scatter(part) for part in structure.parts])
    diagonal = analysis.locate(*np.diag_indices(structure.size))
    has_noise = spec.response.family.parameters or any(each.structure.is_identity for each in spec.blocks)

    def shape(logs: np.ndarray) -> list[float]:
        """The logs are of the field's scale, the noise's, and the odds of Leroux's weight."""
        return [
            spec.fixed.get(name, expit(own)) for name, own in zip(structure.parameters, logs[2:], strict=True)
        ]

    def given(logs: np.ndarray) -> tuple[Factor, np.ndarray, np.ndarray]:
        """The factor, the field's mean, and the weights with the noise integrated out."""
        reduced = weight / (1 + weight * bool(has_noise) * np.exp(2 * logs[1]))
        values = np.exp(-2 * logs[0]) * np.array(structure.weights(*shape(logs))) @ parts
        values[diagonal] += reduced
        factor = analysis.factor(values)
        return factor, factor.solve(reduced * target), reduced

    def deviance(logs: np.ndarray) -> float:
        factor, mean, reduced = given(logs)
        misfit = (reduced * target * (target - mean) - np.log(reduced)).sum()
        log_det_prior = structure.log_det(*shape(logs)) - 2 * structure.rank * logs[0]
        uniform = np.log(expit(logs[2:]) * expit(-logs[2:])).sum()
        return misfit + factor.log_det - log_det_prior - 2 * uniform

    unit = np.log(spec.response.family.unit)
    logs, effect = (
        np.array([unit - 1, unit - 2, *[1.0] * len(structure.parameters)]),
        np.zeros(structure.size),
    )
    bounds = [(unit - 5, unit + 2)] * 2 + [(-4, 6)] * len(structure.parameters)
    for _ in range(_ROUNDS):
        on_cells, slope = linearized(spec, effect[area])
        weight = np.bincount(area, on_cells) + _LEAST_WEIGHT * np.exp(-2 * unit)
        target = effect + np.bincount(area, slope) / weight
        logs = optimize.minimize(
            deviance, logs, method="Nelder-Mead", bounds=bounds, options={"xatol": 0.05, "fatol": 0.5}
        ).x
        factor, mean, reduced = given(logs)
        change = mean + (1 - reduced / weight) * (target - mean) - effect
        effect = effect + np.clip(change, -np.exp(unit), np.exp(unit))
    scale = float(np.exp(logs[0]))
    design = [np.bincount(area, on_cells * column) / weight for column in spec.design.matrix.T]
    columns = np.column_stack([target + crude_level(spec), *design])
    means = factor.solve(reduced[:, None] * columns)
    products = columns[:, 1:].T * reduced @ (columns - means)
    beta = np.linalg.lstsq(products[:, 1:], products[:, 0], rcond=1e-8)[0]
    field = means[:, 0] - means[:, 1:] @ beta
    weighted = zip(structure.weights(*shape(logs)), structure.parts, strict=True)
    means = np.column_stack(
        [means, *(factor.solve(each / scale**2 * part @ field) for each, part in weighted)]
    )
    precision = structure.precision(*shape(logs)) / scale**2 + sparse.diags_array(reduced)
    return _Approximation(scale, shape(logs), precision, factor, means)
