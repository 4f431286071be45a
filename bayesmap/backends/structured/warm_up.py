"""Rounds of iterations, after each of which the proposal and the Gaussian approximation are fitted again."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmap.backends.runs import Unsuitable
from bayesmap.backends.structured.approximation import Approximation
from bayesmap.backends.structured.chain import Chain, Run
from bayesmap.backends.structured.proposal import MOST_COMPONENTS, Proposal
from bayesmap.backends.structured.team import Team
from bayesmap.progress import Progress


class _Round(NamedTuple):
    share: float  # of the warm-up's iterations
    gain: float  # how fast step sizes adapt
    components: int  # the most that a mixture may then have


_ROUNDS = (_Round(0.15, 0.4, 1), _Round(0.3, 0.15, 2), _Round(0.55, 0.05, 4))
_WALK_ROUNDS = (_Round(0.5, 0.2, 1), _Round(0.5, 0.1, 2))
_MOST_ROTATED_STEPS = 12
_POOR_ACCEPT, _FEW = 0.25, 6  # an acceptance rate, for up to so many hyperparameters
# By the number of hyperparameters, since the least of more effective sample sizes is smaller.
_WANTED_CHANGE = ((2, 4, 7, 8), (0.66, 0.72, 0.72, 0.85))
_WANTED_CHANGE_IF_BIG, _MOST_MOVES = 0.6, 4
# Where the field's steps take most of the time, fewer pay, unless chance alone would fail one of many risks' R-hats.
_MANY_STEPS, _ACCEPT_IF_MANY_STEPS, _FEW_CELLS = 2.5, 0.85, 20_000
_MANY = 8  # hyperparameters, from which a surrogate is tried before a mixture
_LEARNING_TUNE = 120
_LEAST_GRADIENTS, _GRADIENTS_EACH = 5, 3  # in a round: so many, and so many more for each hyperparameter
_NUDGE = 0.01  # a finite difference, in sds
_LEARNED_ACCEPT, _MOST_FURTHER_ROUNDS = 0.4, 2


@dataclass
class WarmUp:
    """`middle` gives the hyperparameters at which to fit the approximation. A field `on_trial` is given up early."""

    team: Team
    approximation: Approximation
    proposal: Proposal
    middle: Callable[[Run], np.ndarray]
    progress: Progress
    on_trial: bool

    @property
    def size(self) -> int:
        return len(self.proposal.center)

    def run(self, tune: int | None) -> Proposal:
        """Leave the chains ready to sample with the proposal that is returned, or raise `Unsuitable`."""
        chains = self.team.chains
        for chain in chains:  # dispersed starts, drawn in only as far as is needed to be possible
            offset = self.proposal.root @ chain.rng.standard_normal(self.size)
            starts = (self.proposal.center + spread * offset for spread in (1.5, 0.5, 0))
            if not any(chain.restart(self.approximation.gaussian, start) for start in starts):
                raise FloatingPointError
        run = self._learn_surrogate(tune or _LEARNING_TUNE) if self.size >= _MANY else None
        if run is None:
            run = self._fit_mixture(tune or self._default_tune())

        field_accept, hyper_accept = run.field_accept.min(), self._least_accept(run)
        if field_accept < 0.4 or hyper_accept < 0.04:
            raise Unsuitable(
                f"its warm-up failed, with a chain that accepted {field_accept:.0%} of the field's moves "
                f"and one that accepted {hyper_accept:.0%} of the hyperparameters'"
            )
        self._choose_moves(run)
        steps = np.mean([chain.state.steps for chain in chains])
        for chain in chains:
            chain.state.steps[0] = steps
        return self.proposal

    def _learn_surrogate(self, tune: int) -> Run | None:
        """Each round first takes gradients, which add to those before. If it fails, put the first proposal back."""
        first, chains, rng = self.proposal, len(self.team.chains), self.approximation.chain.rng
        gradients: list[tuple[np.ndarray, np.ndarray]] = []
        count = math.ceil((_LEAST_GRADIENTS + _GRADIENTS_EACH * self.size) / chains)
        self.progress.stage("Warming up", (tune + count * len(_ROUNDS)) * chains)
        run, moved = None, 0.0
        for number, this in enumerate(_ROUNDS + _ROUNDS[-1:] * _MOST_FURTHER_ROUNDS):
            if number >= len(_ROUNDS):
                if moved > _LEARNED_ACCEPT:
                    break
                count *= 2
                self.progress.stage("Warming up further", (this.share * tune + count) * chains)
            if run is not None:
                self._refit_approximation(run)
            gradients += self._probe(count, this.gain, None if run is None else run.points)
            points, slopes = map(np.concatenate, zip(*gradients, strict=True))
            try:
                self.proposal = self.proposal.learned(points, slopes, self.team.hyper.constrained, rng)
            except np.linalg.LinAlgError:
                moved = 0.0
                break
            run = self._adapt(this, tune)
            # Not the acceptance rate: a pool that stayed where it began would be accepted whole.
            moved = float(np.diff(run.points, axis=0).any(axis=1).mean())
        if moved > _POOR_ACCEPT:
            return run
        self.proposal = first
        return None

    def _fit_mixture(self, tune: int) -> Run:
        rounds = list(_ROUNDS)
        self.progress.stage("Warming up", tune * len(self.team.chains))
        while True:
            this = rounds.pop(0)
            run = self._adapt(this, tune)
            self.proposal = self.proposal.refitted(run.points, this.components)
            if self.on_trial and _is_poor(this, run, self.size):
                raise Unsuitable("the rotation does not suit these counts")
            if further := self._further_rounds(this, run):
                rounds[:0] = further
                left = sum(each.share for each in rounds) * tune * len(self.team.chains)
                self.progress.stage("Warming up further", left)
            if not rounds:
                return run
            if self.size > _FEW:
                self._choose_moves(run)
            self._refit_approximation(run)

    def _default_tune(self) -> int:
        """A small map leaves its hyperparameters' posterior far from normal, and can afford to learn it."""
        if self.team.is_big:
            return 40 + 30 * self.size
        if not self.team.is_small:
            return 150 if self.size <= 2 else 100 + 60 * self.size
        # That is also how a minor mode is found. Past some size, further moves in each iteration do as much.
        return 100 + 60 * self.size + (min(25 * self.size**2, 900) if self.size <= 2 * _FEW else 0)

    def _refit_approximation(self, run: Run) -> None:
        self.approximation.refit(self.middle(run), 6)
        if not all(chain.restart(self.approximation.gaussian, chain.point) for chain in self.team.chains):
            raise FloatingPointError

    def _least_accept(self, run: Run) -> float:
        rates = np.maximum(run.hyper_accept, [chain.walk_accept for chain in self.team.chains])
        return rates.min() if self.size else 1.0

    def _choose_moves(self, run: Run) -> None:
        """Propose often enough that an iteration usually changes the hyperparameters."""
        wanted = _WANTED_CHANGE_IF_BIG if self.team.is_big else np.interp(self.size, *_WANTED_CHANGE)
        counts = np.arange(_MOST_MOVES + 1)
        moves = np.interp(wanted, 1 - (1 - np.clip(run.hyper_accept.mean(), 0.01, 0.99)) ** counts, counts)
        for chain in self.team.chains:
            chain.moves = float(moves)

    def _further_rounds(self, done: _Round, run: Run) -> tuple[_Round, ...]:
        if done == _ROUNDS[1] and run.hyper_accept.mean() < _poor_accept(self.size):
            # Given z, the hyperparameters are much narrower than their margin: add local moves.
            for chain in self.team.chains:
                chain.walk_scale = 0.5
            return _WALK_ROUNDS
        if done == _ROUNDS[-1] and self._least_accept(run) < 0.1:
            # A chain found a corner that the proposal had missed, and now covers.
            return (done._replace(components=MOST_COMPONENTS),)
        return ()

    def _probe(
        self, count: int, gain: float, visited: np.ndarray | None
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Points and their gradients. A third lie where the chains have been, and the rest reach into the tails."""
        nudges = _NUDGE / np.linalg.norm(np.linalg.inv(self.proposal.root), axis=0)

        def probe(number: int, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
            points = self.proposal.explore(count, chain.rng)
            if visited is not None:
                points[::3] = chain.rng.choice(visited, len(points[::3]))
            batches = self.team.batches(0, count, self.size, self.progress)
            slopes = np.concatenate([chain.gradients(points[batch], nudges, gain) for batch in batches])
            is_usable = np.isfinite(slopes).all(axis=1)
            return points[is_usable], slopes[is_usable]

        return self.team.each(probe)

    def _adapt(self, this: _Round, tune: int) -> Run:
        """Run a round. Return the pooled hyperparameters, and each chain's mean stats."""
        iterations = max(int(this.share * tune), 10)

        def adapt(number: int, chain: Chain) -> Run:
            batches = self.team.batches(0, iterations, 1, self.progress)
            run = _joined([chain.run(self.proposal, len(batch), gain=this.gain) for batch in batches])
            settled = slice(iterations // 6, None)
            means = (rate.mean(keepdims=True) for rate in (run.hyper_accept, run.field_accept, run.steps))
            return Run(run.points[settled], run.scales[settled], run.x, run.eta, run.noise, run.slope, *means)

        run = _joined(self.team.each(adapt))
        if self.on_trial and run.steps.mean() > _MOST_ROTATED_STEPS:
            raise Unsuitable("the rotation does not suit these counts")
        if this == _ROUNDS[1] and run.steps.mean() > _MANY_STEPS:
            for chain in self.team.chains:
                if len(chain.field.cells) <= _FEW_CELLS:
                    chain.state.wanted_accept[0] = _ACCEPT_IF_MANY_STEPS
        return run


def _joined(runs: list[Run]) -> Run:
    return Run(*map(np.concatenate, zip(*runs, strict=True)))


def _poor_accept(size: int) -> float:
    """The acceptance rate, halfway through warm-up, below which more is amiss than the number of hyperparameters."""
    return _POOR_ACCEPT * 0.9 ** max(size - _FEW, 0) if size else 0.0


def _is_poor(done: _Round, run: Run, size: int) -> bool:
    least_accept = {_ROUNDS[0]: 0.25, _ROUNDS[1]: 1.0}.get(done, 0.0) * _poor_accept(size)
    return run.hyper_accept.mean() < least_accept
