"""Simulation-based calibration (Talts et al. 2018), with truths drawn by dense formulas."""

from functools import partial

import numpy as np
import pytest
from helpers.maps import (
    cells_on,
    graph_of,
    grouped_cells,
    intrinsic_covariance,
    lattice_edges,
    leroux_covariance,
    series_covariance,
)
from scipy import special, stats

from bayesmap.data.cells import Censoring
from bayesmap.fits.run import fit_groups

# Components of 12, 3 and 2 areas, and an island.
GRAPH = graph_of(18, np.vstack([lattice_edges(3, 4), [(12, 13), (13, 14), (15, 16)]]))
DETACHED = np.eye(4)[GRAPH.components][:, 1:3]
SCALED, EYE = intrinsic_covariance(GRAPH, True), np.eye(18)
REPLICATES, KEPT, BINS, LEVEL, PERIODS = 300, 99, 10, 0.8, 3
FALSE_ALARM = 0.005


class Truth:
    """Priors as the product reads them, and a value from each."""

    def __init__(self, rng):
        self.rng, self.priors, self.values = rng, {}, {}

    def draw(self, name, prior, value):
        self.priors[name], self.values[name] = prior, value
        return value

    def scale(self, name, spread=0.4):
        return self.draw(name, f"HalfNormal({spread})", abs(self.rng.normal(0, spread)))

    def field(self, space, time=1.0):
        """A draw over (area, period) with the product of two covariances."""
        covariance = np.kron(space, time)
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(values.clip(0))
        return (root @ self.rng.standard_normal(len(root))).reshape(len(space), -1)


def predictor(truth, model, options):
    rng, covariance = truth.rng, SCALED
    if model != "generative":
        w = truth.draw("lambda" if model == "leroux" else "mixing", "Beta(2, 2)", rng.beta(2, 2))
        covariance = leroux_covariance(GRAPH, w) if model == "leroux" else w * SCALED + (1 - w) * EYE
    eta = truth.scale("sigma", 0.6) * truth.field(covariance)
    if model != "leroux":
        eta += truth.scale("sigma_component") * truth.field(DETACHED @ DETACHED.T)
    if model in ("spacetime", "log_laplace"):
        walk = series_covariance("rw1", PERIODS)
        eta = eta + truth.scale("sigma_time") * truth.field(np.eye(1), walk)
        if options.get("interaction") == "IV":
            eta += truth.scale("sigma_interaction") * truth.field(SCALED, walk)
            eta += truth.scale("sigma_component_interaction") * truth.field(DETACHED @ DETACHED.T, walk)
        else:
            eta += truth.scale("sigma_interaction") * rng.standard_normal(eta.shape)
    return eta.ravel()


def simulate(model, expected, options, censored, rng):
    """Return data, with a missing count, and the truth."""
    truth, likelihood = Truth(rng), options.get("likelihood")
    data = cells_on(GRAPH, PERIODS if model in ("spacetime", "log_laplace") else None, expected=expected)
    level = -5.0 if model == "generative" else 0.0
    truth.priors = {"beta[Intercept]": f"Normal({level}, 0.5)", "beta[x]": "Normal(0, 0.1)"}
    truth.values["beta"] = intercept, slope = rng.normal([level, 0], [0.5, 0.1])
    eta = predictor(truth, model, options) + intercept + slope * data.covariates["x"].to_numpy()
    if model == "log_laplace":
        truth.values["quantile_risk"] = np.exp(eta)
        above, below = rng.standard_exponential((2, len(eta)))
        eta += truth.scale("sigma_error", 0.1) * (above / LEVEL - below / (1 - LEVEL))
    risk, mean = np.exp(eta), data.expected * np.exp(eta)
    if model == "generative":
        mean = data.population * special.expit(eta)
        risk = special.expit(eta) / (mean.sum() / data.population.sum())
    if likelihood == "negative_binomial":
        theta = truth.draw("theta", "Gamma(4, 0.5)", rng.gamma(4, 2))
        mean = rng.gamma(theta, mean / theta)
    count = rng.poisson(mean)
    if likelihood == "binomial":
        chance = special.expit(special.logit(data.expected / data.population) + eta)
        count, risk = (
            rng.binomial(data.population.astype(int), chance),
            chance * data.population / data.expected,
        )
    if likelihood == "zero_inflated_poisson":
        zero = truth.draw("zero_probability", "Beta(2, 6)", rng.beta(2, 6))
        count, risk = count * (rng.random(len(count)) >= zero), risk * (1 - zero)
    count = count.astype(float)
    count[3] = np.nan
    if censored and len(small := np.flatnonzero((count > 0) & (count < 10))):
        count[small] = np.nan
        data = data.replace(censoring=Censoring(small, np.ones(len(small), int), np.zeros((len(small), 9))))
    truth.values["relative_risk"] = risk
    return data.replace(count=count), truth


def p_values(ranks):
    """Test ranks over (replicate, quantity) for uniformity, and their normal scores for the right spread.

    Quantities of one replicate are dependent, so the pooled test takes its error from the replicates' means.
    """
    scores = special.ndtri((ranks + np.random.default_rng(0).random(ranks.shape)) / (KEPT + 1))
    even = [stats.chisquare(np.bincount(column // BINS, minlength=BINS)).pvalue for column in ranks.T]
    below = stats.chi2(len(ranks)).cdf((scores**2).sum(axis=0))
    pooled = stats.ttest_1samp((scores**2).mean(axis=1), 1).pvalue
    each = np.concatenate([even, 2 * np.minimum(below, 1 - below)])
    return {"pooled": pooled, "least of each": min(len(each) * each.min(), 1)}


def is_calibrated(ranks):
    return min(p_values(ranks).values()) > FALSE_ALARM / 2


def assert_calibrated(simulate_one, model, formula, **options):
    rng, ranks = np.random.default_rng(2018), {1.0: [], 0.85: []}
    settings = {"sampler": "structured", "chains": 1, "draws": 800, "progress": False}
    for seed in range(REPLICATES):
        data, truth = simulate_one(rng)
        fit = fit_groups(data, model, formula, priors=truth.priors, seed=seed, **settings | options)
        draws = np.hstack([fit["posterior"][name].to_numpy().reshape(800, -1) for name in truth.values])
        true, center = np.hstack(list(truth.values.values())), np.median(draws, axis=0)
        for width, rows in ranks.items():
            rows.append((center + width * (draws[8::8] - center) < true).sum(axis=0))
    real, narrowed = map(np.array, ranks.values())
    print(f"{model}, {formula}, {options}: {p_values(real)}; {p_values(narrowed)}")
    assert is_calibrated(real)
    assert not is_calibrated(narrowed), "The check has no power against a posterior that is 15% too narrow."


@pytest.mark.calibration
@pytest.mark.parametrize(
    ("model", "expected", "options", "censored"),
    [
        ("bym2", 8, {}, False),
        ("bym2", 0.15, {}, False),
        ("bym2", 8, {}, True),
        ("leroux", 8, {}, False),
        ("leroux", 0.15, {}, False),
        ("bym2", 8, {"likelihood": "negative_binomial"}, False),
        ("bym2", 200, {"likelihood": "binomial"}, False),
        ("bym2", 8, {"likelihood": "zero_inflated_poisson"}, False),
        ("generative", 8, {}, False),
        ("spacetime", 0.3, {}, False),
        ("spacetime", 8, {"interaction": "IV"}, False),
        ("spacetime", 0.5, {"interaction": "IV"}, True),
        ("log_laplace", 30, {"quantile": LEVEL, "spatial": "bym2"}, False),
        ("log_laplace", 0.5, {"quantile": LEVEL, "spatial": "bym2"}, False),
    ],
)
def test_true_values_rank_uniformly_among_the_draws(model, expected, options, censored):
    assert_calibrated(partial(simulate, model, expected, options, censored), model, "~ x", **options)


def second_level(truth, data):
    region = np.arange(18) // 3
    eta = (
        truth.scale("sigma") * truth.field(EYE) + truth.scale("sigma_region") * truth.field(np.eye(6))[region]
    )
    return eta.repeat(data.n_periods), {"region": region.repeat(data.n_periods)}


def many_levels(truth, data):
    """Enough scales for the surrogate."""
    eta, columns = np.zeros(data.n_cells), {}
    for k in range(10):
        columns[f"g{k}"] = group = np.random.default_rng(k).permutation(data.n_cells) % 6
        eta += truth.scale(f"sigma_g{k}", 0.2) * truth.rng.standard_normal(6)[group]
    return eta, columns


def varying_slope(truth, data):
    slopes = truth.scale("sigma_area_x") * truth.field(SCALED)
    slopes += truth.scale("sigma_component_area_x") * truth.field(DETACHED @ DETACHED.T)
    x = data.covariates["x"].to_numpy()
    return slopes.repeat(data.n_periods) * (x - x.mean()), {}


def season(truth, data):
    bends = np.linalg.matrix_power(np.eye(4) - np.roll(np.eye(4), 1, axis=1), 2)
    covariance = np.linalg.pinv(bends.T @ bends, rtol=1e-11, hermitian=True)
    truth.values["season"] = truth.scale("sigma_season") * truth.field(covariance / covariance[0, 0]).ravel()
    return truth.values["season"][data.position("time") % 4], {}


def product(truth, data):
    space = leroux_covariance(GRAPH, truth.draw("lambda_interaction", "Beta(2, 2)", truth.rng.beta(2, 2)))
    rho = truth.draw("rho_interaction", "Uniform(-0.5, 0.9)", truth.rng.uniform(-0.5, 0.9))
    field = truth.field(space, series_covariance("ar1", data.n_periods, rho))
    return truth.scale("sigma_interaction") * field.ravel(), {}


def surveyed(truth, data):
    rng, error = truth.rng, np.linspace(0.2, 0.8, 18)
    space = leroux_covariance(GRAPH, truth.draw("lambda_z", "Beta(2, 2)", rng.beta(2, 2)))
    true = truth.draw("mean_z", "Normal(2, 1)", rng.normal(2, 1))
    true += truth.draw("sigma_z", "LogNormal(0, 0.3)", rng.lognormal(0, 0.3)) * truth.field(space).ravel()
    truth.values["true_z"], estimate = true, rng.normal(true, error)
    eta = truth.draw("beta[z]", "Normal(0, 0.3)", rng.normal(0, 0.3)) * (true - estimate.mean())
    return eta, {"z": estimate, "z_se": error}


@pytest.mark.calibration
@pytest.mark.parametrize(
    ("terms", "periods", "effect"),
    [
        ("iid(area) + iid(region)", None, second_level),
        (" + ".join(f"iid(g{k})" for k in range(10)), 2, many_levels),
        ("icar(area):x", 2, varying_slope),
        ("season(time, period=4)", 6, season),
        ("leroux(area):ar1(time)", 3, product),
        ("me(z, z_se)", None, surveyed),
    ],
)
def test_the_terms_of_formulas_are_calibrated(terms, periods, effect):
    def simulate_terms(rng):
        truth, data = Truth(rng), cells_on(GRAPH, periods)
        truth.priors = {"beta[Intercept]": "Normal(0, 0.5)", "beta[x]": "Normal(0, 0.1)"}
        truth.values["beta"] = intercept, slope = rng.normal(0, [0.5, 0.1])
        eta, columns = effect(truth, data)
        truth.values["relative_risk"] = risk = np.exp(
            intercept + slope * data.covariates["x"].to_numpy() + eta
        )
        count = rng.poisson(data.expected * risk).astype(float)
        count[3] = np.nan
        return data.replace(count=count, covariates=data.covariates.assign(**columns)), truth

    assert_calibrated(simulate_terms, "custom", f"~ x + {terms}")


def correlated_maps(truth, space):
    """LKJ(2) by rejection from uniform correlations: its density is the determinant, which is at most 1."""
    rng, matrix = truth.rng, np.zeros((3, 3))
    while np.linalg.eigvalsh(matrix)[0] <= 0 or np.linalg.det(matrix) < rng.random():
        upper = np.triu(rng.uniform(-1, 1, (3, 3)), 1)
        matrix = np.eye(3) + upper + upper.T
    truth.priors["partial_correlation"], truth.values["correlation"] = "LKJ(2)", matrix[np.triu_indices(3, 1)]
    scales = truth.draw("sigma", "HalfNormal(0.6)", np.abs(rng.normal(0, 0.6, 3)))
    return truth.field(space, matrix * np.outer(scales, scales))


def shared_maps(truth, space):
    logs = truth.rng.normal(0, 0.4117 * np.sqrt(1.5), 3)
    truth.values["weight"] = weights = np.exp(logs - logs.mean())
    truth.values["shared"] = shared = truth.scale("sigma_shared", 0.6) * truth.field(space).ravel()
    scales = truth.draw("sigma", "HalfNormal(0.3)", np.abs(truth.rng.normal(0, 0.3, 3)))
    return np.outer(shared, weights) + truth.field(space, np.diag(scales**2))


@pytest.mark.calibration
@pytest.mark.parametrize(
    ("model", "maps"), [("multivariate", correlated_maps), ("shared_component", shared_maps)]
)
def test_the_models_of_several_diseases_are_calibrated(model, maps):
    def simulate_diseases(rng):
        truth, data = Truth(rng), grouped_cells(GRAPH, expected=15.0, disease=["a", "b", "c"])
        beta = truth.draw("beta", "Normal(0, 0.3)", rng.normal(0, 0.3, 3))
        share = truth.draw("mixing", "Beta(2, 2)", rng.beta(2, 2))
        eta = maps(truth, share * SCALED + (1 - share) * EYE) + beta[0] + np.append(0, beta[1:])
        eta += truth.scale("sigma_component") * truth.field(DETACHED @ DETACHED.T, np.eye(3))
        truth.values["relative_risk"] = risk = np.exp(eta.ravel())
        count = rng.poisson(data.expected * risk).astype(float)
        count[[2, 5, 8]] = np.nan
        return data.replace(count=count), truth

    # A rare warm-up fails, and leaves its replicate to NUTS.
    assert_calibrated(simulate_diseases, model, "~ 1", sampler="auto")


def test_the_check_passes_exact_normal_posteriors_and_catches_narrow_ones():
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((KEPT + 1, REPLICATES, 20)) + rng.standard_normal((KEPT + 1, REPLICATES, 1))
    assert is_calibrated((draws[1:] < draws[0]).sum(axis=0))
    assert not is_calibrated((0.85 * draws[1:] < draws[0]).sum(axis=0))
