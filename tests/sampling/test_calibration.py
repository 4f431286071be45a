"""Simulation-based calibration (Talts et al. 2018), with truths drawn by dense formulas."""

import numpy as np
import pytest
from core_maps import (
    cells_on,
    graph_of,
    intrinsic_covariance,
    lattice_edges,
    leroux_covariance,
    series_covariance,
)
from scipy import special, stats

from bayesmap.sampling.run import fit_groups

pytestmark = pytest.mark.calibration
GRAPH = graph_of(24, np.vstack([lattice_edges(4, 5), [(20, 21), (21, 22)]]))  # two components and an island
SCALED, EYE = intrinsic_covariance(GRAPH, True), np.eye(24)
REPLICATES, BINS, LEVEL = 300, 10, 0.8


def simulate(model, expected, rng, likelihood="poisson"):
    """Return data, priors and the true values."""
    periods = 4 if model in ("spacetime", "log_laplace") else None
    data = cells_on(GRAPH, periods, expected=expected)
    share, level = ("lambda" if model == "leroux" else "mixing"), (-5.0 if model == "generative" else 0.0)
    priors = {
        "beta[Intercept]": f"Normal({level}, 0.5)",
        "beta[x]": "Normal(0, 0.1)",
        "sigma": "HalfNormal(0.6)",
    }
    true = {"sigma": abs(rng.normal(0, 0.6)), "beta": rng.normal([level, 0], [0.5, 0.1])}
    covariance = SCALED
    if model != "generative":
        priors[share], true[share] = "Beta(2, 2)", rng.beta(2, 2)
        w = true[share]
        covariance = leroux_covariance(GRAPH, w) if model == "leroux" else w * SCALED + (1 - w) * EYE
    eta = true["sigma"] * rng.multivariate_normal(np.zeros(24), covariance)
    if periods:
        priors |= dict.fromkeys(("sigma_time", "sigma_interaction"), "HalfNormal(0.4)")
        true |= {name: abs(rng.normal(0, 0.4)) for name in ("sigma_time", "sigma_interaction")}
        trend = true["sigma_time"] * rng.multivariate_normal(np.zeros(4), series_covariance("rw1", 4))
        eta = (eta[:, None] + trend + rng.normal(0, true["sigma_interaction"], (24, 4))).ravel()
    eta += true["beta"][0] + true["beta"][1] * data.covariates["x"].to_numpy()
    if model == "log_laplace":
        priors["sigma_error"], true["sigma_error"] = "HalfNormal(0.1)", abs(rng.normal(0, 0.1))
        true["quantile_risk"] = np.exp(eta)
        above, below = rng.standard_exponential((2, len(eta)))
        eta += true["sigma_error"] * (above / LEVEL - below / (1 - LEVEL))
    risk, mean = np.exp(eta), data.expected * np.exp(eta)
    if model == "generative":
        mean = data.population * special.expit(eta)
        risk = special.expit(eta) / (mean.sum() / data.population.sum())
    if likelihood == "negative_binomial":
        priors["theta"], true["theta"] = "Gamma(4, 0.5)", rng.gamma(4, 2)
        mean = rng.gamma(true["theta"], mean / true["theta"])
    count = rng.poisson(mean).astype(float)
    count[3] = np.nan
    return data.replace(count=count), priors, true | {"relative_risk": risk}


@pytest.mark.parametrize(
    ("model", "expected", "likelihood"),
    [
        ("bym2", 8, "poisson"),
        ("bym2", 0.15, "poisson"),
        ("leroux", 8, "poisson"),
        ("leroux", 0.15, "poisson"),
        ("bym2", 8, "negative_binomial"),
        ("generative", 8, "poisson"),
        ("spacetime", 0.3, "poisson"),
        ("log_laplace", 30, "poisson"),
        ("log_laplace", 0.5, "poisson"),
    ],
)
def test_true_values_rank_uniformly_among_the_draws(model, expected, likelihood):
    rng, ranks = np.random.default_rng(2018), []
    for seed in range(REPLICATES):
        data, priors, true = simulate(model, expected, rng, likelihood)
        settings = {
            "sampler": "structured",
            "chains": 2,
            "cores": 1,
            "draws": 400,
            "seed": seed,
            "progress": False,
        }
        options = {"likelihood": likelihood} | (
            {"quantile": LEVEL, "spatial": "bym2"} if model == "log_laplace" else {}
        )
        draws = fit_groups(data, model, "~ x", priors=priors, **options, **settings)["posterior"]
        row = []
        for name, value in true.items():
            thinned = draws[name].to_numpy().reshape(800, -1)[8::8]  # 99 draws, so 100 ranks
            below = (thinned < value).sum(axis=0)
            # Of the risks: an ordinary cell, the missing one, and the island's.
            row += list(below[[0, 3, -1]] if name.endswith("_risk") else below)
        ranks.append(row)
    p_values = [
        stats.chisquare(np.bincount(column // BINS, minlength=BINS)).pvalue for column in np.array(ranks).T
    ]
    print(f"{model}, E = {expected}, {likelihood}: smallest of {len(p_values)} p-values {min(p_values):.3f}")
    assert min(p_values) > 0.005 / len(p_values)
