"""The non-Bayesian estimators that the models are compared with. None of them needs PyMC."""

from importlib import import_module
from typing import Any

_EXPORTS = {
    "smr": "ratios",
    "empirical_bayes": "poisson_gamma",
    "robust_nb": "nbmq_single",
    "nbmq": "nbmq_ensemble",
    "pql": "pql_fit",
    "two_step": "indicar_fit",
}
__all__ = list(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_EXPORTS)
