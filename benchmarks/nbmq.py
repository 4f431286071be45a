"""Time the M-quantile fits on Scotland's 56 districts and 56 levels: python benchmarks/nbmq.py"""

import statistics
import timeit

import bayesmap as bm


def main() -> None:
    data, formula = bm.datasets.scotland(), "~ aff_percent"
    ensemble = bm.classical.nbmq(data, formula)
    jobs = {
        "classical fit and predictor": (lambda: bm.classical.nbmq(data, formula).areas(), 20),
        "bootstrap, 100 replicates": (lambda: ensemble.bootstrap_mse(replicates=100, progress=False), 1),
        "posterior, one level": (
            lambda: bm.fit(data, "nbmq", formula, ensemble=False, seed=1, progress=False),
            5,
        ),
        "posterior, ensemble": (lambda: bm.fit(data, "nbmq", formula, seed=1, progress=False), 3),
    }
    for name, (job, repeats) in jobs.items():
        job()  # Compiles the kernels, or loads them.
        print(f"{name:30}{statistics.median(timeit.repeat(job, number=1, repeat=repeats)):8.3f} s")


if __name__ == "__main__":
    main()
