"""The asymmetric Laplace error of the log-Laplace model, alone and added to Gaussian noise.

The error has its `level`-quantile at zero, and falls off at the rate level / scale above and
(1 - level) / scale below (Rotejanaprasert and Lawson, equation 2, whose misprint has level on both sides).
`xp` is NumPy or `pytensor.tensor`.
"""

from typing import Any

import numpy as np
import scipy.special

_ROOT2 = np.sqrt(2.0)


def _special(xp: Any) -> Any:
    return scipy.special if xp is np else xp


def log_density(error: Any, level: Any, scale: Any, xp: Any = np) -> Any:
    return xp.log(level * (1 - level) / scale) - error * (level - (error < 0)) / scale


def log_cdf(error: Any, level: Any, scale: Any, xp: Any = np) -> Any:
    below = xp.log(level) + (1 - level) * xp.minimum(error, 0) / scale
    return xp.where(error < 0, below, xp.log1p((level - 1) * xp.exp(-level * xp.maximum(error, 0) / scale)))


def survival(error: Any, level: Any, scale: Any) -> Any:
    """The probability of a larger error."""
    return np.exp(log_cdf(-error, 1 - level, scale))


def quantile(probability: Any, level: Any, scale: Any, xp: Any = np) -> Any:
    below = xp.log(probability / level) / (1 - level)
    return scale * xp.where(probability < level, below, (xp.log1p(-level) - xp.log1p(-probability)) / level)


def moments(level: Any, scale: Any) -> tuple[Any, Any]:
    """The error's mean and variance."""
    above, below = scale / level, scale / (1 - level)
    return above - below, above**2 + below**2


def _log_side(total: Any, sd: Any, rate: Any, xp: Any) -> Any:
    """log of the integral over e > 0 of exp(-rate e) N(total - e; 0, sd), with no overflow or cancellation."""
    z = total / sd
    x = rate * sd - z
    mills = _special(xp).erfcx(xp.abs(x) / _ROOT2) / 2
    near = rate * (rate * sd**2 / 2 - total) + xp.log1p(-mills * xp.exp(-(x**2) / 2))
    return xp.where(x > 0, xp.log(mills) - z**2 / 2, near)


def _log_sides(total: Any, sd: Any, level: Any, scale: Any, xp: Any) -> tuple[Any, Any]:
    return _log_side(total, sd, level / scale, xp), _log_side(-total, sd, (1 - level) / scale, xp)


def log_density_with_noise(total: Any, sd: Any, level: Any, scale: Any, xp: Any = np) -> Any:
    """The density of the error plus N(0, sd) noise (Reed's normal-Laplace). Unlike the error's, it has no kink."""
    above, below = _log_sides(total, sd, level, scale, xp)
    gap = below - above
    return xp.log(level * (1 - level) / scale) + above + (np.logaddexp(0, gap) if xp is np else xp.softplus(gap))


def error_given_total(total: Any, normal: Any, sd: Any, level: Any, scale: Any, xp: Any = np) -> Any:
    """Turn a standard normal into a draw of the error, given the error plus the noise.

    On each side of zero that is a truncated normal, so this inverts a two-piece CDF.
    """
    special = _special(xp)
    above, below = _log_sides(total, sd, level, scale, xp)
    chance_above, chance_below = special.expit(above - below), special.expit(below - above)
    upper_tail, lower_tail = special.erfc(normal / _ROOT2) / 2, special.erfc(-normal / _ROOT2) / 2
    positive = upper_tail < chance_above
    tail = xp.where(positive, upper_tail, lower_tail) / xp.where(positive, chance_above, chance_below)
    bound = xp.where(positive, level * sd / scale - total / sd, (1 - level) * sd / scale + total / sd)
    # Solve P(Z > x) = tail P(Z > bound); far out, where those underflow, by Mills's ratio.
    tail = xp.minimum(tail, 1 - 1e-15)
    exact = _ROOT2 * special.erfcinv(tail * special.erfc(xp.minimum(bound, 30) / _ROOT2))
    far = xp.maximum(bound, 30)
    excess = -2 * xp.log(tail) * (1 - 1 / far**2)
    beyond = xp.where(bound < 30, exact - bound, excess / (xp.sqrt(far**2 + excess) + far))
    return xp.where(positive, sd, -sd) * beyond
