"""Tables of risks, exceedance probabilities, parameters and predicted counts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesmap import posterior
from bayesmap.data.cells import Cells
from bayesmap.errors import InputError, require_choice, require_probability
from bayesmap.posterior import Fit
from bayesmap.sampling.diagnostics import ess_of_mean, r_hat_and_ess

_SUMMARY = ("mean", "sd", "lower", "median", "upper")


def summarize(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Mean, sd, median and equal-tailed interval of each cell of (chain, draw, cell), a chunk at a time."""
    require_probability("level", level)
    flat = draws.reshape(-1, draws.shape[-1])
    places = np.array([1 - level, 1, 1 + level]) / 2 * (len(flat) - 1)
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    result = np.empty((5, flat.shape[1]))
    for part in posterior.chunks(flat.shape[1], len(flat)):
        ordered = np.ascontiguousarray(flat[:, part].copy().T)
        ordered.sort(axis=1)
        result[0, part] = ordered.mean(axis=1, dtype=float)
        result[1, part] = ordered.std(axis=1, dtype=float, ddof=min(1, len(flat) - 1))
        result[2:, part] = (ordered[:, below] + (places - below) * (ordered[:, above] - ordered[:, below])).T
    return dict(zip(_SUMMARY, result, strict=True))


def raw_columns(data: Cells) -> dict[str, np.ndarray]:
    """Observed and expected counts, and their ratio. Missing and censored cells have neither count nor ratio."""
    ratio = np.divide(data.count, data.expected, out=np.full(data.n_cells, np.nan), where=data.expected > 0)
    return {"observed": data.count, "expected": data.expected, "smr": ratio}


def require_threshold(threshold: float) -> None:
    if not (isinstance(threshold, int | float | np.number) and 0 < threshold < np.inf):
        raise InputError(f"A threshold must be a positive number, not {threshold!r}.")


def with_verdict(table: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    """Put the verdict in a table's attrs, and warn if it is bad."""
    posterior.warn_if_unconverged(fit, stacklevel=4)
    verdict = posterior.verdict(fit)
    table.attrs.update(converged=verdict.converged, convergence=verdict.summary)
    return table


def risks(
    fit: Fit, level: float = 0.95, threshold: float = 1.0, *, variable: str = "relative_risk"
) -> pd.DataFrame:
    """Summarize each area's relative risk.

    Parameters
    ----------
    fit
        From `fit`, `sample` or `load`.
    level
        The probability of the equal-tailed interval.
    threshold
        The risk that `exceedance` refers to.
    variable
        Another variable on the same cells, such as the generative model's "incidence".

    Returns
    -------
    DataFrame
        Indexed by area (and time), with `observed`, `expected`, `smr`, `mean`, `sd`, `lower`, `median`,
        `upper` and `exceedance`. Quantile models add `quantile_risk`, their surface's posterior mean.
    """
    require_threshold(threshold)
    data, draws = posterior.data_of(fit), posterior.cell_draws(fit, variable)
    columns = raw_columns(data) | summarize(draws, level)
    parts = posterior.chunks(data.n_cells, draws[..., 0].size)
    columns["exceedance"] = np.concatenate(
        [(draws[..., part] > threshold).mean(axis=(0, 1)) for part in parts]
    )
    if "quantile_risk" in posterior.group(fit, "posterior"):
        columns["quantile_risk"] = posterior.cell_draws(fit, "quantile_risk").mean(axis=(0, 1), dtype=float)
    return with_verdict(pd.DataFrame(columns, index=data.index), fit)


def exceedance(
    fit: Fit,
    threshold: float | Sequence[float] = 1.0,
    *,
    direction: str = "above",
    variable: str = "relative_risk",
) -> pd.DataFrame:
    """Give the probability that each risk lies beyond a threshold.

    Parameters
    ----------
    fit
        From `fit`, `sample` or `load`.
    threshold
        One relative risk, or several.
    direction
        "above" or "below".
    variable
        As in `risks`.

    Returns
    -------
    DataFrame
        `probability` and its Monte Carlo standard error `mcse`; for a list of thresholds, `probability_1.5`,
        `mcse_1.5` and so on. Where no draw, or every draw, is beyond the threshold, `mcse` is that of one draw.
    """
    require_choice("direction", direction, ("above", "below"))
    data, draws = posterior.data_of(fit), posterior.cell_draws(fit, variable)
    samples = draws[..., 0].size
    columns: dict[str, np.ndarray] = {}
    for value in np.atleast_1d(threshold).tolist():
        require_threshold(value)
        share, error = np.empty((2, data.n_cells))
        for part in posterior.chunks(data.n_cells, samples):
            beyond = draws[..., part] > value if direction == "above" else draws[..., part] < value
            share[part] = beyond.mean(axis=(0, 1))
            bounded = np.clip(share[part], 1 / samples, 1 - 1 / samples)
            error[part] = np.sqrt(bounded * (1 - bounded) / ess_of_mean(beyond))
        suffix = f"_{value:.10g}" if np.ndim(threshold) else ""
        columns |= {f"probability{suffix}": share, f"mcse{suffix}": error}
    if not columns:
        raise InputError("Give at least one threshold.")
    return with_verdict(pd.DataFrame(columns, index=data.index), fit)


def parameters(fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """Summarize the coefficients, in their covariates' own units, and every scalar parameter.

    Returns
    -------
    DataFrame
        Indexed by `parameter`, with `mean`, `sd`, `lower`, `upper`, `ess_bulk` and `r_hat`.
    """
    draws = posterior.group(fit, "posterior")
    added = posterior.info(fit).get("added", [])
    columns: dict[str, np.ndarray] = {}
    for name in sorted(draws, key=lambda name: name != "beta"):
        variable = draws[name]
        if variable.ndim == 2 and (name in added or not str(name).startswith("beta_")):  # not `beta` again
            columns[str(name)] = variable.to_numpy()
        elif variable.ndim == 3 and (
            name == "beta" or (name in added and variable.dims[2] not in ("area", "time"))
        ):
            labels = variable[variable.dims[2]].to_numpy()
            columns |= {f"{name}[{label}]": variable.to_numpy()[..., j] for j, label in enumerate(labels)}
    stacked = np.stack(list(columns.values()), axis=-1).astype(float)
    table = pd.DataFrame(summarize(stacked, level), index=pd.Index(list(columns), name="parameter"))
    r_hat, ess = r_hat_and_ess(stacked)
    return with_verdict(table.drop(columns="median").assign(ess_bulk=ess, r_hat=r_hat), fit)


def predict_counts(fit: Fit, level: float = 0.95, *, seed: int = 0) -> pd.DataFrame:
    """Summarize the posterior predictive count of every cell, missing ones included.

    These are new counts under the fitted risks, so a suppressed cell's are not held to its range.

    Returns
    -------
    DataFrame
        `observed`, `expected`, `mean`, `sd`, `lower`, `median` and `upper`; NaN where the expected count is unknown.
    """
    from bayesmap.models.registry import spec_of

    spec, draws, rng = spec_of(fit), posterior.group(fit, "posterior"), np.random.default_rng(seed)
    data, cells = spec.data, np.arange(spec.data.n_cells)
    parts = posterior.chunks(data.n_cells, draws.sizes["chain"] * draws.sizes["draw"])
    pieces = [pd.DataFrame(summarize(spec.draw_counts(draws, cells[part], rng), level)) for part in parts]
    known = pd.DataFrame({"observed": data.count, "expected": data.expected}, index=data.index)
    return with_verdict(known.join(pd.concat(pieces).set_axis(data.index)), fit)


def log_likelihood(fit: Fit) -> xr.DataArray:
    """Return the pointwise log likelihood over (chain, draw, obs), computing it if the fit is too big to hold it."""
    from bayesmap.models.registry import spec_of
    from bayesmap.sampling.result import pointwise_log_likelihood

    if not (record := posterior.info(fit))["is_density"]:
        raise InputError(
            f"The {record['likelihood']} likelihood is not a density, so it has no log likelihood."
        )
    if "log_likelihood" in (parts := posterior.groups(fit)):
        return parts["log_likelihood"]["y"]
    return pointwise_log_likelihood(spec_of(fit), parts["posterior"])
