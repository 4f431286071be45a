import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmap as bm
from bayesmap.errors import InputError


@pytest.mark.parametrize(
    ("name", "area", "count", "islands"),
    [("scotland", "district", "cases", 3), ("spain", "municipality", "deaths", 1)],
)
def test_islands_of_real_polygons(data_dir, name, area, count, islands):
    folder = data_dir / name
    data = bm.AreaData(
        folder / "counts.csv",
        area=area,
        count=count,
        expected="expected",
        geometry=next(folder.glob("areas.*")),
    )
    assert len(data.graph.islands) == islands


def test_pennsylvanias_expected_counts_equal_a_direct_sum(data_dir):
    folder, strata = data_dir / "pennsylvania", ["race", "gender", "age"]
    data = bm.AreaData(
        folder / "counts.csv",
        area="county",
        count="cases",
        population="population",
        strata=strata,
        neighbors=folder / "edges.csv",
    )
    table = pd.read_csv(folder / "counts.csv")
    totals = table.groupby(strata)[["cases", "population"]].transform("sum")
    direct = (table.population * totals.cases / totals.population).groupby(table.county).sum()
    np.testing.assert_allclose(data.expected, direct[data.areas])
    np.testing.assert_array_equal(
        data.covariates.smoking, table.groupby("county").smoking.first()[data.areas]
    )


def test_new_yorks_tracts_with_cases_and_no_people_are_listed(data_dir):
    with pytest.raises(InputError, match=r"cases where this is zero.*'36047008600'"):
        bm.AreaData(
            data_dir / "nyc/counts.csv",
            area="tract",
            count="injuries",
            population="population",
            neighbors=data_dir / "nyc/edges.csv",
        )


def test_georgia_fits_with_its_three_suppressed_counts(data_dir):
    folder = data_dir / "georgia"
    data = bm.AreaData(
        folder / "counts.csv",
        area="GEOID",
        count="deaths.female",
        population="pop.at.risk.female",
        suppressed="0-9",
        neighbors=folder / "edges.csv",
    )
    assert list(data.areas[data.is_censored]) == ["13101", "13265", "13307"]
    fit = bm.fit(data, "bym2", "~ ICE", seed=1, progress=False)
    assert bm.verdict(fit).converged
    hidden = bm.risks(fit)[data.is_censored]
    assert hidden[["observed", "smr"]].isna().all(axis=None) and hidden["mean"].notna().all()


@pytest.mark.slow
def test_censoring_recovers_ohios_risks_better_than_dropping_or_zeros(data_dir):
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/suppression.py"))
    error = script["compare_readings"](data_dir / "ohio")["rms error of log risk"]
    assert error["censored"] < 0.6 * min(error["dropped"], error["read as zero"])
