"""Integers that belong to one family of snapshots alone, such as a level's flow directions.

They multiply the master's search without changing the plan much. So the master leaves them fractional
at first, and they are settled for each plan afterwards, family by family.
"""

import contextlib
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from coplan.solve.highs import OutOfTime, SolverFailure
from coplan.solve.master import LEAN_SEARCH, Master
from coplan.solve.operator import Outcome
from coplan.solve.partition import cost_of, make_group
from coplan.solve.search import Search, breaks_rows


def find_local_integers(search: Search) -> np.ndarray:
    """For each first-stage column that is a free integer of one family alone, that family; else -1."""
    first, blocks, width = search.first, search.problem.blocks, len(search.first.cost)
    users, owner = np.zeros(width, dtype=int), np.full(width, -1)
    for number, members in enumerate(search.problem.families):
        couplings = {id(blocks[member].coupling): blocks[member].coupling for member in members}
        used = np.unique(np.concatenate([coupling.indices for coupling in couplings.values()]))
        users[used] += 1
        owner[used] = number
    local = np.where((users == 1) & first.integer & (first.cost == 0) & (first.low < first.high), owner, -1)
    # A row that ties them to a cost, or to another family, makes them part of the plan.
    movable = sparse.csr_array(abs(first.rows) @ sparse.diags_array(1.0 * (first.low < first.high)))
    movable.eliminate_zeros()
    tied = csgraph.connected_components(movable.T @ movable, directed=False)[1]
    lowest, highest = np.full(width, len(search.problem.families)), np.full(width, -1)
    np.minimum.at(lowest, tied, local)
    np.maximum.at(highest, tied, local)
    return np.where(lowest[tied] == highest[tied], local, -1)


def complete(search: Search, local: np.ndarray, z: np.ndarray, means: list[Outcome]) -> np.ndarray:
    """`z` with good whole numbers for its `local` integers. `means` are the groups' outcomes at `z`."""
    families = np.unique(local[local >= 0]).tolist()
    x = np.where(local >= 0, z.round() if search.best is None else search.best.x, z)
    tried, tolerance = search.operate_means(x), search.tolerance / (2 * len(search.problem.families))

    def cost(family: int, outcomes: list[Outcome]) -> float:
        return cost_of([own for group, own in zip(search.groups, outcomes, strict=True) if group.family == family])

    def choose(family: int) -> np.ndarray:
        free, first = local == family, search.first
        low, high = (np.where(local < 0, z, limit) for limit in (first.low, first.high))
        group = replace(make_group(search.problem, family, search.problem.families[family]), explicit=True)
        master = Master(
            search.problem,
            replace(first, low=low, high=high, integer=free),
            [group],
            search.floors,
            search.unit,
        )
        master.highs.set(mip_rel_gap=0.0, mip_abs_gap=tolerance / search.unit / 2, **LEAN_SEARCH)
        master.highs.stop_when(lambda *_: search.deadline.interrupted)
        with contextlib.suppress(SolverFailure):
            if master.highs.run(search.deadline, retry=False) and (values := master.highs.values) is not None:
                return master.first_stage(values)[free]
        return x[free]

    broken = breaks_rows(search.first, x)
    doubtful = [family for family in families if broken or not cost(family, tried) <= cost(family, means) + tolerance]
    if not doubtful:
        return x
    chosen = x.copy()
    for family, values in zip(doubtful, search.fleet.map(choose, doubtful), strict=True):
        chosen[local == family] = values
    outcomes = search.operate_means(chosen)
    worse = [family for family in doubtful if not broken and cost(family, outcomes) > cost(family, tried)]
    return np.where(np.isin(local, worse), x, chosen)


def settle(search: Search, local: np.ndarray, z: np.ndarray) -> float:
    """Hold the plan in `z` and search its local integers to the end. Returns a lower bound on its cost."""
    first = search.first
    low, high = (np.where((local < 0) & first.integer, z, limit) for limit in (first.low, first.high))
    operated = set()
    while True:
        master = search.master(replace(first, low=low, high=high), explicit=False)
        master.highs.set(mip_rel_gap=search.gap / 10, mip_abs_gap=0.0, **LEAN_SEARCH)
        search.deadline.check()
        if not master.highs.run(search.deadline):
            return np.inf
        values, bound = master.highs.values, master.highs.bound * search.unit
        if values is None:
            raise OutOfTime
        x, known = master.first_stage(values), len(search.cuts)
        search.deadline.check()
        if bound >= search.target or (key := x[first.integer].tobytes()) in operated:
            return bound
        _, means = search.probe(x)
        if len(search.cuts) == known:
            operated.add(key)
            search.operate(x, means)
