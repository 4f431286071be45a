"""AreaData: a table of counts joined by id to a map."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmap.data.cells import Cells
from bayesmap.data.graph import Graph
from bayesmap.errors import InputError, listing


def _load(source: Any, text: Any) -> Any:
    if not isinstance(source, str | os.PathLike):
        return source
    if ".csv" in str(source):
        return pd.read_csv(source, dtype=text)
    import geopandas

    return geopandas.read_file(source)


class AreaData(Cells):
    """Counts by area (and period), joined by id to a neighbor graph."""

    def __init__(
        self,
        table: Any,
        *,
        area: str,
        count: str,
        expected: str | None = None,
        population: str | None = None,
        strata: str | Sequence[str] | None = None,
        time: str | None = None,
        neighbors: Any = None,
        geometry: Any = None,
        label: str | None = None,
    ) -> None:
        rows, neighbors, geometry = _load(table, {area: str}), _load(neighbors, str), _load(geometry, None)
        strata = [strata] if isinstance(strata, str) else list(strata or [])
        if geometry is None:
            geometry = next((source for source in (neighbors, rows) if hasattr(source, "crs")), None)
        key = rows[area].astype(str)
        ids, shapes, crs = set(key), None, None
        if geometry is not None:
            name = max(geometry.columns.drop("geometry"), key=lambda c: geometry[c].astype(str).isin(ids).sum())
            shapes = pd.Series(list(geometry.geometry), index=geometry[name].astype(str))
            shapes = shapes[~shapes.index.duplicated()]
            crs = geometry.crs.to_wkt() if geometry.crs else None
            if ids - set(shapes.index):
                raise InputError(f"The areas {listing(ids - set(shapes.index))} are not on the map.")
            ids = set(shapes.index)
        if neighbors is None or hasattr(neighbors, "crs"):
            import shapely

            if shapes is None:
                raise InputError("Give a map: neighbors= or geometry=.")
            found = shapely.STRtree(shapes.to_numpy()).query(shapes.to_numpy(), "intersects")
            pairs = shapes.index.to_numpy()[found.T]
        elif isinstance(neighbors, Graph):
            pairs, ids = neighbors.to_edges().to_numpy(), ids | set(neighbors.ids)
        elif isinstance(neighbors, pd.DataFrame):
            pairs = neighbors.iloc[:, :2].astype(str).to_numpy()
        else:
            pairs = np.array([(str(a), str(b)) for a, near in neighbors.neighbors.items() for b in near])
        ids |= set(pairs.ravel())
        integer = pd.api.types.is_integer_dtype(rows[area])
        order = pd.Index(sorted(ids, key=int if integer else str), dtype=object)
        graph = Graph(order, order.get_indexer(pairs.ravel()))
        cell, periods = order.get_indexer(key), None
        if time is not None:
            periods = pd.Index(np.arange(rows[time].min(), rows[time].max() + 1), name="time")
            cell = cell * len(periods) + periods.get_indexer(rows[time])
        grid = pd.RangeIndex(len(order) * (1 if periods is None else len(periods)))

        def total(values: pd.Series) -> np.ndarray:
            return values.groupby(cell).sum(min_count=1).reindex(grid).to_numpy(dtype=float)

        if expected is None:
            stratum = rows.groupby(strata).ngroup() if strata else np.zeros(len(rows))
            seen = rows[population].where(rows[count].notna())
            rate = rows[count].groupby(stratum).transform("sum") / seen.groupby(stratum).transform("sum")
        grouped = rows.drop(columns=[*strata, "geometry"], errors="ignore").groupby(cell)
        first = pd.DataFrame(grouped.first().loc[:, grouped.nunique().max() <= 1].reindex(grid))
        super().__init__(
            graph=graph,
            areas=order.astype(int) if integer else order,
            count=total(rows[count]),
            expected=total(rows[expected] if expected else rate * rows[population]),
            population=total(rows[population]) if population else None,
            periods=periods,
            covariates=first.drop(columns=[area, count], errors="ignore"),
            names=rows[label].groupby(key).first().reindex(order).to_numpy() if label else None,
            geometry=None if shapes is None else shapes.reindex(order).to_numpy(),
            crs=crs,
            standardization="given" if expected else "internal",
        )
