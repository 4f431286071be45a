"""The Gaussian approximation given the hyperparameters h, and its map from standard normal z to the field.

Each count's likelihood is approximated by exp(b eta - w eta^2 / 2). With P = Q + A'WA = LL' the field is
x = L^-T proj(L^-1 A'b + z), and the exact posterior of (z, h) is N(z) G(h) exp(r). G is the approximate model's
marginal posterior, and the remainder r is the true log likelihood minus its approximation (Knorr-Held and Rue 2002;
Papaspiliopoulos, Roberts and Sköld 2007). z has an element for each of x, and then one for each cell if the cells
have independent noise.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmap.backends.structured import other_priors
from bayesmap.backends.structured.field import Arrays
from bayesmap.backends.structured.hyper import EXTRA_VARIANCE, LOG_WEIGHT, NOISE_VARIANCE, PART_WEIGHTS
from bayesmap.backends.structured.rotation_kernels import Turn
from bayesmap.core.families.kernels import Counts
from bayesmap.linalg.compiler import address_of, call_at, in_place, inlined, inner, u
from bayesmap.linalg.constraints import Span, add_along, find_span, project
from bayesmap.linalg.fronts import Fronts, factorize
from bayesmap.linalg.kernels import multiply_upper, solve_lower, solve_upper
from bayesmap.linalg.vectors import CACHED, add, copy, dot, multiply, scatter, sum_of_logs

# Rows of Conditional.cell. Target.gaussian has the first two, and then the mean count.
WEIGHT, SHIFT, KEPT, OFFSET, SPREAD = range(5)
MEAN_COUNT = 2


class Routines(NamedTuple):
    """The addresses of the big kernels. A plain call would compile each of them again into every caller."""

    factorize: int = 0
    pull_back: int = 0
    condition: int = 0
    evaluate: int = 0


class Target(NamedTuple):
    """The posterior, with the approximation that warm-up has chosen, and one chain's room to work."""

    field: Arrays
    counts: Counts
    turn: Turn
    gaussian: np.ndarray
    error: np.ndarray  # empty, or the mean and the variance of further noise on each cell
    on_cells: np.ndarray  # three rows of scratch
    on_field: np.ndarray  # scratch of the length of x
    precision: np.ndarray  # scratch for the values of P
    fronts: Fronts
    workspace: np.ndarray
    routines: Routines = Routines()


class Conditional(NamedTuple):
    """The approximate model given h. A cell's eta is kept A x + offset + spread z."""

    factor: np.ndarray
    span: Span
    center: np.ndarray  # L^-1 A'b, projected
    cell: np.ndarray
    log_marginal: np.ndarray  # one number: log G, without the row's log weight
    row: np.ndarray  # of hyperparameters
    parameters: np.ndarray  # the family's, which end that row


class Point(NamedTuple):
    """What z maps to, with the remainder r and its slopes."""

    x: np.ndarray
    predictor: np.ndarray  # A x
    eta: np.ndarray
    slope: np.ndarray  # in eta
    force: np.ndarray  # in x, beyond that
    remainder: np.ndarray  # one number


@inner
def _spread(field: Arrays, on_cells: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
    """Add the sparse part of A' times `on_cells` to `out`."""
    for slot in range(len(field.element)):
        end = field.slot_end[slot]
        if field.loading.size:
            multiply(scratch[:end], on_cells, field.loading[slot])
        scatter(out, field.element[slot], scratch[:end] if field.loading.size else on_cells)


@inner
def pull_back(target: Target, given: Conditional, on_cells: np.ndarray, out: np.ndarray) -> float:
    """Overwrite `out` with proj(L^-1 (out + A' on_cells))."""
    field = target.field
    _spread(field, on_cells, out, target.on_cells[2])
    for j in range(len(field.dense)):
        out[len(out) - len(field.dense) + j] += dot(field.dense[j], on_cells)
    solve_lower(field.pattern.start, field.pattern.rows, given.factor, out)
    project(field.constraints, given.span, out)
    return 0.0


@inner
def _assemble(target: Target, row: np.ndarray, weight: np.ndarray) -> None:
    """Write Q + A' diag(weight) A."""
    field, weighted, both = target.field, target.on_cells[1], target.on_cells[2]
    loading, dense, values = field.loading, field.dense, target.precision
    part_place, part_value = field.part_place, field.part_value
    size, columns = len(field.ridge), len(dense)
    values[:] = 0.0
    for k in range(len(field.part_start) - 1):
        times = row[PART_WEIGHTS + k]
        for entry in range(field.part_start[k], field.part_start[k + 1]):
            values[part_place[entry]] += times * part_value[entry]
    pair = 0
    for slot in range(len(field.element)):
        end = field.slot_end[slot]
        if loading.size:
            multiply(weighted[:end], weight, loading[slot])
        for other in range(slot + 1):
            if loading.size:
                multiply(both[:end], weighted, loading[other])
            scatter(values, field.pair_place[pair], both[:end] if loading.size else weight)
            pair += 1
    for j in range(columns):
        own = values[len(values) - (columns - j) * size :]
        multiply(weighted, weight, dense[j])
        _spread(field, weighted, own, both)
        for other in range(j + 1):
            own[size - columns + other] += dot(dense[other], weighted)
    rows, width = field.others.rows, field.others.rows.shape[1]
    for k in range(len(rows)):
        for j in range(width):
            end = len(values) - (width - 1 - j) * size
            add(values[end - width : end], field.others.gaussian[k, WEIGHT] * rows[k, j], rows[k])


@inner
def _integrate_noise(target: Target, row: np.ndarray, cell: np.ndarray) -> float:
    """A cell's own noise integrates out in closed form: w and b shrink by 1 / (1 + w variance).

    Fill in `cell`, and return its share of log G. The loops are short so that they vectorize.
    """
    gaussian, error, cells = target.gaussian, target.error, u(cell.shape[1])
    shared, extra = row[NOISE_VARIANCE], row[EXTRA_VARIANCE]
    weight, shift, kept, offset, spread = cell[WEIGHT], cell[SHIFT], cell[KEPT], cell[OFFSET], cell[SPREAD]
    copy(weight, gaussian[WEIGHT])
    copy(shift, gaussian[SHIFT])
    if extra > 0:
        count = gaussian[MEAN_COUNT]
        for i in range(cells):
            widening = 1 / (1 + count[i] * extra)
            weight[i] *= widening
            shift[i] *= widening
    if shared == 0 and not error.size:
        kept[:], offset[:], spread[:] = 1.0, 0.0, 0.0
        return 0.0

    total = 0.0
    for first in range(0, len(kept), CACHED):
        run = slice(first, first + CACHED)
        w, b, own = weight[run], shift[run], kept[run]
        own_offset, own_spread, length = offset[run], spread[run], len(own)
        mean, variance, exponent = (
            target.on_cells[0, :length],
            target.on_cells[1, :length],
            target.on_cells[2],
        )
        mean[:], variance[:] = 0.0, shared
        if error.size:
            copy(mean, error[0, run])
            add(variance, 1.0, error[1, run])
        for i in range(u(length)):
            own[i] = 1 / (1 + w[i] * variance[i])
            own_spread[i] = math.sqrt(variance[i] * own[i])
        for i in range(u(length)):
            own_offset[i] = own[i] * (mean[i] + variance[i] * b[i])
        for i in range(u(length)):
            exponent[i] = 0.5 * variance[i] * b[i] ** 2 + (b[i] - 0.5 * w[i] * mean[i]) * mean[i]
        total += dot(own, exponent) + 0.5 * sum_of_logs(own)
    return total


@in_place
def condition(target: Target, row: np.ndarray, given: Conditional) -> float:
    """Fill in `given` for one row of hyperparameters. Return its log marginal, which is not finite if that fails."""
    field, cell, on_cells = target.field, given.cell, target.on_cells[0]
    if row[LOG_WEIGHT] == -np.inf:
        return -np.inf
    log_marginal = _integrate_noise(target, row, cell)
    multiply(on_cells, cell[WEIGHT], cell[KEPT])
    _assemble(target, row, on_cells)
    log_marginal -= call_at(
        target.routines.factorize, (target.fronts, target.precision, given.factor, target.workspace)
    )
    if not np.isfinite(log_marginal):
        return -np.inf
    log_marginal -= find_span(field.constraints, field.pattern, given.factor, given.span, target.on_field)
    weight, shift, offset = cell[WEIGHT], cell[SHIFT], cell[OFFSET]
    for i in range(u(len(on_cells))):
        on_cells[i] = shift[i] - weight[i] * offset[i]
    given.center[:] = 0.0
    for k in range(len(field.prior_shift)):
        add(given.center, row[PART_WEIGHTS + len(field.part_start) - 1 + k], field.prior_shift[k])
    for k, prior_row in enumerate(field.others.rows):
        add(given.center[-len(prior_row) :], field.others.gaussian[k, SHIFT], prior_row)
    call_at(target.routines.pull_back, (target, given, on_cells, given.center))
    given.log_marginal[0] = log_marginal + 0.5 * dot(given.center, given.center)
    copy(given.row, row)
    return given.log_marginal[0]


@inner
def locate(field: Arrays, given: Conditional, at: Point, z: np.ndarray, rng: np.random.Generator) -> None:
    """Find the z of a point, for cells with noise. What the constraints project away is drawn afresh."""
    cell, size = given.cell, len(at.x)
    own = z[:size]
    copy(own, at.x)
    multiply_upper(field.pattern.start, field.pattern.rows, given.factor, own)
    add(own, -1.0, given.center)
    project(field.constraints, given.span, own)
    for k in range(len(given.span.amounts)):
        given.span.amounts[k] = rng.standard_normal()
    add_along(field.constraints, given.span, 1.0, own)
    for i in range(len(at.eta)):
        z[size + i] = (at.eta[i] - cell[KEPT, i] * at.predictor[i] - cell[OFFSET, i]) / cell[SPREAD, i]


@inlined
def _predict(field: Arrays, cell: np.ndarray, noise: np.ndarray, at: Point, first: u, stop: u) -> None:
    """Fill in some cells' predictor and eta."""
    x, predictor, eta, loading, dense = at.x, at.predictor, at.eta, field.loading, field.dense
    for i in range(first, stop):
        predictor[i] = 0.0
    for j in range(len(dense)):
        add(predictor[first:stop], x[len(x) - len(dense) + j], dense[j, first:])
    for slot in range(len(field.element)):
        own = field.element[slot]
        if loading.size:
            for i in range(first, min(stop, u(field.slot_end[slot]))):
                predictor[i] += x[own[i]] * loading[slot, i]
        else:
            for i in range(first, stop):
                predictor[i] += x[own[i]]
    if len(noise):
        kept, offset, spread = cell[KEPT], cell[OFFSET], cell[SPREAD]
        for i in range(first, stop):
            eta[i] = kept[i] * predictor[i] + offset[i] + spread[i] * noise[i]
    else:
        copy(eta[first:stop], predictor[first:])


@in_place
def evaluate(target: Target, given: Conditional, z: np.ndarray, at: Point) -> float:
    """Fill in the point that z maps to, and return the remainder."""
    field, cell = target.field, given.cell
    x, _, eta, slope, force, _ = at
    size = u(len(x))
    copy(x, given.center)
    add(x, 1.0, z)
    project(field.constraints, given.span, x)
    solve_upper(field.pattern.start, field.pattern.rows, given.factor, x)
    for first in range(0, len(eta), CACHED):
        _predict(field, cell, z[size:], at, u(first), u(min(first + CACHED, len(eta))))

    for i in range(size):
        force[i] = field.ridge[i] * x[i]
    remainder = 0.5 * dot(force, x) + other_priors.remainder(field.others, x, force)
    counts, turn = target.counts, target.turn
    if turn.address:
        remainder += call_at(turn.address, (turn, counts, given.row, given.parameters, x, eta, force, slope))
    else:
        remainder += call_at(counts.address, (counts, eta, given.parameters, slope))
    for first in range(0, len(eta), CACHED):
        own, own_slope = eta[first : first + CACHED], slope[first:]
        weight, shift, halfway = cell[WEIGHT, first:], cell[SHIFT, first:], target.on_cells[0]
        for i in range(u(len(own))):
            halfway[i] = shift[i] - 0.5 * weight[i] * own[i]
            own_slope[i] -= shift[i] - weight[i] * own[i]
        remainder -= dot(own, halfway)
    at.remainder[0] = remainder
    return at.remainder[0]


def with_routines(target: Target, given: Conditional, at: Point) -> Target:
    vector = given.center
    routines = Routines(
        factorize=address_of(factorize, target.fronts, vector, vector, vector),
        pull_back=address_of(pull_back, target, given, vector, vector),
        condition=address_of(condition, target, vector, given),
        evaluate=address_of(evaluate, target, given, vector, at),
    )
    return target._replace(routines=routines)
