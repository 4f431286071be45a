"""A sparse Cholesky factor as a linear map in PyTensor."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from bayesmap.backends.pymc.kernel_op import KernelOp
from bayesmap.linalg import kernels
from bayesmap.linalg.cholesky import Factor
from bayesmap.linalg.compiler import uncached

_TRANSPOSES = {"solve_upper": "solve_lower", "solve_lower": "solve_upper"}


def apply_factor(kernel: str, factor: Factor, vector: Any) -> Any:
    """Apply one of the triangular kernels, by name, to a vector in the matrix's own order."""
    analysis = factor.analysis
    arrays = (*analysis.pattern, factor.values)
    return _Triangular(kernel)(*arrays, vector[analysis.order])[analysis.place]


class _Triangular(KernelOp):
    __props__ = ("kernel",)

    def __init__(self, kernel: str) -> None:
        self.kernel = kernel

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [pt.as_tensor(value, ndim=1) for value in arguments]
        return Apply(self, inputs, [inputs[-1].type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.array(inputs[-1])
        getattr(kernels, self.kernel)(*inputs[:-1], outputs[0][0])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][-1]]  # The input shapes come last in PyTensor 2 and 3.

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        slopes = [grad_not_implemented(self, k, value) for k, value in enumerate(inputs)]
        if self.kernel in _TRANSPOSES:
            slopes[-1] = _Triangular(_TRANSPOSES[self.kernel])(*inputs[:-1], cotangents[0])
        return slopes


@register_funcify_and_cache_key(_Triangular)
def _numba_triangular(op: _Triangular, node: Apply, **kwargs: object) -> tuple[Callable, str]:
    kernel = getattr(kernels, op.kernel)

    @uncached
    def triangular(start: np.ndarray, rows: np.ndarray, values: np.ndarray, vector: np.ndarray) -> np.ndarray:
        result = vector.copy()
        kernel(start, rows, values, result)
        return result

    return triangular, op.cache_key(triangular)
