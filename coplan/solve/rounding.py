"""Round a relaxed unit commitment, where the network is too large for one MILP.

With the plan and the stores held as in the relaxation, each level's network is a small LP, and only the commitment
links the levels. Benders decomposition then chooses whole units for each period. This is a heuristic: the caller
operates its choice in the true model, and takes the bound from the relaxation.
"""

import contextlib
from collections.abc import Collection
from dataclasses import replace

import linopy
import numpy as np
import xarray as xr
from scipy import sparse

from coplan.solve.benders.master import MASTER_MILP_OPTIONS
from coplan.solve.benders.state import BendersState
from coplan.solve.deadline import OutOfTime
from coplan.solve.driver import Solution
from coplan.solve.highs import SolverFailure
from coplan.solve.matrix import Matrix, is_of_variables, read_model, rows_of_entries
from coplan.solve.parallel.threads import WorkerPool
from coplan.solve.request import Request
from coplan.solve.separable import Part, independent_parts
from coplan.solve.twostage.linking import FIRST_STAGE
from coplan.solve.twostage.split import snapshot_of_columns, split

_MOST_ROUNDS, _NODES_OF_A_MASTER = 30, 100
_NEARLY_WHOLE, _WIDEST_GAP = 1e-3, 0.1


def rounded(
    model: linopy.Model,
    weights: xr.DataArray,
    joined: dict[str, str],
    relaxation: Solution,
    chosen: Collection[str],
    held: Collection[str],
    request: Request,
) -> dict[str, xr.DataArray] | None:
    """Values of the variables `chosen` that keep their integers whole; None if none are found.

    `weights` and `joined` are as for `solve`, with each level apart. The variables `held`, and the rest of the first
    stage, keep their values in the `relaxation`.
    """
    matrix, labels = read_model(model)
    values = (relaxation.values[labels.columns] * labels.column_scale).clip(matrix.low, matrix.high)
    duals = np.nan_to_num(relaxation.duals[labels.rows] / labels.row_scale)
    is_chosen = is_of_variables(model, labels, chosen)
    snapshot = np.where(is_chosen, FIRST_STAGE, snapshot_of_columns(model, labels, matrix, weights, joined))
    free = is_chosen | ((snapshot != FIRST_STAGE) & ~is_of_variables(model, labels, held))
    problem = split(_level_by_level(matrix, free, snapshot, values, duals), snapshot[free], weights)
    columns, first = np.flatnonzero(free)[problem.first_columns], problem.first

    def solve(part: Part) -> np.ndarray | None:
        with contextlib.suppress(OutOfTime, SolverFailure):
            return _search(part, values[columns[part.columns]], request, abs(relaxation.objective) / len(parts))
        return None

    parts = independent_parts(problem, first.low < first.high)
    with contextlib.closing(WorkerPool(problem, request.workers)) as pool:
        found = pool.map(solve, parts)
    by_label = np.zeros(labels.column_count + 1)
    for part, x in zip(parts, found, strict=True):
        if x is None:
            return None
        values[columns[part.columns[part.decides]]] = x[part.decides]
    by_label[labels.columns] = values / labels.column_scale
    return {name: (at := model.variables[name].labels).copy(data=by_label[at.data]) for name in chosen}


def _level_by_level(
    matrix: Matrix, free: np.ndarray, snapshot: np.ndarray, values: np.ndarray, duals: np.ndarray
) -> Matrix:
    """The model in its `free` columns. Rows that span snapshots, such as a CO2 cap, are priced at their `duals`."""
    rows, taken = sparse.csr_array(matrix.rows[:, free]), matrix.rows @ np.where(free, 0, values)
    of_entry = snapshot[free][rows.indices]
    row, of_entry = rows_of_entries(rows)[of_entry != FIRST_STAGE], of_entry[of_entry != FIRST_STAGE]
    spans = np.isin(np.arange(rows.shape[0]), row[1:][(row[1:] == row[:-1]) & (of_entry[1:] != of_entry[:-1])])
    kept, cost = ~spans & (np.diff(rows.indptr) > 0), matrix.cost[free] - (duals * spans) @ rows
    limits = (matrix.row_low - taken)[kept], (matrix.row_high - taken)[kept]
    return Matrix(rows[kept], *limits, cost, matrix.low[free], matrix.high[free], matrix.integer[free], matrix.options)


def _search(part: Part, start: np.ndarray, request: Request, mean_cost: float) -> np.ndarray | None:
    """The cheapest first stage that is found, from the relaxation's. `mean_cost` is that of all parts."""
    with contextlib.closing(WorkerPool(part.problem, 1)) as pool:
        state = BendersState(part.problem, pool, request)
        state.core = 0.9 * start + 0.1 * state.core
        means = state.solve_means(start)
        size = np.abs(state.first.cost) @ np.abs(start) + sum(abs(mean.value) for mean in means if mean.feasible)
        state.rescale(size)
        # All parts together may use a quarter of the gap, and one of little weight more than its share.
        state.gap = min(state.gap * (1 + mean_cost / max(size, state.unit)) / 8, _WIDEST_GAP)
        state.floors = np.maximum(state.floors, -size)
        state.cut(start, means)
        # Units that the relaxation has fully on stay on, unless that leaves no choice.
        near = np.where(state.first.integer, np.floor(start + _NEARLY_WHOLE), state.first.low)
        firsts, best, least = [replace(state.first, low=near), state.first], None, np.inf
        for _ in range(_MOST_ROUNDS):
            master = state.master(firsts[0], embedded=False)
            master.highs.set(mip_rel_gap=state.gap / 2, mip_max_nodes=_NODES_OF_A_MASTER, **MASTER_MILP_OPTIONS)
            with contextlib.suppress(SolverFailure):
                if not master.highs.run(request.deadline, retry=False) and not (firsts := firsts[1:]):
                    break
            if (values := master.highs.values) is None:
                continue
            if state.gap_between(master.highs.objective * state.unit, least) <= state.gap:
                break
            if (cost := state.cut_near(z := master.first_stage(values))) < least and np.isfinite(cost):
                best, least = z, cost
        return best
