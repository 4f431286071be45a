"""indiCAR as a PyMC model: Poisson totals for the areas, and a potential for who in an area had the cases."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmap.models.indicar_spec import IndiCAR, risks_from
from bayesmap.symbolic import model as steps
from bayesmap.symbolic.fields import Guided, array_variable, block_variable, log_density
from bayesmap.terms.structures import Structure


class _GuidedLeroux(Guided):
    """Each effect, standardized by its approximate posterior given the rest of its area's predictor."""

    def __init__(self, degree: np.ndarray) -> None:
        super().__init__(1)
        self.degree = degree.astype(float)

    def prior_moments(self, first: Any, second: Any) -> tuple[Any, Any]:
        return 0.0, first**2 / (1 - second + second * self.degree)


def build(spec: IndiCAR) -> pm.Model:
    """The two-step fit sets the coordinates that NUTS moves in, which cannot alter the posterior."""
    people, rows, mode = spec.people, spec.likelihood, spec.mode.working
    linear, used = len(spec.design.names), np.flatnonzero(spec.data.in_likelihood)
    to_beta = people.to_beta[:, :linear]
    with steps.new_model(spec) as model:
        values = steps.parameter_variables(spec)
        spread = to_beta @ np.linalg.cholesky(mode.covariance[:linear, :linear])
        beta = steps.coefficient_variable(spec, people.to_beta @ mode.coefficients, spread)
        parts = [(np.linalg.inv(to_beta) * beta).sum(axis=1)]
        information = np.maximum(1 / mode.covariance.diagonal() - mode.penalty, 0)
        for block, place in zip(spec.blocks[1:], people.penalized, strict=True):
            guide = {f"guide_{block.name}": information[place]}
            parts.append(block_variable(block, (block.structure.size,), values, guide))
        coefficients = pt.concatenate(parts)

        rates = pt.constant(rows.exposure)
        if people.individual.any():
            rates = rates * pt.exp(pt.dot(coefficients[np.flatnonzero(people.individual)], rows.x))
        totals = pt.zeros(spec.data.n_areas)[rows.area].inc(rates)
        log_totals = pt.log(totals + ~spec.data.in_likelihood)
        fixed = (people.area_matrix * coefficients).sum(axis=1)
        target = np.log(np.where(mode.weight > 0, mode.weight, 1))
        target += np.clip(rows.count / np.exp(target) - 1, -1, 3)
        effect = _leroux(spec, spec.blocks[0].structure, values, (mode.weight, target - log_totals - fixed))

        derived = risks_from(fixed + effect, totals, pt)
        steps.deterministics(spec, derived)
        model.add_coord("obs", used)
        pm.Poisson("y", derived["mean_count"][used], observed=rows.count[used].astype(np.int64), dims="obs")
        # Given an area's total, its cases are multinomial over its people.
        pm.Potential(
            "y_within_areas", (people.case_sums * coefficients).sum() - (rows.count * log_totals).sum()
        )
    return model


def _leroux(spec: IndiCAR, structure: Structure, values: Any, hints: tuple[Any, Any]) -> Any:
    def draw(rng: np.random.Generator, sigma: float, share: float) -> np.ndarray:
        return sigma * structure.color(rng.standard_normal((structure.size, 1)), share)

    return array_variable(
        "spatial",
        ("area",),
        (values["sigma"], values["lambda"]),
        hints,
        lambda *arguments: log_density(structure, *arguments),
        draw,
        _GuidedLeroux(spec.data.graph.degree),
    )
