"""A block as a PyMC variable: its exact density, exact draws, and a transform that suits NUTS."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesmap.symbolic.coordinates import bilinear, coordinates_for
from bayesmap.terms.base import Block, Values
from bayesmap.terms.structures import Kronecker, Structure

Guide = Mapping[str, Any]


def log_density(structure: Structure, field: Any, scale: Any, shape: Any) -> Any:
    """The normalized density on the constrained subspace."""
    weights = structure.weights(shape)
    if isinstance(structure, Kronecker):
        in_time = sum(w * part.toarray() for w, part in zip(weights, structure.time.parts, strict=True))
        mixed = field if np.array_equal(in_time, np.eye(structure.time.size)) else pt.dot(field, in_time)
        square = bilinear(structure.space.parts[0], field, mixed)
    else:
        square = sum(
            w * bilinear(part, field, field) for w, part in zip(weights, structure.parts, strict=True)
        )
    constant = structure.log_det(shape, pt) - structure.rank * pt.log(2 * np.pi * scale**2)
    return (constant - square / scale**2) / 2


class Scaled(Transform):
    """Free coordinates in units of their likely posterior sd: non-centered where data are weak, centered where not."""

    name = "free"

    def __init__(self, structure: Structure, information: Any) -> None:
        axes = (structure.space, structure.time) if isinstance(structure, Kronecker) else (structure,)
        self.axes, self.information, self.ndim_supp = (
            [coordinates_for(axis) for axis in axes],
            information,
            len(axes),
        )

    def _spread(self, inputs: tuple[Any, ...]) -> Any:
        scale, shape, _ = inputs[-3:]
        stiffness = self.axes[-1].stiffness(shape)
        if len(self.axes) == 2:
            stiffness = self.axes[0].stiffness(None)[:, None] * stiffness
        return scale / pt.sqrt(stiffness + scale**2 * self.information)

    def forward(self, value: Any, *inputs: Any) -> Any:
        free = self.axes[0].reduce(value)
        return (self.axes[1].reduce(free.T).T if len(self.axes) == 2 else free) / self._spread(inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        free = value * self._spread(inputs)
        return self.axes[0].expand(self.axes[1].expand(free.T).T if len(self.axes) == 2 else free)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._spread(inputs)).sum()


class Guided(Transform):
    """For noise on each cell: standardized by its approximate posterior given the rest of the predictor.

    That leaves the other effects to move as if the noise had been integrated out.
    """

    name = "free"

    def __init__(self, guide: Guide) -> None:
        self.weight, self.target = guide["guide_weight"], guide["guide_target"]
        self.ndim_supp = self.weight.ndim

    def prior_moments(self, first: Any, second: Any) -> tuple[Any, Any]:
        """The noise's mean and variance, from its variable's first two parameters."""
        return 0.0, first**2

    def _moments(self, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        mean, variance = self.prior_moments(*inputs[-3:-1])
        kept = 1 / (1 + self.weight * variance)
        return kept * mean + (1 - kept) * (self.target - inputs[-1]), pt.sqrt(variance * kept)

    def forward(self, value: Any, *inputs: Any) -> Any:
        mean, spread = self._moments(inputs)
        return (value - mean) / spread

    def backward(self, value: Any, *inputs: Any) -> Any:
        mean, spread = self._moments(inputs)
        return mean + spread * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._moments(inputs)[1]).sum()


def array_variable(
    name: str,
    dims: tuple[str, ...],
    parameters: tuple[Any, Any, Any],
    logp: Any,
    draw: Any,
    transform: Transform,
) -> Any:
    """Add a variable with two scalar parameters, and a third that has its shape and only informs its transform.

    `logp` takes the value and the two scalars; `draw` takes a generator and the two scalars.
    """
    core = ",".join("mn"[: len(dims)])

    def random(first: Any, second: Any, like: Any, rng: Any = None, size: Any = None) -> np.ndarray:
        shape = like.shape[-len(dims) :]
        batch = np.broadcast_shapes(np.shape(first), np.shape(second), like.shape[: -len(dims)], size or ())
        pairs = zip(np.broadcast_to(first, batch).flat, np.broadcast_to(second, batch).flat, strict=True)
        return np.reshape([draw(rng, *pair) for pair in pairs], (*batch, *shape))

    return pm.CustomDist(
        name,
        *parameters,
        logp=lambda value, first, second, like: logp(value, first, second),
        random=random,
        support_point=lambda rv, size, first, second, like: pt.zeros_like(like),
        signature=f"(),(),({core})->({core})",
        dims=dims,
        default_transform=transform,
    )


def block_variable(
    block: Block, shape: tuple[int, ...], values: Values, guide: Guide, rest: Any = None
) -> Any:
    """Add a block to the current model. For noise on each cell, `rest` is the rest of the predictor."""
    structure = block.structure
    transform = Scaled(structure, guide[f"guide_{block.name}"]) if rest is None else Guided(guide)
    scalars = (pt.as_tensor(x, dtype="float64") for x in (block.scale(values), block.shape_value(values)))

    def draw(rng: np.random.Generator, scale: float, shape_value: float) -> np.ndarray:
        return scale * structure.color(rng.standard_normal((structure.size, 1)), shape_value)

    return array_variable(
        block.name,
        block.dims,
        (*scalars, pt.zeros(shape) if rest is None else rest),  # type: ignore[arg-type]
        lambda *arguments: log_density(structure, *arguments),
        draw,
        transform,
    )
