"""The structured sampler's method, for a likelihood that sums over people.

With a Gaussian stand-in for the likelihood, write the latent vector as m(h) + L(h)^-T z, where h holds the
variance parameters. The exact posterior is then N(z; 0, I) G(h) exp(r), where r is the log likelihood less
the stand-in. Only r needs the people, so an iteration takes two or three passes over them. The stand-in
affects the speed, never the posterior.
"""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.special import logit
from threadpoolctl import threadpool_limits

from bayesmap.linalg import kernels
from bayesmap.linalg.cholesky import Cholesky
from bayesmap.models.indicar_likelihood import Evaluation, StandIn
from bayesmap.progress import Progress
from bayesmap.sampling.structured.hyper import LOG_WEIGHT, PART_WEIGHTS, Hyper
from bayesmap.sampling.structured.proposal import Proposal

if TYPE_CHECKING:
    from bayesmap.models.indicar_spec import IndiCAR

DEFAULT_TUNE = 400
_MOST_STEPS = 24
_THREADED_ROWS = 30_000  # with fewer, threads only wait for the interpreter


class Conditional(NamedTuple):
    """The stand-in model at one h: the factor L, L^-1 times the shift, and log G."""

    point: np.ndarray
    factor: np.ndarray
    solved: np.ndarray
    log_weight: float


class State(NamedTuple):
    """z, the latent vector that it maps to, the likelihood there, r, and r's gradient in z."""

    z: np.ndarray
    latent: np.ndarray
    likelihood: Evaluation
    remainder: float
    force: np.ndarray


class Target:
    """The posterior, and the tuning that the chains share."""

    def __init__(self, spec: "IndiCAR") -> None:
        self.spec, self.likelihood = spec, spec.likelihood
        self.hyper = Hyper(spec, spec.blocks)
        areas, (precision, pull) = spec.data.n_areas, spec.coefficient_prior
        size = areas + len(pull)
        parts = [_embed(precision, areas, size)]
        for block, start in zip(
            spec.blocks, [0, *(areas + s.start for s in spec.people.penalized)], strict=True
        ):
            parts += [_embed(part, start, size) for part in block.structure.parts]
        self.analysis = Cholesky(sum(abs(part) for part in parts), dense=len(pull))
        self.pattern = self.analysis.pattern[:2]
        self.parts = sparse.csc_array(np.column_stack([self.analysis.scatter(part) for part in parts]))
        self.pull = np.append(np.zeros(areas), pull)

        working, rates = spec.mode.working, np.empty(len(self.likelihood.area))
        latent = np.concatenate([working.effect, working.coefficients])
        there = self.likelihood(latent, rates)
        self.use(self.likelihood.stand_in(latent, there.gradient, rates * there.scale[self.likelihood.area]))
        self.proposal, self.steps = self._first_proposal(), 2.0

    def use(self, stand_in: StandIn) -> None:
        self.stand_in, self.base = stand_in, self.analysis.scatter(stand_in.hessian)
        self.shift = (stand_in.shift + self.pull)[self.analysis.order]

    def condition(self, point: np.ndarray, row: np.ndarray | None = None) -> Conditional:
        row = self.hyper.rows(point[None])[0] if row is None else row
        factor, solved = self.base + self.parts @ row[PART_WEIGHTS:], self.shift.copy()
        half_log_det = kernels.factorize(self.analysis.pattern, factor, np.empty(2 * len(solved)))
        kernels.solve_lower(*self.pattern, factor, solved)
        log_weight = row[LOG_WEIGHT] - half_log_det + solved @ solved / 2
        return Conditional(point, factor, solved, log_weight if np.isfinite(log_weight) else -np.inf)

    def state(self, given: Conditional, z: np.ndarray, rates: np.ndarray) -> State:
        latent = given.solved + z
        kernels.solve_upper(*self.pattern, given.factor, latent)
        latent = latent[self.analysis.place]
        there, bent = self.likelihood(latent, rates), self.stand_in.hessian @ latent
        remainder = there.value - latent @ (self.stand_in.shift - bent / 2)
        force = (there.gradient - self.stand_in.shift + bent)[self.analysis.order]
        kernels.solve_lower(*self.pattern, given.factor, force)
        return State(z, latent, there, remainder if np.isfinite(remainder) else -np.inf, force)

    def _first_proposal(self) -> Proposal:
        """Climb G from the REML estimates, in units of their standard errors."""
        start, spread = [], []
        for name, prior in self.hyper.priors.items():
            (value, error), (low, high) = self.spec.rough_estimates[name], prior.support
            if np.isinf(high):
                start.append(math.log(max(value - low, error)))
                spread.append(error / max(value - low, error))
            else:
                margin = min(error / (high - low), 0.3)
                share = np.clip((value - low) / (high - low), margin, 1 - margin)
                start.append(logit(share))
                spread.append(margin / share / (1 - share))
        center, scale = np.array(start), np.array(spread)
        if not start:
            return Proposal.around(center, np.eye(0))
        found = optimize.minimize(
            lambda offset: min(-self.condition(center + scale * offset).log_weight, 1e100),
            0 * center,
            method="BFGS",
            options={"eps": 1e-3, "gtol": 0.02, "maxiter": 30},
        )
        values, vectors = np.linalg.eigh(found.hess_inv)
        root = scale[:, None] * vectors * np.sqrt(np.clip(values, 0.01, 4))
        return Proposal.around(center + scale * found.x, root @ root.T)


class Chain:
    """A chain over (z, h). It starts from a draw of the proposal, which is wider than the posterior."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.rng, self.steps = target, rng, target.steps
        self.rates = np.empty(len(target.likelihood.area))
        self.point, self.z = target.proposal.draw(1, rng)[0], rng.standard_normal(len(target.pull))

    def run(
        self, iterations: int, tick: Callable[[], None], *, adapt: bool = False
    ) -> Iterator[tuple[np.ndarray, State]]:
        """Yield the variance parameters' point and the State after each iteration."""
        target, rng = self.target, self.rng
        given = target.condition(self.point)
        if not np.isfinite(given.log_weight):
            given = target.condition(target.proposal.center)
        here = target.state(given, self.z, self.rates)
        while not here.remainder > target.state(given, 0 * self.z, self.rates).remainder - 50 - len(self.z):
            here = target.state(given, here.z / 2, self.rates)  # a start where counts overflow would stick
            if not here.z.any():
                break
        tries = min(max(2, target.hyper.size - 1), 8) if target.hyper.size else 0
        points = np.vstack([given.point, target.proposal.draw(iterations * tries, rng)])
        rows, chances, held = target.hyper.rows(points), target.proposal.log_density(points), 0
        for iteration in range(iterations):
            # A few Metropolis steps under G alone make one proposal, which r then judges.
            moved, new = given, held
            for j in range(1 + iteration * tries, 1 + (iteration + 1) * tries):
                trial = target.condition(points[j], rows[j])
                if trial.log_weight - chances[j] - moved.log_weight + chances[new] > -rng.exponential():
                    moved, new = trial, j
            if new != held:
                there = target.state(moved, here.z, self.rates)
                if there.remainder - here.remainder > -rng.exponential():
                    given, held, here = moved, new, there
            here, acceptance = self._glide(given, here)
            if adapt:
                self.steps = float(
                    np.clip(self.steps * math.exp(0.15 * (0.85 - acceptance)), 0.7, _MOST_STEPS)
                )
            self.point, self.z = given.point, here.z
            tick()
            yield given.point, here

    def _glide(self, given: Conditional, start: State) -> tuple[State, float]:
        """Hamiltonian Monte Carlo over about a quarter turn: exact rotations, and kicks from r."""
        rng = self.rng
        steps = math.ceil(self.steps * rng.uniform(0.6, 1.4))
        # Now and then a short move frees a chain from a tail that is steeper than the stand-in's.
        angle = math.pi / 2 * (rng.uniform(0.85, 1.2) if rng.random() < 0.93 else rng.uniform(0, 0.4)) / steps
        here, momentum = start, rng.standard_normal(len(start.z))
        before = start.remainder - (start.z @ start.z + momentum @ momentum) / 2
        for _ in range(steps):
            momentum = momentum + angle / 2 * here.force
            z = math.cos(angle) * here.z + math.sin(angle) * momentum
            momentum = math.cos(angle) * momentum - math.sin(angle) * here.z
            here = self.target.state(given, z, self.rates)
            if not np.isfinite(here.remainder):
                return start, 0.0
            momentum = momentum + angle / 2 * here.force
        gain = here.remainder - (here.z @ here.z + momentum @ momentum) / 2 - before
        acceptance = math.exp(min(gain, 0)) if np.isfinite(gain) else 0.0
        return here if rng.random() < acceptance else start, acceptance


def _warm_up(target: Target, tune: int, rng: np.random.Generator, progress: Progress) -> None:
    """Refit the stand-in to a pilot chain's average slope and curvature, and the proposal to its draws."""
    likelihood, pilot = target.likelihood, Chain(target, rng)
    pilot.point, rates = target.proposal.center, np.empty(len(likelihood.area))
    for share in (0.2, 0.3, 0.5):
        points, count = [], max(int(share * tune), 1)
        latent, gradient, means = np.zeros(len(pilot.z)), np.zeros(len(pilot.z)), np.zeros(len(rates))
        for point, state in pilot.run(count, lambda: progress.advance(1), adapt=True):
            points.append(point)
            latent += state.latent / count
            gradient += state.likelihood.gradient / count
            means += likelihood(state.latent, rates).scale[likelihood.area] * rates / count
        if count >= 20:
            target.proposal = target.proposal.refitted(np.array(points), 2)
            target.use(likelihood.stand_in(latent, gradient, means))
    target.steps = pilot.steps


def sample(
    spec: "IndiCAR", draws: int, tune: int | None, chains: int, seed: int, cores: int, progress: Progress
) -> dict[str, np.ndarray]:
    """Return the posterior's variables over (chain, draw, ...)."""
    tune = tune or DEFAULT_TUNE
    burn, stopped = max(tune // 5, 1), threading.Event()
    pilot, *streams = np.random.default_rng(seed).spawn(chains + 1)

    def tick() -> None:
        if stopped.is_set():
            raise KeyboardInterrupt
        progress.advance(1)

    def run(rng: np.random.Generator) -> dict[str, np.ndarray]:
        chain = Chain(target, rng)
        with np.errstate(all="ignore"):
            for _ in chain.run(burn, tick, adapt=True):
                pass
            kept = [(point, s.latent, s.likelihood.totals) for point, s in chain.run(draws, tick)]
        points, latent, totals = map(np.array, zip(*kept, strict=True))
        return target.hyper.values(points) | spec.unpack(latent, totals)

    with threadpool_limits(1):
        progress.stage("Warming up", tune)
        with np.errstate(all="ignore"):
            target = Target(spec)
            _warm_up(target, tune, pilot, progress)
        progress.stage("Sampling", chains * (burn + draws))
        with ThreadPoolExecutor(cores if len(spec.likelihood.area) > _THREADED_ROWS else 1) as pool:
            try:
                runs = list(pool.map(run, streams))
            finally:
                stopped.set()
    return {name: np.stack([one.pop(name) for one in runs]) for name in list(runs[0])}


def _embed(matrix: Any, start: int, size: int) -> sparse.csr_array:
    entries = sparse.coo_array(matrix)
    return sparse.csr_array((entries.data, (entries.row + start, entries.col + start)), shape=(size, size))
