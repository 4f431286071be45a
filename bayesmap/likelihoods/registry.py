"""Families by name."""

from collections.abc import Mapping
from pkgutil import resolve_name

from bayesmap.errors import InputError, require_choice
from bayesmap.likelihoods.base import Family

FAMILIES = {
    "poisson": "counts:Poisson",
    "negative_binomial": "counts:NegativeBinomial",
    "binomial": "counts:Binomial",
    "zero_inflated_poisson": "counts:ZeroInflatedPoisson",
    "nbmq": "nbmq:NBMQ",
}
_ALIASES = {"nb": "negative_binomial", "negbin": "negative_binomial", "zip": "zero_inflated_poisson"}
Likelihood = str | Mapping[str, object] | Family


def as_family(likelihood: Likelihood) -> Family:
    """Read a family from its name, from a mapping of `name` and settings, or as it is."""
    if isinstance(likelihood, Family):
        return likelihood
    settings = dict(likelihood) if isinstance(likelihood, Mapping) else {"name": likelihood}
    name = str(settings.pop("name", None)).lower().replace("-", "_")
    name = _ALIASES.get(name, name)
    require_choice("likelihood", name, FAMILIES)
    try:
        return resolve_name(f"bayesmap.likelihoods.{FAMILIES[name]}")(**settings)
    except TypeError:
        raise InputError(f"The {name} likelihood does not take the settings {settings}.") from None
