"""Keeping Dask out of a fit that does not use it.

Wherever Dask is installed, xarray imports it to check arrays' types, which is a sixth of a small fit's time.
"""

import sys
from typing import Any

_modules: dict[str, Any] = sys.modules


def hide_dask() -> None:
    """Make Dask look absent. Only for a process of our own, since xarray remembers the answer."""
    _modules.setdefault("dask", None)


def allow_dask() -> None:
    if "dask" in _modules and _modules["dask"] is None:
        del _modules["dask"]
