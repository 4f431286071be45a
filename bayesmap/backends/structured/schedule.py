"""When split HMC kicks, and how hard.

The Gaussian part turns exactly, so the error in energy is mostly that of a quadrature of the remainder's work along
the path. Leapfrog is the trapezoid rule. Lobatto's rule all but removes that error (Laskar and Robutel 2001), but its
longer middle steps add to the error of second order, so the two are blended.
A schedule must be the same in reverse.
"""

from functools import cache

import numpy as np
from scipy import special

MOST_STEPS = 100  # on average; a rare path takes twice as many
DRIFT, KICK = range(2)
_LOBATTO_SHARE, _MOST_LOBATTO_STEPS = 0.7, 10  # More steps are needed for stability, where even ones do best.


@cache
def schedules() -> np.ndarray:
    """By the number of steps: the share of the turn in each drift, and in each kick before and after them."""
    table = np.zeros((2 * MOST_STEPS + 1, 2, 2 * MOST_STEPS + 1))
    for steps in range(1, len(table)):
        own = table[steps, :, : steps + 1]
        own[DRIFT, :-1] = own[KICK] = 1 / steps
        own[KICK, [0, -1]] /= 2
        if 1 < steps <= _MOST_LOBATTO_STEPS:
            own += _LOBATTO_SHARE * (_lobatto(steps) - own)
    return table


def _lobatto(steps: int) -> np.ndarray:
    nodes = np.concatenate([[-1], special.roots_jacobi(steps - 1, 1, 1)[0], [1]])
    weights = 1 / (steps * (steps + 1) * special.eval_legendre(steps, nodes) ** 2)
    return np.stack([np.append(np.diff(nodes) / 2, 0), weights])
