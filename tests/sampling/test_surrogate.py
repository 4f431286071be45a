"""The proposal for many hyperparameters learns from gradients, and leaves the posterior exact."""

import numpy as np
import pytest
from helpers.maps import awkward_graph, cells_on
from helpers.monte_carlo import assert_agree
from helpers.targets import assert_equal_targets, warmed_chain

import bayesmap as bm
from bayesmap.backends.structured import surrogate_kernels, warm_up
from bayesmap.backends.structured.proposal import Proposal
from bayesmap.backends.structured.sampler import Structured
from bayesmap.backends.structured.surrogate import Surrogate
from bayesmap.core.registry import make_spec
from bayesmap.progress import Progress

FORMULA = "~ bym(area) + " + " + ".join(f"iid(g{k})" for k in range(8))


def grouped_data():
    data, rng = cells_on(awkward_graph(), 3, expected=15), np.random.default_rng(0)
    groups = {f"g{k}": rng.permutation(data.n_cells) % 5 for k in range(8)}
    return data.replace(covariates=data.covariates.assign(**groups))


def traded_off(logs):
    """The log density and slopes of pairs of half-normal scales, whose variances add up to about 1."""
    variances = np.exp(2 * logs)
    excess = (variances[:, ::2] + variances[:, 1::2] - 1).repeat(2, axis=1) / 0.3
    return (logs - variances / 2 - excess**2 / 4).sum(axis=1), 1 - variances - 2 * variances * excess / 0.3


def learned(size, rng):
    proposal, points = Proposal.around(np.full(size, -0.5), 0.1 * np.eye(size)), np.zeros((0, size))
    for _ in range(3):
        points = np.vstack([points, proposal.explore(80, rng)])
        proposal = proposal.learned(points, traded_off(points)[1], np.exp, rng)
    return proposal


def metropolis(proposal, log_density, here, count, rng):
    """Take a pool in turn, as the kernel does."""
    pool = np.vstack([here, proposal.draw(here, count, rng)])
    weights, visited = log_density(pool) - proposal.log_density(pool), [0]
    for k in range(1, len(pool)):
        visited.append(k if np.log(rng.random()) < weights[k] - weights[visited[-1]] else visited[-1])
    return pool[visited[1:]]


def test_gradients_teach_a_shape_better_than_draws_teach_a_mixture():
    rng = np.random.default_rng(0)
    proposal = learned(20, rng)
    draws = metropolis(proposal, lambda points: traded_off(points)[0], proposal.center, 3000, rng)
    mixture = proposal.refitted(draws, 4)
    others = metropolis(mixture, lambda points: traded_off(points)[0], draws[-1], 3000, rng)
    moved, mixture_moved = ((np.diff(each[:, 0]) != 0).mean() for each in (draws, others))
    assert moved > 1.5 * mixture_moved


@pytest.mark.parametrize("is_exchangeable", [True, False])
def test_a_pool_keeps_a_target_that_its_slow_surrogate_has_wrong(monkeypatch, is_exchangeable):
    """Draws from the target must stay so. A path that always starts at the chain's point would not do."""
    rng, repeats = np.random.default_rng(0), 1500
    proposal = learned(2, rng)
    proposal._joint._tables = proposal._joint._tables._replace(step=0.002)
    if not is_exchangeable:
        monkeypatch.setattr(
            Surrogate, "draw", lambda self, *rest: surrogate_kernels.path(self._tables, *rest)
        )

    def log_density(points):
        return -2 * ((points + 0.8) ** 2).sum(axis=1)

    starts = rng.normal(-0.8, 0.5, (repeats, 2))
    ends = np.array([metropolis(proposal, log_density, start, 30, rng)[-1] for start in starts])
    changes = np.column_stack([ends - starts, log_density(ends) - log_density(starts)])
    errors = np.abs(changes.mean(axis=0)) / changes.std(axis=0) * np.sqrt(repeats)
    assert (errors.max() < 4) == is_exchangeable


def test_a_chain_gives_the_gradient_of_its_own_target_and_keeps_its_place():
    chain = warmed_chain(make_spec(grouped_data(), "custom", FORMULA))
    size, start, z = chain.hyper.size, chain.hyper.start, chain.z.copy()
    point = start + np.random.default_rng(0).normal(0, 0.5, size)
    rows = chain.hyper.rows(point + 1e-3 * np.vstack([np.eye(size), -np.eye(size)]))
    above, below = np.reshape([chain.log_weight(row, z) for row in rows], (2, size))
    assert chain.restart(chain.target.gaussian, start)
    slopes = chain.gradients(point[None], np.full(size, 1e-4), 0.0)
    np.testing.assert_allclose(slopes[0], (above - below) / 2e-3, atol=0.01)
    np.testing.assert_array_equal(chain.given.row[1:], chain.hyper.rows(start[None])[0, 1:])


def test_the_target_of_many_scales_is_the_pymc_density():
    assert_equal_targets(make_spec(grouped_data(), "custom", FORMULA), np.random.default_rng(0))


@pytest.mark.parametrize(("least_accept", "is_kept"), [(warm_up._POOR_ACCEPT, True), (1.0, False)])
def test_warm_up_keeps_a_surrogate_unless_it_does_poorly(monkeypatch, least_accept, is_kept):
    monkeypatch.setattr(warm_up, "_POOR_ACCEPT", least_accept)
    spec = make_spec(grouped_data(), "custom", FORMULA)
    sampler = Structured(spec, 2, 1, 120, np.random.SeedSequence(0), Progress(False), False)
    assert isinstance(sampler.proposal._joint, Surrogate) == is_kept


def test_the_surrogate_and_the_mixture_agree_and_cores_change_nothing(monkeypatch):
    def fit(**settings):
        return bm.fit(grouped_data(), "custom", FORMULA, sampler="structured", progress=False, **settings)

    first = fit(seed=1, cores=1)
    assert first["posterior"]["sigma_g0"].equals(fit(seed=1, cores=2)["posterior"]["sigma_g0"])
    monkeypatch.setattr(warm_up, "_MANY", 100)
    assert_agree(first, fit(seed=2))
