"""Local integers: those that appear in one family of subproblems alone, such as a level's gas flow directions.

They enlarge the master's tree, and seldom change the plan. So the master relaxes them at first, and they are solved
for each plan afterwards, one family at a time.
"""

import contextlib
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from coplan.solve.benders.master import MASTER_MILP_OPTIONS, Master
from coplan.solve.benders.partition import cost_of, make_group
from coplan.solve.benders.state import BendersState, violates_rows
from coplan.solve.deadline import OutOfTime
from coplan.solve.highs import SolverFailure
from coplan.solve.twostage.subproblem import SubproblemResult


def find_local_integers(state: BendersState) -> np.ndarray:
    """For each first-stage column that is a free integer of one family alone, that family; else -1."""
    first, width = state.first, len(state.first.cost)
    users, owner = np.zeros(width, dtype=int), np.full(width, -1)
    for number in range(len(state.problem.families)):
        used = state.problem.used_by(number)
        users[used] += 1
        owner[used] = number
    local = np.where((users == 1) & first.integer & (first.cost == 0) & (first.low < first.high), owner, -1)
    # A row that ties them to a cost, or to another family, makes them part of the plan.
    movable = sparse.csr_array(abs(first.rows) @ sparse.diags_array(1.0 * (first.low < first.high)))
    movable.eliminate_zeros()
    tied = csgraph.connected_components(movable.T @ movable, directed=False)[1]
    lowest, highest = np.full(width, len(state.problem.families)), np.full(width, -1)
    np.minimum.at(lowest, tied, local)
    np.maximum.at(highest, tied, local)
    return np.where(lowest[tied] == highest[tied], local, -1)


def round_local_integers(
    state: BendersState, local: np.ndarray, z: np.ndarray, means: list[SubproblemResult]
) -> np.ndarray:
    """`z` with good whole numbers for its `local` integers. `means` are the groups' results at `z`."""
    families = np.unique(local[local >= 0]).tolist()
    x = np.where(local >= 0, z.round() if state.best is None else state.best.x, z)
    tried, tolerance = state.solve_means(x), state.tolerance / (2 * len(state.problem.families))

    def cost(family: int, results: list[SubproblemResult]) -> float:
        return cost_of([result for group, result in zip(state.groups, results, strict=True) if group.family == family])

    def choose(family: int) -> np.ndarray:
        free, first = local == family, state.first
        low, high = (np.where(local < 0, z, limit) for limit in (first.low, first.high))
        group = replace(make_group(state.problem, family, state.problem.families[family]), embedded=True)
        master = Master(
            state.problem,
            replace(first, low=low, high=high, integer=free),
            [group],
            state.floors,
            state.unit,
        )
        master.highs.set(mip_rel_gap=0.0, mip_abs_gap=tolerance / state.unit / 2, **MASTER_MILP_OPTIONS)
        master.highs.stop_when(lambda *_: state.deadline.interrupted)
        with contextlib.suppress(SolverFailure):
            if master.highs.run(state.deadline, retry=False) and (values := master.highs.values) is not None:
                return master.first_stage(values)[free]
        return x[free]

    broken = violates_rows(state.first, x)
    doubtful = [family for family in families if broken or not cost(family, tried) <= cost(family, means) + tolerance]
    if not doubtful:
        return x
    chosen = x.copy()
    for family, values in zip(doubtful, state.pool.map(choose, doubtful), strict=True):
        chosen[local == family] = values
    results = state.solve_means(chosen)
    worse = [family for family in doubtful if not broken and cost(family, results) > cost(family, tried)]
    return np.where(np.isin(local, worse), x, chosen)


def solve_local_integers(state: BendersState, local: np.ndarray, z: np.ndarray) -> float:
    """Fix the plan in `z`, and solve its local integers to optimality. Returns a lower bound on its cost."""
    first = state.first
    low, high = (np.where((local < 0) & first.integer, z, limit) for limit in (first.low, first.high))
    evaluated = set()
    while True:
        master = state.master(replace(first, low=low, high=high), embedded=False)
        master.highs.set(mip_rel_gap=state.gap / 10, mip_abs_gap=0.0, **MASTER_MILP_OPTIONS)
        state.deadline.check()
        if not master.highs.run(state.deadline):
            return np.inf
        values, bound = master.highs.values, master.highs.bound * state.unit
        if values is None:
            raise OutOfTime
        x, known = master.first_stage(values), len(state.cuts)
        state.deadline.check()
        if bound >= state.target or (key := x[first.integer].tobytes()) in evaluated:
            return bound
        _, means = state.cut_at(x)
        if len(state.cuts) == known:
            evaluated.add(key)
            state.evaluate(x, means)
