"""One chain: its state, and its calls into the kernels."""

from typing import NamedTuple

import numpy as np

from bayesmap.backends.structured import kernels
from bayesmap.backends.structured.conditional import (
    Conditional,
    Point,
    Target,
    condition,
    evaluate,
    with_routines,
)
from bayesmap.backends.structured.field import Field
from bayesmap.backends.structured.hyper import LOG_WEIGHT, PART_WEIGHTS, Hyper
from bayesmap.backends.structured.kernels import (
    FIELD_ACCEPT,
    HYPER_ACCEPTED,
    ROW,
    STATS,
    STEPS,
    Output,
    State,
)
from bayesmap.backends.structured.proposal import Proposal
from bayesmap.backends.structured.schedule import schedules
from bayesmap.core.families.kernels import Counts
from bayesmap.linalg.ahead import compiling
from bayesmap.linalg.constraints import empty_span

_TRIES = 20
_WALK_ACCEPT = 0.3
_NEVER = -1e300  # a log weight that is evaluated but not accepted
# Among very many risks, repeated draws would by chance raise some R-hat past its limit.
_ACCEPT, _ACCEPT_IF_MANY, _MANY_CELLS = 0.9, 0.95, 100_000


class Run(NamedTuple):
    """A chain's kept draws, and each one's mean stats over the iterations since the last."""

    points: np.ndarray  # the hyperparameters
    scales: np.ndarray  # any that a subclass of Chain samples itself
    x: np.ndarray
    eta: np.ndarray
    noise: np.ndarray
    slope: np.ndarray
    hyper_accept: np.ndarray
    field_accept: np.ndarray
    steps: np.ndarray


class Chain:
    """A chain over (z, hyperparameters). Call `restart` before `run`, and whenever the approximation changes.

    Attributes
    ----------
    walk_scale, walk_accept
        The size of a random-walk move on the hyperparameters, which is 0 while there is none, and its recent rate.
    moves
        How many independence moves on the hyperparameters an iteration makes, on average.
    keeps_noise, keeps_slope
        Whether a Run holds the cells' noise, and the log likelihood's slope.
    """

    scales = np.zeros(0)
    error = np.zeros((2, 0))
    moves = 1.0
    keeps_noise = True
    keeps_slope = False

    def __init__(
        self, field: Field, counts: Counts, rng: np.random.Generator, hyper: Hyper | None = None
    ) -> None:
        self.field = field
        self.hyper = hyper or field.hyper
        self.rng = rng
        self.point = self.hyper.start
        self.walk_scale = self.walk_accept = 0.0
        size, cells, arrays = field.size, len(field.cells), field.arrays
        self.z = rng.standard_normal(size + (0 if field.noise is None else cells))
        self.target = Target(
            field=arrays,
            counts=counts,
            turn=field.turn(counts),
            gaussian=np.zeros((3, cells)),
            error=self.error,
            on_cells=np.zeros((3, cells)),
            on_field=np.zeros(size),
            precision=np.zeros(field.analysis.n_values),
            fronts=field.analysis.fronts,
            workspace=field.analysis.workspace(),
        )
        self.state = State(
            z=self.z,
            conditionals=(self._empty_conditional(), self._empty_conditional()),
            points=tuple(Point(*map(np.zeros, (size, cells, cells, cells, size, 1))) for _ in range(2)),  # type: ignore[arg-type]
            current=np.zeros(2, np.int64),
            steps=np.array([3.0]),
            wanted_accept=np.array([_ACCEPT_IF_MANY if cells > _MANY_CELLS else _ACCEPT]),
            schedules=schedules(),
            position=np.zeros_like(self.z),
            momentum=np.zeros_like(self.z),
        )
        example = (self.target, self.state, np.zeros((0, 0)), 0.0, rng, self._output(0, 0, 0))
        with compiling({kernels.advance: example}):
            self.target = with_routines(self.target, self.given, self.at)

    def _empty_conditional(self) -> Conditional:
        arrays, row = self.field.arrays, self.hyper.rows(self.point[None])[0]
        weights = len(arrays.part_start) - 1 + len(arrays.prior_shift)
        return Conditional(
            factor=np.zeros(len(arrays.pattern.rows)),
            span=empty_span(arrays.constraints),
            center=np.zeros(self.field.size),
            cell=np.zeros((5, len(self.field.cells))),
            log_marginal=np.zeros(1),
            row=row,
            parameters=row[PART_WEIGHTS + weights :],
        )

    @property
    def given(self) -> Conditional:
        return self.state.conditionals[self.state.current[0]]

    @property
    def at(self) -> Point:
        return self.state.points[self.state.current[1]]

    def condition(self, row: np.ndarray) -> bool:
        return bool(np.isfinite(condition(self.target, row, self.given)))

    def eta(self, z: np.ndarray) -> np.ndarray:
        """The predictor that z maps to under the current conditional. The next call overwrites it."""
        evaluate(self.target, self.given, z, self.at)
        return self.at.eta

    def log_weight(self, row: np.ndarray, *zs: np.ndarray, smooth: bool = False) -> float:
        """log G + r, with r averaged over the given values of z. `smooth` leaves the coefficients' priors out of r."""
        if not self.condition(row):
            return -np.inf
        target, others = self.target, self.field.arrays.others
        if smooth:
            target = target._replace(
                field=target.field._replace(others=others._replace(table=others.table[:0]))
            )
        remainder = sum(evaluate(target, self.given, z, self.at) for z in zs) / len(zs)
        total = row[LOG_WEIGHT] + self.given.log_marginal[0] + remainder
        return total if np.isfinite(total) else -np.inf

    def restart(self, gaussian: np.ndarray, point: np.ndarray) -> bool:
        """Take up an approximation and hyperparameters, and say whether the posterior is positive there."""
        self.target.gaussian[:] = gaussian
        self.point = point
        row = self.hyper.rows(point[None])[0]
        for _ in range(
            _TRIES if len(self.field.arrays.others.rows) else 0
        ):  # z may lie outside a prior's bounds
            if np.isfinite(self.log_weight(row, self.z)):
                return True
            self.z[:] = self.rng.standard_normal(len(self.z))
        return bool(np.isfinite(self.log_weight(row, self.z)))

    def run(self, proposal: Proposal, draws: int, thin: int = 1, gain: float = 0.0) -> Run:
        """Make `draws * thin` iterations. With `gain` > 0 this is warm-up: it adapts, and keeps no field."""
        iterations = draws * thin
        moves = 0 if not self.hyper.size else 1 if self.walk_scale else self.moves
        count = int(iterations * moves + (self.rng.random() if moves % 1 else 0))
        out = self._output(iterations, count, 0 if gain else draws)
        points = np.vstack([self.point, proposal.draw(self.point, count, self.rng)])
        rows = self.hyper.rows(points)
        rows[:, LOG_WEIGHT] -= proposal.log_density(points)
        if self.walk_scale:
            visited = np.empty((iterations, self.hyper.size))
            for i in range(iterations):
                pair = np.stack([self._walk(proposal, gain), rows[i + 1]])
                draw = slice(i // thin, (i + 1) // thin)
                own = Output(*(each[i : i + 1] for each in out[:2]), *(each[draw] for each in out[2:]))
                self.advance(pair, gain, own)
                visited[i] = self.point = points[i + 1] if out.stats[i, ROW] else self.point
        else:
            self.advance(rows, gain, out)
            visited = points[out.stats[:, ROW].astype(int)]
        self.point = visited[-1]
        last = slice(thin - 1, None, thin)
        accepted, tries = (
            out.stats[:, HYPER_ACCEPTED],
            np.diff(np.arange(iterations + 1) * count // iterations),
        )
        accepted[:] = np.where(tries > 0, accepted / np.maximum(tries, 1), accepted.sum() / max(count, 1))
        means = out.stats[:, [HYPER_ACCEPTED, FIELD_ACCEPT, STEPS]].reshape(draws, thin, -1).mean(axis=1)
        return Run(visited[last], out.stats[last, STATS:], *out[2:], *means.T)

    def gradients(self, points: np.ndarray, nudges: np.ndarray, gain: float) -> np.ndarray:
        """The log posterior's finite differences at some points, each at the z of a new iteration of warm-up.

        Over z they average to about the gradient of the hyperparameters' own log posterior. They may not be finite.
        """
        size = self.hyper.size
        rows = self.hyper.rows(np.vstack([self.point, *(points[:, None] + np.eye(size + 1, size) * nudges)]))
        log_weights, out = rows[1:, LOG_WEIGHT].copy(), self._output(len(points), len(rows) - 1, 0)
        rows[1:, LOG_WEIGHT] = np.minimum(log_weights, _NEVER)
        self.advance(rows, gain, out)
        heights = (out.changes + log_weights).reshape(len(points), -1)
        with np.errstate(invalid="ignore"):
            return (heights[:, :-1] - heights[:, -1:]) / nudges

    def _output(self, iterations: int, proposals: int, kept: int) -> Output:
        return Output(
            stats=np.empty((iterations, STATS + len(self.scales))),
            changes=np.empty(proposals),
            x=np.empty((kept, self.field.size)),
            eta=np.empty((kept, len(self.field.cells))),
            noise=np.empty((kept, (len(self.z) - self.field.size) * self.keeps_noise)),
            slope=np.empty((kept, len(self.field.cells) * self.keeps_slope)),
        )

    def advance(self, rows: np.ndarray, gain: float, out: Output) -> None:
        kernels.advance(self.target, self.state, rows, gain, self.rng, out)

    def _walk(self, proposal: Proposal, gain: float) -> np.ndarray:
        """Make one random-walk move, and return the current row as the independence move weighs it."""
        step = self.walk_scale * proposal.root @ self.rng.standard_normal(self.hyper.size)
        pair = np.stack([self.point, self.point + step])
        rows = self.hyper.rows(pair)
        accepted = kernels.walk(self.target, self.state, rows, self.rng, self._output(1, 1, 0))
        self.point = pair[accepted]
        self.walk_scale *= np.exp(gain * (accepted - _WALK_ACCEPT))
        self.walk_accept += 0.02 * (accepted - self.walk_accept)
        rows[accepted, LOG_WEIGHT] -= proposal.log_density(self.point[None])[0]
        return rows[accepted]
