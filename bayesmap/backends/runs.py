"""What a sampler is, and how one that cannot resume a chain runs longer by adding fresh runs."""

from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from bayesmap.backends.store import Store
from bayesmap.machine import memory_limit
from bayesmap.progress import Progress

Arrays = Mapping[str, np.ndarray]
# Each run has its own warm-up, so it must not be short. But the sampler holds about 45 bytes for each of its values.
_RUN_VALUES, _MEMORY_PER_VALUE = 130_000_000, 100


class Unsuitable(Exception):
    """A sampler should not be used for this model; the message says why."""


class Sampler(Protocol):
    """What fills a Store."""

    name: str

    def fill(self, store: Store, progress: Progress) -> None:
        """Fill the store from `store.filled` on, keeping one draw in `store.thin`."""

    def retune(self, store: Store) -> str | None:
        """After draws that failed, change settings if starting again would help, and say what it will have."""


def fill_by_runs(store: Store, run: Callable[[int], tuple[Arrays, Arrays]]) -> None:
    """Fill a store from runs that each return (posterior, stats) over (chain, draw, ...)."""
    values = int(min(_RUN_VALUES, memory_limit() / _MEMORY_PER_VALUE))
    longest = max(500, values // (store.chains * store.layout.values_per_draw))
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
