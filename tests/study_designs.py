"""A small design whose figures are known, with estimators that misbehave on request."""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmap.classical import smr
from bayesmap.data.cells import Cells
from bayesmap.data.graph import Graph
from bayesmap.studies import Bayesian, Design, Replicate

GRAPH = Graph(range(8), [(i, i + 1) for i in range(7)])
RISK = np.array([0.5, 0.8, 1.0, 1.0, 1.0, 1.2, 1.5, 2.0])


def simulate(rng, size=20.0):
    data = Cells(GRAPH, GRAPH.ids, rng.poisson(size * RISK).astype(float), np.full(8, size))
    return Replicate(data, pd.Series(RISK, index=data.index))


def fragile(data, seed):
    """Random, so that its seed matters. The first call after a file `die` appears ends the process."""
    if folder := os.environ.get("STUDY_TEST_FOLDER"):
        try:
            Path(folder, "die").unlink()
            os._exit(1)
        except FileNotFoundError:
            pass
        while Path(folder, "stall").exists() and len(list(Path(folder).glob("*/replicates/[!.]*.npz"))) >= 3:
            time.sleep(0.05)
    return smr(data)["mean"] * np.random.default_rng(seed).uniform(0.9, 1.1)


def design():
    estimators = {"smr": smr, "icar": Bayesian("icar", draws=500), "fragile": fragile}
    return Design(
        simulate, estimators, scenarios={"a": {}, "b": {"size": 5.0}}, replicates=3, reference="smr"
    )
