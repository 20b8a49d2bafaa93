"""Untie the rows that span snapshots, such as a cap on emissions or the rows of a CVaR."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coplan.solve.highs import Highs
from coplan.solve.matrix import Matrix, scaled_cost

FIRST_STAGE = -1


@dataclass(frozen=True)
class Tallies:
    """Allowances that only count a snapshot's cost: each of the `columns` is its `factor` × the cost of its block.

    The block need not be held to such an allowance, since it keeps its cost as low as it can anyway.
    """

    columns: np.ndarray
    blocks: np.ndarray
    factors: np.ndarray


def with_allowances(
    matrix: Matrix, snapshot: np.ndarray, tally: bool
) -> tuple[Matrix, np.ndarray, np.ndarray, Tallies]:
    """Each snapshot keeps within an allowance, and the allowances within the row; with `tally`, some only count.

    Returns the new matrix, the snapshot of its columns and of its rows, and the tallies by first-stage column.
    """
    earliest, last = _snapshot_range(matrix.rows, snapshot)
    spanning = earliest != last
    if not spanning.any():
        return matrix, snapshot, last, Tallies(*np.zeros((3, 0), dtype=int))
    entries = matrix.rows.tocoo()
    (height, width), row = entries.shape, entries.row.astype(np.int64)
    moved = spanning[row] & (snapshot[entries.col] != FIRST_STAGE)
    pairs, part = np.unique(np.stack([row[moved], snapshot[entries.col[moved]]]), axis=1, return_inverse=True)
    (parent, block), new = pairs, np.arange(pairs.shape[1])
    size = np.zeros(len(new))
    np.maximum.at(size, part, np.abs(entries.data[moved]))
    data = entries.data.copy()
    row[moved], data[moved] = height + part, data[moved] / size[part]
    floored, capped = np.isfinite(matrix.row_low[parent]), np.isfinite(matrix.row_high[parent])
    costly = np.bincount(snapshot + 1, matrix.cost != 0)[block + 1]
    factors = _multiples(data[moved], matrix.cost[entries.col[moved]], part, costly)
    counting = tally & (((factors > 0) & ~floored) | ((factors < 0) & ~capped))
    rows = sparse.csr_array(
        (
            np.concatenate([data, size, -np.ones(len(new))]),
            (
                np.concatenate([row, parent, height + new]),
                np.concatenate([entries.col, width + new, width + new]),
            ),
        ),
        shape=(height + len(new), width + len(new)),
    )
    ends = data[moved] * np.stack([matrix.low, matrix.high])[:, entries.col[moved]]
    untied = Matrix(
        rows[np.append(np.arange(height), height + new[~counting])],
        np.concatenate([matrix.row_low, np.where(floored, 0, -np.inf)[~counting]]),
        np.concatenate([matrix.row_high, np.where(capped, 0, np.inf)[~counting]]),
        np.concatenate([matrix.cost, np.zeros(len(new))]),
        np.concatenate([matrix.low, np.bincount(part, ends.min(axis=0))]),
        np.concatenate([matrix.high, np.bincount(part, ends.max(axis=0))]),
        np.concatenate([matrix.integer, np.zeros(len(new), dtype=bool)]),
    )
    return (
        untied,
        np.concatenate([snapshot, np.full(len(new), FIRST_STAGE, dtype=np.int32)]),
        np.concatenate([np.where(spanning, FIRST_STAGE, last), block[~counting]]),
        Tallies((snapshot == FIRST_STAGE).sum() + new[counting], block[counting], factors[counting]),
    )


def _snapshot_range(rows: sparse.csr_array, snapshot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last snapshot that each row touches."""
    filled = np.flatnonzero(np.diff(rows.indptr))
    touched = snapshot[rows.indices]
    earliest, last = np.full((2, rows.shape[0]), FIRST_STAGE, dtype=np.int32)
    if len(filled):
        last[filled] = np.maximum.reduceat(touched, rows.indptr[filled])
        # As an unsigned number, the first stage comes after every snapshot.
        earliest[filled] = np.minimum.reduceat(touched.view(np.uint32), rows.indptr[filled]).view(np.int32)
    return earliest, last


def _multiples(terms: np.ndarray, costs: np.ndarray, part: np.ndarray, costly: np.ndarray) -> np.ndarray:
    """For each part whose `terms` are one multiple of all its block's `costly` costs, that multiple; else 0."""
    ratios = np.divide(terms, costs, out=np.zeros(len(terms)), where=costs != 0)
    counts = np.bincount(part)
    mean = np.bincount(part, ratios) / counts
    unlike = np.bincount(part, ~np.isclose(ratios, mean[part], rtol=1e-9, atol=0))
    return np.where((unlike == 0) & (counts == costly), mean, 0.0)


class Reckoner:
    """Works out the tallies of a plan, and the columns that follow from them, such as a value at risk."""

    def __init__(self, first: Matrix, tallies: Tallies, following: np.ndarray) -> None:
        self._tallies, self._following = tallies, following
        relaxed, self._unit = scaled_cost(replace(first, integer=np.zeros_like(first.integer)))
        self._lp = Highs(relaxed)
        self._held = np.union1d(np.flatnonzero(~following), tallies.columns)

    def reckon(self, x: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """`x` to suit the blocks' `costs`, and what a unit of each of those adds to the total. None if none suits."""
        tallies, x, stress = self._tallies, x.copy(), np.ones(len(costs))
        x[tallies.columns] = tallies.factors * costs[tallies.blocks]
        self._lp.set_bounds(self._held, x[self._held], x[self._held])
        if not self._lp.run() or (values := self._lp.values) is None:
            return None
        np.add.at(stress, tallies.blocks, self._lp.reduced_costs[tallies.columns] * tallies.factors * self._unit)
        return np.where(self._following, values, x), stress
