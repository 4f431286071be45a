"""What each count says on its own, which tells NUTS's transforms how far to center each effect.

The transforms are exact changes of variable, so nothing here can alter the posterior.
"""

import numpy as np

from bayesmap.models.spec import Spec

COUNTS = "counts"
_USUAL_CELL_VARIANCE = 0.05


def exact_cells(spec: Spec) -> np.ndarray:
    return np.flatnonzero(spec.data.in_likelihood & ~spec.data.is_censored)


def crude_level(spec: Spec) -> float:
    """The predictor that matches the total count."""
    return float(np.median(_crude(spec)[2][spec.data.in_likelihood]))


def _crude(spec: Spec) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's rough count, and its predictor from that count and from the overall ratio."""
    data, response, used = spec.data, spec.response, spec.data.in_likelihood
    count = np.nan_to_num(data.count)
    if data.censoring is not None:
        count[data.censoring.cells] = (data.censoring.lower + data.censoring.upper) / 2
    exposure = np.where(used, response.exposure, 1.0)
    overall = spec.reference_rate * (count[used].sum() + 0.5) / (spec.reference_rate * exposure)[used].sum()
    rough = np.where(used, count + np.minimum(0.3, 0.1 * overall * exposure), 0.0)
    rates = (np.where(used, rough / exposure, overall), overall)
    own, shared = (response.link.predictor(np.minimum(r, 0.9) if response.link.code else r) for r in rates)
    return rough, own - response.offset, shared - response.offset


def swappable_inputs(spec: Spec) -> dict[str, np.ndarray]:
    """Every input of the compiled model that depends on the counts."""
    weight, target, _ = _crude(spec)
    inputs = {
        COUNTS: spec.data.count[exact_cells(spec)].astype(np.int64),
        "guide_weight": weight.reshape(spec.data.shape),
        "guide_target": target.reshape(spec.data.shape),
    }
    if spec.response.family.parameters or any(block.is_cell_noise(spec.data) for block in spec.blocks):
        weight = weight / (1 + _USUAL_CELL_VARIANCE * weight)
    for block in spec.blocks:
        if block.basis is not None:
            information = weight @ block.basis(spec.frame) ** 2
        else:
            loading = 1.0 if block.loading is None else block.loading(spec.frame)
            own = _crude(spec)[0] if len(block.dims) == 2 else weight
            information = np.bincount(block.index(spec.data), own * loading**2)
        inputs[f"guide_{block.name}"] = np.array(np.median(information))
    return inputs
