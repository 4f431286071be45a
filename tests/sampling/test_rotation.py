"""Rotating an axis away changes the cost of a product with the map, and not its posterior."""

import numpy as np
import pytest
from helpers.maps import awkward_graph, cells_on, lattice
from helpers.monte_carlo import assert_agree

import bayesmap as bm
from bayesmap.backends.structured.rotation import RotatedField
from bayesmap.backends.structured.sampler import Structured
from bayesmap.core.registry import make_spec
from bayesmap.progress import Progress


def chosen_field(data, **options):
    spec = make_spec(data, "spacetime", **options)
    return Structured(spec, 2, 1, None, np.random.SeedSequence(0), Progress(False), False).field


def steady(graph, periods):
    """Counts whose expected values do not change over time."""
    data, rng = cells_on(graph, periods), np.random.default_rng(0)
    expected = data.expected[::periods].repeat(periods)
    count = rng.poisson(expected * rng.lognormal(0, 0.15, data.n_cells)).astype(float)
    count[[3, 7]] = np.nan
    return data.replace(expected=expected, count=count)


@pytest.mark.parametrize(
    "options",
    [
        {"interaction": "IV"},
        {"interaction": "II", "temporal": "rw2", "spatial": "leroux"},
        {"interaction": "IV", "temporal": "ar1", "spatial": "icar"},
    ],
)
def test_the_rotation_and_the_direct_factor_agree(options, monkeypatch):
    data = steady(awkward_graph(), 5)
    monkeypatch.setattr("bayesmap.backends.structured.warm_up._is_poor", lambda *arguments: False)
    rotated = bm.fit(data, "spacetime", "~ x", seed=1, progress=False, **options)
    monkeypatch.setattr(Structured, "may_rotate", False)
    assert_agree(rotated, bm.fit(data, "spacetime", "~ x", seed=2, progress=False, **options))


def test_warm_up_chooses_the_rotation_for_steady_counts():
    assert isinstance(chosen_field(steady(lattice(6, 6), 10), interaction="II"), RotatedField)


def test_the_factor_costs_about_one_map_for_each_period():
    costs = [chosen_field(steady(lattice(8, 8), n), interaction="IV").analysis.flops for n in (4, 16)]
    assert costs[1] < 5 * costs[0]


def test_warm_up_keeps_the_direct_factor_for_an_epidemic():
    data, rng = cells_on(lattice(6, 6), 10), np.random.default_rng(0)
    peak = rng.uniform(2, 7, data.n_areas)[data.position("area")]
    count = rng.poisson(300 * np.exp(-((data.position("time") - peak) ** 2) / 2))
    assert not isinstance(
        chosen_field(data.replace(count=count.astype(float)), interaction="II"), RotatedField
    )
