"""Time and memory of reading Spain's 25-year table, and ten copies of it side by side.

BAYESMAP_DATA=... python benchmarks/reading.py
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def write(folder: Path, copies: int) -> None:
    import pandas as pd

    source = Path(os.environ["BAYESMAP_DATA"]) / "spain"
    table = pd.read_csv(source / "lung_by_year.csv.gz", dtype={"municipality": str})
    edges = pd.read_csv(source / "edges.csv", dtype=str)
    # Each copy has its own ids and its own expected counts, so that no value is read only once.
    pd.concat(
        table.assign(
            municipality=f"{i}-" + table.municipality, expected=(table.expected * (1 + i / 97)).round(6)
        )
        for i in range(copies)
    ).to_csv(folder / "counts.csv", index=False)
    pd.concat(f"{i}-" + edges for i in range(copies)).to_csv(folder / "edges.csv", index=False)


def read(folder: Path) -> None:
    from bayesmap import AreaData

    def peak_megabytes() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)

    before, start = peak_megabytes(), time.perf_counter()
    columns = {"area": "municipality", "count": "deaths", "expected": "expected", "time": "year"}
    data = AreaData(folder / "counts.csv", neighbors=folder / "edges.csv", **columns)
    seconds, added = time.perf_counter() - start, peak_megabytes() - before
    print(f"{data.n_cells:>9,} rows  {seconds:5.2f} s  {added:5.0f} MB above the imports")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        write(Path(sys.argv[1]), int(sys.argv[2]))
    elif len(sys.argv) == 2:
        read(Path(sys.argv[1]))
    else:
        # Separate processes, so that each peak of memory is the reader's own.
        for copies in ("1", "10"):
            with tempfile.TemporaryDirectory() as scratch:
                subprocess.run([sys.executable, __file__, scratch, copies], check=True)
                subprocess.run([sys.executable, __file__, scratch], check=True)
