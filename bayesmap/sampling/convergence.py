"""The verdict on a set of draws."""

from collections.abc import Callable, Mapping

import numpy as np

from bayesmap.posterior import Verdict
from bayesmap.sampling.diagnostics import r_hat_and_ess

MOST_R_HAT, LEAST_ESS = 1.01, 400


def judge(
    draws: Mapping[str, np.ndarray], divergences: int, label: Callable[[str, tuple[int, ...]], str]
) -> Verdict:
    """Judge variables over (chain, draw, ...). `label` names one element of a variable."""
    worst_r_hat, worst_ess, unjudged = (1.0, ""), (np.inf, ""), []
    for name, array in draws.items():
        r_hat, ess = r_hat_and_ess(array)
        if np.isnan(r_hat).any():
            unjudged.append(name)
        elif r_hat.size:
            high, low = (np.unravel_index(place, r_hat.shape) for place in (r_hat.argmax(), ess.argmin()))
            worst_r_hat = max(worst_r_hat, (float(r_hat[high]), label(name, tuple(map(int, high)))))
            worst_ess = min(worst_ess, (float(ess[low]), label(name, tuple(map(int, low)))))

    risk = draws["relative_risk"]
    problems = []
    if unjudged:
        problems.append(f"draws of {', '.join(unjudged)} are too few, or not finite")
    elif all(np.array_equal(array[:, 0], array[:, -1]) for array in draws.values()):
        problems.append("the chains never moved")
    if len(risk) < 2:
        problems.append("one chain cannot show convergence")
    if worst_r_hat[0] > MOST_R_HAT:
        problems.append(f"R-hat is {worst_r_hat[0]:.3f} for {worst_r_hat[1]} (the limit is {MOST_R_HAT})")
    if worst_ess[0] < LEAST_ESS:
        problems.append(f"bulk ESS is {int(worst_ess[0])} for {worst_ess[1]} (it needs {LEAST_ESS})")
    if divergences:
        problems.append(f"{divergences:,} transitions diverged")
    figures = (np.nan, np.nan) if unjudged else (worst_r_hat[0], worst_ess[0])
    return Verdict(not problems, *figures, int(divergences), tuple(problems))
