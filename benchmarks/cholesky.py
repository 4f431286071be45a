"""bayesmap's sparse Cholesky against those that install from a wheel, on the matrices that the sampler factors.

pip install qdldl cholespy && python benchmarks/cholesky.py
"""

import timeit
from collections.abc import Callable

import cholespy
import numpy as np
import qdldl
from measure import area_data
from scipy import sparse
from scipy.sparse.linalg import splu

from bayesmap.linalg import kernels
from bayesmap.linalg.cholesky import Cholesky


def milliseconds(work: Callable[[], object]) -> str:
    return f"{1000 * min(timeit.repeat(work, number=1, repeat=7)):.2f}"


def run(name: str) -> None:
    graph = area_data(name, "bym2").graph
    matrix = sparse.csc_matrix(graph.laplacian + sparse.eye_array(len(graph)))
    right, out, entries, upper = (
        np.ones(len(graph)),
        np.ones(len(graph)),
        matrix.tocoo(),
        sparse.triu(matrix, format="csc"),
    )
    analysis = Cholesky(matrix)
    values = analysis.scatter(matrix)
    arrays = (*analysis.pattern, analysis.factor(values).values)
    ldl = qdldl.Solver(upper, upper=True)

    def ours() -> None:
        x = right.copy()
        kernels.solve_lower(*arrays, x)
        kernels.solve_upper(*arrays, x)

    def superlu() -> object:
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def cholmod() -> object:
        return cholespy.CholeskySolverD(
            len(graph), entries.row, entries.col, entries.data, cholespy.MatrixType.COO
        )

    lu, supernodal = superlu(), cholmod()
    rivals = {
        "bayesmap": (lambda: analysis.factor(values), ours),
        "qdldl": (lambda: ldl.update(upper, upper=True), lambda: ldl.solve(right)),
        "SuperLU": (superlu, lambda: lu.solve(right)),
        "cholespy": (cholmod, lambda: supernodal.solve(right, out)),
    }
    print(f"{name}: {len(graph):,} areas, {len(analysis.pattern.rows):,} non-zeros in the factor")
    for label, (factor, solve) in rivals.items():
        print(f"  {label:<10} factor {milliseconds(factor):>8} ms   solve {milliseconds(solve):>6} ms")


if __name__ == "__main__":
    for place in ("nyc", "spain", "80000"):
        run(place)
