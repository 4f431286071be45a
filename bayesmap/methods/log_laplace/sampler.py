"""The structured sampler for the log-Laplace model. `kernels` has the method."""

import math
from collections import defaultdict
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesmap.backends.runs import Unsuitable
from bayesmap.backends.structured import tables
from bayesmap.backends.structured.chain import Chain, Run
from bayesmap.backends.structured.field import Field
from bayesmap.backends.structured.hyper import Hyper
from bayesmap.backends.structured.kernels import Output
from bayesmap.backends.structured.proposal import Proposal
from bayesmap.backends.structured.sampler import Structured
from bayesmap.core.families.kernels import Counts
from bayesmap.core.priors import Prior
from bayesmap.core.spec import Spec
from bayesmap.core.terms.base import Block, Factor, Term, Values
from bayesmap.core.terms.structures import Independent
from bayesmap.methods.log_laplace import kernels, laplace
from bayesmap.methods.log_laplace.recipe import QuantileSpec

_SCALES = (1e-10, 1e4)  # the range in which a scale is sampled
_NODES = 2**16  # enough to interpolate a smooth log prior to about 1e-7
_MANY_CELLS = 2000
_NEGLIGIBLE = math.log(1e-6)


class MixtureChain(Chain):
    """A chain that also samples the error's weights, and the scales that only the cells' noise reads."""

    def __init__(
        self, field: Field, counts: Counts, rng: np.random.Generator, hyper: Hyper, **mixture: Any
    ) -> None:
        cells = len(field.cells)
        self.scales = np.zeros(2)
        self.error = np.zeros((2, cells))
        super().__init__(field, counts, rng, hyper)
        self.mixture = kernels.Mixture(
            scales=self.scales,
            weights=rng.standard_exponential(cells),
            step=np.array([[2 / math.sqrt(cells), 0.5]] * 3),
            success=np.array([0.4]),
            **mixture,
        )

    def set_scales(self, scales: np.ndarray) -> None:
        """Follow this with `restart`."""
        self.scales[:] = scales
        kernels.set_error(self.mixture.level, self.scales, self.mixture.weights, self.error)

    def advance(self, rows: np.ndarray, gain: float, out: Output) -> None:
        kernels.advance(self.mixture, self.target, self.state, rows, gain, self.rng, out)


class StructuredQuantile(Structured):
    """Warm-up starts from a Gaussian model whose noise has the variance of the noise and the error together."""

    spec: QuantileSpec
    may_rotate = False

    @cached_property
    def _scales(self) -> dict[int, str]:
        """The parameters that the kernel samples, by their place in `Mixture.scales`."""
        spec, names = self.spec, {1: "sigma_error"}
        if spec.noise is not None:
            own = spec.noise.reads - {name for block in spec.blocks for name in block.reads}
            if len(own) == 1 and spec.noise.scale(defaultdict(float, dict.fromkeys(own, 0.25))) == 0.25:
                names[0] = own.pop()
        return {place: name for place, name in names.items() if name not in spec.fixed}

    @cached_property
    def _mixture(self) -> dict[str, Any]:
        bounds, log_prior = np.zeros((2, 2)), np.zeros((2, _NODES))
        for place, name in self._scales.items():
            bounds[place], log_prior[place] = _tabulate(name, self.spec.priors[name])
        intercept, pull = _intercept(self.field)
        free = np.isin([0, 1], list(self._scales))
        return {
            "level": self.spec.level,
            "free": free,
            "sufficient": 1 / 3 if len(self.field.cells) > _MANY_CELLS else 2.0,
            "bounds": bounds,
            "log_prior": log_prior,
            "intercept": intercept,
            "intercept_pull": pull,
        }

    def _gaussian_form(self) -> Spec:
        spec = self.spec

        def scale(values: Values) -> Any:
            return np.sqrt(spec.noise_sd(values) ** 2 + spec.error.moments(values)[1])

        noise = Block(
            "cell_effect",
            tuple(Factor(axis, Independent(len(labels))) for axis, labels in spec.data.axes.items()),
            scale,
        )
        shared = {each.name: getattr(spec, each.name) for each in fields(Spec)}
        return replace(Spec(**shared), terms=(*spec.terms, Term((), (noise,))))

    def _needs_noise(self) -> bool:
        return True

    def _chain(self, counts: Counts, rng: np.random.Generator) -> Chain:
        noise = None if 0 in self._scales else self.spec.noise
        hyper = Hyper(self.spec, self.field.blocks, noise, without=self._scales.values())
        return MixtureChain(self.field, counts, rng, hyper, **self._mixture)

    def _first_proposal(self, mode: np.ndarray, covariance: np.ndarray) -> Proposal:
        peak = self.field.hyper.values(mode[None])
        for chain in self.chains:
            assert isinstance(chain, MixtureChain)
            scales = np.array([0.0, self.spec.fixed.get("sigma_error", 0.0)])
            for place, name in self._scales.items():  # dispersed, so that R-hat can see a slow split
                low, high = np.exp(chain.mixture.bounds[place] @ [[0.999, 0.001], [0.001, 0.999]])
                scales[place] = np.clip(peak[name][0] * np.exp(chain.rng.uniform(-0.4, 0.2)), low, high)
            chain.set_scales(scales)
        kept = np.isin(self.field.hyper.names, self.hyper.names)
        return Proposal.around(mode[kept], covariance[np.ix_(kept, kept)])

    def _middle(self, run: Run) -> np.ndarray:
        return self.field.hyper.point(
            {name: np.median(draws, axis=0) for name, draws in self._values(run).items()}
        )

    def _values(self, run: Run) -> dict[str, np.ndarray]:
        own = {name: run.scales[:, place] for place, name in self._scales.items()}
        return self.hyper.values(run.points) | own

    def _flat_variables(self, run: Run, rng: np.random.Generator) -> dict[str, np.ndarray]:
        spec, free, shape = self.spec, self._values(run), (len(run.x), self.spec.data.n_cells)
        values = spec.values(free)
        sd, scale = spec.noise_sd(values), values["sigma_error"]
        unseen = spec.error.draw_with_noise(values, (len(run.x), len(self.field.unseen)), rng)
        named, eta = self.field.unpack(run.x, values), self.field.predictor(run.x, run.eta, unseen)
        named["cell_effect"] = error = total = self.field.on_every_cell(run.noise, unseen)
        if spec.noise is not None:
            named["cell_split"] = split = rng.standard_normal(shape)
            log_odds = laplace.log_odds_of_positive_error(total, sd, spec.level, scale)
            error = laplace.error_given_total(total, log_odds, split, sd, spec.level, scale)
        return named | free | spec.risks(eta, eta - error, values)


def _intercept(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """The change of x that adds 1 to every predictor, and the prior precision times it.

    Both are zeros if there is no such change, or if it meets a prior that is not normal.
    """
    design, coefficients = field.spec.design.matrix @ field.to_beta, field.spec.coefficients
    own, mixing = np.linalg.lstsq(design, np.ones(len(design)))[0], coefficients.mixing @ field.to_beta
    change, pull = np.zeros((2, field.size))
    if np.abs(np.append(design @ own - 1, field.arrays.others.rows @ own)).max() < 1e-12:
        change[field.starts[-1] :] = own
        pull[field.starts[-1] :] = mixing.T @ (coefficients.precisions * (mixing @ own))
    return change[field.analysis.order], pull[field.analysis.order]


def _tabulate(name: str, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of a scale's log, and its log density between them, for the kernel to interpolate."""
    bounds = np.log(np.clip(prior.support, *_SCALES))
    logs = tables.nodes(bounds, _NODES)
    table = tables.log_densities(prior, np.exp(logs)) + logs
    if prior.support[0] < _SCALES[0] and table[0] - table.max() > _NEGLIGIBLE:
        raise Unsuitable(f"the prior of {name} has weight below {_SCALES[0]:g}")
    return bounds, table
