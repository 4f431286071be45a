"""An iteration of the log-Laplace model, whose error is a normal given an exponential weight on each cell.

With k = level (1 - level), the error is N(scale (1 - 2 level) w / k, 2 scale^2 w / k) for w ~ Exponential(1)
(Kozumi and Kobayashi 2011). Given w, the Gaussian model's moves apply. The two scales, the Gaussian noise's and
the error's, then move in up to three ways: at fixed z and w, which suits sparse counts; at fixed risks with w
integrated out, which suits large ones; and with each cell's whole noise integrated out of the Gaussian
approximation, which suits many sparse cells. The last is corrected by delayed acceptance (Christen and Fox 2005).
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmap.backends.structured import kernels
from bayesmap.backends.structured.conditional import SHIFT, WEIGHT, Conditional, Point, Target, locate
from bayesmap.backends.structured.field import Arrays
from bayesmap.backends.structured.hyper import NOISE_VARIANCE
from bayesmap.backends.structured.kernels import STATS, Output, State
from bayesmap.backends.structured.tables import look_up
from bayesmap.linalg.compiler import call_at, kernel, u
from bayesmap.linalg.vectors import add, copy, dot, sum_of_logs
from bayesmap.methods.log_laplace.laplace import log_side
from bayesmap.methods.log_laplace.mills import mills_ratio

TOTAL, SHARE = range(2)  # the two axes along which the scales move
FIXED_Z, FIXED_RISKS, INTEGRATED = range(3)  # the kinds of move
_TARGET_ACCEPT = 0.44
_LONGEST_STEP = 4.0
_LEAST_WEIGHT = 1e-3  # of a cell in the Gaussian approximation, so that it has a finite variance
_USEFUL = 0.2  # the least acceptance rate at which the integrated move is made
_ROOT_2PI = math.sqrt(2 * math.pi)


class Mixture(NamedTuple):
    """One chain's error. Arrays of length 2 are for the Gaussian noise's own sd, then the error's scale."""

    level: float
    scales: np.ndarray
    free: np.ndarray
    bounds: np.ndarray  # (scale, side), of its log
    log_prior: np.ndarray  # (scale, node): a table of its log's density
    weights: np.ndarray
    step: np.ndarray  # (kind, axis)
    success: np.ndarray  # one number: the integrated move's acceptance rate, late in warm-up
    sufficient: float  # the rate from which the other two moves are left out
    intercept: np.ndarray  # the change of x that adds 1 to every predictor, or zeros if there is none
    intercept_pull: np.ndarray  # the prior precision times that


@kernel
def set_error(level: float, scales: np.ndarray, weights: np.ndarray, error: np.ndarray) -> None:
    """Write each cell's mean and variance."""
    unit = scales[1] / (level * (1 - level))
    for i in range(len(weights)):
        error[0, i] = (1 - 2 * level) * unit * weights[i]
        error[1, i] = scales[0] ** 2 + 2 * scales[1] * unit * weights[i]


@kernel
def log_prior(mixture: Mixture, scales: np.ndarray) -> float:
    """The density of the free scales' logs, up to a constant."""
    total = 0.0
    for k in range(2):
        if mixture.free[k]:
            total += look_up(mixture.log_prior[k], mixture.bounds[k], math.log(scales[k]))[0]
    return total


@kernel
def log_density(
    totals: np.ndarray, variances: np.ndarray, shift: float, level: float, scales: np.ndarray
) -> float:
    """The density of each total + shift as the error plus Gaussian noise, which has a further variance, summed."""
    above, below = level / scales[1], (1 - level) / scales[1]
    noise, ratios, squares = scales[0] ** 2, np.empty(len(totals)), np.empty(len(totals))
    for i in range(u(len(totals))):  # This loop vectorizes, and serves all cells but those with large counts.
        sd = math.sqrt(variances[i] + noise)
        score = (totals[i] + shift) / sd
        one, other = above * sd - score, below * sd + score
        is_served = (one >= 0) & (other >= 0)
        both = (mills_ratio(one) + mills_ratio(other)) / _ROOT_2PI
        ratios[i] = both if is_served else 1.0
        squares[i] = score * score if is_served else -1.0
    result = len(totals) * math.log(above * (1 - level)) + sum_of_logs(ratios)
    for i in range(u(len(totals))):
        if squares[i] >= 0:
            result -= 0.5 * squares[i]
            continue
        c, sd = totals[i] + shift, math.sqrt(variances[i] + noise)
        if sd > 0:
            first, second = log_side(c, sd, above), log_side(-c, sd, below)
            result += max(first, second) + math.log1p(math.exp(-abs(first - second)))
        else:
            result -= above * c if c > 0 else -below * c
    return result


@kernel
def draw_weight(total: float, sd: float, level: float, scale: float, rng: np.random.Generator) -> float:
    """Draw the error's size given the total, a truncated normal; then w, the inverse of an inverse Gaussian."""
    size, k = abs(total), level * (1 - level)
    if sd > 0:
        above, below = level / scale, (1 - level) / scale
        one, other = above * sd - total / sd, below * sd + total / sd
        if min(one, other) >= 0:
            odds = mills_ratio(one) / mills_ratio(other)
        else:
            odds = math.exp(log_side(total, sd, above) - log_side(-total, sd, below))
        size = sd * _normal_excess(other if rng.random() < 1 / (1 + odds) else one, rng)
    # Michael, Schucany and Haas (1976), in a form that holds as the size goes to 0.
    middle, square = size * k / scale, k * rng.standard_normal() ** 2
    larger = middle + square + math.sqrt(square * (square + 2 * middle))
    return larger if rng.random() * (larger + middle) < larger else middle**2 / larger


@kernel
def _normal_excess(bound: float, rng: np.random.Generator) -> float:
    """Z - bound, given that a standard normal Z is above the bound. In the tail, by Robert's (1995) rejection."""
    best, excess = 2 / (bound + math.hypot(bound, 2.0)), -1.0
    while excess < 0:
        if bound < 0:
            excess = rng.standard_normal() - bound
        else:
            excess = rng.standard_exponential() / (bound + best)
            if rng.standard_exponential() < (excess - best) ** 2 / 2:
                excess = -1.0
    return excess


@kernel
def _propose(mixture: Mixture, kind: int, axis: int, rng: np.random.Generator, out: np.ndarray) -> None:
    """A symmetric step in the scales' logs: both alike, or in their ratio at a fixed total variance."""
    factor, scales = math.exp(mixture.step[kind, axis] * rng.standard_normal()), mixture.scales
    if axis == TOTAL:
        for k in range(2):
            out[k] = scales[k] * factor if mixture.free[k] else scales[k]
    else:
        error_sd = scales[1] * math.hypot(1 / mixture.level, 1 / (1 - mixture.level))
        shrink = math.hypot(scales[0], error_sd) / math.hypot(scales[0] * factor, error_sd)
        out[0], out[1] = scales[0] * factor * shrink, scales[1] * shrink


@kernel
def _accept(
    mixture: Mixture, kind: int, axis: int, change: float, gain: float, rng: np.random.Generator
) -> bool:
    chance = math.exp(min(change, 0.0)) if np.isfinite(change) else 0.0
    step = mixture.step[kind, axis] * math.exp(gain * (chance - _TARGET_ACCEPT))
    mixture.step[kind, axis] = min(step, _LONGEST_STEP)
    return rng.random() < chance


@kernel
def _move_given_totals(
    field: Arrays,
    mixture: Mixture,
    kind: int,
    at: Point,
    totals: np.ndarray,
    variances: np.ndarray,
    gain: float,
    rng: np.random.Generator,
) -> float:
    """Move the scales, and return how far the intercept must fall.

    The error's mean grows with its scale, so a step that left the intercept behind would have to be short.
    """
    level, scales, trial = mixture.level, mixture.scales, np.empty(2)
    slope = dot(mixture.intercept_pull, at.x) - dot(mixture.intercept, field.prior_shift[0])
    curvature = dot(mixture.intercept_pull, mixture.intercept)
    mean = (1 - 2 * level) / (level * (1 - level)) if mixture.intercept.any() else 0.0

    def height(values: np.ndarray, shift: float) -> float:
        prior = log_prior(mixture, values) + shift * (slope - 0.5 * curvature * shift)
        return prior + log_density(totals, variances, shift, level, values)

    fall, here = 0.0, height(scales, 0.0)
    for move in range(7 if kind == INTEGRATED else 3):  # The same in reverse, as delayed acceptance needs.
        axis = TOTAL if move % 2 else SHARE
        if axis < mixture.free.sum():
            _propose(mixture, kind, axis, rng, trial)
            moved = fall + (rng.random() if axis == TOTAL else 1.0) * mean * (trial[1] - scales[1])
            there = height(trial, moved)
            if _accept(mixture, kind, axis, there - here, gain, rng):
                copy(scales, trial)
                fall, here = moved, there
    return fall


@kernel
def _move_at_fixed_z(
    mixture: Mixture, target: Target, state: State, row: np.ndarray, gain: float, rng: np.random.Generator
) -> None:
    trial = np.empty(2)
    for axis in range(mixture.free.sum()):
        _propose(mixture, FIXED_Z, axis, rng, trial)
        change = log_prior(mixture, trial) - log_prior(mixture, mixture.scales)
        set_error(mixture.level, trial, mixture.weights, target.error)
        if change > -np.inf:
            change += kernels.try_hyperparameters(target, state, row)
        if _accept(mixture, FIXED_Z, axis, change, gain, rng):
            copy(mixture.scales, trial)
            kernels.accept_spares(state)


@kernel
def _misfit(target: Target, given: Conditional, eta: np.ndarray, estimates: np.ndarray) -> float:
    """The log likelihood, less that of normal estimates of the predictor with the approximation's weights."""
    total = call_at(target.counts.address, (target.counts, eta, given.parameters, target.on_cells[0]))
    for i in range(len(eta)):
        total += 0.5 * max(given.cell[WEIGHT, i], _LEAST_WEIGHT) * (eta[i] - estimates[i]) ** 2
    return total


@kernel
def _redraw_weights(
    mixture: Mixture, kind: int, target: Target, state: State, gain: float, rng: np.random.Generator
) -> None:
    """Move the scales with the weights integrated out, and then draw the weights.

    FIXED_RISKS holds the predictor. INTEGRATED holds its estimates, which stand for the counts, and draws it again.
    """
    level, scales, here = mixture.level, mixture.scales, state.points[state.current[1]]
    given, spare = state.conditionals[state.current[0]], state.conditionals[1 - state.current[0]]
    before, eta, shared = scales.copy(), here.eta.copy(), given.row[NOISE_VARIANCE]
    estimates, totals, variances, weights = eta.copy(), eta.copy(), eta.copy(), eta.copy()
    for i in range(len(eta)):
        variances[i] = shared
        if kind == INTEGRATED:
            weight = max(given.cell[WEIGHT, i], _LEAST_WEIGHT)
            estimates[i] = given.cell[SHIFT, i] / weight
            variances[i] += 1 / weight
        totals[i] = estimates[i] - here.predictor[i]

    fall = _move_given_totals(target.field, mixture, kind, here, totals, variances, gain, rng)
    for i in range(len(eta)):
        weights[i] = draw_weight(
            totals[i] + fall, math.sqrt(variances[i] + scales[0] ** 2), level, scales[1], rng
        )
    set_error(level, scales, weights, target.error)

    chance = 1.0
    if kind == INTEGRATED:
        for i in range(len(eta)):
            mean, variance = here.predictor[i] - fall + target.error[0, i], shared + target.error[1, i]
            weight = max(given.cell[WEIGHT, i], _LEAST_WEIGHT)
            variance /= 1 + weight * variance
            eta[i] = (
                mean + variance * weight * (estimates[i] - mean) + math.sqrt(variance) * rng.standard_normal()
            )
        change = _misfit(target, given, eta, estimates) - _misfit(target, given, here.eta, estimates)
        chance = math.exp(min(change, 0.0)) if np.isfinite(change) else 0.0
        mixture.success[0] += min(gain, 0.03) * (chance - mixture.success[0])

    if rng.random() < chance and np.isfinite(call_at(target.routines.condition, (target, given.row, spare))):
        state.current[0] ^= 1
        copy(mixture.weights, weights)
        copy(here.eta, eta)
        add(here.x, -fall, mixture.intercept)
        for i in range(len(eta)):
            here.predictor[i] -= fall
        locate(target.field, spare, here, state.z, rng)
        call_at(target.routines.evaluate, (target, spare, state.z, here))
    else:
        copy(scales, before)
        set_error(level, scales, mixture.weights, target.error)


@kernel
def advance(
    mixture: Mixture,
    target: Target,
    state: State,
    rows: np.ndarray,
    gain: float,
    rng: np.random.Generator,
    out: Output,
) -> None:
    """As `kernels.advance`, with the two scales as further stats."""
    current = np.int64(0)
    for iteration in range(len(out.stats)):
        current = kernels.move_hyperparameters(target, state, rows, current, iteration, rng, out)
        kernels.move_field(target, state, gain, rng, out.stats[iteration])
        if gain > 0 or mixture.success[0] > _USEFUL:
            _redraw_weights(mixture, np.int64(INTEGRATED), target, state, gain, rng)
        if mixture.success[0] < mixture.sufficient:
            _move_at_fixed_z(mixture, target, state, rows[current], gain, rng)
            _redraw_weights(mixture, np.int64(FIXED_RISKS), target, state, gain, rng)
        copy(out.stats[iteration, STATS:], mixture.scales)
        kernels.record(state, iteration, out)
