import subprocess
import sys
from contextlib import nullcontext

import arviz as az
import numba
import numpy as np
import pytest
import xarray as xr
from helpers.maps import awkward_graph, cells_on, graph_of, lattice
from helpers.monte_carlo import limit, moments
from scipy import stats

import bayesmap as bm
from bayesmap.backends import store
from bayesmap.backends.runs import Unsuitable
from bayesmap.backends.structured import kernels, warm_up
from bayesmap.backends.structured.costs import affordable_field
from bayesmap.backends.structured.proposal import Proposal
from bayesmap.backends.structured.schedule import schedules
from bayesmap.backends.structured.warm_up import WarmUp
from bayesmap.core.registry import make_spec
from bayesmap.data.cells import Censoring
from bayesmap.fits import posterior

DATA = cells_on(awkward_graph())


def fit(data=DATA, model="bym2", **keywords):
    return bm.fit(data, model, **{"seed": 1, "progress": False} | keywords)


def test_the_seed_alone_fixes_the_draws():
    first, again, other = (posterior.cell_draws(f) for f in (fit(cores=1), fit(cores=2), fit(seed=2)))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    unseeded = fit(seed=None)
    np.testing.assert_array_equal(*map(posterior.cell_draws, (unseeded, fit(seed=bm.info(unseeded)["seed"]))))


@pytest.mark.parametrize("local_moves", [False, True])
def test_the_posterior_matches_direct_integration(monkeypatch, local_moves):
    """Two neighbors have one free contrast, so intercept, contrast and sigma fit on a grid. One count is 1 to 4."""
    monkeypatch.setattr(warm_up, "_POOR_ACCEPT", 2.0 if local_moves else 0.0)
    hidden = Censoring(np.array([1]), np.array([1]), np.zeros((1, 4)))
    data = cells_on(graph_of(2, [(0, 1)]), count=np.array([0, np.nan]), censoring=hidden).replace(
        expected=np.ones(2)
    )
    draws = fit(data, "icar", priors={"beta": "Normal(0, 1)", "sigma": "Gamma(3, 3)"}, draws=2500)[
        "posterior"
    ]

    level, unit, sigma = np.meshgrid(*[np.linspace(-6, 6, 121)] * 2, np.linspace(0.025, 6, 120), sparse=True)
    first, second = level + sigma * unit, level - sigma * unit
    weight = stats.norm.pdf(level) * stats.norm.pdf(unit) * stats.gamma(3, scale=1 / 3).pdf(sigma)
    weight = weight * np.exp(-np.exp(first)) * sum(stats.poisson.pmf(k, np.exp(second)) for k in range(1, 5))
    weight /= weight.sum()
    log_risk = np.log(draws["relative_risk"])
    for sampled, grid in [(log_risk[..., 0], first), (log_risk[..., 1], second), (draws["sigma"], sigma)]:
        mean = (weight * grid).sum()
        estimates, errors = moments(sampled)
        assert (
            np.abs(estimates - [mean, np.sqrt((weight * (grid - mean) ** 2).sum())]) < limit(6) * errors
        ).all()


def test_the_proposal_draws_from_its_own_density():
    rng = np.random.default_rng(3)
    proposal = Proposal.around(np.zeros(1), np.eye(1)).refitted(rng.gamma(2, size=(2000, 1)), 3)
    grid = np.linspace(-400, 400, 400_001)
    cumulative = np.exp(proposal.log_density(grid[:, None])).cumsum()
    draws = proposal.draw(np.zeros(1), 20_000, rng)[:, 0]
    assert (
        stats.kstest(draws, lambda x: np.interp(x, grid + 0.001, cumulative / cumulative[-1])).pvalue > 1e-3
    )


def test_every_schedule_of_kicks_is_the_same_in_reverse_and_covers_the_turn():
    for steps, (drifts, kicks) in list(enumerate(schedules()))[1:]:
        for shares in (drifts[:steps], kicks[: steps + 1]):
            np.testing.assert_allclose(shares, shares[::-1], atol=1e-14)
            assert shares.min() > 0
            assert shares.sum() == pytest.approx(1)


def test_the_kernels_that_are_compiled_ahead_are_those_that_a_fit_calls(monkeypatch):
    examples = {}

    def compiling(own):
        examples.update(own)
        return nullcontext()

    for module in ("backends.structured.chain", "fits.diagnostics"):
        monkeypatch.setattr(f"bayesmap.{module}.compiling", compiling)
    fit()
    assert len(examples) == 3
    for kernel, example in examples.items():
        assert tuple(map(numba.typeof, example)) in kernel.overloads


def test_a_stuck_chain_does_not_take_the_proposal_over():
    rng = np.random.default_rng(4)
    points = np.vstack([rng.normal(0, 0.3, (300, 2)), np.tile([0.0, -4.0], (340, 1))])
    draws = Proposal.around(np.zeros(2), 0.1 * np.eye(2)).refitted(points, 1).draw(np.zeros(2), 2000, rng)
    assert np.mean(np.abs(draws[:, 1]) < 0.6) > 0.5


def test_sampling_goes_on_until_it_converges_and_stops_at_the_cap():
    longer = fit(draws=150, max_draws=20_000)
    assert bm.verdict(longer).converged
    assert bm.info(longer)["thin"] > 1
    assert longer["posterior"].sizes["draw"] == 150
    with pytest.warns(bm.ConvergenceWarning, match="NOT CONVERGED"):
        capped = fit(draws=30, max_draws=130)
    assert bm.info(capped)["thin"] == 4
    for table in (bm.risks, bm.exceedance, bm.parameters, bm.predict_counts):
        with pytest.warns(bm.ConvergenceWarning):
            assert table(capped).attrs["converged"] is False


def test_chains_that_stick_start_again_with_a_better_proposal(monkeypatch, capsys):
    run = WarmUp.run

    def spoiled(self, tune):
        return Proposal.around(run(self, tune).center, 0.003 * np.eye(self.size))

    monkeypatch.setattr(WarmUp, "run", spoiled)
    assert bm.verdict(fit(progress=True)).converged
    assert "Starting again with a better proposal" in capsys.readouterr().err


@pytest.mark.parametrize(("periods", "side", "suits"), [(6, 5, True), (110, 34, False)])
def test_an_interaction_with_a_dense_factor_is_too_costly_to_lay_out_directly(periods, side, suits):
    spec = make_spec(cells_on(lattice(side, side), periods), "spacetime", interaction="IV")
    with nullcontext() if suits else pytest.raises(Unsuitable, match="too dense"):
        assert affordable_field(spec, optional=True).size > spec.data.n_cells


def test_a_factor_that_passes_the_early_bound_is_refused_by_its_own_cost(monkeypatch):
    monkeypatch.setattr("bayesmap.backends.structured.costs._COSTLY_FLOPS_PER_CELL", 8e4)
    spec = make_spec(cells_on(lattice(30, 30), 25), "spacetime", interaction="IV")
    with pytest.raises(Unsuitable, match="beat NUTS"):
        affordable_field(spec, optional=True)


def test_a_failed_warm_up_is_seen_and_falls_back_to_nuts(monkeypatch, capsys):
    advance = kernels.advance

    def stuck(*arguments):
        result = advance(*arguments)
        arguments[-1].stats[:, 2] = 0.0
        return result

    def reached(*arguments):
        raise RuntimeError("NUTS was reached")

    monkeypatch.setattr(kernels, "advance", stuck)
    monkeypatch.setattr("bayesmap.backends.pymc.nuts.Compiled", reached)
    with pytest.raises(bm.InputError, match="warm-up failed"):
        fit(sampler="structured")
    with pytest.raises(RuntimeError, match="NUTS was reached"):
        fit(progress=True)
    assert "Sampled with NUTS, not the structured sampler: its warm-up failed" in capsys.readouterr().err


def test_a_big_fit_keeps_single_floats_and_makes_the_rest_on_demand(monkeypatch):
    data = cells_on(lattice(24, 24), 2)
    full = fit(data, "spacetime", draws=500)
    for module in ("backends.store", "fits.result"):
        monkeypatch.setattr(f"bayesmap.{module}.LEAN_CELLS", 1000)
    lean = fit(data, "spacetime", draws=500)
    assert lean["posterior"]["relative_risk"].dtype == np.float32
    assert bm.info(lean)["derived"] == ["interaction"]
    assert "log_likelihood" not in posterior.groups(lean)
    np.testing.assert_array_equal(bm.log_likelihood(lean), full["log_likelihood"]["y"])


def test_a_log_likelihood_that_is_not_stored_is_there_after_loading(tmp_path):
    data = cells_on(lattice(24, 24), 2)
    data = data.without(np.arange(data.n_cells) == 5)
    path = bm.save(fit(data, "spacetime", draws=500), tmp_path / "fit.nc")
    loaded, seen = bm.load(path), data.in_likelihood
    means = loaded["posterior"]["relative_risk"].to_numpy().reshape(4, 500, -1) * data.expected
    direct = stats.poisson.logpmf(data.count[seen], means[..., seen])
    np.testing.assert_allclose(loaded["log_likelihood"]["y"], direct, rtol=1e-5)
    with xr.open_datatree(path, engine="h5netcdf") as stored:
        assert "log_likelihood" not in stored
    assert "elpd_loo" in str(az.loo(loaded))


def test_draws_that_would_not_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(store, "memory_limit", lambda: 1e9)
    with pytest.raises(bm.InputError, match=r"GB.*Keep at most"):
        fit(draws=10**7)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"model": "bym3"}, "Did you mean 'bym"),
        ({"sampler": "gibbs"}, "Unknown sampler"),
        ({"draws": 0}, "draws must be"),
        ({"seed": -1}, "seed must be"),
        ({"link": "logit"}, "Unknown option of the bym2 model"),
        ({"likelihood": "cauchy"}, "Unknown likelihood"),
        ({"likelihood": "normal"}, "is for estimates"),
        ({"data": "counts.csv"}, "AreaData"),
        ({"data": DATA.replace(count=np.full(10, np.nan))}, "nothing to fit"),
        ({"data": DATA.replace(graph=graph_of(10, []))}, "needs neighbors"),
        ({"data": DATA.replace(count=np.zeros(10)), "priors": "paper"}, "flat prior"),
        ({"data": DATA.replace(population=None), "likelihood": "binomial"}, "population"),
        ({"data": DATA.replace(population=np.full(10, 2.0)), "likelihood": "binomial"}, "below the count"),
        ({"likelihood": "nbmq", "sampler": "structured"}, "does not cover the nbmq"),
    ],
)
def test_bad_requests_are_refused(keywords, words):
    with pytest.raises(bm.InputError, match=words):
        fit(**keywords)


def test_fitting_and_summarizing_never_import_pymc():
    script = (
        "import sys, bayesmap as bm; assert 'numpy' not in sys.modules;"
        "from bayesmap.fits.run import fit_groups;"
        "bm.risks(fit_groups(bm.datasets.sids(), seed=1, progress=False));"
        "assert not {'pymc', 'pytensor', 'arviz'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
