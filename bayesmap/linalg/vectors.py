"""Numba kernels on vectors, which allocate nothing and need no BLAS."""

import math

import numpy as np

from bayesmap.linalg.compiler import as_float, in_place, inner, summing, u

CACHED = 1024  # elements of several vectors that stay in the cache from one loop to the next
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # The first has zeros for its last bits.


@summing
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Like `add` and `copy`, it reads only as much of its last argument as the first is long."""
    total = 0.0
    for i in range(u(len(a))):
        total += a[i] * b[i]
    return total


@inner
def add(out: np.ndarray, times: float, x: np.ndarray) -> None:
    for i in range(u(len(out))):
        out[i] += times * x[i]


@inner
def copy(out: np.ndarray, x: np.ndarray) -> None:
    for i in range(u(len(out))):
        out[i] = x[i]


@inner
def sum_of_logs(x: np.ndarray) -> float:
    """For numbers from 1e-50 to 1. It takes logs only of long products."""
    total, product, whole = 0.0, 1.0, u(len(x) - len(x) % 4)
    for i in range(u(0), whole, u(4)):
        product *= (x[i] * x[i + u(1)]) * (x[i + u(2)] * x[i + u(3)])
        if product < 1e-100:
            total += np.log(product)
            product = 1.0
    for i in range(whole, u(len(x))):
        product *= x[i]
    return total + np.log(product)


@inner
def scatter(out: np.ndarray, places: np.ndarray, x: np.ndarray) -> None:
    """Add x to out[places]. Neighbors often share a place, so four distant stretches take turns."""
    quarter = u(len(x) // 4)
    for i in range(quarter):
        j, k, m = i + quarter, i + u(2) * quarter, i + u(3) * quarter
        out[places[i]] += x[i]
        out[places[j]] += x[j]
        out[places[k]] += x[k]
        out[places[m]] += x[m]
    for i in range(u(4) * quarter, u(len(x))):
        out[places[i]] += x[i]


@inner
def multiply(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(u(len(out))):
        out[i] = a[i] * b[i]


@in_place
def exp_of_sum(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Write exp(a + b) to within two roundings, in arithmetic that vectorizes, as a call to the library does not."""
    for i in range(u(len(out))):
        x = a[i] + b[i]
        bounded = -746.0 if x < -746.0 else 710.0 if x > 710.0 else x
        twos = np.floor(bounded / _LOG_2_HIGH + 0.5)
        rest = bounded - twos * _LOG_2_HIGH - twos * _LOG_2_LOW
        series = 0.0
        for coefficient in _EXP_SERIES:
            series = series * rest + coefficient
        # Two powers of 2, so that neither overflows before their product does.
        whole = np.int32(twos if twos == twos else 0.0)
        half = whole >> 1
        out[i] = series * as_float((half + 1023) << 52) * as_float((whole - half + 1023) << 52)
