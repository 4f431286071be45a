"""The structured sampler's moves for the log-Laplace model."""

import numpy as np
import pytest
from helpers.maps import awkward_graph, cells_on, graph_of, intrinsic_covariance, series_covariance
from helpers.monte_carlo import limit, moments
from scipy import integrate, special, stats

import bayesmap as bm
from bayesmap.fits.run import fit_groups
from bayesmap.methods.log_laplace import kernels as quantile_kernels
from bayesmap.methods.log_laplace.mills import mills_ratio

QUICK = {"sampler": "structured", "seed": 1, "progress": False}


def joint_density(total, weight, sd, level, scale):
    unit = scale / (level * (1 - level))
    spread = np.sqrt(sd**2 + 2 * scale * unit * weight)
    return np.exp(-weight) * stats.norm.pdf(total, (1 - 2 * level) * unit * weight, spread)


def test_the_mixture_is_the_asymmetric_laplace():
    error = stats.laplace_asymmetric(np.sqrt(0.2 / 0.8), scale=0.1 / np.sqrt(0.2 * 0.8))
    for total in (-0.3, 0.05, 2.0):
        mixed = integrate.quad(lambda w, c=total: joint_density(c, w, 0.0, 0.2, 0.1), 0, 60, points=[0.1, 5])[
            0
        ]
        assert mixed == pytest.approx(error.pdf(total))


def test_the_series_for_the_mills_ratio_is_exact_to_rounding():
    x = np.append(np.linspace(0, 20, 200), np.logspace(1, 15, 50))
    wanted = np.sqrt(np.pi / 2) * special.erfcx(x / np.sqrt(2))
    np.testing.assert_allclose([mills_ratio.py_func(each) for each in x], wanted, rtol=1e-12)


@pytest.mark.parametrize(
    ("total", "sd", "level", "scale"),
    [
        (0.4, 0.0, 0.5, 0.2),
        (-0.2, 0.0, 0.1, 0.05),
        (1.5, 0.3, 0.1, 0.05),
        (0.2, 0.5, 0.9, 1e-5),
        (-0.1, 0.2, 0.7, 0.1),
        (0.3, 1.0, 0.4, 0.06),
    ],
)
def test_a_total_and_its_weight_follow_their_joint_density(total, sd, level, scale):
    weights, rng = np.linspace(1e-6, 7, 50_001) ** 2, np.random.default_rng(0)
    mass = integrate.cumulative_trapezoid(joint_density(total, weights, sd, level, scale), weights, initial=0)
    density = quantile_kernels.log_density(
        np.array([total - 0.3]), np.array([sd**2 / 2]), 0.3, level, np.array([sd / 2**0.5, scale])
    )
    assert density == pytest.approx(np.log(mass[-1]), abs=1e-6)
    draws = [quantile_kernels.draw_weight(total, sd, level, scale, rng) for _ in range(5000)]
    assert stats.kstest(draws, lambda w: np.interp(w, weights, mass / mass[-1])).pvalue > 1e-3


def prior_draws(graph, periods, spatial, level, fixed, rng, size=600_000):
    """The model by dense formulas, with HalfNormal(0.4) on the sds and Uniform(0.02, 0.15) on the error's scale."""
    names = ["sigma_spatial", "sigma_iid"] if spatial == "bym" else ["sigma"]
    names += ["sigma_time", "sigma_interaction"] if periods else []
    priors = dict.fromkeys(names, "HalfNormal(0.4)") | {"sigma_error": "Uniform(0.02, 0.15)"}
    true = {name: np.abs(rng.normal(0, 0.4, (size, 1))) for name in names}
    true["sigma_error"] = rng.uniform(0.02, 0.15, (size, 1))
    true |= fixed
    shape = (size, len(graph))
    field = rng.multivariate_normal(np.zeros(len(graph)), intrinsic_covariance(graph, True), size)
    if spatial == "bym":
        surface = true["sigma_spatial"] * field + true["sigma_iid"] * rng.standard_normal(shape)
    elif spatial == "bym2":
        true["mixing"] = share = rng.random((size, 1))
        surface = true["sigma"] * (share**0.5 * field + (1 - share) ** 0.5 * rng.standard_normal(shape))
    else:
        surface = true["sigma"] * field
    if periods:
        trend = rng.multivariate_normal(np.zeros(periods), series_covariance("rw1", periods), size)
        surface = (surface[:, :, None] + (true["sigma_time"] * trend)[:, None]).reshape(size, -1)
        surface += true["sigma_interaction"] * rng.standard_normal(surface.shape)
    true["beta"] = rng.normal(0.2, 0.3, (size, 1))
    true["quantile_risk"] = surface = surface + true["beta"]
    above, below = rng.standard_exponential((2, *surface.shape))
    true["relative_risk"] = surface + true["sigma_error"] * (above / level - below / (1 - level))
    free = {name: value for name, value in true.items() if name not in fixed}
    return free, priors | fixed | {"beta[Intercept]": "Normal(0.2, 0.3)"}


@pytest.mark.parametrize(
    ("periods", "spatial", "level", "fixed"),
    [
        (2, "bym", 0.15, {}),
        (2, "icar", 0.8, {"sigma_error": 0.1}),
        (None, "bym", 0.8, {"sigma_iid": 0.2, "sigma_spatial": 0.3}),
        (None, "bym2", 0.2, {}),  # the noise shares its parameters with the field
        (None, "icar", 0.2, {}),  # no Gaussian noise
        (None, "icar", 0.5, {"sigma_error": 0.1}),
    ],
)
@pytest.mark.parametrize("as_if_big", [False, True])
def test_the_posterior_equals_prior_draws_weighted_by_the_likelihood(
    periods, spatial, level, fixed, as_if_big, monkeypatch
):
    if as_if_big:  # The integrated move then works alone.
        monkeypatch.setattr("bayesmap.methods.log_laplace.sampler._MANY_CELLS", 0)
    graph = graph_of(3, [(0, 1), (1, 2)]) if periods else graph_of(6, [(0, 1), (1, 2), (2, 3), (3, 4)])
    data = cells_on(graph, periods, count=np.array([0, 9, np.nan, 3, 1, 4.0])).replace(
        expected=np.full(6, 2.5)
    )
    prior, priors = prior_draws(graph, periods, spatial, level, fixed, np.random.default_rng(0))
    seen = data.in_likelihood
    weight = stats.poisson.pmf(data.count[seen], 2.5 * np.exp(prior["relative_risk"][:, seen])).prod(axis=1)
    weight /= weight.sum()

    options = {"quantile": level, "spatial": spatial, "priors": priors}
    draws, scores = fit_groups(data, "log_laplace", draws=4000, **options, **QUICK)["posterior"], []
    for name, values in prior.items():
        ours = draws[name].to_numpy().reshape(4, 4000, -1)
        (mean, sd), errors = moments(np.log(ours) if name.endswith("risk") else ours)
        offsets = values - weight @ values
        variance = weight @ offsets**2
        own = np.sqrt([weight**2 @ offsets**2, weight**2 @ (offsets**2 - variance) ** 2 / (4 * variance)])
        scores.append(np.ravel([mean - weight @ values, sd - variance**0.5] / np.hypot(errors, own)))
    scores = np.concatenate(scores)
    assert np.abs(scores).max() < limit(len(scores))


def test_the_same_seed_gives_the_same_fit_on_any_number_of_cores():
    data = cells_on(awkward_graph(), 3)
    first, second = (fit_groups(data, "log_laplace", draws=50, cores=n, **QUICK)["posterior"] for n in (1, 2))
    assert first.equals(second)
    model = bm.models.log_laplace(data)
    assert set(first) == {variable.name for variable in (*model.free_RVs, *model.deterministics)}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("~ 0 + x", {}),
        ("~ x", {"interaction": "IV", "temporal": "ar1", "spatial": "leroux"}),
        ("~ x", {"interaction": "none", "likelihood": "negative_binomial"}),
        ("~ 1", {"likelihood": "binomial", "priors": "paper", "quantile": 0.95}),
    ],
)
def test_other_forms_converge(formula, options):
    fit = bm.fit(cells_on(awkward_graph(), 5), "log_laplace", formula, **options, **QUICK)
    assert bm.verdict(fit).converged


def test_a_prior_that_the_kernel_cannot_cover_is_named():
    with pytest.raises(bm.InputError, match="prior of sigma_error has weight below"):
        bm.fit(cells_on(awkward_graph()), "log_laplace", priors={"sigma_error": "Gamma(0.01, 0.01)"}, **QUICK)
