"""Samplers that cannot resume a chain, and so run longer by adding fresh runs."""

from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from bayesmap.models.spec import Spec
from bayesmap.progress import Progress
from bayesmap.sampling.store import Store

Arrays = Mapping[str, np.ndarray]
_RUN_VALUES = 40_000_000  # bounds a run's own memory, which the sampler holds in double precision, twice


class Sampler(Protocol):
    """What fills a Store."""

    name: str

    def fill(self, store: Store, progress: Progress) -> None:
        """Fill the store from `store.filled` on, keeping one draw in `store.thin`."""

    def retune(self, store: Store) -> str | None:
        """After draws that failed, change settings if starting again would help, and say what it will have."""


def fill_by_runs(store: Store, run: Callable[[int], tuple[Arrays, Arrays]]) -> None:
    """Fill a store from runs that each return (posterior, stats) over (chain, draw, ...)."""
    longest = max(500, _RUN_VALUES // (store.chains * store.layout.values_per_draw))
    while store.filled < store.draws:
        kept = min(store.draws - store.filled, max(1, longest // store.thin))
        posterior, stats = run(kept * store.thin)
        store.divergences += int(np.sum(stats.get("diverging", 0)))
        for chain in range(store.chains):
            thinned = [{k: v[chain, :: store.thin] for k, v in part.items()} for part in (posterior, stats)]
            store.put(chain, store.filled, *thinned)
        store.filled += kept


def next_seed(seeds: np.random.SeedSequence) -> int:
    return int(seeds.spawn(1)[0].generate_state(1)[0])


class OwnSampler:
    """A model's own exact sampler, which takes the structured sampler's place."""

    name = "structured"

    def __init__(self, spec: Spec, tune: int | None, cores: int, seeds: np.random.SeedSequence) -> None:
        self.spec, self.tune, self.cores, self.seeds = spec, tune, cores, seeds

    def fill(self, store: Store, progress: Progress) -> None:
        def run(draws: int) -> tuple[Arrays, Arrays]:
            progress.stage("Sampling")
            seed = next_seed(self.seeds)
            made = self.spec.draw(
                draws=draws,
                tune=self.tune,
                chains=store.chains,
                seed=seed,
                cores=self.cores,
                progress=progress,
            )
            diverging = made.pop("diverging", np.zeros((store.chains, draws), dtype=bool))
            return made, {"diverging": diverging}

        fill_by_runs(store, run)

    def retune(self, store: Store) -> str | None:
        return None
