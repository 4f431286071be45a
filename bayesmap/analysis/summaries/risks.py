"""Tables of risks, exceedance probabilities, parameters and predicted counts."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesmap.analysis.summaries.pooled_fits import area_level, cells_of, pooled_fit
from bayesmap.analysis.summaries.pooling import Pool
from bayesmap.analysis.summaries.references import Reference
from bayesmap.analysis.summaries.regions import Axes, Regions, places_for
from bayesmap.data.cells import Cells
from bayesmap.errors import ConvergenceWarning, InputError, require_choice, require_probability
from bayesmap.fits import posterior
from bayesmap.fits.diagnostics import ess_of_mean, rank_diagnostics
from bayesmap.fits.posterior import Fit
from bayesmap.linalg.sorting import sorted_rows
from bayesmap.machine import in_threads

_SUMMARY = ("mean", "sd", "lower", "median", "upper")
_CACHED_VALUES = 100_000
_REALIZED_VALUES = 20_000_000  # a big fit's column of realized risks comes from this many draws times cells


def summarize(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Mean, sd, median and equal-tailed interval of each cell of (chain, draw, cell), a chunk at a time."""
    require_probability("level", level)
    flat = draws.reshape(-1, draws.shape[-1])
    places = np.array([1 - level, 1, 1 + level]) / 2 * (len(flat) - 1)
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    result = np.empty((5, flat.shape[1]))

    def fill(part: slice) -> None:
        ordered = sorted_rows(flat[:, part].copy().T.astype(float, order="C"))[0]
        result[2:, part] = (ordered[:, below] + (places - below) * (ordered[:, above] - ordered[:, below])).T
        result[0, part] = ordered.mean(axis=1)
        gaps = ordered - result[0, part, None]
        result[1, part] = np.sqrt(np.einsum("cd,cd->c", gaps, gaps) / max(1, len(flat) - 1))

    in_threads(fill, posterior.chunks(flat.shape[1], len(flat), _CACHED_VALUES))
    return dict(zip(_SUMMARY, result, strict=True))


def raw_columns(data: Cells) -> dict[str, np.ndarray]:
    """What the data say by themselves. Missing and censored cells have neither count nor ratio."""
    if data.holds_estimates:
        errors = np.full(data.n_cells, np.nan) if data.standard_error is None else data.standard_error
        return {"estimate": data.count, "standard_error": errors}
    ratio = np.divide(data.count, data.expected, out=np.full(data.n_cells, np.nan), where=data.expected > 0)
    return {"observed": data.count, "expected": data.expected, "smr": ratio}


def require_threshold(threshold: float, positive: bool = True) -> None:
    least, kind = (0, "a positive number") if positive else (-np.inf, "a number")
    if not (isinstance(threshold, int | float | np.number) and least < threshold < np.inf):
        raise InputError(f"A threshold must be {kind}, not {threshold!r}.")


def mapped_variable(fit: Fit, variable: str) -> str:
    """In a fit of estimates, the value takes the place of the relative risk."""
    return posterior.outcome(fit) if variable == "relative_risk" else variable


def threshold_for(
    fit: Fit, variable: str, threshold: float | None, reference: str = "expected"
) -> float | np.ndarray:
    """Check a threshold in a variable's own units. By default it is the value that means no excess.

    The result is a number, or is over cells, or is over (chain, draw, map). NaN means that there is none.
    """
    added = variable in posterior.info(fit).get("added", [])
    is_risk = "risk" in variable and not added
    if threshold is not None:
        require_threshold(threshold, positive=is_risk or variable in ("incidence", "mean_count"))
        return threshold
    if added:
        return np.nan
    if variable == "value":
        return posterior.data_of(fit).average_estimate if reference == "expected" else 0.0
    if variable == "incidence":
        draws = posterior.group(fit, "posterior")
        one_area = draws[variable].isel(area=0, drop=True)
        overall = draws["overall_incidence"].broadcast_like(one_area).to_numpy()
        return overall.reshape(*overall.shape[:2], -1)
    if variable == "mean_count":
        return posterior.data_of(fit).expected
    return 1.0 if is_risk else 0.5 if variable == "q_area" else 0.0


def _beyond(
    draws: np.ndarray, data: Cells, threshold: float | np.ndarray, direction: str = "above"
) -> Iterator[tuple[slice, np.ndarray]]:
    """Chunks of cells, and which of their draws lie beyond a threshold from `threshold_for`."""
    place = data.map_of_cell if np.ndim(threshold) == 3 else np.arange(data.n_cells)
    for part in posterior.chunks(draws.shape[-1], draws[..., 0].size):
        limit = np.take(threshold, place[part], axis=-1) if np.ndim(threshold) else threshold
        yield part, draws[..., part] > limit if direction == "above" else draws[..., part] < limit


def share_above(draws: np.ndarray, data: Cells, threshold: float | np.ndarray) -> np.ndarray:
    """Each cell's exceedance probability."""
    return np.concatenate([above.mean(axis=(0, 1)) for _, above in _beyond(draws, data, threshold)])


def with_verdict(table: pd.DataFrame, source: Fit | posterior.Verdict) -> pd.DataFrame:
    """Put a fit's verdict in a table's attrs, and warn if it is bad. Regions get their own name in the index."""
    if not isinstance(source, posterior.Verdict):
        table.index = table.index.set_names(
            [area_level(source) if x == "area" else x for x in table.index.names]
        )
    verdict = source if isinstance(source, posterior.Verdict) else posterior.verdict(source)
    if not verdict.converged:
        warnings.warn(verdict.summary, ConvergenceWarning, stacklevel=3)
    table.attrs.update(converged=verdict.converged, convergence=verdict.summary)
    return table


def risks(
    fit: Fit,
    level: float = 0.95,
    threshold: float | None = None,
    *,
    variable: str = "relative_risk",
    reference: str = "expected",
    regions: Regions | None = None,
    pool: Axes = None,
) -> pd.DataFrame:
    """Summarize each area's relative risk.

    Parameters
    ----------
    fit
        From `fit`, `sample` or `load`.
    level
        The probability of the equal-tailed interval.
    threshold
        The value that `exceedance` refers to, in the variable's units. By default it is the one that means
        no excess: 1 for a risk, 0 for an effect, and the whole map's for an incidence. A variable that you
        added has no default, and so no exceedance.
    variable
        Another variable on the same cells, such as "spatial", "realized_risk" or "incidence".
    reference
        What each risk is compared with, draw by draw: "expected", its expected count; "period", the whole map's
        risk in the same period and group; or "history", the area's own risk over all earlier periods. Every
        column but `observed` follows it. Estimates become differences from it, with a default threshold of 0.
    regions, pool
        Add the areas up into regions, or add up axes such as "age", as in `rates`. In each draw, the risk of a
        total is its mean cases over its expected cases.

    Returns
    -------
    DataFrame
        Indexed by area (and time), with `observed`, `expected`, `smr`, `mean`, `sd`, `lower`, `median`,
        `upper` and `exceedance`. Quantile models add `quantile_risk`, their surface's posterior mean.
        Negative binomial fits add `realized_risk`, the mean of the risk with the cell's own dispersion.
        A fit of estimates has `estimate` and `standard_error` in place of the first three. The rest describe
        each area's true value, and the default threshold is the plain mean of the estimates.

    Examples
    --------
    >>> fit = bm.fit(bm.datasets.sids())
    >>> bm.risks(fit, level=0.9).nlargest(5, "mean")
    """
    variable = mapped_variable(fit, variable)
    fit = pooled_fit(fit, regions, pool, variable)
    against = Reference.of(fit, reference, variable)
    data, draws = against.data, against.draws
    limit, variables = threshold_for(fit, variable, threshold, reference), posterior.group(fit, "posterior")
    pieces = [
        summarize(relative, level) | {"exceedance": share_above(relative, data, limit), "usual": usual}
        for _, relative, usual in against.pieces()
    ]
    columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    usual = columns.pop("usual")
    columns = raw_columns(data.replace(expected=data.expected * usual)) | columns
    columns["exceedance"][np.isnan(usual) | np.isnan(limit).all()] = np.nan
    if "realized_risk" in variables and variable == "relative_risk":
        realized = variables["realized_risk"][:, :: -(-draws.size // _REALIZED_VALUES)].to_numpy()
        columns["realized_risk"] = realized.mean(axis=(0, 1), dtype=float).ravel() / usual
    if "quantile_risk" in variables:
        surface = posterior.cell_draws(fit, "quantile_risk").mean(axis=(0, 1), dtype=float)
        columns["quantile_risk"] = surface / usual
    return with_verdict(against.named(pd.DataFrame(columns, index=data.index)), fit)


def exceedance(
    fit: Fit,
    threshold: float | Sequence[float] | None = None,
    *,
    direction: str = "above",
    variable: str = "relative_risk",
    reference: str = "expected",
    regions: Regions | None = None,
    pool: Axes = None,
) -> pd.DataFrame:
    """Give the probability that each risk lies beyond a threshold.

    Parameters
    ----------
    fit
        From `fit`, `sample` or `load`.
    threshold
        One value or several, in the variable's units. The default is as in `risks`: 1 for a risk.
    direction
        "above" or "below".
    variable, reference, regions, pool
        As in `risks`.

    Returns
    -------
    DataFrame
        `probability` and its Monte Carlo standard error `mcse`; for a list of thresholds, `probability_1.5`,
        `mcse_1.5` and so on. Where no draw, or every draw, is beyond the threshold, `mcse` is that of one draw.

    Examples
    --------
    >>> fit = bm.fit(bm.datasets.sids())
    >>> bm.exceedance(fit, [1, 1.5])
    """
    require_choice("direction", direction, ("above", "below"))
    variable = mapped_variable(fit, variable)
    fit = pooled_fit(fit, regions, pool, variable)
    against = Reference.of(fit, reference, variable)
    data, samples = against.data, against.draws[..., 0].size
    columns: dict[str, np.ndarray] = {}
    for value in np.atleast_1d(np.asarray(threshold)).tolist():
        limit = threshold_for(fit, variable, value, reference)
        if np.isnan(limit).all():
            raise InputError(
                f"{variable!r} was added to the model, so its scale is unknown. Give a threshold."
            )
        share, error = np.empty((2, data.n_cells))
        for cells, relative, usual in against.pieces():
            for part, beyond in _beyond(relative, data, limit, direction):
                share[cells][part] = np.where(np.isnan(usual[part]), np.nan, beyond.mean(axis=(0, 1)))
                bounded = np.clip(share[cells][part], 1 / samples, 1 - 1 / samples)
                error[cells][part] = np.sqrt(bounded * (1 - bounded) / ess_of_mean(beyond))
        suffix = f"_{value:.10g}" if np.asarray(threshold).ndim else ""
        columns |= {f"probability{suffix}": share, f"mcse{suffix}": error}
    if not columns:
        raise InputError("Give at least one threshold.")
    return with_verdict(against.named(pd.DataFrame(columns, index=data.index)), fit)


def parameters(fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """Summarize the coefficients, in their covariates' own units, and every scalar parameter.

    Returns
    -------
    DataFrame
        Indexed by `parameter`, with `mean`, `sd`, `lower`, `upper`, `ess_bulk`, `r_hat`, `median` and
        `ess_tail`. Read the median of a skewed parameter such as `theta`, whose mean may not exist.

    Examples
    --------
    >>> fit = bm.fit(bm.datasets.sids(), "bym2", "~ nonwhite")
    >>> bm.parameters(fit).loc["beta[nonwhite]"]
    """
    draws = posterior.group(fit, "posterior")
    added = posterior.info(fit).get("added", [])
    axes = draws[posterior.outcome(fit)].dims
    vectors = [name for name in posterior.info(fit)["priors"] if not name.startswith("partial_correlation")]
    vectors += ["beta", *posterior.info(fit).get("summaries", [])]
    columns: dict[str, np.ndarray] = {}
    for name in sorted(draws, key=lambda name: (name != "beta", not str(name).startswith("beta["))):
        variable = draws[name]
        if variable.ndim == 2 and (name in added or not str(name).startswith("beta_")):  # not `beta` again
            columns[str(name)] = variable.to_numpy()
        elif variable.ndim == 3 and (name in vectors or (name in added and variable.dims[2] not in axes)):
            labels = variable[variable.dims[2]].to_numpy()
            columns |= {f"{name}[{label}]": variable.to_numpy()[..., j] for j, label in enumerate(labels)}
    columns = {name: values for name, values in columns.items() if not name.startswith("beta[offset(")}
    stacked = np.stack(list(columns.values()), axis=-1).astype(float)
    table = pd.DataFrame(summarize(stacked, level), index=pd.Index(list(columns), name="parameter"))
    r_hat, bulk, tail = rank_diagnostics(stacked)
    median = table.pop("median")  # Later columns go last, so that the earlier ones keep their places.
    return with_verdict(table.assign(ess_bulk=bulk, r_hat=r_hat, median=median, ess_tail=tail), fit)


def predict_counts(
    fit: Fit, level: float = 0.95, *, seed: int = 0, regions: Regions | None = None, pool: Axes = None
) -> pd.DataFrame:
    """Summarize the posterior predictive count of every cell, missing ones included.

    These are new counts under the fitted risks, so a suppressed cell's are not held to its range. `regions` and
    `pool` add them up, as in `rates`.

    Returns
    -------
    DataFrame
        `observed`, `expected`, `mean`, `sd`, `lower`, `median` and `upper`; NaN where the expected count is unknown.
        A fit of estimates predicts a new `estimate` with the same `standard_error`.

    Examples
    --------
    >>> fit = bm.fit(bm.datasets.sids())
    >>> bm.predict_counts(fit)[["observed", "lower", "upper"]]
    """
    from bayesmap.fits.rebuild import spec_of

    spec, draws, rng = spec_of(fit), posterior.group(fit, "posterior"), np.random.default_rng(seed)
    totals = Pool(spec.data, places_for(spec.data, regions, pool))
    data, samples = (
        cells_of(totals) if totals.places else spec.data,
        draws.sizes["chain"] * draws.sizes["draw"],
    )
    members, pieces = totals.matrix(np.isfinite(spec.data.expected).astype(float)), []
    for rows in posterior.chunks(totals.size, samples):
        cells, counts = np.unique(members[rows].indices), np.zeros((samples, members[rows].shape[0]))
        for part in posterior.chunks(len(cells), samples):
            drawn = spec.draw_counts(draws, cells[part], rng).reshape(samples, -1)
            counts += (members[rows][:, cells[part]] @ drawn.T).T
        pieces.append(pd.DataFrame(summarize(np.where(np.isnan(data.expected[rows]), np.nan, counts), level)))
    known = pd.DataFrame(raw_columns(data)).drop(columns="smr", errors="ignore")
    return with_verdict(known.join(pd.concat(pieces, ignore_index=True)).set_axis(totals.index()), fit)


def log_likelihood(fit: Fit) -> xr.DataArray:
    """Return the pointwise log likelihood over (chain, draw, obs), computing it if the fit is too big to hold it.

    Examples
    --------
    >>> bm.log_likelihood(bm.fit(bm.datasets.sids())).dims
    ('chain', 'draw', 'obs')
    """
    from bayesmap.fits.rebuild import spec_of
    from bayesmap.fits.result import pointwise_log_likelihood

    if not (record := posterior.info(fit))["is_density"]:
        raise InputError(
            f"The {record['likelihood']} likelihood is not a density, so it has no log likelihood."
        )
    if "log_likelihood" in (parts := posterior.groups(fit)):
        return parts["log_likelihood"]["y"]
    return pointwise_log_likelihood(spec_of(fit), parts["posterior"])
