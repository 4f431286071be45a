"""The indiCAR model's description. Its cells are the areas; the people are sampled over, not stored."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmap.classical.indicar_steps import Steps
from bayesmap.data.people_design import PeopleDesign
from bayesmap.models.coefficients import Coefficients
from bayesmap.models.spec import Draws, Spec
from bayesmap.progress import Progress

if TYPE_CHECKING:
    import pymc as pm

    from bayesmap.models.indicar_likelihood import Likelihood


def gaussian_prior(coefficients: Coefficients, people: PeopleDesign) -> tuple[np.ndarray, np.ndarray]:
    """Normal or flat priors on beta, as a precision and a precision times mean in the standardized c."""
    mixing = coefficients.mixing @ people.to_beta
    return mixing.T * coefficients.precisions @ mixing, mixing.T @ (
        coefficients.precisions * coefficients.means
    )


@dataclass(eq=False, repr=False, kw_only=True)
class IndiCAR(Spec):
    """Huque et al., equation 1. `mode` is the two-step fit under the coefficients' priors."""

    people: PeopleDesign
    mode: Steps

    @property
    def has_own_sampler(self) -> bool:  # type: ignore[override]
        return self.coefficients.is_gaussian

    def obstacle(self) -> str | None:
        return self.coefficients.obstacle

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return super().dims | {"mean_count": ("area",)}

    @property
    def unmonitored(self) -> set[str]:
        return {"spatial", "mean_count"}

    @cached_property
    def likelihood(self) -> "Likelihood":
        from bayesmap.models.indicar_likelihood import Likelihood

        return Likelihood(self.people)

    @property
    def coefficient_prior(self) -> tuple[np.ndarray, np.ndarray]:
        return gaussian_prior(self.coefficients, self.people)

    @cached_property
    def rough_estimates(self) -> dict[str, tuple[float, float]]:
        """Each variance parameter's REML estimate, and a rough standard error."""
        working, rough = self.mode.working, {}
        curvature = working.curvature().diagonal()
        for parameter, value, error in zip(
            self.parameters, working.theta, (curvature + 1) ** -0.5, strict=True
        ):
            is_share = parameter.name == "lambda"
            rough[parameter.name] = (
                (value, error) if is_share else (value**0.5, error / 2 / (value + error) ** 0.5)
            )
        return rough

    def details(self) -> dict[str, Any]:
        return {
            "cannot_rebuild": "a fit does not hold the people's rows",
            "rows": self.people.people.n_rows,
            "smooths": [spline.to_json() for spline in self.people.splines],
        }

    def build(self) -> "pm.Model":
        from bayesmap.models.indicar_pymc import build

        return build(self)

    def draw(
        self,
        *,
        draws: int,
        tune: int | None,
        chains: int,
        seed: int,
        cores: int = 1,
        progress: Progress | None = None,
    ) -> dict[str, np.ndarray]:
        from bayesmap.sampling.indicar import sample

        return sample(self, draws, tune, chains, seed, cores, progress or Progress(False))

    def unpack(self, latent: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        """Name the draws of (b, c), given each area's sum of exposure exp(x @ c)."""
        effect, coefficients = np.split(latent, [self.data.n_areas], axis=1)
        named = {"beta": coefficients @ self.people.to_beta.T, "spatial": effect}
        for block, place in zip(self.blocks[1:], self.people.penalized, strict=True):
            named[block.name] = coefficients[:, place]
        return named | risks_from(coefficients @ self.people.area_matrix.T + effect, totals)

    def rate(self, draws: Draws, cells: np.ndarray) -> np.ndarray:
        return self._on_cells(draws["mean_count"], cells) / self.data.expected[cells]


def risks_from(log_scale: Any, totals: Any, xp: Any = np) -> dict[str, Any]:
    """An area's mean count, and its ratio to what the same people would have at the map's overall rates."""
    scale = xp.exp(log_scale)
    mean = totals * scale
    overall = mean.sum(axis=-1, keepdims=True) / totals.sum(axis=-1, keepdims=True)
    return {"mean_count": mean, "relative_risk": scale / overall}
