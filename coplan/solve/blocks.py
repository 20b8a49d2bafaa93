"""Cut a model's matrix into a first stage and one LP block for each snapshot, by linopy's labels."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import linopy
import numpy as np
import xarray as xr
from scipy import sparse

from coplan.solve.allowances import FIRST_STAGE, Tallies, with_allowances
from coplan.solve.matrix import Labels, Matrix, negligible_cost

_WHOLE_UP_TO_ROWS = 6000


@dataclass(frozen=True, eq=False)
class Shape:
    """What blocks have in common when they differ only in right-hand sides: coefficients and costs.

    A block's rows are the `general` ones, then those that hold one of its variables alone. Once the first
    stage is known, the latter are plain bounds, which the simplex method gets for free.
    """

    general: sparse.csr_array
    bounded: np.ndarray
    """The column of each of the other rows."""
    factor: np.ndarray
    """Its coefficient there."""
    cost: np.ndarray
    """For a weight of one."""

    def all_rows(self) -> sparse.csr_array:
        """Both kinds of row as one matrix."""
        size = (len(self.bounded), len(self.cost))
        single = sparse.csr_array((self.factor, self.bounded, np.arange(size[0] + 1)), shape=size)
        return sparse.vstack([self.general, single], format="csr")


@dataclass(frozen=True, eq=False)
class Block:
    """Minimise weight·cost·y, with row_low ≤ shape·y + coupling·x ≤ row_high, for a given first stage x."""

    shape: Shape
    weight: float
    coupling: sparse.csr_array
    row_low: np.ndarray
    row_high: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @cached_property
    def depends_on(self) -> np.ndarray:
        """The columns of the first stage that matter to it."""
        return np.flatnonzero(np.bincount(self.coupling.indices))


@dataclass(frozen=True)
class TwoStage:
    """A model in blocks, and where each piece stands in the whole matrix."""

    first: Matrix
    first_columns: np.ndarray
    """The leading columns of `first`. Any others are allowances: a snapshot's part of a row that spans several."""
    blocks: list[Block]
    families: list[np.ndarray]
    """Blocks of one shape that differ only in their scenario."""
    block_columns: list[np.ndarray]
    block_rows: list[np.ndarray]
    tallies: Tallies
    negligible: float
    """The `negligible_cost` of the whole matrix."""

    @property
    def is_best_whole(self) -> bool:
        """Whether one MILP is likely to beat a decomposition."""
        rows = len(self.first.row_low) + sum(len(block.row_low) for block in self.blocks)
        return rows <= _WHOLE_UP_TO_ROWS or len(self.blocks) == 1


def mean_block(blocks: Sequence[Block]) -> Block:
    """Blocks of one shape as one. By Jensen's inequality it never costs more than they do."""
    if len(blocks) == 1:
        return blocks[0]
    weight = sum(block.weight for block in blocks)

    def mean(part: str) -> Any:
        first = getattr(blocks[0], part)
        if all(getattr(block, part) is first for block in blocks):
            return first
        return sum(getattr(block, part) * (block.weight / weight) for block in blocks)

    return Block(blocks[0].shape, weight, *map(mean, ("coupling", "row_low", "row_high", "low", "high")))


def snapshot_of_columns(
    model: linopy.Model, labels: Labels, matrix: Matrix, weights: xr.DataArray, joined: Mapping[str, str] | None = None
) -> np.ndarray:
    """The snapshot of each column. Integers, and variables that lack a snapshot dimension, are first stage.

    `joined` gives further labels of the last dimension but one, each with the label whose snapshots it joins.
    """
    number = weights.copy(data=np.arange(weights.size).reshape(weights.shape))
    if joined:
        dim = weights.dims[-2]
        number = xr.concat([number, number.sel({dim: list(joined.values())}).assign_coords({dim: list(joined)})], dim)
    by_label, known = np.full(labels.columns.max() + 2, FIRST_STAGE, dtype=np.int32), dict(number.indexes)
    for _, variable in model.variables.items():
        indexes, own = variable.data.indexes, variable.data.variables["labels"]
        if all(dim in indexes for dim in weights.dims):
            positions = [known[dim].get_indexer(indexes[dim]) for dim in weights.dims]
            if all((position >= 0).all() for position in positions):
                # With the snapshots' axes last, NumPy broadcasts over the others.
                by_label[own.transpose(..., *weights.dims).data] = number.data[np.ix_(*positions)]
    return np.where(matrix.integer, FIRST_STAGE, by_label[labels.columns])


def columns_of(model: linopy.Model, labels: Labels, names: Iterable[str], problem: TwoStage) -> np.ndarray:
    """Which of the first stage's columns belong to the variables `names`, if the model has them."""
    own = [model.variables[name].labels.to_numpy().ravel() for name in names if name in model.variables]
    mask = np.zeros(len(problem.first.cost), dtype=bool)
    mask[: len(problem.first_columns)] = np.isin(labels.columns[problem.first_columns], np.concatenate([[], *own]))
    return mask


def split(matrix: Matrix, snapshot: np.ndarray, weights: xr.DataArray, tally: bool = False) -> TwoStage:
    """The two stages of `matrix`, given the snapshot of each column. Scenarios are the last of `weights`' dims.

    With `tally` there may be `Tallies`, which only a `Search` over the whole problem honours.
    """
    first_columns, negligible = np.flatnonzero(snapshot == FIRST_STAGE), negligible_cost(matrix)
    matrix, snapshot, row_snapshot, tallies = with_allowances(matrix, snapshot, tally)
    columns, rows = _members(snapshot, weights.size), _members(row_snapshot, weights.size)
    local = np.empty(len(snapshot), dtype=np.int32)
    for members in columns:
        local[members] = np.arange(len(members))
    first = columns[0]
    first_rows = matrix.rows[rows[0]]
    first_stage = Matrix(
        sparse.csr_array(
            (first_rows.data, local[first_rows.indices], first_rows.indptr), shape=(len(rows[0]), len(first))
        ),
        *(values[rows[0]] for values in (matrix.row_low, matrix.row_high)),
        *(values[first] for values in (matrix.cost, matrix.low, matrix.high, matrix.integer)),
    )
    shared: dict[bytes, object] = {}
    blocks, block_rows = [], []
    for own_columns, own_rows, weight in zip(columns[1:], rows[1:], weights.to_numpy().ravel(), strict=True):
        block, order = _cut(matrix, own_rows, own_columns, weight, snapshot, local, len(first), shared)
        blocks.append(block)
        block_rows.append(order)
    families: dict[tuple[int, int], list[int]] = {}
    for number, block in enumerate(blocks):
        families.setdefault((number // weights.shape[-1], id(block.shape)), []).append(number)
    alike = [np.array(members) for members in families.values()]
    return TwoStage(first_stage, first_columns, blocks, alike, columns[1:], block_rows, tallies, negligible)


def _members(snapshot: np.ndarray, size: int) -> list[np.ndarray]:
    """The positions that belong to the first stage, then to each snapshot."""
    order = np.argsort(snapshot, kind="stable").astype(np.int32)
    return np.split(order, np.cumsum(np.bincount(snapshot + 1, minlength=size + 1))[:-1])


def _cut(
    matrix: Matrix,
    rows: np.ndarray,
    columns: np.ndarray,
    weight: float,
    snapshot: np.ndarray,
    local: np.ndarray,
    first_width: int,
    shared: dict,
) -> tuple[Block, np.ndarray]:
    """One block, and its rows in the order that it holds them. Equal parts of blocks are stored once."""
    entries = matrix.rows[rows].tocoo()
    own = snapshot[entries.col] != FIRST_STAGE
    single = (np.bincount(entries.row[own], minlength=len(rows)) == 1) & (matrix.row_low[rows] != matrix.row_high[rows])
    order = np.argsort(single, kind="stable")
    row, column = np.argsort(order)[entries.row], local[entries.col]
    inner = sparse.csr_array((entries.data[own], (row[own], column[own])), shape=(len(rows), len(columns)))
    coupling = sparse.csr_array((entries.data[~own], (row[~own], column[~own])), shape=(len(rows), first_width))
    general, cost, rows = int((~single).sum()), matrix.cost[columns] / weight, rows[order]

    def once(value: object, *arrays: np.ndarray) -> object:
        digest = hashlib.blake2b(type(value).__name__.encode(), digest_size=16)
        for array in arrays:
            digest.update(np.int64(len(array)).tobytes() + array.tobytes())
        return shared.setdefault(digest.digest(), value)

    start = inner.indptr[general]
    shape = Shape(inner[:general], inner.indices[start:], inner.data[start:], cost)
    # Dividing by the weight leaves noise in a cost's last bits.
    rounded = (cost.view(np.int64) + 2**11) >> 12
    limits = (matrix.row_low[rows], matrix.row_high[rows], matrix.low[columns], matrix.high[columns])
    parts = [
        once(shape, inner.indptr, inner.indices, inner.data, rounded, single),
        float(weight),
        once(coupling, coupling.indptr, coupling.indices, coupling.data),
        *(once(limit, limit) for limit in limits),
    ]
    return Block(*parts), rows  # type: ignore[arg-type]
