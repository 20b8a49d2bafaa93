"""The continuous relaxation of the groups' means as one LP, the extensive form, by the interior point method.

With thousands of candidates, a master would need thousands of cuts to find that optimum. Its duals give one cut for
each group, and these alone prove its bound.
"""

import numpy as np
from scipy import sparse

from coplan.solve.benders.cuts import cut_from
from coplan.solve.benders.state import BendersState
from coplan.solve.direct import solve_lp
from coplan.solve.matrix import Matrix
from coplan.solve.request import Infeasible
from coplan.solve.twostage.subproblem import SubproblemResult


def solve_extensive_relaxation(state: BendersState) -> np.ndarray:
    """Raise the lower bound, keep the cuts, and return the first stage. Raises `Infeasible`."""
    first, means = state.first, [group.mean for group in state.groups]
    recourse = sparse.block_diag([mean.recourse.all_rows() for mean in means], format="csr")
    rows = sparse.block_array([[first.rows, None], [sparse.vstack([mean.coupling for mean in means]), recourse]])
    costs = [first.cost, *(mean.recourse.cost * mean.weight for mean in means)]

    def joined(limit: str) -> np.ndarray:
        return np.concatenate([getattr(part, limit) for part in (first, *means)])

    cost, limits = np.concatenate(costs), (joined("low"), joined("high"))
    whole = Matrix(
        sparse.csr_array(rows), joined("row_low"), joined("row_high"), cost, *limits, cost > np.inf, first.options
    )
    if (found := solve_lp(whole, state.deadline)) is None:
        raise Infeasible
    x, *operations = np.split(found[0], np.cumsum(list(map(len, costs)))[:-1])
    duals = np.split(found[1], np.cumsum([len(first.row_low), *(group.rows for group in state.groups)])[:-1])[1:]
    results = [
        SubproblemResult(True, own_cost @ values, -(mean.transposed @ dual))
        for mean, own_cost, values, dual in zip(means, costs[1:], operations, duals, strict=True)
    ]
    state.rescale(np.abs(cost) @ np.abs(found[0]))
    state.cuts.add([cut_from(group.members, result, x) for group, result in zip(state.groups, results, strict=True)])
    state.raise_bound(cost @ found[0])
    state.report()
    return x
