"""A Spec laid out as the arrays that the kernels read."""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmap.backends.structured.bases import as_differences
from bayesmap.backends.structured.hyper import Hyper
from bayesmap.backends.structured.other_priors import OtherPriors, vague
from bayesmap.backends.structured.rotation_kernels import Turn
from bayesmap.core.coefficients import standardizer
from bayesmap.core.families.kernels import Counts
from bayesmap.core.spec import Spec
from bayesmap.core.terms.base import Block, Values
from bayesmap.core.terms.structures import Structure
from bayesmap.linalg.cholesky import Cholesky
from bayesmap.linalg.constraints import Constraints, lay_out
from bayesmap.linalg.kernels import Pattern
from bayesmap.linalg.slots import Slots

# Added to an intrinsic block's precision so that P is definite, and taken out again in the remainder.
RIDGE = 1e-4


class Arrays(NamedTuple):
    """The field x, in the factor's order. Its last `len(dense)` elements multiply dense columns."""

    pattern: Pattern
    part_start: np.ndarray  # part k of the prior precision adds part_value at part_place, times its weight
    part_place: np.ndarray
    part_value: np.ndarray
    prior_shift: np.ndarray  # the parts of precision times mean, of which the first has weight 1
    ridge: np.ndarray
    constraints: Constraints
    element: np.ndarray  # (slot, cell): the element of x that the cell takes
    loading: np.ndarray  # the same shape, or empty if all are 1
    slot_end: np.ndarray  # the cell from which a slot's loadings are all 0
    pair_place: np.ndarray  # (pair of slots, cell): where the cell's weight goes in P
    dense: np.ndarray  # (column, cell)
    others: OtherPriors


class LaidOut(NamedTuple):
    """A block in the field's coordinates."""

    structure: Structure
    matrix: sparse.csr_array
    is_dense: bool


class Field:
    """x = (sparse blocks, dense blocks, standardized coefficients), and the predictor is A x.

    Attributes
    ----------
    cells, observed, unseen
        The cells that A has rows for; which of those are in the likelihood; and the other cells.
    """

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.noise = spec.noise_block
        self.cells = self._cells()
        self.observed = spec.data.in_likelihood[self.cells]
        self.unseen = np.setdiff1d(np.arange(spec.data.n_cells), self.cells)
        order = np.argsort(np.append(self.cells, self.unseen))
        self._order = order if len(self.unseen) or (np.diff(order) < 0).any() else None
        self._bases: dict[Block, sparse.csr_array] = {}
        laid_out = {block: self._laid_out(block) for block in spec.blocks if block is not self.noise}
        self.blocks = sorted(laid_out, key=lambda block: laid_out[block].is_dense)
        self.structures = [laid_out[block].structure for block in self.blocks]
        self.starts = np.cumsum([0, *(structure.size for structure in self.structures)])
        self.hyper = Hyper(spec, self.blocks, self.noise)
        self.to_beta = standardizer(spec.design, spec.coefficients.free)
        self.size = int(self.starts[-1]) + self.to_beta.shape[1]

        narrow = [each.matrix for each in laid_out.values() if not each.is_dense]
        slots = Slots(sparse.hstack([sparse.csr_array((len(self.cells), 0)), *narrow]))
        wide = [each.matrix.T.toarray() for each in laid_out.values() if each.is_dense]
        dense = np.vstack([*wide, self.to_rows((spec.design.matrix[self.cells] @ self.to_beta).T)])
        self.arrays = self._arrays(slots, dense)

    # A rotated field replaces the next six.

    def _cells(self) -> np.ndarray:
        return np.flatnonzero(self.spec.data.in_likelihood)

    def _laid_out(self, block: Block) -> LaidOut:
        to_cells = self.spec.to_cells[block.name]
        structure, basis = as_differences(block)
        if basis is None:
            return LaidOut(structure, to_cells.matrix[self.cells], to_cells.is_dense)
        self._bases[block] = basis
        return LaidOut(structure, sparse.csr_array(to_cells.matrix[self.cells] @ basis), False)

    def _restored(self, block: Block, field: np.ndarray) -> np.ndarray:
        """Draws of a block in its own coordinates."""
        return (self._bases[block] @ field.T).T if block in self._bases else field

    def to_cells(self, on_rows: np.ndarray, power: int = 1) -> np.ndarray:
        """From the rows of A to `cells`, along the last axis. A power of 2 carries variances or weights."""
        return on_rows

    def to_rows(self, on_cells: np.ndarray, power: int = 1) -> np.ndarray:
        return on_cells

    def turn(self, counts: Counts) -> Turn:
        """What one chain's kernels need to do the same."""
        return Turn()

    def _prior(self) -> tuple[list[sparse.coo_array], np.ndarray, np.ndarray]:
        """The lower triangles of the precision's parts, of which the first has weight 1; the ridge; the shift."""
        coefficients = self.spec.coefficients
        mixing = coefficients.mixing @ self.to_beta
        ridge = np.zeros(self.size)
        shifts = [
            np.append(np.zeros(self.starts[-1]), mixing.T @ (coefficients.precisions * coefficients.means))
        ]
        parts = []
        for block, structure, start in zip(self.blocks, self.structures, self.starts, strict=False):
            parts += [self._embed(part, start) for part in structure.parts]
            if structure.rank < structure.size:
                ridge[start : start + structure.size] = RIDGE / self.spec.response.family.unit**2
            if (seen := block.measurement) is not None:
                parts.append(self._embed(sparse.diags_array(seen.precision), start))
                own = [
                    *(part.sum(axis=1) for part in block.structure.parts),
                    seen.precision * (seen.estimate - seen.center),
                ]
                shifts += [np.pad(shift, (start, self.size - start - len(shift))) for shift in own]
        fixed = self._embed(sparse.coo_array(mixing.T * coefficients.precisions @ mixing), self.starts[-1])
        return [sparse.coo_array(fixed + sparse.diags_array(ridge)), *parts], ridge, np.array(shifts)

    def _embed(self, matrix: sparse.sparray, start: int) -> sparse.coo_array:
        entries = sparse.coo_array(matrix)
        kept = (entries.row >= entries.col) & (entries.data != 0)
        places = (entries.row[kept] + start, entries.col[kept] + start)
        return sparse.coo_array((entries.data[kept], places), shape=(self.size, self.size))

    def _arrays(self, slots: Slots, dense: np.ndarray) -> Arrays:
        parts, ridge, shift = self._prior()
        rows, columns = (slots.element[which] for which in np.tril_indices(len(slots.element)))
        links = sparse.csr_array(
            (np.ones(rows.size), (rows.ravel(), columns.ravel())), (self.size, self.size)
        )
        self.analysis = Cholesky(sum((abs(part) for part in parts), links), dense=len(dense))
        order, locate, coefficients = self.analysis.order, self.analysis.locate, self.spec.coefficients
        constraints = [structure.constraints for structure in self.structures]
        constraints.append(sparse.csr_array((0, self.to_beta.shape[1])))
        return Arrays(
            pattern=self.analysis.pattern,
            part_start=np.cumsum([0, *(part.nnz for part in parts)]).astype(np.uint64),
            part_place=np.concatenate([locate(part.row, part.col) for part in parts]).astype(np.uint32),
            part_value=np.concatenate([part.data for part in parts]).astype(float),
            prior_shift=np.ascontiguousarray(shift[:, order]),
            ridge=ridge[order],
            constraints=lay_out(sparse.block_diag(constraints), self.analysis),
            element=np.ascontiguousarray(self.analysis.place[slots.element], dtype=np.uint32),
            loading=np.zeros((0, 0)) if (slots.loading == 1).all() else np.ascontiguousarray(slots.loading),
            slot_end=len(self.cells) - np.argmax(slots.loading[:, ::-1] != 0, axis=1),
            pair_place=np.ascontiguousarray(locate(rows, columns), dtype=np.uint32),
            dense=np.ascontiguousarray(dense),
            others=vague(coefficients.mixing[coefficients.others] @ self.to_beta),
        )

    def unpack(
        self, x: np.ndarray, values: Values | None = None, without: Collection[str] = ()
    ) -> dict[str, np.ndarray]:
        """From draws of x in the factor's order, give beta and the blocks.

        Without the parameters' `values`, a measured covariate is left as what it adds to the predictor.
        """
        place, coefficients = self.analysis.place, self.spec.coefficients
        beta = x.take(place[self.starts[-1] :], axis=1) @ self.to_beta.T + coefficients.anchor
        named = dict(zip(coefficients.parts, coefficients.mixing[coefficients.free] @ beta.T, strict=False))
        for block, start, stop in zip(self.blocks, self.starts, self.starts[1:], strict=False):
            if block.name not in without:
                seen, field = block.measurement, self._restored(block, x.take(place[start:stop], axis=1))
                named[block.name] = (
                    field if seen is None or values is None else seen.center + field / values[seen.slope]
                )
        return named | {"beta": beta}

    def on_every_cell(self, on_rows: np.ndarray, unseen: np.ndarray) -> np.ndarray:
        """Put draws on the rows of A together with draws on the `unseen` cells, in the cells' order."""
        seen = self.to_cells(on_rows)
        if self._order is None:
            return seen
        return (np.hstack([seen, unseen]) if unseen.size else seen).take(self._order, axis=1)

    def predictor(self, x: np.ndarray, eta: np.ndarray, unseen_noise: np.ndarray | float = 0.0) -> np.ndarray:
        """Complete draws of the kernels' predictor, which lacks the unseen cells and the fixed coefficients."""
        unseen = np.zeros((len(x), len(self.unseen))) + unseen_noise
        if unseen.size:
            used, matrix = self._to_unseen
            unseen += (matrix @ x.take(used, axis=1).T).T
        whole, anchor = self.on_every_cell(eta, unseen), self.spec.coefficients.anchor
        return whole + self.spec.design.matrix @ anchor if anchor.any() else whole

    @cached_property
    def _to_unseen(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The elements of x that reach the unseen cells, and their columns of A."""
        blocks = [self.spec.to_cells[block.name].matrix[self.unseen] for block in self.blocks]
        blocks = [
            each @ self._bases[block] if block in self._bases else each
            for block, each in zip(self.blocks, blocks, strict=True)
        ]
        design = sparse.csr_array(self.spec.design.matrix[self.unseen] @ self.to_beta)
        matrix = sparse.hstack([*blocks, design], format="csr")
        used = np.unique(matrix.indices)
        return self.analysis.place[used], matrix[:, used]
