"""The benchmarks' data: real maps from $BAYESMAP_DATA, or generated ones of the same size."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

SIZES = {"scotland": (56, 10.0), "nyc": (1921, 8.0), "spain": (7906, 12.0)}  # areas, mean expected count
YEARS = 25


def is_real(name: str) -> bool:
    return name.removesuffix("_by_year") in SIZES and bool(os.environ.get("BAYESMAP_DATA"))


def load(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a table (area, count, expected, perhaps x or year) and its edges. A number names a generated map."""
    place, dynamic = name.removesuffix("_by_year"), name.endswith("_by_year")
    if not is_real(name):
        areas, expected = SIZES.get(place) or (int(place), 12.0)
        return generate(areas, expected, YEARS if dynamic else 1)
    folder = Path(os.environ["BAYESMAP_DATA"]) / place
    edges = pd.read_csv(folder / "edges.csv", dtype=str)
    table = pd.read_csv(folder / ("lung_by_year.csv.gz" if dynamic else "counts.csv"), dtype={0: str})
    table = table.rename(
        columns={table.columns[0]: "area"} | dict.fromkeys(("cases", "injuries", "deaths"), "count")
    )
    if place == "scotland":
        table["x"] = table["aff_percent"] / 10
    if place == "nyc":  # as in the data's source
        people = table["population"].clip(lower=10)
        table["expected"] = people * table["count"].sum() / people.sum()
    if not dynamic:  # pm.ICAR cannot take Spain's island
        table = table[table["area"].isin(edges.to_numpy().ravel())]
    columns = [column for column in ("area", "year", "count", "expected", "x") if column in table]
    return table[columns].sort_values(columns[:2]).reset_index(drop=True), edges


def generate(areas: int, expected: float, years: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The Delaunay graph of random points, with a smooth risk surface and noise."""
    rng = np.random.default_rng(areas)
    points = rng.random((areas, 2)) * np.sqrt(areas)
    triangles = Delaunay(points).simplices
    pairs = np.unique(np.sort(np.vstack([triangles[:, :2], triangles[:, 1:], triangles[:, ::2]])), axis=0)
    ids = np.array([f"a{i:06}" for i in range(areas)])
    waves = rng.normal(size=(2, 60)) * np.geomspace(0.02, 1, 60)
    surface = 0.05 * np.cos(points @ waves + rng.uniform(0, 2 * np.pi, 60)).sum(axis=1) + rng.normal(
        0, 0.15, areas
    )
    log_risk = surface[:, None] + (years > 1) * (
        rng.normal(0, 0.03, years).cumsum() + rng.normal(0, 0.05, (areas, years))
    )
    means = np.repeat(expected * rng.lognormal(-0.5, 1, areas), years) / np.sqrt(years)
    table = pd.DataFrame(
        {"area": ids.repeat(years), "count": rng.poisson(means * np.exp(log_risk).ravel()), "expected": means}
    )
    if years > 1:
        table["year"] = np.tile(np.arange(years), areas)
    return table, pd.DataFrame(ids[pairs], columns=["area", "neighbor"])
