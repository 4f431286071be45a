"""A chain's two moves: Metropolis-Hastings on the hyperparameters at fixed z, and split HMC on z."""

import math
from typing import NamedTuple

import numpy as np

from bayesmap.backends.structured import other_priors
from bayesmap.backends.structured.conditional import (
    KEPT,
    SHIFT,
    SPREAD,
    WEIGHT,
    Conditional,
    Point,
    Target,
)
from bayesmap.backends.structured.hyper import LOG_WEIGHT
from bayesmap.backends.structured.schedule import DRIFT, KICK, MOST_STEPS
from bayesmap.linalg.compiler import call_at, in_place, inlined, inner, kernel, u
from bayesmap.linalg.vectors import add, copy, dot, multiply

ROW, HYPER_ACCEPTED, FIELD_ACCEPT, STEPS, STATS = range(5)  # the columns of Output.stats, and their number


class State(NamedTuple):
    """Where a chain is. A move fills in the spare conditional or point, and is accepted by making that current."""

    z: np.ndarray
    conditionals: tuple[Conditional, Conditional]
    points: tuple[Point, Point]
    current: np.ndarray  # which conditional, and which point
    steps: np.ndarray  # one number: the mean number of steps
    wanted_accept: np.ndarray  # one number: the rate to which they adapt
    schedules: np.ndarray
    position: np.ndarray  # of a trajectory
    momentum: np.ndarray


class Output(NamedTuple):
    """A row of stats for each iteration, and rows of the rest for the draws that are kept. These may be empty."""

    stats: np.ndarray
    changes: np.ndarray  # in log G + r, for each proposal
    x: np.ndarray
    eta: np.ndarray
    noise: np.ndarray
    slope: np.ndarray  # of the log likelihood


@inner
def try_hyperparameters(target: Target, state: State, row: np.ndarray) -> float:
    """Fill in the spare conditional and point for a row, and return the change in log G + r."""
    given, at = state.current[0], state.current[1]
    trial = state.conditionals[1 - given]
    if not np.isfinite(call_at(target.routines.condition, (target, row, trial))):
        return -np.inf
    change = call_at(target.routines.evaluate, (target, trial, state.z, state.points[1 - at]))
    change -= state.points[at].remainder[0]
    return change + trial.log_marginal[0] - state.conditionals[given].log_marginal[0]


@inner
def accept_spares(state: State) -> None:
    state.current[0] ^= 1
    state.current[1] ^= 1


@inner
def _kick(target: Target, given: Conditional, at: Point, time: float, momentum: np.ndarray) -> None:
    """Add the remainder's force."""
    cell, slope, size = given.cell, at.slope, len(at.x)
    on_cells, force = target.on_cells[0], target.on_field
    multiply(on_cells, cell[KEPT], slope)
    copy(force, at.force)
    call_at(target.routines.pull_back, (target, given, on_cells, force))
    add(momentum[:size], time, force)
    of_noise, spread = momentum[size:], cell[SPREAD]
    for i in range(u(len(of_noise))):
        of_noise[i] += time * spread[i] * slope[i]


@inlined
def _split_hmc(target: Target, state: State, steps: int, turn: float, rng: np.random.Generator) -> float:
    """Rotate the Gaussian part exactly, with kicks from the remainder (Shahbaba et al. 2014; Casas et al. 2022).

    Return the chance of acceptance, which is NaN if the path crossed the bound of a coefficient's prior.
    """
    z, position, momentum = state.z, state.position, state.momentum
    given = state.conditionals[state.current[0]]
    at, trial = state.points[state.current[1]], state.points[1 - state.current[1]]
    copy(position, z)
    for i in range(u(len(z))):
        momentum[i] = rng.standard_normal()
    energy = 0.5 * (dot(z, z) + dot(momentum, momentum)) - at.remainder[0]
    drifts, kicks = state.schedules[steps, DRIFT], state.schedules[steps, KICK]
    _kick(target, given, at, turn * kicks[0], momentum)
    for step in range(steps):
        cos, sin = math.cos(turn * drifts[step]), math.sin(turn * drifts[step])
        for i in range(u(len(z))):
            before = position[i]
            position[i] = cos * before + sin * momentum[i]
            momentum[i] = cos * momentum[i] - sin * before
        if not np.isfinite(call_at(target.routines.evaluate, (target, given, position, trial))):
            return np.nan if other_priors.remainder(target.field.others, trial.x, z[:0]) == -np.inf else 0.0
        _kick(target, given, trial, turn * kicks[step + 1], momentum)
    gain = energy - 0.5 * (dot(position, position) + dot(momentum, momentum)) + trial.remainder[0]
    chance = math.exp(min(gain, 0.0)) if np.isfinite(gain) else 0.0
    if rng.random() < chance:
        copy(z, position)
        state.current[1] ^= 1
    return chance


@inner
def move_field(
    target: Target, state: State, gain: float, rng: np.random.Generator, stats: np.ndarray
) -> None:
    """Turn z through about a quarter of a circle. The number of steps adapts at the rate `gain`."""
    steps = int(state.steps[0] + rng.random())
    turn = math.pi / 2 * (0.9 + 0.2 * rng.random())
    if rng.random() < 0.04:  # Much shorter steps free a chain from the likelihood's steep side.
        steps, turn = 2 * steps, turn / 2
    chance = _split_hmc(target, state, steps, turn, rng)
    if np.isnan(chance):  # Shorter steps would not have helped.
        chance = 0.0
    else:
        adapted = state.steps[0] * math.exp(gain * (state.wanted_accept[0] - chance))
        state.steps[0] = min(max(adapted, 1.0), MOST_STEPS)
    stats[FIELD_ACCEPT] = chance
    stats[STEPS] = steps


@inner
def move_hyperparameters(
    target: Target,
    state: State,
    rows: np.ndarray,
    current: int,
    iteration: int,
    rng: np.random.Generator,
    out: Output,
) -> int:
    """Propose this iteration's share of the rows in turn, and return the one that the chain is then at.

    Log weights are net of the proposal's density.
    """
    stats, moves, accepted = out.stats, len(out.changes), 0
    for proposed in range(1 + iteration * moves // len(stats), 1 + (iteration + 1) * moves // len(stats)):
        out.changes[proposed - 1] = change = try_hyperparameters(target, state, rows[proposed])
        if math.log(rng.random()) < change + rows[proposed, LOG_WEIGHT] - rows[current, LOG_WEIGHT]:
            accept_spares(state)
            current = proposed
            accepted += 1
    stats[iteration, ROW] = current
    stats[iteration, HYPER_ACCEPTED] = accepted
    return current


@kernel
def walk(target: Target, state: State, pair: np.ndarray, rng: np.random.Generator, out: Output) -> int:
    """Propose the second of two rows, and return the one that the chain is then at."""
    return move_hyperparameters(target, state, pair, np.int64(0), np.int64(0), rng, out)


@inner
def record(state: State, iteration: int, out: Output) -> None:
    """Keep the last draw of each run of iterations that has a row of `out.x`."""
    thin = len(out.stats) // max(len(out.x), 1)
    if len(out.x) and (iteration + 1) % thin == 0:
        draw, cell, at = (
            iteration // thin,
            state.conditionals[state.current[0]].cell,
            state.points[state.current[1]],
        )
        copy(out.x[draw], at.x)
        copy(out.eta[draw], at.eta)
        for i in range(u(out.noise.shape[1])):
            out.noise[draw, i] = at.eta[i] - at.predictor[i]
        for i in range(u(out.slope.shape[1])):
            out.slope[draw, i] = at.slope[i] + cell[SHIFT, i] - cell[WEIGHT, i] * at.eta[i]


@in_place
def advance(
    target: Target, state: State, rows: np.ndarray, gain: float, rng: np.random.Generator, out: Output
) -> None:
    """Run one iteration for each row of stats. rows[0] is current, and the others are proposed in turn."""
    current = np.int64(0)
    for iteration in range(len(out.stats)):
        current = move_hyperparameters(target, state, rows, current, iteration, rng, out)
        move_field(target, state, gain, rng, out.stats[iteration])
        record(state, iteration, out)
