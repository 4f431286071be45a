"""Limits on the size of the input, set well above real use so that a mistake fails quickly."""

from bayesmap.errors import InputError

FILE_BYTES = 2_000_000_000
AREAS = 500_000
PAIRS = 20_000_000
CELLS = 20_000_000
RANGE_WIDTH = 2_000
CENSORED_VALUES = 100_000_000


def require_at_most(size: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a size past its limit."""
    if size > limit:
        raise InputError(f"Too many {what}: {size:,.0f}, and the limit is {limit:,}. {remedy}")


def require_file_size(size: int, name: str) -> None:
    """Refuse a file that is, or unpacks to, more than the limit."""
    if size > FILE_BYTES:
        raise InputError(
            f"{name} holds more than the limit of {FILE_BYTES:,} bytes. "
            "Keep only the rows and columns that the analysis needs, or simplify the polygons."
        )


def require_areas(size: int) -> None:
    """Refuse a map with too many areas."""
    require_at_most(size, AREAS, "areas", "Check the id column, or map one region at a time.")


def require_cells(size: int) -> None:
    """Refuse a grid with too many cells."""
    require_at_most(size, CELLS, "cells", "Use fewer or longer periods, or fewer areas or strata.")
