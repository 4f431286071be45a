"""The results as a GeoPackage, for a GIS."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmap.analysis.findings import Findings, findings_of
from bayesmap.analysis.flags import Rule
from bayesmap.errors import InputError
from bayesmap.files import PathLike, atomic_path
from bayesmap.posterior import verdict


def write_geopackage(
    fit: Any,
    path: PathLike,
    *,
    threshold: float = 1.0,
    cutoff: float | None = None,
    fdr: float | None = None,
    level: float = 0.95,
    hide_below: int | None = None,
) -> Path:
    """Write each area's polygons, at full detail, with its risk, flag, group and alert.

    The layer "areas" holds the latest period with data. A space-time fit adds the table "periods", which
    holds every period and has no geometry. The options are those of `alerts`.

    Returns
    -------
    pathlib.Path
        The file.
    """
    if Path(path).suffix.lower() != ".gpkg":
        raise InputError(f"A GeoPackage's name ends in .gpkg, unlike {str(path)!r}.")
    found = findings_of(fit, Rule.checked(threshold, cutoff, fdr), level, hide_below)
    if found.data.geometry is None:
        raise InputError("A GeoPackage needs polygons, and the data have none. Fit again with a geometry.")
    with atomic_path(path) as scratch:
        write_layers(found, verdict(fit).converged, scratch)
    return Path(path)


def write_layers(found: Findings, converged: bool, path: Path) -> None:
    """Write the layers of `write_geopackage` to a new file."""
    import pyogrio
    import shapely

    data = found.data
    table = found.table.assign(converged=converged).reset_index()
    if data.periods is None:
        table = table.drop(columns=["status", "since"])
    else:
        table["since"] = table["since"].map(str, na_action="ignore")
    assert data.geometry is not None
    kinds = set(shapely.get_type_id(data.geometry)) - {-1}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="'crs' was not provided")
        pyogrio.raw.write(
            path,
            shapely.to_wkb(data.geometry),
            **_fields(table.iloc[found.latest :: data.n_periods]),
            layer="areas",
            driver="GPKG",
            crs=data.crs,
            geometry_type="MultiPolygon" if kinds <= {3, 6} else "Point" if kinds == {0} else "Unknown",
            promote_to_multi=kinds <= {3, 6},
            # Older GIS software warns about the newest version of the format.
            dataset_options={"VERSION": "1.3"},
        )
        if data.periods is not None:
            pyogrio.raw.write(path, None, **_fields(table), layer="periods", driver="GPKG")


def _fields(table: pd.DataFrame) -> dict[str, Any]:
    """Turn a table into pyogrio's arrays and masks of empty cells."""
    arrays = []
    for _, column in table.items():
        if isinstance(column.dtype, pd.Int64Dtype):
            arrays.append(column.to_numpy(dtype=np.int64, na_value=0))
        else:
            arrays.append(column.to_numpy(dtype=None if pd.api.types.is_numeric_dtype(column) else object))
    masks = [column.isna().to_numpy() for _, column in table.items()]
    return {"field_data": arrays, "fields": list(table.columns), "field_mask": masks}
