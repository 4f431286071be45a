"""The multifrontal Cholesky factorization (Duff and Reid 1983; Liu 1992).

A front is a dense matrix over some columns of the factor, its pivots, and the rows below them. It takes the pivots'
entries, eliminates them, and adds what is left to its parent. Adding by index is far slower than dense arithmetic, so
a front absorbs its children while the zeros that they bring cost less than that (Ashcraft and Grimes 1989).
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmap.linalg.compiler import in_place, inlined, u
from bayesmap.linalg.lanes import WIDTH, load, minus, store, times

# The columns of Fronts.table. A front lies at OFFSET in the workspace, with STRIDE between its columns.
PIVOTS, ROWS, STRIDE, OFFSET, PARENT, FIRST_BELOW, FIRST_GIVEN, END_GIVEN, FIRST_FOUND, END_FOUND = range(10)
_PANEL = 48  # pivots whose columns stay in the cache while they update the rest
_EACH_FRONT, _EACH_SQUARE, _EACH_ADDITION, _EACH_PRODUCT = 120.0, 0.25, 1.2, 0.15  # costs, in clock cycles


class Fronts(NamedTuple):
    table: np.ndarray  # a row for each front, with children before their parents
    given: np.ndarray  # grouped by front: the place of an entry in the matrix, and its place in the front
    found: np.ndarray  # the same for the factor
    row_in_parent: np.ndarray  # of each row below a front's pivots


def workspace_size(fronts: Fronts) -> int:
    return int((fronts.table[:, OFFSET] + fronts.table[:, STRIDE] ** 2).max(initial=0))


def plan(start: np.ndarray, rows: np.ndarray, parent: np.ndarray, entries: np.ndarray) -> Fronts:
    """Group the columns of a factor's pattern into fronts.

    `parent` is its elimination tree, in postorder. `entries` has a row and a column for each of the matrix's values.
    Those above the diagonal are not read.
    """
    size, lengths = len(parent), np.diff(start)
    tops, front_of = np.unique(_tops(parent, lengths), return_inverse=True)
    pivots, below = np.bincount(front_of), lengths[tops] - 1
    above = np.append(front_of, -1)[parent[tops]]
    stride = WIDTH * ((pivots + below + WIDTH - 1) // WIDTH)
    stride[stride % (8 * WIDTH) == 0] += WIDTH  # Otherwise columns would compete for lines of the cache.

    owner_below = np.repeat(np.arange(len(tops)), below)
    rows_below = rows[_ranges(start[tops] + 1, below)]
    keys = np.sort(np.append(front_of * size + np.arange(size), owner_below * size + rows_below))
    first_key = np.cumsum(pivots + below) - pivots - below

    def row_in(front: np.ndarray, row: np.ndarray) -> np.ndarray:
        return np.searchsorted(keys, front * size + row) - first_key[front]

    own_row = row_in(front_of, np.arange(size))

    def grouped(places: np.ndarray, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, ...]:
        """Pairs of places, and where each front's begin and end."""
        order = np.argsort(front_of[column], kind="stable")
        front = front_of[column[order]]
        inside = own_row[column[order]] * stride[front] + row_in(front, row[order])
        bounds = np.searchsorted(front, np.arange(len(tops) + 1))
        return np.column_stack([places[order], inside]).astype(np.uint32).ravel(), bounds[:-1], bounds[1:]

    lower = np.flatnonzero(entries[0] >= entries[1])
    given, *given_bounds = grouped(lower, *entries[:, lower])
    found, *found_bounds = grouped(np.arange(len(rows)), rows, np.repeat(np.arange(size), lengths))
    order = _largest_first(above.tolist())
    offset = _offsets(order, above.tolist(), (stride**2).tolist())
    shapes = pivots, pivots + below, stride, offset, np.append(np.argsort(order), -1)[above]
    table = np.column_stack([*shapes, np.cumsum(below) - below, *given_bounds, *found_bounds])
    row_in_parent = row_in(above[owner_below], rows_below).astype(np.uint32)
    return Fronts(table[order].astype(np.int64), given, found, row_in_parent)


def _ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.repeat(firsts + lengths - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


def _cost(pivots: int, below: int) -> float:
    rows = pivots + below + WIDTH / 2
    products = (rows**3 - (rows - pivots) ** 3) / 6
    return _EACH_FRONT + _EACH_SQUARE * rows**2 + _EACH_ADDITION * below**2 / 2 + _EACH_PRODUCT * products


def _tops(parent: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The last pivot of each column's front."""
    columns = np.arange(len(parent))
    # A run of columns with the same rows below it brings no zeros.
    ends = np.flatnonzero((parent != columns + 1) | (lengths != np.roll(lengths, -1) + 1))
    run_of = np.searchsorted(ends, columns)
    pivots, below = np.bincount(run_of).tolist(), (lengths[ends] - 1).tolist()
    joined = np.arange(len(ends))
    for run, above in enumerate(np.append(run_of, -1)[parent[ends]].tolist()):
        apart = _cost(pivots[run], below[run]) + _cost(pivots[above], below[above])
        if above >= 0 and _cost(pivots[run] + pivots[above], below[above]) < apart:
            pivots[above] += pivots[run]
            joined[run] = above
    while (joined != joined[joined]).any():
        joined = joined[joined]
    return ends[joined[run_of]]


def _largest_first(parent: list[int]) -> list[int]:
    """A postorder in which few fronts wait for their other children at once."""
    size = [1] * (len(parent) + 1)  # The last is for the parent of the roots, here and in `free`.
    for front, above in enumerate(parent):
        size[above] += size[front]
    order, free = [0] * len(parent), [0] * len(size)
    for front in sorted(range(len(parent)), key=size.__getitem__, reverse=True):
        free[front] = free[parent[front]]
        free[parent[front]] += size[front]
        order[free[front] + size[front] - 1] = front
    return order


def _offsets(order: list[int], parent: list[int], room: list[int]) -> np.ndarray:
    """A front lives from its first child's end to its own. Parent and child take turns on two stacks."""
    side = [0] * (len(parent) + 1)
    for front in reversed(order):
        side[front] = 1 - side[parent[front]]
    height, offset = [0, 0], [-1] * len(parent)
    for front in order:
        for each in (front, parent[front]):
            if each >= 0 and offset[each] < 0:
                offset[each] = height[side[each]]
                height[side[each]] += room[each]
        height[side[front]] -= room[front]
    sides = np.array(side[:-1], int)
    return offset + sides * np.add(offset, room)[sides == 0].max(initial=0)


@inlined
def _update(front: np.ndarray, stride: int, column: int, first: int, stop: int) -> None:
    """Subtract from four columns the products of the eliminated ones from `first` to `stop`."""
    for row in range(column & -WIDTH, stride, WIDTH):
        at = column * stride + row
        a, b = load(front, at), load(front, at + stride)
        c, d = load(front, at + 2 * stride), load(front, at + 3 * stride)
        for pivot in range(first, stop):
            lanes, across = load(front, pivot * stride + row), u(pivot * stride + column)
            a = minus(a, lanes, front[across])
            b = minus(b, lanes, front[across + u(1)])
            c = minus(c, lanes, front[across + u(2)])
            d = minus(d, lanes, front[across + u(3)])
        store(front, at, a)
        store(front, at + stride, b)
        store(front, at + 2 * stride, c)
        store(front, at + 3 * stride, d)


@inlined
def _eliminate(front: np.ndarray, stride: int, column: int, pivots: int) -> float:
    """Eliminate the first `pivots` of four columns. Return the product of their new diagonal, or NaN.

    Their corner is factored as M D M', whose chain of operations is shorter than that of square roots.
    """
    p = u(column * stride + column)
    q, r, s = p + u(stride + 1), p + u(2 * stride + 2), p + u(3 * stride + 3)
    inverse_a = 1 / front[p]
    ba, ca, da = front[p + u(1)], front[p + u(2)], front[p + u(3)]
    m_ba, m_ca, m_da = ba * inverse_a, ca * inverse_a, da * inverse_a
    inverse_b = 1 / (front[q] - m_ba * ba) if pivots > 1 else 0.0
    cb, db = front[q + u(1)] - m_ca * ba, front[q + u(2)] - m_da * ba
    m_cb, m_db = cb * inverse_b, db * inverse_b
    inverse_c = 1 / (front[r] - m_ca * ca - m_cb * cb) if pivots > 2 else 0.0
    dc = front[r + u(1)] - m_da * ca - m_db * cb
    m_dc = dc * inverse_c
    scale_a = math.sqrt(inverse_a)
    scale_b = math.sqrt(inverse_b) if pivots > 1 else 1.0
    scale_c = math.sqrt(inverse_c) if pivots > 2 else 1.0
    scale_d = math.sqrt(1 / (front[s] - m_da * da - m_db * db - m_dc * dc)) if pivots > 3 else 1.0
    for row in range(column & -WIDTH, stride, WIDTH):
        at = column * stride + row
        a = load(front, at)
        b = minus(load(front, at + stride), a, m_ba)
        c = minus(minus(load(front, at + 2 * stride), a, m_ca), b, m_cb)
        d = minus(minus(minus(load(front, at + 3 * stride), a, m_da), b, m_db), c, m_dc)
        store(front, at, times(a, scale_a))
        store(front, at + stride, times(b, scale_b))
        store(front, at + 2 * stride, times(c, scale_c))
        store(front, at + 3 * stride, times(d, scale_d))
    front[p] = scale_a
    if pivots > 1:
        front[q] = scale_b
    if pivots > 2:
        front[r] = scale_c
    if pivots > 3:
        front[s] = scale_d
    return scale_a * scale_b * scale_c * scale_d


@inlined
def _pass_on(work: np.ndarray, own: np.ndarray, parent: np.ndarray, places: np.ndarray) -> None:
    """Add what is left of a front to its parent. Nothing reads what this adds above the diagonal."""
    stride, below = u(own[STRIDE]), u(own[ROWS] - own[PIVOTS])
    offset, parent_stride = u(parent[OFFSET]), u(parent[STRIDE])
    source, j = u(own[OFFSET] + own[PIVOTS] * (own[STRIDE] + 1)), u(0)
    while j + u(4) <= below:
        a, b = offset + parent_stride * places[j], offset + parent_stride * places[j + u(1)]
        c, d = offset + parent_stride * places[j + u(2)], offset + parent_stride * places[j + u(3)]
        for i in range(j, below):
            row = u(places[i])
            work[a + row] += work[source + i]
            work[b + row] += work[source + stride + i]
            work[c + row] += work[source + u(2) * stride + i]
            work[d + row] += work[source + u(3) * stride + i]
        source, j = source + u(4) * stride, j + u(4)
    while j < below:
        for i in range(j, below):
            work[offset + parent_stride * places[j] + places[i]] += work[source + i]
        source, j = source + stride, j + u(1)


@in_place
def factorize(fronts: Fronts, matrix: np.ndarray, factor: np.ndarray, work: np.ndarray) -> float:
    """Write a matrix's factor L and return log det L, or NaN if it is not definite.

    The diagonal is stored as its reciprocal. `work` holds zeros, before and after.
    """
    table, given, found, row_in_parent = fronts
    log_det, product = 0.0, 1.0
    for own in table:
        front, pivots, rows, stride = work[own[OFFSET] :], own[PIVOTS], own[ROWS], own[STRIDE]
        for k in range(u(own[FIRST_GIVEN]), u(own[END_GIVEN])):
            front[given[u(2) * k + u(1)]] += matrix[given[u(2) * k]]
        for first in range(0, pivots, _PANEL):
            stop = min(first + _PANEL, pivots)
            for column in range(first, rows, 4):
                if column > first:
                    _update(front, stride, column, first, min(column, stop))
                if column < stop:
                    product *= _eliminate(front, stride, column, stop - column)
                    if not 1e-50 < product < 1e50:
                        log_det -= np.log(product)
                        product = 1.0
        for k in range(u(own[FIRST_FOUND]), u(own[END_FOUND])):
            factor[found[u(2) * k]] = front[found[u(2) * k + u(1)]]
        _pass_on(work, own, table[own[PARENT]], row_in_parent[own[FIRST_BELOW] :])
        for k in range(u(((rows + 3) & -4) * stride)):
            front[k] = 0.0
    log_det -= np.log(product)
    return log_det if np.isfinite(log_det) else np.nan
