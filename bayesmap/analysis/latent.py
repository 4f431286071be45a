"""Taking a posterior apart: some of its draws, and the effect that belongs to each cell alone."""

from collections.abc import Iterator

import numpy as np

from bayesmap import posterior
from bayesmap.models.spec import Spec
from bayesmap.posterior import Fit

Draws = dict[str, np.ndarray]  # each over (chain, draw, ...)


def thinned(fit: Fit, most: int) -> Draws:
    """Evenly spaced draws of every variable, about `most` over all chains. Nothing is copied."""
    draws = posterior.group(fit, "posterior")
    step = max(1, draws.sizes["chain"] * draws.sizes["draw"] // most)
    sampled = (name for name in draws if draws[name].dims[:2] == ("chain", "draw"))
    return {str(name): draws[name].to_numpy()[:, ::step] for name in sampled}


def pieces(draws: Draws, values: int = 100_000) -> Iterator[tuple[slice, Draws]]:
    """Split the draws into runs that hold about this many values of a variable on the cells."""
    risk = draws["relative_risk"]
    step = max(1, values // risk[:, 0].size)
    for start in range(0, risk.shape[1], step):
        run = slice(start, start + step)
        yield run, {name: array[:, run] for name, array in draws.items()}


def flat(array: np.ndarray) -> np.ndarray:
    """From (chain, draw, ...) to (chain, draw, element), in double precision."""
    return np.asarray(array.reshape(*array.shape[:2], -1), dtype=float)


def cell_effect(spec: Spec, draws: Draws, name: str) -> np.ndarray:
    """An effect on each cell. If a big fit left it out, it is the rest of the predictor."""
    if name in draws:
        return flat(draws[name])
    rest = spec.predictor(draws, np.arange(spec.data.n_cells)) - draws["beta"] @ spec.design.matrix.T
    for block in spec.blocks:
        if block.name == name:
            continue
        effect = flat(draws[block.name])
        if block.basis is not None:
            rest -= effect @ block.basis(spec.frame).T
        else:
            loading = 1.0 if block.loading is None else block.loading(spec.frame)
            rest -= effect[..., block.index(spec.data)] * loading
    return rest
