"""A block as a PyMC variable: its exact density, exact draws, and a transform that suits NUTS."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesmap.symbolic.coordinates import bilinear, coordinates_for
from bayesmap.terms.base import Block, Values
from bayesmap.terms.structures import Kronecker, Structure, is_independent

Guide = Mapping[str, Any]
CLASS_NAME = "LatentField"
# Forward draws run in NumPy and SciPy by design, which PyMC 6 would remark on for every field.
warnings.filterwarnings("ignore", f"Numba will use object mode to run {CLASS_NAME}")


def log_density(structure: Structure, field: Any, scale: Any, shape: Any) -> Any:
    """The normalized density on the constrained subspace."""
    weights = structure.weights(shape)
    if isinstance(structure, Kronecker):
        in_time = sum(w * part.toarray() for w, part in zip(weights, structure.time.parts, strict=True))
        mixed = field if is_independent(structure.time) else pt.dot(field, in_time)
        square = bilinear(structure.space.parts[0], field, mixed)
    else:
        square = sum(
            w * bilinear(part, field, field) for w, part in zip(weights, structure.parts, strict=True)
        )
    constant = structure.log_det(shape, pt) - structure.rank * pt.log(2 * np.pi * scale**2)
    return (constant - square / scale**2) / 2


class Scaled(Transform):
    """Free coordinates in units of their likely posterior sd.

    That is the non-centered form where data are weak, and the centered form where they are strong.
    """

    name = "free"

    def __init__(self, structure: Structure) -> None:
        axes = (structure.space, structure.time) if isinstance(structure, Kronecker) else (structure,)
        self.axes, self.ndim_supp = [coordinates_for(axis) for axis in axes], len(axes)

    def _spread(self, inputs: tuple[Any, ...]) -> Any:
        scale, shape, information, _ = inputs[-4:]
        stiffness = self.axes[-1].stiffness(shape)
        if len(self.axes) == 2:
            stiffness = self.axes[0].stiffness(None)[:, None] * stiffness
        return scale / pt.sqrt(stiffness + scale**2 * information)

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

    def __init__(self, ndim: int) -> None:
        self.ndim_supp = ndim

    def prior_moments(self, first: Any, second: Any) -> tuple[Any, Any]:
        """The noise's mean and variance, from its variable's first two parameters."""
        return 0.0, first**2

    def _moments(self, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        first, second, weight, residual = inputs[-4:]
        mean, variance = self.prior_moments(first, second)
        # Not 1 - kept: its rounding, over a tiny variance, would trap a chain that warm-up threw there.
        narrowed = variance / (1 + weight * variance)
        return mean + weight * narrowed * (residual - mean), pt.sqrt(narrowed)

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
    scalars: tuple[Any, Any],
    hints: tuple[Any, Any],
    logp: Any,
    draw: Any,
    transform: Transform,
) -> Any:
    """Add a variable whose distribution has two scalar parameters.

    `logp` takes the value and the scalars; `draw` takes a generator and the scalars. The hints, a weight and
    a residual in the variable's shape, are inputs only because a transform can read nothing else.
    """
    core = ",".join("mn"[: len(dims)])
    inputs = [pt.as_tensor(x).astype("float64") for x in (*scalars, *hints)]

    def random(
        first: Any, second: Any, weight: Any, like: Any, rng: Any = None, size: Any = None
    ) -> np.ndarray:
        batch = np.broadcast_shapes(np.shape(first), np.shape(second), like.shape[: -len(dims)], size or ())
        pairs = zip(np.broadcast_to(first, batch).flat, np.broadcast_to(second, batch).flat, strict=True)
        return np.reshape([draw(rng, *pair) for pair in pairs], (*batch, *like.shape[-len(dims) :]))

    return pm.CustomDist(
        name,
        *inputs,
        logp=lambda value, first, second, weight, like: logp(value, first, second),
        random=random,
        support_point=lambda rv, size, first, second, weight, like: pt.zeros_like(like),
        signature=f"(),(),({core if inputs[2].ndim else ''}),({core})->({core})",
        dims=dims,
        class_name=CLASS_NAME,
        default_transform=transform,
    )


def noise_hints(guide: Guide, rest: Any) -> tuple[Any, Any]:
    """The hints for noise on each cell, given the rest of the predictor in the cells' shape."""
    return guide["guide_weight"], guide["guide_target"] - rest


def block_variable(
    block: Block, shape: tuple[int, ...], values: Values, guide: Guide, rest: Any = None
) -> Any:
    """Add a block to the current model. For noise on each cell, `rest` is the rest of the predictor."""
    structure = block.structure

    def draw(rng: np.random.Generator, scale: float, shape_value: float) -> np.ndarray:
        return scale * structure.color(rng.standard_normal((structure.size, 1)), shape_value)

    return array_variable(
        block.name,
        block.dims,
        (block.scale(values), block.shape_value(values)),
        (guide[f"guide_{block.name}"], np.zeros(shape)) if rest is None else noise_hints(guide, rest),
        lambda *arguments: log_density(structure, *arguments),
        draw,
        Scaled(structure) if rest is None else Guided(len(shape)),
    )
