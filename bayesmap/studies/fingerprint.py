"""A digest of settings, data and functions that is the same in every process."""

import hashlib
import re
from collections.abc import Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bayesmap.data.cells import Cells
from bayesmap.data.graph import Graph

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def digest(value: Any) -> str:
    return hashlib.sha256(repr(_describe(value, ())).encode()).hexdigest()[:24]


def _describe(value: Any, within: tuple[int, ...]) -> Any:
    if value is None or isinstance(value, str | bytes | int | float | complex):
        return value
    if id(value) in within:
        return "..."
    return _parts(value, partial(_describe, within=(*within, id(value))))


def _parts(value: Any, describe: Any) -> Any:
    if isinstance(value, Mapping):
        return sorted(([describe(key), describe(item)] for key, item in value.items()), key=repr)
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(describe, value), key=repr)
    if isinstance(value, np.ndarray | np.generic):
        # Single precision, so that another machine's last digits do not count as a change.
        array = np.asarray(value, dtype=np.float32 if value.dtype.kind == "f" else None)
        content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        return [array.shape, hashlib.sha256(content).hexdigest()]
    if isinstance(value, pd.Index):
        return describe(value.to_numpy())
    if isinstance(value, pd.Series):
        return describe([value.index, value.to_numpy()])
    if isinstance(value, pd.DataFrame):
        return describe([[name, column] for name, column in value.items()])
    if isinstance(value, Graph):
        return describe([value.ids, value.edges])
    if isinstance(value, Cells):
        names = ("graph", "count", "expected", "population", "periods", "censoring", "covariates", "has_row")
        return describe([getattr(value, name) for name in names])
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords])
    if isinstance(value, MethodType):
        return describe([value.__func__, value.__self__])
    if isinstance(value, CodeType):
        return describe([value.co_code, value.co_consts, value.co_names])
    if isinstance(value, FunctionType):
        return describe(_function(value))
    if isinstance(value, type | ModuleType):
        return value.__name__
    if hasattr(value, "__dict__") and (type(value).__module__.startswith("bayesmap.") or callable(value)):
        public = {name: item for name, item in vars(value).items() if not name.startswith("_")}
        return describe([type(value), public, type(value).__call__ if callable(value) else None])
    return _ADDRESS.sub("", repr(value))


def _function(function: FunctionType) -> Any:
    """The package's functions go by name. Others go by their code, and by what they read from around them."""
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    if _is_ours(function):
        return [function.__module__, function.__qualname__, enclosed]
    read = {
        name: function.__globals__[name] for name in _names(function.__code__) & function.__globals__.keys()
    }
    for name, item in read.items():
        if isinstance(item, FunctionType) and item.__module__ != function.__module__ and not _is_ours(item):
            read[name] = [item.__qualname__, item.__code__]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, enclosed, read]


def _is_ours(function: FunctionType) -> bool:
    return (function.__module__ or "").startswith("bayesmap.")


def _names(code: CodeType) -> set[str]:
    """The global names that code, or any function inside it, reads."""
    import dis

    own = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return own.union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
