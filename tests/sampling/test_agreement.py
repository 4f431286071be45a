"""The two samplers give the same posterior on real data, and INLA nearly the same."""

import numpy as np
import pandas as pd
import pytest
from helpers.maps import real_data
from helpers.monte_carlo import assert_agree

import bayesmap as bm

pytestmark = pytest.mark.calibration
MANY_SCALES = (
    "~ bym(area) + ar1(time) + iid(area):rw1(time)"
    " + icar(area, name=passing):iid(time) + leroux(area, name=trend):time"
)


@pytest.mark.parametrize(
    ("name", "years", "model", "formula", "options"),
    [
        *[("scotland", None, model, "~ x", {}) for model in ("iid", "icar", "bym", "leroux", "dean")],
        ("scotland", None, "bym2", "~ x", {"likelihood": "negative_binomial"}),
        ("scotland", None, "log_laplace", "~ x", {"quantile": 0.9}),
        ("glasgow", [2011], "leroux", "~ jsa + pm10", {}),
        ("glasgow", None, "spacetime", "~ jsa", {}),
        ("ohio", list(range(1983, 1989)), "spacetime", "~ 1", {"interaction": "IV"}),
        ("ohio", list(range(1983, 1989)), "spacetime", "~ 1", {"interaction": "II", "temporal": "rw2"}),
        ("ohio", list(range(1983, 1989)), "custom", MANY_SCALES, {}),
        ("nyc", None, "bym2", "~ 1", {}),
        ("ohio", [1987], "generative", "~ 1", {"link": "cloglog", "likelihood": "binomial"}),
    ],
)
def test_long_runs_agree(data_dir, name, years, model, formula, options):
    data, draws = real_data(data_dir, name, years), 4000 if name == "scotland" else 2000
    fits = [
        bm.fit(data, model, formula, sampler=sampler, draws=draws, seed=1, progress=False, **options)
        for sampler in ("structured", "nuts")
    ]
    assert all(bm.verdict(fit).converged for fit in fits)
    assert_agree(*fits)


@pytest.mark.parametrize(
    ("file", "name", "model", "formula", "options"),
    [
        ("scotland", "scotland", "bym2", "~ x", {}),
        ("spain", "spain", "bym2", "~ 1", {}),
        ("ohio1", "ohio", "spacetime", "~ 1", {}),
        ("ohio4", "ohio", "spacetime", "~ 1", {"interaction": "IV"}),
        ("glasgow4", "glasgow", "spacetime", "~ 1", {"interaction": "IV"}),
    ],
)
def test_risks_agree_with_inla(data_dir, file, name, model, formula, options):
    data = real_data(data_dir, name)
    ours = bm.risks(bm.fit(data, model, formula, component_levels=False, seed=1, progress=False, **options))
    theirs = pd.read_csv(data_dir.parent / "reference" / "inla" / f"{file}.csv", dtype={"area": str})
    both = ours.reset_index().merge(theirs, on=list(data.dims), suffixes=("", "_inla"))
    gap = np.sqrt((((both["mean"] - both["mean_inla"]) / both["sd"]) ** 2).mean())
    print(f"{file}: {gap:.3f} sds")
    assert len(both) == len(theirs)
    assert gap < 0.06
