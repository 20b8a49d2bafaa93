"""The groups' means as one model, the extensive form. It bounds the whole problem from below.

With thousands of candidates, a master would need thousands of cuts to find the optimum of its continuous relaxation.
The interior point method finds it at once, and its duals give one cut for each group, which alone prove its bound.
As a MILP it shows HiGHS the network itself, so that its cutting planes close a part of the integrality gap.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from coplan.solve.benders.cuts import cut_from
from coplan.solve.benders.master import MASTER_MILP_OPTIONS
from coplan.solve.benders.state import BendersState
from coplan.solve.direct import solve_lp, solve_with_highs
from coplan.solve.interior import TOLERANCE_OPTION
from coplan.solve.matrix import Matrix
from coplan.solve.request import Infeasible
from coplan.solve.twostage.subproblem import SubproblemResult

_DUALITY_GAP = 2e-10
"""PIQP measures it against the dual's terms, which here are thousands of times the cost."""


def extensive_rows(state: BendersState) -> int:
    """The size of the extensive form."""
    return sum(group.rows for group in state.groups)


def _extensive_form(state: BendersState, integer: np.ndarray) -> Matrix:
    """Its columns are the first stage, of which those are `integer`, and then each group's."""
    first, means = state.first, [group.mean for group in state.groups]
    recourse = sparse.block_diag([mean.recourse.all_rows() for mean in means], format="csr")
    rows = sparse.block_array([[first.rows, None], [sparse.vstack([mean.coupling for mean in means]), recourse]])
    cost = np.concatenate([first.cost, *(mean.recourse.cost * mean.weight for mean in means)])
    row_low, row_high, low, high = (
        np.concatenate([getattr(part, limit) for part in (first, *means)])
        for limit in ("row_low", "row_high", "low", "high")
    )
    integer = np.pad(integer, (0, recourse.shape[1]))
    return Matrix(sparse.csr_array(rows), row_low, row_high, cost, low, high, integer, first.options)


def solve_extensive_relaxation(state: BendersState) -> np.ndarray:
    """Raise the lower bound, keep the cuts, and return the first stage. Raises `Infeasible`."""
    first, means = state.first, [group.mean for group in state.groups]
    whole = _extensive_form(state, np.zeros_like(first.integer))
    whole = replace(whole, options={TOLERANCE_OPTION: _DUALITY_GAP, **whole.options})
    if (found := solve_lp(whole, state.deadline)) is None:
        raise Infeasible
    x, *operations = np.split(found[0], np.cumsum([len(first.low), *(len(mean.low) for mean in means)])[:-1])
    duals = np.split(found[1], np.cumsum([len(first.row_low), *(len(mean.row_low) for mean in means)])[:-1])[1:]
    results = [
        SubproblemResult(True, mean.weight * mean.recourse.cost @ values, -(mean.transposed @ dual))
        for mean, values, dual in zip(means, operations, duals, strict=True)
    ]
    state.rescale(np.abs(whole.cost) @ np.abs(found[0]))
    state.cuts.add([cut_from(group.members, result, x) for group, result in zip(state.groups, results, strict=True)])
    state.raise_bound(whole.cost @ found[0])
    state.report()
    return x


def solve_extensive_milp(state: BendersState, integer: np.ndarray) -> np.ndarray | None:
    """Raise the lower bound, with those columns `integer`, from the incumbent. Returns its best first stage, if any."""
    assert state.best is not None
    whole = _extensive_form(state, integer)
    hint = np.pad(state.best.x, (0, len(whole.cost) - len(integer)))
    request = replace(state.request, gap=state.gap / 3, deadline=state.deadline)

    def watch(bound: float, _: float) -> bool:
        if state.lower < bound < state.upper:
            state.lower = bound
        state.report(unless_within=10)
        return state.converged

    state.deadline.check()
    try:
        values, bound = solve_with_highs(whole, request, hint, watch, **MASTER_MILP_OPTIONS)
    except Infeasible:
        return None
    if values is None:
        return None
    state.raise_bound(bound)
    x = values[: len(integer)].clip(state.first.low, state.first.high)
    return np.where(integer, x.round(), x)
