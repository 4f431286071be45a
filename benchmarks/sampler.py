"""The structured sampler against hand-written PyMC and against bayesmap's own NUTS, side by side.

    python benchmarks/sampler.py [PART ...]

The parts are scotland, nyc, spain, leroux, generative, years, scaling and command; by default all.
It uses the maps in $BAYESMAP_DATA when that is set, and generated maps otherwise. Run nothing else meanwhile.
"""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import maps
import numpy as np
from measure import area_data

HERE = Path(__file__).parent
Result = dict[str, Any]


def measure(label: str, **request: Any) -> Result:
    command = [sys.executable, str(HERE / "measure.py"), json.dumps(request)]
    result = json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1]
    )
    result["rate"] = result["ess"] / result["sampling"]
    if result["ess"] >= 400 and result["r_hat"] <= 1.01:
        converged = f"converged in {result['total']:.1f} s"
    else:  # R-hat - 1 falls about as ESS rises
        longer = max(400 / result["ess"], (result["r_hat"] - 1) / 0.01)
        estimate = result["total"] + (longer - 1) * result["sampling"]
        converged = f"not converged in {result['total']:.0f} s (estimate: {estimate:.0f} s)"
    print(
        f"  {label:<22}{result['rate']:>10,.2f} ESS/s  (ESS {result['ess']:,.0f} in {result['sampling']:.2f} s, "
        f"R-hat {result['r_hat']:.3f})  {converged}  {result['memory']:.2f} GB",
        flush=True,
    )
    return result


def compare(ours: Result, theirs: Result) -> None:
    gaps = (np.array(ours["mean"]) - theirs["mean"]) / theirs["sd"]
    print(
        f"  speed-up {ours['rate'] / theirs['rate']:,.1f}x"
        f"; log risks: means differ by {np.sqrt(np.mean(gaps**2)):.3f} sd "
        f"(rms), sds by a factor of {np.mean(np.array(ours['sd']) / theirs['sd']):.3f} on average"
    )


def against_baseline(name: str) -> None:
    chains = 2 if name == "spain" else 4  # one for each core gives the same rate in half the wait
    baselines = [
        measure(label, name=name, sparse=sparse, chains=chains)
        for label, sparse in (("PyMC, pm.ICAR", False), ("PyMC, edge list", True))
    ]
    compare(measure("bayesmap", name=name, model="bym2"), max(baselines, key=lambda result: result["rate"]))


def against_nuts(model: str) -> None:
    nuts = measure("bayesmap, NUTS", name="spain", model=model, sampler="nuts", chains=2, max_draws=1000)
    compare(measure("bayesmap", name="spain", model=model), nuts)


def years() -> None:
    """NUTS would take hours, so its rate is estimated from a short run, on the hyperparameters alone."""
    ours = measure("bayesmap", name="spain_by_year", model="spacetime")
    nuts = measure(
        "NUTS, short run",
        name="spain_by_year",
        model="spacetime",
        sampler="nuts",
        chains=2,
        tune=60,
        draws=60,
    )
    print(f"  estimated speed-up {ours['rate'] / (nuts['hyper_ess'] / nuts['sampling']):,.0f}x")


def scaling() -> None:
    small, big = (
        measure(f"{n:,} areas", name=str(n), model="bym2", draws=500, max_draws=500) for n in (8000, 80_000)
    )
    print(
        f"  time per draw grows {big['total'] / small['total']:.1f}x, memory {big['memory'] / small['memory']:.1f}x"
    )


def command() -> None:
    """Whole processes on Scotland. Each runs once to warm its caches, and the best of two more counts."""
    with tempfile.TemporaryDirectory() as folder:
        table, edges = maps.load("scotland")
        table.to_csv(counts := f"{folder}/counts.csv", index=False)
        edges.to_csv(pairs := f"{folder}/edges.csv", index=False)
        factor, formula = area_data("scotland", "bym2").graph.scaling[0], "~ x" if "x" in table else "~ 1"
        ours = f"-m bayesmap fit {counts} --area area --count count --expected expected --neighbors {pairs} --seed 1"
        commands = {
            "baseline script": [
                str(HERE / "baseline.py"),
                counts,
                pairs,
                str(factor),
                f"{folder}/summary.csv",
            ],
            "bayesmap fit": [*ours.split(), "--formula", formula, "--out", f"{folder}/out"],
        }
        best = []
        for label, arguments in commands.items():
            seconds = []
            for _ in range(3):
                began = time.perf_counter()
                subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
                seconds.append(time.perf_counter() - began)
            best.append(min(seconds[1:]))
            print(f"  {label:<22}{best[-1]:.2f} s", flush=True)
        print(f"  bayesmap takes {best[1] / best[0]:.0%} of the baseline's time")


PARTS = {
    **{name: partial(against_baseline, name) for name in maps.SIZES},
    **{model: partial(against_nuts, model) for model in ("leroux", "generative")},
    **{part.__name__: part for part in (years, scaling, command)},
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(PARTS):
        sys.exit(__doc__)
    print("Real maps." if maps.is_real("spain") else "Generated maps: BAYESMAP_DATA is not set.")
    for name in sys.argv[1:] or PARTS:
        print(name, flush=True)
        PARTS[name]()
