"""The structured sampler: it lays out a field, warms up, and fills the store."""

from contextlib import suppress
from functools import cache, partial

import numpy as np

from bayesmap.backends.runs import Unsuitable
from bayesmap.backends.store import Store
from bayesmap.backends.structured.approximation import Approximation
from bayesmap.backends.structured.chain import Chain, Run
from bayesmap.backends.structured.costs import affordable_field, is_costly
from bayesmap.backends.structured.counts import counts_of
from bayesmap.backends.structured.field import Field
from bayesmap.backends.structured.proposal import MOST_COMPONENTS, Proposal
from bayesmap.backends.structured.rotation import RotatedField, axis_to_rotate, is_even
from bayesmap.backends.structured.team import Team, is_worth_helpers
from bayesmap.backends.structured.warm_up import WarmUp
from bayesmap.core.families.kernels import Counts
from bayesmap.core.spec import Spec
from bayesmap.progress import Progress

_LONGEST_STAY = 60  # iterations at one value of the hyperparameters
_MOST_RETUNINGS = 2


class Structured:
    """Making one warms it up. It raises `Unsuitable` if that fails or, when `optional`, if NUTS would be faster."""

    name = "structured"
    may_rotate = True  # if the kernels treat all cells' noise alike
    proposal: Proposal

    def __init__(
        self,
        spec: Spec,
        chains: int,
        cores: int,
        tune: int | None,
        seeds: np.random.SeedSequence,
        progress: Progress,
        optional: bool,
    ) -> None:
        progress.stage("Preparing the sampler (it compiles once, on first use)")
        self.spec = spec
        self.cores = cores
        self._visited: list[list[np.ndarray]] = []  # each chain's hyperparameters in the last `fill`
        self._retunings = 0
        self._omitted: frozenset[str] = frozenset()
        self._generators = [np.random.default_rng(seed) for seed in seeds.spawn(chains + 1)]
        form = self._gaussian_form()
        axis = axis_to_rotate(form) if self.may_rotate else None
        if axis is None:
            self._prepare(affordable_field(form, optional), tune, progress)
            return
        # The rotation is far cheaper, but needs counts whose weights change little along the axis.
        rotated = cache(partial(RotatedField, form, axis))
        if is_even(form, axis) and not is_costly(rotated(), optional):
            with suppress(Unsuitable):
                self._prepare(rotated(), tune, progress, on_trial=True)
                return
        try:
            field = affordable_field(form, optional)
        except Unsuitable:
            if is_costly(field := rotated(), optional):
                raise
        self._prepare(field, tune, progress)

    def _prepare(self, field: Field, tune: int | None, progress: Progress, on_trial: bool = False) -> None:
        """Warm up on a field. One that is on trial is given up early if its moves are poor."""
        self.field = field
        counts, (spare, *generators) = self._counts(), self._generators
        try:
            with np.errstate(all="ignore"):
                first = Chain(field, counts, spare)
                helpers = self.cores - 1 if is_worth_helpers(first) else 0
                approximation = Approximation(first, helpers)
                peak = approximation.peak()
                if isinstance(field, RotatedField) and field.is_coupled:
                    self.field = field.suited_to(peak[0])
                    approximation = Approximation(Chain(self.field, counts, spare), helpers)
                    peak = approximation.peak(peak[0])
                self.chains = [self._chain(counts, rng) for rng in generators]
                self._team = Team(self.chains, self.cores)
                self.hyper = self._team.hyper
                proposal = self._first_proposal(*peak)
                warm_up = WarmUp(self._team, approximation, proposal, self._middle, progress, on_trial)
                self.proposal = warm_up.run(tune)
        except (FloatingPointError, np.linalg.LinAlgError):
            raise Unsuitable("its warm-up found no stable approximation") from None

    def fill(self, store: Store, progress: Progress) -> None:
        progress.stage("Sampling", (store.draws - store.filled) * len(self.chains))
        self._visited = [[] for _ in self.chains]
        self._omitted = store.layout.omitted
        for chain in self.chains:
            chain.keeps_noise = self._needs_noise()

        def sample(number: int, chain: Chain) -> None:
            for batch in self._team.batches(store.filled, store.draws, store.thin, progress):
                run = chain.run(self.proposal, len(batch), store.thin)
                stats = {
                    "field_accept": run.field_accept,
                    "hyper_accept": run.hyper_accept,
                    "n_steps": run.steps,
                }
                stats["diverging"] = np.zeros(len(run.x), dtype=bool)
                self._visited[number].append(run.points)
                store.put(number, batch.start, self.variables(run, chain.rng), stats)

        self._team.each(sample)
        store.filled = store.draws

    def retune(self, store: Store) -> str | None:
        """If a chain stuck where the proposal is thin, fit the proposal to all that the chains have seen."""
        if not self.hyper.size or self._retunings == _MOST_RETUNINGS:
            return None
        visited = [np.concatenate(runs) for runs in self._visited]
        repeats = max(np.unique(points, axis=0, return_counts=True)[1].max() for points in visited) - 1
        if repeats * store.thin < _LONGEST_STAY:
            return None
        self.proposal = self.proposal.refitted(np.concatenate(visited), MOST_COMPONENTS)
        self._retunings += 1
        return "a better proposal"

    def variables(self, run: Run, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Name a run's draws, and shape them as the PyMC model does."""
        with np.errstate(over="ignore"):
            named = self._flat_variables(run, rng)
        shapes = self.spec.shapes
        return {
            name: named[name].reshape(len(run.x), *shapes[name])
            for name in shapes
            if name not in self._omitted
        }

    # A method's own sampler replaces some of the next seven.

    def _needs_noise(self) -> bool:
        return self.field.noise is None or self.field.noise.name not in self._omitted

    def _gaussian_form(self) -> Spec:
        """The Spec that lays out the field, and that the approximation is fitted to."""
        return self.spec

    def _counts(self) -> Counts:
        return counts_of(self.spec, self.field.cells[self.field.observed])

    def _chain(self, counts: Counts, rng: np.random.Generator) -> Chain:
        return Chain(self.field, counts, rng)

    def _first_proposal(self, mode: np.ndarray, covariance: np.ndarray) -> Proposal:
        """From the peak of the Gaussian form's hyperparameters."""
        return Proposal.around(mode, covariance)

    def _middle(self, run: Run) -> np.ndarray:
        """The Gaussian form's hyperparameters in the middle of a round of warm-up."""
        return np.median(run.points, axis=0)

    def _flat_variables(self, run: Run, rng: np.random.Generator) -> dict[str, np.ndarray]:
        field, free = self.field, self.hyper.values(run.points)
        values = self.spec.values(free)
        named, noise = field.unpack(run.x, values, self._omitted), np.zeros((len(run.x), len(field.unseen)))
        if field.noise is not None:  # Cells with no count take the prior's.
            noise = field.noise.scale(values) * rng.standard_normal(noise.shape)
            if field.noise.name not in self._omitted:
                named[field.noise.name] = field.on_every_cell(run.noise, noise)
        return named | free | self.spec.derive(field.predictor(run.x, run.eta, noise), values=values)
