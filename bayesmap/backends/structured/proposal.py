"""The proposal for the hyperparameters: skewed margins, joined by a mixture of t distributions or by a surrogate."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from bayesmap.backends.structured.surrogate import Surrogate
from bayesmap.backends.structured.surrogate_kernels import NODES

MOST_COMPONENTS = 8
_FREEDOM, _WIDE_FREEDOM, _WIDE_SHARE = 5.0, 3.0, 0.08
_FREEDOM_EACH = 2.5  # for each coordinate, since heavy tails in all at once waste proposals
_DRAWS_PER_COMPONENT = 40  # distinct ones, for each dimension
_NOISE = 4.0
_SURROGATE_DRAWS = 600
_STRETCHED, _STRETCH = 0.33, 2.0
_DRAWS_FOR_MARGINS = 15  # distinct ones that the old margins count for
_SCORES, _BENDS = np.linspace(-5, 5, 201), np.array([-2.0, -0.7, 0.7, 2.0])
_TAIL_GROWTH = (
    0.5  # of a margin's slope, for each unit of score past the last bend, as in an exponential tail
)


class Proposal:
    """A joint distribution for the coordinates' normal scores, which makes it a copula with skewed margins.

    The log of a scale that the data cannot tell from zero has a long tail to the left. With many such, a mixture
    on the logs themselves is almost always rejected.
    """

    def __init__(self, margins: "_Margins", joint: "_Mixture | Surrogate") -> None:
        self._margins = margins
        self._joint = joint
        self.center = margins.points(joint.center[None])[0]
        self.root = np.exp(margins.log_slopes(joint.center[None])).T * joint.root

    @classmethod
    def around(cls, mean: np.ndarray, covariance: np.ndarray) -> "Proposal":
        spread = np.sqrt(np.diag(covariance))
        margins = _Margins(mean[:, None] + spread[:, None] * _SCORES)
        return cls(margins, _Mixture.around(0 * mean, covariance / np.outer(spread, spread)))

    def refitted(self, points: np.ndarray, most: int) -> "Proposal":
        """Fit up to `most` components to a chain's draws. A stuck chain's point counts for only so many of them."""
        if not points.size:
            return self
        distinct, repeats = np.unique(points, axis=0, return_counts=True)
        points = distinct.repeat(np.minimum(repeats, math.isqrt(len(points))), axis=0)
        margins = self._margins.refitted(points, len(distinct))
        return Proposal(margins, _Mixture.fitted(margins.scores(points), most, self._joint.covariance))

    def learned(
        self, points: np.ndarray, slopes: np.ndarray, constrained: Callable, rng: np.random.Generator
    ) -> "Proposal":
        """Fit a surrogate to the log posterior's slopes at some points; then again, with the margins that it shows.

        `constrained` gives the parameters' own values at points.
        """

        def fitted(guess: Proposal) -> Proposal:
            margins = guess._margins
            values = constrained(margins.points(np.tile(NODES, (len(self.center), 1)).T)).T
            joint = Surrogate(*margins.on_scores(points, slopes), values, guess._joint.covariance, rng)
            return Proposal(margins, joint)

        return fitted(self.refitted(fitted(self).draw(self.center, _SURROGATE_DRAWS, rng), 1))

    def draw(self, here: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Proposals to be taken in turn from `here`. Only a mixture's allow other moves of the point between them."""
        return self._margins.points(self._joint.draw(self._margins.scores(here[None])[0], count, rng))

    def explore(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws that are each stretched in a few coordinates."""
        scores = self._joint.draw(self._joint.center, count, rng)
        is_stretched = rng.random(scores.shape) < _STRETCHED
        return self._margins.points(np.where(is_stretched, _STRETCH * scores, scores))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        scores = self._margins.scores(points)
        return self._joint.log_density(scores) - self._margins.log_slopes(scores).sum(axis=1)


class _Margins:
    """Each coordinate's quantiles at `_SCORES`. Between and beyond them it is linear in its score."""

    def __init__(self, quantiles: np.ndarray) -> None:
        self.quantiles = quantiles
        self._slopes = np.diff(quantiles) / np.diff(_SCORES)
        self._coordinate = np.arange(len(quantiles))

    def refitted(self, points: np.ndarray, distinct: int) -> "_Margins":
        """Fit a rising curve whose slope bends at a few scores, and shrink it towards this one."""
        inside = np.abs(_SCORES) < 2.5
        seen, weight = (
            np.quantile(points, special.ndtr(_SCORES[inside]), axis=0),
            np.exp(-(_SCORES[inside] ** 2) / 8),
        )
        design = np.column_stack([_rising(np.eye(len(_BENDS))).T[inside], np.ones(len(weight))])
        slopes = np.linalg.lstsq(weight[:, None] * design, weight[:, None] * seen)[0][:-1].T
        fitted = _rising(np.maximum(slopes, np.abs(slopes).mean(axis=1, keepdims=True) / 4))
        fitted += np.average(seen.T - fitted[:, inside], axis=1, weights=weight**2)[:, None]
        trust = distinct / (distinct + _DRAWS_FOR_MARGINS)
        return _Margins(trust * fitted + (1 - trust) * self.quantiles)

    def _piece(self, scores: np.ndarray) -> np.ndarray:
        return np.searchsorted(_SCORES[1:-1], scores)

    def points(self, scores: np.ndarray) -> np.ndarray:
        piece = self._piece(scores)
        slopes = self._slopes[self._coordinate, piece]
        return self.quantiles[self._coordinate, piece] + slopes * (scores - _SCORES[piece])

    def scores(self, points: np.ndarray) -> np.ndarray:
        piece = np.empty(points.shape, np.intp)
        for k, own in enumerate(self.quantiles):
            piece[:, k] = np.searchsorted(own[1:-1], points[:, k])
        gaps = points - self.quantiles[self._coordinate, piece]
        return _SCORES[piece] + gaps / self._slopes[self._coordinate, piece]

    def log_slopes(self, scores: np.ndarray) -> np.ndarray:
        return np.log(self._slopes[self._coordinate, self._piece(scores)])

    def on_scores(self, points: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores of some points, and the slopes there of a log density, carried over to the scores."""
        scores, step = self.scores(points), _SCORES[1] - _SCORES[0]
        bends = (self.log_slopes(scores + step) - self.log_slopes(scores - step)) / (2 * step)
        return scores, slopes * np.exp(self.log_slopes(scores)) + bends


def _rising(slopes: np.ndarray) -> np.ndarray:
    """Curves over `_SCORES`, from rows of their slopes at `_BENDS`."""
    middles = _SCORES - (_SCORES[1] - _SCORES[0]) / 2
    growth = 1 + _TAIL_GROWTH * np.maximum(np.abs(middles) - _BENDS[-1], 0)
    return np.cumsum([np.interp(middles, _BENDS, row) * growth for row in slopes], axis=1)


class _Mixture:
    """Components fitted to the posterior, and a wide heavy-tailed one so that no chain sticks in a tail."""

    def __init__(self, shares: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> None:
        self.center = shares @ means
        offsets = means - self.center
        self.covariance = np.tensordot(shares, covariances, 1) + offsets.T * shares @ offsets
        self.shares = np.append(shares * (1 - _WIDE_SHARE), _WIDE_SHARE)
        self.means = np.vstack([means, self.center])
        self.roots = np.linalg.cholesky(np.concatenate([covariances, 2 * self.covariance[None]]))
        self.root = self.roots[-1] / math.sqrt(2)
        self._inverses, size = np.linalg.inv(self.roots), means.shape[1]
        self.freedom = np.append(np.full(len(shares), max(_FREEDOM, _FREEDOM_EACH * size)), _WIDE_FREEDOM)
        gammas = [
            math.lgamma((n + size) / 2) - math.lgamma(n / 2) - size / 2 * math.log(n) for n in self.freedom
        ]
        self._constants = np.log(self.shares) + gammas + np.linalg.slogdet(self._inverses)[1]

    @classmethod
    def around(cls, mean: np.ndarray, covariance: np.ndarray) -> "_Mixture":
        return cls(np.ones(1), mean[None], covariance[None])

    @staticmethod
    def fitted(points: np.ndarray, most: int, covariance: np.ndarray) -> "_Mixture":
        """Fit up to `most` components to a chain's draws by EM, shrunk towards an earlier covariance."""
        count, size = points.shape
        distinct = len(np.unique(points[:, 0]))
        prior = 2 * size * count / distinct  # in draws
        centered = points - points.mean(axis=0)
        overall = (centered.T @ centered + prior * covariance) / (count + prior)
        # With many coordinates most correlations are noise. Keep each so far as it stands out from its error.
        squares = overall**2 / np.outer(np.diag(overall), np.diag(overall))
        sparser = overall * np.where(np.eye(size), 1, squares / (squares + _NOISE / distinct))
        overall = sparser if np.linalg.eigvalsh(sparser)[0] > np.linalg.eigvalsh(overall)[0] / 2 else overall
        components = int(np.clip(distinct // (_DRAWS_PER_COMPONENT * size), 1, most))
        if components == 1:
            return _Mixture.around(points.mean(axis=0), overall)
        # Start from slices across the most skewed axis.
        axis = np.argmax(np.abs((centered**3).mean(axis=0)) / np.diag(overall) ** 1.5)
        membership = np.eye(components)[points[:, axis].argsort().argsort() * components // count].T
        for _ in range(12):
            totals = membership.sum(axis=1) + 1e-9
            means = membership @ points / totals[:, None]
            offsets = points - means[:, None]
            scatter = (offsets * membership[..., None]).swapaxes(1, 2) @ offsets
            covariances = (scatter + prior * overall) / (totals + prior)[:, None, None]
            inverses = np.linalg.inv(np.linalg.cholesky(covariances))
            closeness = (np.log(totals) + np.linalg.slogdet(inverses)[1])[:, None] - _distances(
                offsets, inverses
            ) / 2
            membership = np.exp(closeness - closeness.max(axis=0))
            membership /= membership.sum(axis=0)
        return _Mixture(totals / totals.sum(), means, covariances)

    def draw(self, here: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        which = rng.choice(len(self.shares), count, p=self.shares)
        normal = np.einsum("nij,nj->ni", self.roots[which], rng.standard_normal((count, len(self.center))))
        return (
            self.means[which]
            + normal * np.sqrt(self.freedom[which] / rng.chisquare(self.freedom[which]))[:, None]
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        freedom, distances = self.freedom[:, None], _distances(points - self.means[:, None], self._inverses)
        terms = self._constants[:, None] - (freedom + len(self.center)) / 2 * np.log1p(distances / freedom)
        return np.logaddexp.reduce(terms, axis=0)


def _distances(offsets: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    standard = offsets @ inverses.swapaxes(1, 2)
    return np.einsum("knd,knd->kn", standard, standard)
