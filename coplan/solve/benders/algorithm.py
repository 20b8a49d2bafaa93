"""Multi-cut Benders decomposition (the L-shaped method) over an adaptive partition of the snapshots.

1. Solve the continuous relaxation, to gather cuts (`relaxation.py`).
2. With few integers, search one branch-and-cut tree (`branch_and_cut.py`). Otherwise solve a sequence of MILP
   masters, with local branching around the incumbent (`iterations.py`).

With very many candidates, a kernel search comes first (`kernel.py`). Windows of time, and large subproblems that share
continuous capacity, go to the level method instead (`level.py`).

Cuts are taken on the mean subproblem of each group, which is cheap, and a group is split when its mean understates
its cost (`partition.py`). Only a master that relaxes the whole problem raises the lower bound, and only a plan that
is evaluated in every snapshot lowers the upper one.
See Birge and Louveaux, European Journal of Operational Research 34 (1988).
"""

import contextlib

from coplan.solve.benders.blocks import find_blocks
from coplan.solve.benders.branch_and_cut import BranchAndCut
from coplan.solve.benders.hint import extend_hint
from coplan.solve.benders.iterations import MasterIterations
from coplan.solve.benders.kernel import search_kernels
from coplan.solve.benders.level import solve_by_levels
from coplan.solve.benders.local_integers import find_local_integers
from coplan.solve.benders.relaxation import solve_relaxation
from coplan.solve.benders.state import BendersState
from coplan.solve.deadline import OutOfTime
from coplan.solve.highs import SolverFailure
from coplan.solve.request import ROUNDING

_MOST_FOR_BRANCH_AND_CUT = 80


def decompose(state: BendersState) -> None:
    """Search until the gap closes or time runs out. Raises `Infeasible` if there is no plan.

    Raises `SolverFailure` if it stalls, and `Unbounded` if a master or a subproblem is, which need not hold for the
    whole problem. The bound and the incumbent of `state` stay valid.
    """
    with contextlib.suppress(OutOfTime):
        state.lower, local = max(state.lower, state.request.floor), find_local_integers(state)
        if state.suits_level_method and not (local >= 0).any():
            solve_by_levels(state)
            return _require_closed(state)
        blocks = find_blocks(state, local) if state.is_small and not state.has_continuous else []
        by_tree = bool(blocks) and max(len(block.plan) for block in blocks) <= _MOST_FOR_BRANCH_AND_CUT
        if state.problem.has_many_candidates and state.is_separable and not state.is_small:
            with contextlib.suppress(SolverFailure):
                search_kernels(state, local)
        # These phases only gather cuts and a plan, which later masters can do without.
        with contextlib.suppress(SolverFailure):
            if not (state.relaxed or by_tree or state.has_continuous or state.best):
                extend_hint(state)
            if not (state.relaxed or state.converged):
                solve_relaxation(state, briefly=by_tree)
                state.relaxed = True
        if by_tree and not state.converged:
            with contextlib.suppress(SolverFailure):
                BranchAndCut(state, local, blocks).run()
        if _is_open(state):
            MasterIterations(state, local).run()
        if _is_open(state) and state.stop_pricing():
            MasterIterations(state, local).run()
        _require_closed(state)


def _require_closed(state: BendersState) -> None:
    if _is_open(state):
        state.deadline.check()
        raise SolverFailure("the decomposition stalled on the solver's tolerances; try --method direct")


def _is_open(state: BendersState) -> bool:
    return not state.converged and state.gap_between(state.lower, state.upper) > state.request.gap + 100 * ROUNDING
