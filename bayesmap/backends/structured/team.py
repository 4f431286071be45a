"""Chains in parallel threads, which work in batches so that they show progress and can be stopped."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from bayesmap.backends.structured.chain import Chain
from bayesmap.progress import Progress

Result = TypeVar("Result")

_SMALL_WORK, _BIG_WORK = 1500, 100_000
_BATCH_WORK = 600_000  # in one call of the kernel: about a tenth of a second


class Team:
    def __init__(self, chains: list[Chain], cores: int) -> None:
        self.chains = chains
        self.cores = cores
        self.hyper = chains[0].hyper
        work = work_of(chains[0])
        self.is_small = work < _SMALL_WORK
        self.is_big = work > _BIG_WORK
        self._batch = int(np.clip(_BATCH_WORK // work, 4, 1000))
        self._stop = threading.Event()

    def each(self, work: Callable[[int, Chain], Result]) -> list[Result]:
        with ThreadPoolExecutor(self.cores) as pool:
            try:
                return list(pool.map(work, range(len(self.chains)), self.chains))
            except BaseException:  # Ctrl-C above all: the threads stop after their current batch
                self._stop.set()
                raise

    def batches(self, start: int, stop: int, iterations: int, progress: Progress) -> Iterator[range]:
        """Split a range of steps, each of which costs so many iterations."""
        length = max(1, self._batch // iterations)
        for first in range(start, stop, length):
            if self._stop.is_set():
                raise CancelledError
            yield (batch := range(first, min(first + length, stop)))
            progress.advance(len(batch))


def work_of(chain: Chain) -> float:
    """An iteration's cost, in cells."""
    return (
        chain.field.spec.data.n_cells + chain.field.analysis.flops / 500 + chain.target.counts.table.size / 50
    )


def is_worth_helpers(chain: Chain) -> bool:
    return work_of(chain) > _SMALL_WORK
