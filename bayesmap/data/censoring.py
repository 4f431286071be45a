"""From suppressed counts in strata to the likelihood weights of their cells."""

import numpy as np
from scipy.special import gammaln

from bayesmap.data import limits
from bayesmap.data.cells import Censoring

# A stratum whose reference rate is 0 gets this expected count, so that no pattern is impossible.
_LEAST_EXPECTED = 1e-10


def log_poisson_kernel(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The Poisson log probability plus the mean."""
    return count * np.log(mean) - gammaln(count + 1)


def censor_cells(
    cell: np.ndarray, lower: np.ndarray, upper: np.ndarray, expected: np.ndarray
) -> Censoring | None:
    """Weigh each possible total of every cell that has a censored row. Rows are sorted by cell.

    Strata share their cell's relative risk, so given the total N their counts are multinomial with
    probabilities proportional to `expected`, whatever the risk. For independent Poisson counts of
    those means, P(pattern | N) = P(pattern and total N) / P(total N), and the numerator is the
    convolution of the strata's probabilities, each cut to its range.
    """
    cells = np.unique(cell[upper > lower])
    if not len(cells):
        return None
    rows = np.isin(cell, cells)
    owner = np.searchsorted(cells, cell[rows])
    low, span = lower[rows].astype(np.int64), (upper - lower)[rows].astype(np.int64)
    mean = np.maximum(np.nan_to_num(expected[rows], nan=1.0), _LEAST_EXPECTED)
    least, spans = (np.bincount(owner, values).astype(np.int64) for values in (low, span))
    remedy = "Narrow the ranges of suppressed counts, or get the table in fewer strata."
    limits.require_at_most(spans.max() + 1, limits.RANGE_WIDTH, "possible counts in one cell", remedy)
    limits.require_at_most(len(cells) * (spans.max() + 1), limits.CENSORED_VALUES, "possible counts", remedy)

    joint = np.full((len(cells), spans.max() + 1), -np.inf)
    joint[:, 0] = np.bincount(owner, np.where(span == 0, log_poisson_kernel(low, mean), 0))
    censored = np.flatnonzero(span)
    turn = np.arange(len(censored)) - np.searchsorted(owner[censored], owner[censored])
    reach = 1
    for number in range(turn.max() + 1):
        now = censored[turn == number]
        before = joint[owner[now], :reach]
        reach = min(reach + span[now].max(), joint.shape[1])
        after = np.full((len(now), reach), -np.inf)
        for extra in range(span[now].max() + 1):
            term = np.where(extra <= span[now], log_poisson_kernel(low[now] + extra, mean[now]), -np.inf)
            window = after[:, extra : extra + before.shape[1]]
            np.logaddexp(window, before[:, : window.shape[1]] + term[:, None], out=window)
        joint[owner[now], :reach] = after
    totals = least[:, None] + np.arange(joint.shape[1])
    log_weight = joint - log_poisson_kernel(totals, np.bincount(owner, mean)[:, None])
    return Censoring(cells, least, np.minimum(log_weight, 0.0))
