"""The fits that releases.py times. Each runs in a process of its own, through the public interface alone."""

import json
import os
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import maps
import numpy as np
import pandas as pd

import bayesmap as bm


class Case(NamedTuple):
    data: Callable[[], Any]
    model: str
    formula: str = "~ 1"
    options: dict[str, Any] = {}  # noqa: RUF012
    is_edited: bool = False


def mapped(name: str, size: str = "expected") -> bm.AreaData:
    table, edges = maps.load(name)
    table["population"] = 1000 * table["expected"]
    period = "year" if "year" in table else None
    return bm.AreaData(table, area="area", count="count", time=period, neighbors=edges, **{size: size})


def yearly(name: str, count: str, size: str) -> bm.AreaData:
    """With any strata summed."""
    folder = Path(os.environ["BAYESMAP_DATA"]) / name
    table = pd.read_csv(folder / "counts.csv", dtype={0: str})
    area = table.columns[0]
    if table.duplicated([area, "year"]).any():
        table = table.groupby([area, "year"], as_index=False)[[count, size]].sum()
    return bm.AreaData(
        table, area=area, count=count, time="year", neighbors=folder / "edges.csv", **{size: size}
    )


def lattice(side: int) -> pd.DataFrame:
    across = [(area, area + 1) for area in range(side**2) if (area + 1) % side]
    down = [(area, area + side) for area in range(side**2 - side)]
    return pd.DataFrame(across + down, columns=["area", "neighbor"])


def smooth_and_rough(rng: np.random.Generator) -> np.ndarray:
    """Log risks on a 10 x 10 lattice."""
    row, column = np.divmod(np.arange(100), 10)
    waves = np.sin(row / 3 + rng.uniform(0, 6)) + np.sin(column / 3 + rng.uniform(0, 6))
    return 0.2 * waves + rng.normal(0, 0.15, 100)


def diseases(count: int) -> bm.AreaData:
    """Simulated diseases on the lattice, with a column that marks each."""
    rng, tables = np.random.default_rng(1), []
    for disease in range(count):
        cases = rng.poisson(20 * np.exp(smooth_and_rough(rng)))
        marks = {f"is_{other}": float(other == disease) for other in range(count)}
        tables.append(pd.DataFrame({"area": range(100), "disease": f"d{disease}", "count": cases, **marks}))
    return bm.AreaData(
        pd.concat(tables).assign(expected=20.0),
        area="area",
        count="count",
        expected="expected",
        by="disease" if count > 1 else None,
        neighbors=lattice(10),
    )


def grouped(count: int) -> Case:
    """One disease on the lattice, under BYM and further effects of random groups, of which half are real."""
    rng = np.random.default_rng(2)
    groups = {f"group_{k}": rng.permutation(100) % 10 for k in range(count)}
    effects = sum(rng.normal(0, 0.1 * (k % 2), 10)[own] for k, own in enumerate(groups.values()))
    cases = rng.poisson(20 * np.exp(effects + smooth_and_rough(rng)))
    table = pd.DataFrame({"area": range(100), "count": cases, "expected": 20.0, **groups})
    data = partial(bm.AreaData, table, area="area", count="count", expected="expected", neighbors=lattice(10))
    return Case(data, "bym", "~ " + " + ".join(f"iid({name})" for name in groups))


def own_scales(count: int) -> Case:
    terms = (f"bym(area, center=False):is_{k}" for k in range(count))
    return Case(partial(diseases, count), "custom", "~ disease + " + " + ".join(terms))


def three_cancers() -> bm.AreaData:
    folder = Path(os.environ["BAYESMAP_DATA"]) / "spain"
    columns = {"area": "area", "by": "disease", "count": "cases", "expected": "expected"}
    return bm.AreaData(folder / "three_cancers.csv.gz", neighbors=folder / "edges.csv", **columns)


def bavaria() -> bm.AreaData:
    folder = Path(os.environ["BAYESMAP_DATA"]) / "bavaria"
    columns = {"area": "area", "count": "deaths", "population": "person_years"}
    axes = {"time": "year", "age": "age_start", "by": "sex"}
    return bm.AreaData(folder / "counts.csv.gz", neighbors=folder / "edges.csv", **columns, **axes)


def by_age(side: int) -> bm.AreaData:
    """Simulated deaths in 18 bands of age on a lattice. The oldest band has hundreds of times the youngest's."""
    rng, area, band = np.random.default_rng(3), *np.divmod(np.arange(side**2 * 18), 18)
    people = np.round(rng.lognormal(7.5, 1, side**2)[area] * (1.2 - band / 18))
    wave = np.sin(area // side / 4) + np.sin(area % side / 5)
    rate = np.exp(-8.5 + 0.38 * band + 0.1 * wave * (1.5 - band / 18) + rng.normal(0, 0.05, side**2)[area])
    table = pd.DataFrame(
        {"area": area, "age": 5 * band, "deaths": rng.poisson(people * rate), "people": people}
    )
    return bm.AreaData(
        table, area="area", age="age", count="deaths", population="people", neighbors=lattice(side)
    )


ohio = partial(yearly, "ohio", "deaths", "population")
glasgow = partial(yearly, "glasgow", "observed", "expected")
scotland, nyc, spain, spain_by_year = (partial(mapped, name) for name in (*maps.SIZES, "spain_by_year"))
CASES = {
    "scotland": Case(scotland, "bym2", "~ x"),
    "nyc": Case(nyc, "bym2"),
    "nyc_negative_binomial": Case(nyc, "icar", options={"likelihood": "negative_binomial"}),
    "spain": Case(spain, "bym2"),
    "spain_leroux": Case(spain, "leroux"),
    "spain_generative": Case(partial(mapped, "spain", "population"), "generative"),
    "spain_quantile": Case(spain, "log_laplace", options={"quantile": 0.9}),
    "scotland_quantile": Case(scotland, "log_laplace", "~ x", {"quantile": 0.9}),
    "scotland_nbmq": Case(scotland, "nbmq", "~ x"),
    "spain_edited": Case(spain, "bym2", is_edited=True),
    "spain_edited_leroux": Case(spain, "leroux", is_edited=True),
    "glasgow_autoregressive": Case(glasgow, "autoregressive"),
    "ohio_linear_trends": Case(ohio, "linear_trends"),
    "spain_three_cancers": Case(three_cancers, "multivariate"),
    "3136_areas_by_age": Case(partial(by_age, 56), "age_specific"),
    "400_areas_by_age_IV": Case(partial(by_age, 20), "age_specific", options={"age_interaction": "IV"}),
    "3136_areas_by_age_IV": Case(partial(by_age, 56), "age_specific", options={"age_interaction": "IV"}),
    "bavaria": Case(bavaria, "age_specific"),
    "1_disease_2_scales": Case(partial(diseases, 1), "bym"),
    "9_diseases_2_scales": Case(partial(diseases, 9), "custom", "~ disease + bym(area):iid(disease)"),
    "9_diseases_18_scales": own_scales(9),
    "20_diseases_40_scales": own_scales(20),
    "1_disease_18_scales": grouped(16),
    "5_diseases_correlated": Case(partial(diseases, 5), "multivariate"),
    "registry": Case(lambda: bm.datasets.registry(), "indicar", "~ sex + s(age)"),
    **{
        f"{name}_{kind}": Case(data, "spacetime", options={"interaction": kind})
        for name, data in {"ohio": ohio, "glasgow": glasgow, "spain_by_year": spain_by_year}.items()
        for kind in ("I", "II", "III", "IV")
    },
}


def fitted(case: Case, data: Any, **settings: Any) -> Any:
    if not case.is_edited:
        return bm.fit(data, case.model, case.formula, **case.options, **settings)
    import pymc as pm

    with getattr(bm.models, case.model)(data, case.formula, **case.options) as model:
        pm.Deterministic("highest_risk", model["relative_risk"].max())
    return bm.sample(model, **settings)


def measure(name: str, repeats: int, save: bool, settings: dict[str, Any]) -> dict[str, Any]:
    """The median time from data in memory to a table of risks, over seeds, with the kernels already loaded."""
    case, rows = CASES[name], []
    warm = case.data if name == "registry" else scotland
    model = case.model if case.model in ("indicar", "log_laplace", "nbmq") else "bym2"
    likelihood = {key: value for key, value in case.options.items() if key == "likelihood"}
    bm.risks(bm.fit(warm(), model, draws=10, progress=False, seed=1, **likelihood))
    for seed in range(1, repeats + 1):
        data, fit = case.data(), None
        began = time.perf_counter()
        fit = fitted(case, data, seed=seed, progress=False, **settings)
        bm.risks(fit)
        seconds, verdict = time.perf_counter() - began, bm.verdict(fit)
        rows.append({"seconds": seconds, "ess": verdict.min_ess_bulk, "converged": verdict.converged})
    table = pd.DataFrame(rows)
    figures = {
        "seconds": table["seconds"].median(),
        "ess": table["ess"].median(),
        "converged": table["converged"].mean(),
    }
    figures["GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    if save:
        with tempfile.TemporaryDirectory() as folder:
            figures["file MB"] = bm.save(fit, Path(folder, "fit.nc")).stat().st_size / 1e6
    return figures


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
