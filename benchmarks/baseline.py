"""BYM2 as a competent PyMC user writes it: non-centered, on nutpie's defaults. It uses nothing of bayesmap.

Run as a script on a table, its edges and a scaling factor, it is a whole analysis: fit, check, summarize.
"""

import sys

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm


def bym2(table: pd.DataFrame, edges: pd.DataFrame, scaling: float, sparse: bool) -> pm.Model:
    """With `pm.ICAR`, or on the list of edges with an exact sum-to-zero constraint."""
    ids, size = pd.Index(table["area"]), len(table)
    first, second = ids.get_indexer(edges["area"]), ids.get_indexer(edges["neighbor"])
    with pm.Model() as model:
        if sparse:
            field = pm.ZeroSumNormal("field", sigma=1000, shape=size)  # the constraint, and nothing else
            pm.Potential("smooth", -0.5 * ((field[first] - field[second]) ** 2).sum())
        else:
            adjacency = np.zeros((size, size), dtype=np.int8)
            adjacency[first, second] = adjacency[second, first] = 1
            field = pm.ICAR("field", W=adjacency)
        noise = pm.Normal("noise", shape=size)
        sigma, mixing = pm.HalfNormal("sigma", 1), pm.Beta("mixing", 1, 1)
        fixed = pm.Normal("intercept", 0, 5)
        if "x" in table:
            fixed += pm.Normal("slope", 0, 5) * table["x"].to_numpy()
        effect = sigma * (pm.math.sqrt(mixing / scaling) * field + pm.math.sqrt(1 - mixing) * noise)
        risk = pm.Deterministic("relative_risk", pm.math.exp(fixed + effect))
        pm.Poisson("y", table["expected"].to_numpy() * risk, observed=table["count"].to_numpy())
    return model


if __name__ == "__main__":
    counts, pairs, factor, out = sys.argv[1:]
    program = nutpie.compile_pymc_model(
        bym2(pd.read_csv(counts), pd.read_csv(pairs), float(factor), sparse=False)
    )
    trace = nutpie.sample(program, chains=4, seed=1, progress_bar=False)
    az.summary(trace, var_names=["relative_risk", "sigma", "mixing"]).to_csv(out)
