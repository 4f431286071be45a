"""How well three readings of suppressed counts recover the full data's risks, in Ohio in 1988.

BAYESMAP_DATA=... python benchmarks/suppression.py
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmap as bm


def compare_readings(folder: Path) -> pd.DataFrame:
    """Hide every count under 10 by sex and race, and score BYM2's risks against those of the full data."""
    table = pd.read_csv(folder / "counts.csv").query("year == 1988")
    small = table.deaths < 10
    counts = {
        "full data": table.deaths,
        "full data, another seed": table.deaths,
        "censored": table.deaths.astype(str).mask(small, "<10"),
        "dropped": table.deaths.mask(small),
        "read as zero": table.deaths.mask(small, 0),
    }
    settings = {"area": "county", "count": "deaths", "population": "population", "strata": ["gender", "race"]}
    scores = {}
    for seed, (name, deaths) in enumerate(counts.items()):
        data = bm.AreaData(table.assign(deaths=deaths), neighbors=folder / "edges.csv", **settings)
        fit = bm.fit(data, "bym2", seed=seed, draws=2000, progress=False)
        risks = bm.risks(fit)
        if seed == 0:
            full = risks
        error = np.log(risks["mean"] / full["mean"])
        scores[name] = {
            "rms error of log risk": np.sqrt(np.mean(error**2)),
            "largest error": error.abs().max(),
            "mean error of exceedance": (risks.exceedance - full.exceedance).abs().mean(),
            "expected cases": np.nansum(data.expected),
            "converged": bm.verdict(fit).converged,
        }
    print(
        f"{small.sum()} of {len(table)} counts are hidden, "
        f"with {table.deaths[small].sum()} of {table.deaths.sum()} deaths."
    )
    return pd.DataFrame(scores).T.infer_objects()


if __name__ == "__main__":
    print(compare_readings(Path(os.environ["BAYESMAP_DATA"]) / "ohio").round(4).to_string())
