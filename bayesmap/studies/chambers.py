"""Chambers, Dreassi and Salvati, section 5: M-quantile, empirical Bayes and BYM risks on Scotland's map."""

from functools import partial

import numpy as np
import pandas as pd

from bayesmap import classical, datasets
from bayesmap.data.cells import Cells
from bayesmap.studies.design import RISK, Design, Replicate
from bayesmap.studies.estimators import Bayesian

HEADLINE = ("bias", "rmse", "coverage", "length", "variance_relative_bias")
_FORMULA, _NUDGE, _BOOTSTRAP = "~ x", 0.08, 50

# Table 1: bias and RMSE at each variance. The paper's BYM is iid, and its BYMsp is bym.
_TABLE = {
    "empirical_bayes": (-0.006, 0.520, -0.013, 0.759),
    "iid": (-0.004, 0.539, -0.012, 0.784),
    "bym": (-0.003, 0.560, -0.013, 0.800),
    "classical_nbmq": (-0.030, 0.398, -0.061, 0.499),
    "classical_nbmq_sp": (-0.032, 0.280, -0.063, 0.352),
}
_COLUMNS = [(f"variance={variance}", metric) for variance in (0.15, 0.25) for metric in ("bias", "rmse")]
PUBLISHED = {
    (scenario, estimator, RISK, metric): value
    for estimator, row in _TABLE.items()
    for (scenario, metric), value in zip(_COLUMNS, row, strict=True)
}


def simulate(scotland: Cells, rng: np.random.Generator, variance: float) -> Replicate:
    x = scotland.covariates["aff_percent"].to_numpy(dtype=float) / 10
    center = -0.35 + 0.72 * x
    risk = np.exp(center + np.sqrt(variance) * rng.standard_normal(len(x)))
    count = rng.poisson(scotland.expected * risk).astype(float)
    x[rng.choice(np.flatnonzero(x > _NUDGE), 4, replace=False)] -= _NUDGE
    covariates = pd.DataFrame({"x": x, "true_center": center, "true_sd": np.sqrt(variance)})
    return Replicate(
        scotland.replace(count=count, covariates=covariates), pd.Series(risk, index=scotland.index)
    )


def oracle(data: Cells) -> pd.Series:
    """The posterior mean under the true parameters. No estimator has a smaller mean squared error."""
    normal = np.linspace(-7, 7, 281)[:, None]
    log_risk = data.covariates["true_center"].to_numpy() + data.covariates["true_sd"].to_numpy() * normal
    log_weight = data.count * log_risk - data.expected * np.exp(log_risk) - normal**2 / 2
    weight = np.exp(log_weight - log_weight.max(axis=0))
    return pd.Series(np.average(np.exp(log_risk), axis=0, weights=weight), index=data.index)


def predictor(data: Cells, *, spatial: bool, replicates: int, seed: int, level: float) -> pd.DataFrame:
    """Equation 14, with equation 16's bootstrap if there are replicates."""
    fit = classical.nbmq(data, _FORMULA, spatial=spatial)
    table = fit.risks(level=level, replicates=replicates, seed=seed, progress=False)
    return table if replicates else table[["mean"]]


def design() -> Design:
    return Design(
        partial(simulate, datasets.scotland(link_islands=True).replace(geometry=None)),
        {
            "oracle": oracle,
            "smr": classical.smr,
            "empirical_bayes": partial(classical.empirical_bayes, formula=_FORMULA),
            "iid": Bayesian("iid", _FORMULA, draws=500),
            "bym": Bayesian("bym", _FORMULA, draws=500),
            "classical_nbmq": partial(predictor, spatial=False, replicates=0),
            "classical_nbmq_sp": partial(predictor, spatial=True, replicates=0),
            "bootstrap_nbmq": partial(predictor, spatial=False, replicates=_BOOTSTRAP),
            "bootstrap_nbmq_sp": partial(predictor, spatial=True, replicates=_BOOTSTRAP),
            "nbmq": Bayesian("nbmq", _FORMULA, draws=500),
            "nbmq_sp": Bayesian("nbmq_sp", _FORMULA, draws=500),
        },
        scenarios={f"variance={variance}": {"variance": variance} for variance in (0.15, 0.25)},
        replicates=1000,
        notes=(
            "The oracle knows the true parameters, so no estimator can have a smaller RMSE but by chance.",
        ),
    )
