"""Carrying out an analysis: fitting, writing the folder of results, and saying how it went."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from bayesmap.cli.analysis import Analysis
from bayesmap.cli.output import fit_path, load_result, remove_on_landing, require_writable, say, staged
from bayesmap.cli.settings import REPORT
from bayesmap.errors import InputError

if TYPE_CHECKING:
    from bayesmap.data.cells import Cells

RECORD = "run.json"
_FORMAT = 1
_OPTIONAL = ("forecast.csv", "smooths.csv", "risks.gpkg", "report.gpkg")
_FILES = ("fit.nc", "risks.csv", "parameters.csv", "alerts.json", "report.html", RECORD, *_OPTIONAL)


def carry_out(analysis: Analysis) -> None:
    """Check what can be checked early, then fit and write."""
    out = analysis.out
    if out is None:
        raise InputError("Give --out DIR, the folder for the results.")
    require_writable(out)
    analysis.protect_inputs(out, _FILES)
    if "quantile_fit" in analysis.report:
        fit_path(analysis.report["quantile_fit"])
    data = analysis.load_data()
    _require_suitable(data, analysis.report)
    say(repr(data))
    fit = analysis.fit(data)

    from bayesmap.sampling.storage import save

    with staged(out) as staging:
        save(fit, staging / "fit.nc")
        write_summaries(fit, analysis.report, staging, out)
    conclude(fit, analysis.report, out)


def write_summaries(fit: Any, settings: dict[str, Any], staging: Path, out: Path) -> None:
    """Stage every file that is made from a fit, and the removal of those that only an earlier run had."""
    import pandas as pd

    from bayesmap.analysis.alerts import write_alerts
    from bayesmap.analysis.disclosure import hide_small_counts
    from bayesmap.analysis.risks import parameters, risks
    from bayesmap.analysis.smooths import smooth, splines_of
    from bayesmap.posterior import data_of
    from bayesmap.reporting.page import report
    from bayesmap.tables import write_csv

    _require_suitable(data_of(fit), settings)
    level = _pick(settings, "level")
    summary = _pick(settings, "level", "threshold")
    hide_below = settings.get("hide_below") or None
    rule: dict[str, Any] = _pick(settings, "cutoff", "fdr") | summary | {"hide_below": hide_below}
    write_csv(hide_small_counts(risks(fit, **summary), hide_below), staging / "risks.csv")
    write_csv(parameters(fit, **level), staging / "parameters.csv")
    write_alerts(fit, staging / "alerts.json", previous=out / "alerts.json", **rule)
    if curves := {spline.variable: smooth(fit, spline.variable, **level) for spline in splines_of(fit)}:
        write_csv(pd.concat(curves, names=["variable", "value"]), staging / "smooths.csv")
    if settings.get("forecast"):
        from bayesmap.analysis.forecast import forecast

        write_csv(forecast(fit, settings["forecast"]).table(**summary), staging / "forecast.csv")
    if settings.get("geopackage"):
        from bayesmap.reporting.downloads import write_geopackage

        write_geopackage(fit, staging / "risks.gpkg", **rule)
    beside = settings.get("quantile_fit")
    report(
        fit,
        staging / "report.html",
        title=settings.get("title"),
        horizon=settings.get("forecast"),
        quantile_fit=load_result(Path(beside)) if beside else None,
        **rule,
    )
    files = sorted(path.name for path in staging.iterdir() if path.name in _OPTIONAL)
    for name in _earlier_files(out):
        if name not in files:
            remove_on_landing(staging, name)
    kept = settings | ({"quantile_fit": str(Path(beside).resolve())} if beside else {})
    record = {"format": _FORMAT, "report": kept, "optional_files": files}
    (staging / RECORD).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


def recorded(out: Path) -> dict[str, Any]:
    """Return the report settings and the optional files of the run in a folder."""
    path = out / RECORD
    if not path.is_file():
        return {"report": {}, "optional_files": []}
    kinds = {setting.key: str if setting.kind is Path else setting.kind for setting in REPORT}
    try:
        record = json.loads(path.read_bytes())
        usable = record["format"] == _FORMAT and isinstance(record["optional_files"], list)
        usable = usable and all(isinstance(value, kinds[key]) for key, value in record["report"].items())
    except (ValueError, KeyError, TypeError, AttributeError):
        usable = False
    if not usable:
        raise InputError(
            f"{path} is damaged, or from a newer bayesmap. Delete it, and give the report's settings "
            "again, --hide-below included."
        )
    return record


def conclude(fit: Any, settings: dict[str, Any], out: Path) -> None:
    """Print the verdict and where to look, and exit with status 3 if the chains did not converge."""
    from bayesmap.posterior import verdict

    outcome = verdict(fit)
    say(outcome.summary)
    say(f"Results are in {out}. Open {out / 'report.html'}")
    if settings.get("hide_below"):
        say("fit.nc holds the exact counts: do not publish it.")
    if not outcome.converged:
        raise typer.Exit(3)


def _earlier_files(out: Path) -> list[str]:
    try:
        return [name for name in recorded(out)["optional_files"] if name in _OPTIONAL]
    except InputError:  # With no record to go by, no file is known to be ours.
        return []


def _require_suitable(data: "Cells", settings: dict[str, Any]) -> None:
    if settings.get("forecast") and data.periods is None:
        raise InputError("A forecast needs data with periods. Name the time column, or leave out forecast.")
    if settings.get("geopackage") and data.geometry is None:
        raise InputError("A GeoPackage needs polygons. Give the map's geometry, or leave out geopackage.")


def _pick(settings: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: settings[key] for key in keys if key in settings}
