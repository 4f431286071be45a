"""One chain's state and scratch space, and its calls into the kernels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmap.sampling.structured import kernels
from bayesmap.sampling.structured.counts import Counts
from bayesmap.sampling.structured.field import Field
from bayesmap.sampling.structured.hyper import LOG_WEIGHT, Hyper
from bayesmap.sampling.structured.proposal import Proposal

_TRIES = 20


class Run(NamedTuple):
    """Kept draws of the hyperparameters, x and the observed cells' noise; and stats by kept draw."""

    points: np.ndarray
    scales: np.ndarray  # any that a subclass of Chain samples itself
    x: np.ndarray
    noise: np.ndarray
    hyper_accept: np.ndarray
    field_accept: np.ndarray
    steps: np.ndarray


class Chain:
    """A chain over (z, hyperparameters). Call `restart` before `run`, and whenever the stand-in changes."""

    scales = np.zeros(0)
    error = np.zeros((2, 0))

    def __init__(
        self, field: Field, counts: Counts, rng: np.random.Generator, hyper: Hyper | None = None
    ) -> None:
        self.field, self.hyper, self.arrays = field, hyper or field.hyper, field.arrays
        self.counts, self.rng = counts, rng
        size, cells = field.size, len(field.cells)
        self.z = rng.standard_normal(size + (0 if field.noise is None else cells))
        self.point, self.steps, self.stand_in = self.hyper.start, 3.0, np.zeros((3, cells))
        self.local_scale = 0.0  # of a random-walk move on the hyperparameters; 0 while there is none
        self.local_accept = 0.0
        shapes = [self.arrays.pattern.rows.shape, self.arrays.constraints.shape, (size,), (5, cells), (2,)]
        self.conditionals = tuple(
            kernels.Conditional._make([*map(np.zeros, shapes), self.error]) for _ in range(2)
        )
        self.points = tuple(kernels.Point(*map(np.zeros, (size, cells, cells, cells, 1))) for _ in range(2))
        self.work = np.zeros(2 * (size + cells + len(self.z)))

    def condition(self, row: np.ndarray) -> bool:
        return kernels.condition(
            self.arrays, self.counts, self.stand_in, row, self.conditionals[0], self.work
        )

    def eta(self, z: np.ndarray) -> np.ndarray:
        """The predictor that z maps to under the current conditional. The next call overwrites it."""
        kernels.place(self.arrays, self.conditionals[0], z, self.points[0])
        return self.points[0].eta

    def log_weight(self, row: np.ndarray, *zs: np.ndarray, smooth: bool = False) -> float:
        """log G + r, with r averaged over the given values of z. `smooth` leaves the coefficients' priors out of r."""
        if not self.condition(row):
            return -np.inf
        given, arrays = self.conditionals[0], self.arrays
        if smooth:
            arrays = arrays._replace(others=arrays.others._replace(table=arrays.others.table[:0]))
        remainder = sum(kernels.evaluate(arrays, self.counts, given, z, self.points[0]) for z in zs) / len(zs)
        total = row[LOG_WEIGHT] + given.scalars[kernels.LOG_G] + remainder
        return total if np.isfinite(total) else -np.inf

    def restart(self, stand_in: np.ndarray, point: np.ndarray) -> bool:
        """Move to the given hyperparameters, and say whether the posterior is positive there."""
        self.stand_in, self.point, row = stand_in, point, self.hyper.rows(point[None])[0]
        for _ in range(_TRIES if len(self.arrays.others.rows) else 0):  # z may lie outside a prior's bounds
            if np.isfinite(self.log_weight(row, self.z)):
                return True
            self.z = self.rng.standard_normal(len(self.z))
        return bool(np.isfinite(self.log_weight(row, self.z)))

    def run(self, proposal: Proposal, draws: int, thin: int = 1, gain: float = 0.0) -> Run:
        """Make `draws * thin` iterations. With `gain` > 0 this is warm-up: it adapts, and keeps no field."""
        iterations, size = draws * thin, self.field.size
        kept = 0 if gain else draws
        x, noise = np.empty((kept, size)), np.empty((kept, len(self.z) - size))
        stats = np.empty((iterations, kernels.STATS + len(self.scales)))
        points = np.vstack([self.point, proposal.draw(iterations if self.hyper.size else 0, self.rng)])
        rows = self.hyper.rows(points)
        rows[:, LOG_WEIGHT] -= proposal.log_density(points)
        if not self.local_scale:
            self._advance(rows, self.steps, gain, x, noise, stats)
            visited = points[stats[:, 0].astype(int)]
        else:
            visited = np.empty((iterations, self.hyper.size))
            for i in range(iterations):
                pair = np.stack([self._walk(proposal, gain), rows[i + 1]])
                keep = slice(i // thin, (i + 1) // thin)
                self._advance(pair, self.steps, gain, x[keep], noise[keep], stats[i : i + 1])
                visited[i] = self.point = points[i + 1] if stats[i, 0] else self.point
        self.point = visited[-1]
        last, rates = slice(thin - 1, None, thin), stats[:, 1 : kernels.STATS].reshape(draws, thin, -1)
        return Run(visited[last], stats[last, kernels.STATS :], x, noise, *rates.mean(axis=1).T)

    def _walk(self, proposal: Proposal, gain: float) -> np.ndarray:
        """Make one random-walk move, and return the current row as the independence move weighs it."""
        step = self.local_scale * proposal.root @ self.rng.standard_normal(self.hyper.size)
        pair, nothing = np.stack([self.point, self.point + step]), np.empty((0, 0))
        rows, stats = self.hyper.rows(pair), np.empty((1, kernels.STATS))
        self._advance(rows, 0.0, 0.0, nothing, nothing, stats)
        accepted = int(stats[0, 0])
        self.point = pair[accepted]
        self.local_scale *= np.exp(gain * (accepted - 0.3))
        self.local_accept += 0.02 * (accepted - self.local_accept)
        rows[accepted, LOG_WEIGHT] -= proposal.log_density(self.point[None])[0]
        return rows[accepted]

    def _kernel(self) -> Callable[..., tuple[int, int, float]]:
        """What makes whole iterations."""
        return kernels.advance

    def _advance(self, rows: np.ndarray, steps: float, gain: float, *out: np.ndarray) -> None:
        state = (self.arrays, self.counts, self.stand_in, self.conditionals, self.points, self.z)
        advance = self._kernel() if steps else kernels.advance
        given, at, adapted = advance(*state, rows, steps, gain, self.rng, self.work, *out)
        self.conditionals = (self.conditionals[given], self.conditionals[1 - given])
        self.points = (self.points[at], self.points[1 - at])
        self.steps = adapted if steps else self.steps
