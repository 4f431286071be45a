"""Whether a field's factor and constraints cost more than NUTS would."""

import math

import numpy as np

from bayesmap.backends.runs import Unsuitable
from bayesmap.backends.structured.bases import as_differences
from bayesmap.backends.structured.field import Field
from bayesmap.core.spec import Spec
from bayesmap.core.terms.base import Block
from bayesmap.linalg import constraints
from bayesmap.machine import memory_limit

_MOST_CONSTRAINT_VALUES = 5e7
_BYTES_PER_VALUE = 200  # of the factor: each chain has two copies, and planning needs as much again
_COSTLY_FLOPS_PER_CELL = 3e5  # past this, a factorization loses to NUTS; see docs/performance.md


def affordable_field(spec: Spec, optional: bool) -> Field:
    """Lay the field out directly. `optional` says that NUTS may take the model, if it would be faster."""
    held = sum(each.size - each.rank for each, _ in map(as_differences, spec.blocks))
    size = sum(block.structure.size for block in spec.blocks if not block.is_cell_noise(spec.data))
    if held * size > _MOST_CONSTRAINT_VALUES or held**3 / 3 > _budget(spec, optional):
        raise Unsuitable(f"the model's {held:,} constraints make it slower than NUTS")
    flops, values = np.max([(0, 0), *map(_least_flops_and_values, spec.blocks)], axis=0)
    if values * _BYTES_PER_VALUE > memory_limit():
        raise Unsuitable("the interaction's precision is too dense for its factor to fit in memory")
    if flops > _budget(spec, optional) or is_costly(field := Field(spec), optional):
        raise Unsuitable("the interaction's precision is too dense for it to beat NUTS")
    return field


def is_costly(field: Field, optional: bool) -> bool:
    flops = field.analysis.flops + constraints.cost(field.arrays.constraints, field.size)
    return any(len(block.dims) > 1 for block in field.blocks) and flops > _budget(field.spec, optional)


def _least_flops_and_values(block: Block) -> tuple[float, float]:
    """Less than the factor of a product with a spatial field takes, found without its analysis."""
    first, *others = (factor.structure for factor in block.factors)
    if first.is_identity or not others:
        return 0.0, 0.0
    linked = math.prod(each.rank for each in others if not each.is_identity)
    flops = min(first.size**1.5 * linked**3, first.size**3 * linked)
    return flops, min(first.size * math.log2(first.size) * linked**2, first.size**2 * linked) / 2


def _budget(spec: Spec, optional: bool) -> float:
    return _COSTLY_FLOPS_PER_CELL * spec.data.n_cells if optional else float("inf")
