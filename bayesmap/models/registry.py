"""Named models. A recipe returns a Spec; its factory, with the same arguments, returns the PyMC model."""

import inspect
import json
from collections.abc import Callable
from functools import wraps
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from bayesmap import posterior
from bayesmap.errors import InputError, require_choice
from bayesmap.models.assembly import split_priors
from bayesmap.models.spec import Spec
from bayesmap.priors import UnstoredPrior, as_prior

if TYPE_CHECKING:
    import pymc as pm

RECIPES = {
    "iid": "spatial:iid",
    "icar": "spatial:icar",
    "bym": "spatial:bym",
    "bym_sp": "spatial:bym",
    "bym2": "spatial:bym2",
    "leroux": "spatial:leroux",
    "dean": "spatial:dean",
    "standardized": "incidence:standardized",
    "generative": "incidence:generative",
    "spacetime": "dynamic:spacetime",
    "log_laplace": "quantile:log_laplace",
    "nbmq": "nbmq_recipes:nbmq",
    "nbmq_sp": "nbmq_recipes:nbmq_sp",
    "indicar": "indicar_recipe:indicar",
}


def recipe(model: str) -> Callable[..., Spec]:
    require_choice("model", model, RECIPES)
    return resolve_name(f"bayesmap.models.{RECIPES[model]}")


def make_spec(data: Any, model: str, formula: str = "~ 1", **options: Any) -> Spec:
    """Run a named recipe, and record in the Spec how to run it again."""
    function = recipe(model)
    options = {k: v for k, v in options.items() if v is not None or k not in ("priors", "likelihood")}
    keywords = [p for p in inspect.signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY]
    for name in options:
        require_choice(f"option of the {model} model", name, [keyword.name for keyword in keywords])
    formula = "~ 1" if formula is None else formula
    spec = function(data, formula, **options)

    preset, replaced = split_priors(options.pop("priors", None))
    defaults = {keyword.name: keyword.default for keyword in keywords}
    settings = {name: options.get(name, default) for name, default in defaults.items() if name != "priors"}
    if "likelihood" in settings:
        settings["likelihood"] = {"name": spec.response.family.name, **spec.response.family.settings()}
    record = {
        "model": function.__name__,
        "formula": formula,
        "priors": {"preset": preset} | {name: repr(as_prior(value)) for name, value in replaced.items()},
        "options": settings,
    }
    spec.recipe = json.loads(json.dumps(record, default=posterior.plain))
    return spec


def factory(model: str) -> Callable[..., "pm.Model"]:
    """Wrap a recipe as the public function that returns a `pm.Model`."""

    @wraps(recipe(model), assigned=("__name__", "__qualname__", "__doc__"))
    def build(data: Any, formula: str = "~ 1", **options: Any) -> "pm.Model":
        from bayesmap.symbolic.origin import mark

        spec = make_spec(data, model, formula, **options)
        return mark(spec.build(), spec)

    build.__module__ = "bayesmap.models"
    build.__signature__ = inspect.signature(recipe(model)).replace(return_annotation="pm.Model")  # type: ignore[attr-defined]
    return build


def spec_of(fit: posterior.Fit, data: Any = None, *, priors: dict[str, Any] | None = None) -> Spec:
    """Make a fit's Spec again from the fit alone, optionally on other data or with some priors replaced.

    For a model that the user edited this is the factory's part only.
    """
    record = posterior.info(fit)
    if reason := record["details"].get("cannot_rebuild"):
        raise InputError(f"This needs the {record['model']} model itself, but {reason}.")
    stored = record["recipe"]
    chosen = stored["priors"] | (priors or {})
    data = posterior.data_of(fit) if data is None else data
    return make_spec(data, stored["model"], stored["formula"], priors=chosen, **stored["options"])


def require_stored_priors(spec: Spec) -> None:
    for name, prior in spec.priors.items():
        if isinstance(prior, UnstoredPrior):
            raise InputError(f"The prior of {name!r} ({prior}) was not saved with the fit. Give it again.")
