"""Rank-normalized R-hat and effective sample sizes (Vehtari et al. 2021).

They equal ArviZ's, which loops in Python over variables: too slow for a verdict on every area of a big map.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from scipy.special import ndtri

from bayesmap.linalg.ahead import compiling
from bayesmap.linalg.compiler import kernel, summing, u
from bayesmap.linalg.sorting import sort_plain_rows, sorted_rows
from bayesmap.machine import in_threads

_ROWS = 24  # variables in a piece of work
_TAIL = 0.05  # tail ESS is the lesser of those of this quantile and its mirror image


def rank_diagnostics(draws: np.ndarray) -> np.ndarray:
    """Return R-hat, bulk ESS and tail ESS for each variable of (chain, draw, ...).

    A constant has R-hat 1 and full ESS. A variable with a value that is not finite has NaN.
    """
    halves, total = 2 * len(draws), 2 * len(draws) * (draws.shape[1] // 2)
    scores = ndtri((np.arange(2, 2 * total + 1) / 2 - 3 / 8) / (total + 1 / 4))  # by twice the mean rank

    return _by_variable(draws, lambda rows: _rank_diagnostics(rows, *sorted_rows(rows), scores, halves), 3)


def compiling_diagnostics() -> AbstractContextManager[None]:
    """On a first run, get the kernels ready while the block does something else."""
    rows, order = np.zeros((0, 0)), np.zeros((0, 0), np.uint32)
    return compiling(
        {
            sort_plain_rows: (rows, rows, order, np.zeros(0, bool), 0, order),
            _rank_diagnostics: (rows, rows, order, np.zeros(0), 0),
        }
    )


def ess_of_mean(draws: np.ndarray) -> np.ndarray:
    """Return the effective sample size behind each variable's mean, for (chain, draw, ...)."""
    return _by_variable(draws, lambda rows: _plain_ess(rows, 2 * len(draws)), 1)[0]


def _by_variable(draws: np.ndarray, work: Callable[[np.ndarray], np.ndarray], results: int) -> np.ndarray:
    """Apply `work` to rows that each hold one variable's half-chains, end to end."""
    flat, half = draws.reshape(*draws.shape[:2], -1), draws.shape[1] // 2
    if half < 2 or flat.shape[2] == 0:
        return np.full((results, *draws.shape[2:]), np.nan)

    def piece(start: int) -> np.ndarray:
        block = flat[:, :, start : start + _ROWS]
        split = np.concatenate([block[:, :half], block[:, -half:]])
        return work(split.reshape(-1, split.shape[2]).T.astype(float, order="C"))

    pieces = in_threads(piece, range(0, flat.shape[2], _ROWS))
    return np.concatenate(pieces, axis=1).reshape(results, *draws.shape[2:])


@summing
def _center(series: np.ndarray, halves: int) -> tuple[float, float]:
    """Center each half-chain, and return the variances within and overall."""
    length = len(series) // halves
    within = total = squares = 0.0
    for chain in series.reshape(halves, length):
        mean = 0.0
        for i in range(u(length)):
            mean += chain[i]
        mean /= length
        for i in range(u(length)):
            chain[i] -= mean
            within += chain[i] * chain[i]
        total, squares = total + mean, squares + mean * mean
    within /= halves * (length - 1)
    return within, within * (length - 1) / length + max(squares - total * total / halves, 0.0) / (halves - 1)


@summing
def _correlation(centered: np.ndarray, halves: int, lag: int, within: float, overall: float) -> float:
    length, product = len(centered) // halves, 0.0
    for start in range(0, len(centered), length):
        for i in range(u(start), u(start + length - lag)):
            product += centered[i] * centered[i + u(lag)]
    return 1 - (within - product / len(centered)) / overall


@kernel
def _ess(centered: np.ndarray, halves: int, within: float, overall: float) -> float:
    """Geyer's initial monotone sequence."""
    total = len(centered)
    if overall == 0:
        return total
    even, odd = 1.0, _correlation(centered, halves, np.int64(1), within, overall)
    time, smallest, lag = -1.0, np.inf, 1
    while lag < total // halves - 3 and even + odd > 0:
        smallest = min(smallest, even + odd)
        time += 2 * smallest
        even = _correlation(centered, halves, lag + 1, within, overall)
        odd = _correlation(centered, halves, lag + 2, within, overall)
        lag += 2
    if even > 0 or even + odd >= 0:
        time += even
    return total / max(time, 1 / np.log10(total))


@kernel
def _plain_ess(rows: np.ndarray, halves: int) -> np.ndarray:
    result = np.empty((1, len(rows)))
    for v in range(len(rows)):
        within, overall = _center(rows[v], halves)
        result[0, v] = _ess(rows[v], halves, within, overall)
    return result


@kernel
def _quantile_ess(series: np.ndarray, quantile: float, halves: int, scratch: np.ndarray) -> float:
    for i in range(u(len(series))):
        scratch[i] = series[i] <= quantile
    within, overall = _center(scratch, halves)
    return _ess(scratch, halves, within, overall)


@kernel
def _normalize(values: np.ndarray, places: np.ndarray, scores: np.ndarray, out: np.ndarray) -> None:
    """Write each sorted value's normal score to its place; ties share their mean rank."""
    first = 0
    for last in range(len(values)):
        if last + 1 == len(values) or values[u(last + 1)] != values[u(last)]:
            score = scores[u(first + last)]
            while first < last:
                out[u(places[u(first)])] = score
                first += 1
            out[u(places[u(last)])] = score
            first += 1


@kernel
def _rank_diagnostics(
    rows: np.ndarray, ordered: np.ndarray, order: np.ndarray, scores: np.ndarray, halves: int
) -> np.ndarray:
    total = rows.shape[1]
    result = np.full((3, len(rows)), np.nan)
    distance, places, normal = np.empty(total), np.empty(total, np.uint32), np.empty(total)
    for v in range(len(rows)):
        own, own_order = ordered[v], order[v]
        if not np.isfinite(own[0] + own[-1]):
            continue
        if own[0] == own[-1]:
            result[0, v], result[1, v], result[2, v] = 1.0, total, total
            continue
        low = _quantile_ess(rows[v], own[int(_TAIL * (total - 1))], halves, normal)
        high = _quantile_ess(rows[v], own[int((1 - _TAIL) * (total - 1))], halves, normal)
        result[2, v] = min(low, high)
        _normalize(own, own_order, scores, normal)
        within, overall = _center(normal, halves)
        result[1, v] = _ess(normal, halves, within, overall)
        # Distances from the median come out sorted by merging the two halves, from both ends at once.
        below, above, least, most = total // 2 - 1, total // 2, 0, total - 1
        median = (own[below] + own[above]) / 2
        for i in range(total // 2):
            is_below = int(median - own[u(below)] < own[u(above)] - median)
            is_least = int(median - own[u(least)] >= own[u(most)] - median)
            nearest, farthest = u(above - is_below * (above - below)), u(most - is_least * (most - least))
            distance[u(i)], places[u(i)] = abs(own[nearest] - median), own_order[nearest]
            distance[u(total - 1 - i)], places[u(total - 1 - i)] = (
                abs(own[farthest] - median),
                own_order[farthest],
            )
            below, above = below - is_below, above + 1 - is_below
            least, most = least + is_least, most - 1 + is_least
        _normalize(distance, places, scores, normal)
        folded_within, folded_overall = _center(normal, halves)
        folded = folded_overall / folded_within if distance[0] < distance[-1] else 1.0
        result[0, v] = np.sqrt(max(overall / within, folded))
    return result
