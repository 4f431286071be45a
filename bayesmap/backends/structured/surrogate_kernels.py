"""The density of a `Surrogate`, and Hamiltonian Monte Carlo on it."""

import math
from typing import NamedTuple

import numpy as np

from bayesmap.linalg.compiler import inner, kernel, u
from bayesmap.linalg.vectors import add, copy, dot

_EDGE, _PIECES = 4.0, 160
NODES = np.linspace(-_EDGE, _EDGE, _PIECES + 1)
_MEAN_TURN, _MOST_STEPS = 2.0, 60


class Tables(NamedTuple):
    """The log density is the curves, plus s' surfaces s / 2, where s holds every shape of every score.

    Curves and shapes are linear between the `NODES`, and beyond them.
    """

    curves: np.ndarray  # (score, node)
    shapes: np.ndarray  # (score, node, shape)
    surfaces: np.ndarray
    root: np.ndarray  # of the scores' covariance
    step: float


@inner
def _log_density(tables: Tables, scores: np.ndarray, slope: np.ndarray, scratch: np.ndarray) -> float:
    """It also writes `slope`."""
    curves, shapes, kinds = tables.curves, tables.shapes, u(tables.shapes.shape[2])
    heights, rises = scratch[0], scratch[1]
    total, per_unit = 0.0, _PIECES / (2 * _EDGE)
    for i in range(u(len(scores))):
        place = (scores[i] + _EDGE) * per_unit
        node = u(min(place, _PIECES - 1.0) if place > 0 else 0.0)
        rise = curves[i, node + u(1)] - curves[i, node]
        total += curves[i, node] + (place - node) * rise
        slope[i] = rise * per_unit
        for k in range(kinds):
            rise = shapes[i, node + u(1), k] - shapes[i, node, k]
            heights[i * kinds + k] = shapes[i, node, k] + (place - node) * rise
            rises[i * kinds + k] = rise * per_unit
    for i in range(u(len(scores))):
        for j in range(i * kinds, (i + u(1)) * kinds):
            pull = dot(heights, tables.surfaces[j])
            total += 0.5 * pull * heights[j]
            slope[i] += pull * rises[j]
    return total


@kernel
def log_densities(tables: Tables, points: np.ndarray) -> np.ndarray:
    result, slope = np.empty(len(points)), np.empty(points.shape[1])
    scratch = np.empty((2, len(tables.surfaces)))
    for k in range(len(points)):
        result[k] = _log_density(tables, points[k], slope, scratch)
    return result


@kernel
def path(tables: Tables, start: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
    """The states of a reversible chain that follow `start`."""
    size, root = len(start), tables.root
    states, scratch = np.empty((length, size)), np.empty((2, len(tables.surfaces)))
    slope, momentum, here = np.empty(size), np.empty(size), start
    for state in states:
        copy(state, here)
        for i in range(size):
            momentum[i] = rng.standard_normal()
        gain = 0.5 * dot(momentum, momentum) - _log_density(tables, state, slope, scratch)
        step = tables.step * (0.4 + 1.2 * rng.random())
        height = 0.0
        for _ in range(min(math.ceil(_MEAN_TURN / step), _MOST_STEPS)):
            for i in range(size):
                add(momentum, step / 2 * slope[i], root[i])
            for i in range(size):
                state[i] += step * dot(momentum, root[i])
            height = _log_density(tables, state, slope, scratch)
            for i in range(size):
                add(momentum, step / 2 * slope[i], root[i])
        if not math.log(rng.random()) < gain + height - 0.5 * dot(momentum, momentum):
            copy(state, here)
        here = state
    return states
