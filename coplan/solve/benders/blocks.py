"""Find the blocks of a first stage: sets of builds that no subproblem shares, such as those of each year.

Only a few rows link the blocks, such as "what is built stays built". So each can have a search tree of its own.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from coplan.solve.benders.state import BendersState
from coplan.solve.matrix import Matrix

_SLACK = 1e-6


@dataclass(frozen=True)
class Block:
    """Families of subproblems, with the part of the first stage that they depend on."""

    families: np.ndarray
    first: Matrix
    """Without the linking rows. The other blocks' columns are fixed, and cost nothing."""
    plan: np.ndarray
    """Its free integers, but for the local ones."""


def find_blocks(state: BendersState, local: np.ndarray) -> list[Block]:
    """The blocks. There is one alone unless all that links them is whole numbers."""
    first, problem = state.first, state.problem
    free, count = first.low < first.high, len(problem.families)
    is_plan = free & first.integer & (local < 0)
    rows, whole = _pattern(first, free), [Block(state.families, first, np.flatnonzero(is_plan))]
    used = [columns[free[columns]] for columns in map(problem.used_by, range(count))]
    starts = np.cumsum([0, *map(len, used)])
    uses = sparse.csr_array((np.ones(starts[-1]), np.concatenate(used), starts), shape=(count, len(free)))
    ties = rows[(first.row_low == first.row_high) | (rows @ (1.0 * ~is_plan) > 0)]
    label = csgraph.connected_components(sparse.block_array([[None, uses], [uses.T, ties.T @ ties]]), directed=False)[1]
    labels = np.intersect1d(label[:count], label[count:][is_plan])
    if len(labels) < 2 or len(problem.cost_budgets.columns):
        return whole
    label = np.where(np.isin(label, labels), label, labels[0])
    owner, blocks = np.where(free, label[count:], labels[0]), []
    for number in labels:
        owned = owner == number
        inside = rows @ (1.0 * ~owned) == 0
        low, high = (
            np.where(owned | ~free, limit, np.zeros(len(free)).clip(first.low, first.high))
            for limit in (first.low, first.high)
        )
        its_rows = {"rows": first.rows[inside], "row_low": first.row_low[inside], "row_high": first.row_high[inside]}
        its_first = replace(first, **its_rows, cost=first.cost * owned, low=low, high=high)
        blocks.append(Block(np.flatnonzero(label[:count] == number), its_first, np.flatnonzero(is_plan & owned)))
    return blocks


def _pattern(first: Matrix, free: np.ndarray) -> sparse.csr_array:
    """The first stage's rows, with 1 at each of their `free` columns."""
    return sparse.csr_array(1.0 * (abs(first.rows) @ sparse.diags_array(1.0 * free) > 0))


class Links:
    """The rows that link the blocks, as `rows` @ x ≤ `most`. Their free columns are whole numbers."""

    def __init__(self, first: Matrix, blocks: list[Block]) -> None:
        pattern = _pattern(first, first.low < first.high)
        linking = sum(1 * (pattern[:, block.plan].sum(axis=1) > 0) for block in blocks) > 1
        rows = first.rows[linking].toarray()
        most = np.concatenate([first.row_high[linking], -first.row_low[linking]])
        rows, most = np.vstack([rows, -rows])[np.isfinite(most)], most[np.isfinite(most)]
        self.columns = np.flatnonzero(rows.any(axis=0))
        self.rows, self.most = rows[:, self.columns], most + _SLACK * np.maximum(1, np.abs(most))

    def narrowed(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Bounds on the first stage, tightened by propagation. None if they leave no solution."""
        rows, least, most = self.rows, low[self.columns], high[self.columns]
        while len(rows):
            with np.errstate(invalid="ignore", divide="ignore"):
                room = self.most - np.where(rows > 0, rows * least, np.where(rows < 0, rows * most, 0)).sum(axis=1)
                reach = np.floor(room[:, None] / np.abs(rows))
                lower = np.fmax(least, np.fmax.reduce(np.where(rows < 0, most - reach, -np.inf)))
                upper = np.fmin(most, np.fmin.reduce(np.where(rows > 0, least + reach, np.inf)))
            if (room < 0).any() or (lower > upper).any():
                return None
            if (lower == least).all() and (upper == most).all():
                break
            least, most = lower, upper
        low, high = low.copy(), high.copy()
        low[self.columns], high[self.columns] = least, most
        return low, high

    def conflicts(self, x: np.ndarray) -> np.ndarray:
        """For each column, 1 if it takes part in a row that `x` violates and should fall, −1 if rise, and else 0."""
        signs = np.zeros(len(x))
        for row in self.rows[self.rows @ x[self.columns] > self.most]:
            signs[self.columns[row != 0]] = np.sign(row[row != 0])
        return signs
