"""A study's figures against exact values, and the papers' designs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from study_designs import RISK, simulate

import bayesmap as bm
from bayesmap.cli import main
from bayesmap.studies import Design, Estimate, Replicate, chambers, paper_design, rotejanaprasert, run
from bayesmap.studies.metrics import figures
from bayesmap.studies.papers import NAMES, beside_paper, paper_module

pytestmark = pytest.mark.filterwarnings("ignore::bayesmap.errors.ConvergenceWarning")


def test_the_raw_ratio_has_its_exact_figures():
    reversed_rows = {"smr": lambda data, level: bm.classical.smr(data, level=level).iloc[::-1]}
    table = run(Design(simulate, reversed_rows, level=0.8, cutoff=0.9), replicates=300, workers=1).table
    y = np.arange(1, 150)[:, None]
    chance = stats.poisson.pmf(y, 20 * RISK)
    lower, upper = stats.gamma.ppf(0.1, y) / 20, stats.gamma.ppf(0.9, y + 1) / 20
    flagged = (chance * (stats.poisson.sf(y - 1, 20) <= 0.1)).sum(axis=0)
    patterns = (np.arange(256)[:, None] >> np.arange(8)) & 1
    false_share = patterns[:, RISK <= 1].sum(axis=1) / np.maximum(patterns.sum(axis=1), 1)
    exact = {
        "bias": 0.0,
        "rmse": np.sqrt(RISK / 20).mean(),
        "mse": RISK.mean() / 20,
        "ratio_loss": 8 / 20,
        "log_loss": (chance * np.log(y / 20 / RISK) ** 2).sum(),
        "coverage": (chance * ((lower <= RISK) & (upper >= RISK))).sum(axis=0).mean(),
        "length": (chance * (upper - lower)).sum(axis=0).mean(),
        "sensitivity": flagged[RISK > 1].mean(),
        "false_discovery_rate": np.where(patterns, flagged, 1 - flagged).prod(axis=1) @ false_share,
        "variance_relative_bias": 0.0,
    }
    found = table.set_index("metric").loc[list(exact)]
    assert ((found["value"] - pd.Series(exact)).abs() < 4 * found["mcse"]).all()
    assert found.loc["bias", "mcse"] == pytest.approx(
        np.sqrt(RISK.sum() / 20 / 300) / 8, rel=4 / np.sqrt(600)
    )


def test_monte_carlo_errors_match_the_spread_of_studies():
    rng, truth, runs = np.random.default_rng(1), np.tile(RISK, (60, 1)), []
    for _ in range(200):
        mean, sd = truth * rng.lognormal(0, 0.2, truth.shape), truth * rng.uniform(0.1, 0.3, truth.shape)
        values = np.stack([truth, mean, sd, mean - sd, mean + sd, stats.norm.cdf((mean - 1) / sd)], axis=1)
        runs += figures(values, 1.0, 0.9)
    by_metric = pd.DataFrame(runs, columns=["metric", "value", "mcse", "n"]).groupby("metric")
    ratio = by_metric["value"].std() / by_metric["mcse"].agg(lambda mcse: np.sqrt((mcse**2).mean()))
    assert len(ratio) == 11 and ((ratio - 1).abs() < 4 / np.sqrt(400)).all()


def test_parameters_are_scored_apart():
    def draw(rng):
        return Replicate(rng.normal(3, 2), {"parameters": pd.Series({"a": 3.0, "b": 1.0, "unseen": 0.0})})

    def estimator(x):
        table = pd.DataFrame(
            {"mean": [x / 3, x, 9], "sd": [np.nan if x > 3 else 1, 2, 1]}, index=["b", "a", "extra"]
        )
        return Estimate(table, quantity="parameters")

    table = run(Design(draw, {"mine": estimator}), replicates=200, workers=1).table.set_index(
        ["quantity", "metric"]
    )
    assert set(table.index.unique("quantity")) == {"a", "b"}
    for key, exact in {("a", "mean"): 3, ("a", "empirical_sd"): 2, ("b", "rmse"): 2 / 3}.items():
        assert abs(table.loc[key, "value"] - exact) < 4 * table.loc[key, "mcse"]
    assert 60 < table.loc[("b", "mean_sd"), "replicates"] < 140


def test_the_oracle_is_a_posterior_mean(data_dir):
    data = paper_design("chambers").simulate(np.random.default_rng(1), variance=0.25).data
    prior = stats.lognorm(0.5, scale=np.exp(data.covariates["true_center"][0]))
    moments = [
        prior.expect(lambda r, p=p: r**p * stats.poisson.pmf(data.count[0], r * data.expected[0]), ub=30)
        for p in (0, 1)
    ]
    assert chambers.oracle(data).iloc[0] == pytest.approx(moments[1] / moments[0], rel=1e-3)


def test_south_carolina_has_a_stated_stand_in(data_dir, monkeypatch):
    real, note = rotejanaprasert.county_map()
    assert "abbeville" in real.ids and "stand-in" not in note
    monkeypatch.delenv("BAYESMAP_DATA")
    made, note = rotejanaprasert.county_map()
    assert len(made) == len(real) == 46 and made.n_components == 1 and "stand-in" in note


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_each_paper_runs_and_finds_its_published_figures(name, data_dir):
    design = paper_design(name)
    quick = [each for each in design.estimators if not each.startswith("bootstrap")]
    scenario = next(iter(design.scenarios))
    results = run(design.only(scenarios=scenario, estimators=quick), replicates=2, workers=1)
    assert not results.table["failed"].any()
    published = paper_module(name).PUBLISHED
    wanted = [key for key in published if key[0] == scenario and key[1].partition(",")[0] in quick]
    assert (
        beside_paper(name, results.table)["paper"].count()
        == np.isfinite([published[key] for key in wanted]).sum()
    )


def test_the_command_writes_resumes_and_refuses(data_dir, tmp_path, capsys):
    command = [
        "study",
        "wang",
        "--estimator",
        "smr",
        "--scenario",
        "n",
        "--workers",
        "1",
        "--out",
        str(tmp_path),
    ]
    assert main([*command, "--replicates", "20"]) == main([*command, "--replicates", "100"]) == 0
    assert "Resuming: 20 of 100" in capsys.readouterr().err
    losses = pd.read_csv(tmp_path / "study.csv").dropna(subset="paper")
    assert len(losses) == 2 and ((losses["value"] - losses["paper"]).abs() < 4 * losses["mcse"]).all()
    assert main([*command, "--seed", "2"]) == main(["study", "nobody"]) == 2


@pytest.mark.calibration
def test_wangs_table_1(data_dir):
    table = beside_paper("wang", run("wang").table).dropna(subset="paper")
    coverage, length = (table[table["metric"] == metric] for metric in ("coverage", "length"))
    assert len(coverage) == len(length) == 14 and set(table["replicates"]) == {500}
    assert (coverage["value"] - coverage["paper"]).abs().max() < 0.01
    assert (length["value"] / length["paper"] - 1).abs().max() < 0.02
