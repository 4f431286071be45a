"""The compiled log likelihood of all cells, made from a family's formula for one count.

The sampler's kernels reach it by its address, so they are compiled once and serve every family.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmap.core.families.links import LOG, Rate, rate_at
from bayesmap.linalg.compiler import call_at, in_place, inlined, kernel, u
from bayesmap.linalg.vectors import CACHED, exp_of_sum


class Counts(NamedTuple):
    """The cells in the likelihood. A censored one has 0 cases here, and a row of log weights for its range."""

    address: int  # of the function that `log_likelihood` calls
    link: int
    cases: np.ndarray
    exposure: np.ndarray
    offset: np.ndarray
    start: np.ndarray  # a rough guess at each predictor
    distinct: np.ndarray = np.zeros((2, 0))  # the exact counts' values, and how often each occurs
    censored: np.ndarray = np.zeros(0, np.int64)
    lower: np.ndarray = np.zeros(0)
    log_weight: np.ndarray = np.zeros((0, 0))
    table: np.ndarray = np.zeros((0, 0))  # for a method's own function: further columns, grouped by cell
    table_start: np.ndarray = np.zeros(0, np.int64)


@kernel
def log_likelihood(counts: Counts, eta: np.ndarray, parameters: np.ndarray, slope: np.ndarray) -> float:
    """Return the total up to a constant, and write each cell's slope in its predictor."""
    return call_at(counts.address, (counts, eta, np.ascontiguousarray(parameters), slope))


@inlined
def _no_normalizer(count: float, parameters: np.ndarray) -> float:
    return 0.0


def summed(term: Callable, normalizer: Callable = _no_normalizer) -> Callable:
    """Make a family's kernel.

    Parameters
    ----------
    term
        (count, exposure, Rate, parameters) -> a count's log likelihood, and its slope in the predictor. It leaves
        out log(exposure^count / count!) or, for a family with trials, the log of the binomial coefficient.
    normalizer
        (count, parameters) -> any part of that which reads nothing else. It is called once for each distinct count.
    """

    @inlined
    def uncensored(
        counts: Counts, link: int, eta: np.ndarray, parameters: np.ndarray, slope: np.ndarray
    ) -> float:
        cases, exposure, offset = counts.cases, counts.exposure, counts.offset
        total = 0.0
        for first in range(0, len(eta), CACHED):
            stop = min(first + CACHED, len(eta))
            exp_of_sum(slope[first:stop], eta[first:], offset[first:])
            for i in range(u(first), u(stop)):
                rate = rate_at(link, eta[i] + offset[i], slope[i])
                value, slope[i] = term(cases[i], exposure[i], rate, parameters)
                total += value
        return total

    @inlined
    def censored(
        counts: Counts, row: int, exposure: float, rate: Rate, parameters: np.ndarray
    ) -> tuple[float, float]:
        """The log of a sum over the range, kept relative to its largest term so far."""
        top, mass, moment = -np.inf, 0.0, 0.0
        for k in range(counts.log_weight.shape[1]):
            if counts.log_weight[row, k] > -np.inf:
                count = counts.lower[row] + k
                value, change = term(count, exposure, rate, parameters)
                value += normalizer(count, parameters) + counts.log_weight[row, k]
                shrink = math.exp(-abs(value - top))
                if value > top:
                    top, mass, moment = value, mass * shrink + 1, moment * shrink + change
                else:
                    mass, moment = mass + shrink, moment + shrink * change
        return top + math.log(mass), moment / mass

    def all_cells(counts: Counts, eta: np.ndarray, parameters: np.ndarray, slope: np.ndarray) -> float:
        if counts.link == LOG:  # A loop of its own has no branch.
            total = uncensored(counts, LOG, eta, parameters, slope)
        else:
            total = uncensored(counts, counts.link, eta, parameters, slope)
        for j in range(counts.distinct.shape[1]):
            total += counts.distinct[1, j] * normalizer(counts.distinct[0, j], parameters)
        for row in range(len(counts.censored)):
            i = counts.censored[row]
            predictor = eta[i] + counts.offset[i]
            rate = rate_at(counts.link, predictor, math.exp(predictor))
            value, slope[i] = censored(counts, row, counts.exposure[i], rate, parameters)
            total += value - term(0.0, counts.exposure[i], rate, parameters)[0]
        return total

    # The cache of machine code knows a kernel by these.
    all_cells.__module__ = term.__module__
    all_cells.__name__ = all_cells.__qualname__ = term.__name__
    return staticmethod(in_place(all_cells))


@inlined
def log_rising(count: float, base: float) -> float:
    """log of base (base + 1) ... (base + count - 1) / base^count, by Stirling's series where lgamma would cancel."""
    if base < 1e4:
        return math.lgamma(count + base) - math.lgamma(base) - count * math.log(base)
    return (count + base - 0.5) * math.log1p(count / base) - count - count / (12 * base * (count + base))
