"""What changed from one period to the next, as a table and as a file for other programs."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmap._version import __version__
from bayesmap.analysis.findings import STATUSES, Findings, findings_of
from bayesmap.analysis.flags import Rule
from bayesmap.files import PathLike, atomic_path
from bayesmap.posterior import info, verdict

FORMAT = 1
_COLUMNS = [
    "name",
    "status",
    "since",
    "cluster",
    "observed",
    "expected",
    "mean",
    "lower",
    "upper",
    "exceedance",
]


def alerts(
    fit: Any,
    *,
    threshold: float = 1.0,
    cutoff: float | None = None,
    fdr: float | None = None,
    level: float = 0.95,
    hide_below: int | None = None,
) -> pd.DataFrame:
    """List the alerts of every period, the latest first.

    An alert is "new" in the first period in which its area is flagged, "continuing" while the area stays
    flagged, and "ended" in the first period in which it is not. In a period with no count an open alert is
    "unreported", and stays open. In a fit without time every flagged area is "new".

    Parameters
    ----------
    fit
        A fit of any model.
    threshold, cutoff, fdr
        The rule, as in `flags`.
    level
        The probability of the equal-tailed interval.
    hide_below
        Hide small counts, as in `hide_small_counts`.

    Returns
    -------
    pandas.DataFrame
        By area (and time): `name`, `status`, `since` (the period in which the alert began), `cluster`
        (its number in `clusters`), `observed`, `expected`, the relative risk's `mean`, `lower` and
        `upper`, and `exceedance`.
    """
    found = findings_of(fit, Rule.checked(threshold, cutoff, fdr), level, hide_below)
    return _listed(found.table, found.data.period_of_cell)


def _listed(table: pd.DataFrame, period: np.ndarray) -> pd.DataFrame:
    """Keep the rows with an alert: the latest period first, then by status, then the most probable."""
    status = pd.Index(STATUSES).get_indexer(table["status"])
    order = np.lexsort((-table["mean"], -table["exceedance"], status, -period))
    return table.iloc[order[status[order] >= 0]][_COLUMNS]


def write_alerts(
    fit: Any,
    path: PathLike,
    *,
    threshold: float = 1.0,
    cutoff: float | None = None,
    fdr: float | None = None,
    level: float = 0.95,
    hide_below: int | None = None,
) -> Path:
    """Write the alerts of the latest period with data as JSON, for other programs to read.

    The options are those of `alerts`. The file's fields are listed in docs/surveillance.md.

    Returns
    -------
    pathlib.Path
        The file.
    """
    found = findings_of(fit, Rule.checked(threshold, cutoff, fdr), level, hide_below)
    text = json.dumps(_document(fit, found), indent=1, allow_nan=False)
    with atomic_path(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")
    return Path(path)


def _document(fit: Any, found: Findings) -> dict[str, Any]:
    data, checked = found.data, verdict(fit)
    periods = [None] if data.periods is None else data.periods.tolist()
    latest = found.in_period(found.latest)
    flagged = found.table["flagged"].to_numpy().reshape(data.n_areas, -1).sum(axis=0)
    return {
        "format": FORMAT,
        "bayesmap": __version__,
        "model": info(fit)["model"],
        "converged": bool(checked.converged),
        "problems": list(checked.problems),
        "rule": {"threshold": found.rule.threshold, "cutoff": found.rule.cutoff, "fdr": found.rule.fdr},
        "level": float(found.level),
        "hide_below": None if found.hide_below is None else int(found.hide_below),
        "period": periods[found.latest],
        "summary": {
            "areas": data.n_areas,
            "without_data": int(latest["q_value"].isna().sum()),
            "flagged": int(flagged[found.latest]),
            "expected_false": round(float(latest["expected_false"].sum()), 6),
            **{name: int((latest["status"] == name).sum()) for name in STATUSES},
        },
        "alerts": _records(_listed(latest, np.zeros(len(latest)))),
        "clusters": _records(found.clusters_in(found.latest)),
        "history": [{"period": periods[t], "flagged": int(flagged[t])} for t in range(found.latest + 1)],
    }


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    table = table.astype({"observed": "Int64"}).reset_index()
    return json.loads(table.to_json(orient="records", double_precision=8))
