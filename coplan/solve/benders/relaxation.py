"""The first phase of Benders decomposition: gather cuts on the continuous relaxation, with in-out stabilisation.

Each cut is taken between the best point so far and the master's solution.
See Fischetti, Ljubić and Sinnl, Management Science 63 (2017).
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from coplan.solve.benders.snapshots import refine_at
from coplan.solve.benders.state import IN_OUT_STEP, BendersState, middle, violates_rows
from coplan.solve.highs import Highs
from coplan.solve.matrix import Matrix
from coplan.solve.request import Infeasible
from coplan.solve.twostage.subproblem import SubproblemResult

_FEW_ROUNDS, _MORE_ROUNDS_FOR_AN_LP = 25, 200
_LONG_WAY = 1e4


def solve_relaxation(state: BendersState, briefly: bool) -> None:
    """Bound the continuous relaxation of the groups' means, and leave `state.core` near its optimum.

    `briefly` is enough for a tree, whose LPs hold the costliest subproblems themselves.
    """
    first, deadline, proved = state.first, state.deadline, state.lower
    reserve = deadline.left * 2 / 3  # For the whole-number phase.
    # With no whole numbers to choose, this is the problem itself, and its best point is a plan.
    is_lp = state.has_continuous and not (first.integer & (first.low < first.high)).any()
    goal, reserve = (state.gap * 0.9, deadline.left / 10) if is_lp else (max(state.gap, 1e-3), reserve)
    if state.best is not None:
        state.core = 0.8 * state.best.x + 0.2 * state.core
    if not state.is_separable and violates_rows(first, state.core):
        state.core = nearest_feasible(first, state.core)
    means = state.solve_means(state.core)
    best = state.estimate(state.core, means)
    state.rescale(_size(state, means))
    state.cut(state.core, means)
    relaxed = replace(first, integer=np.zeros_like(first.integer))
    master, step = state.master(relaxed), IN_OUT_STEP
    for _ in range(_FEW_ROUNDS if briefly else 50 + len(state.core) + _MORE_ROUNDS_FOR_AN_LP * is_lp):
        if not master.highs.run(deadline):
            raise Infeasible
        values = master.highs.values
        assert values is not None
        bound, z = master.highs.objective * state.unit, master.first_stage(values)
        state.lower = max(bound, proved)
        if state.gap_between(bound, best) <= goal or deadline.left < reserve or state.converged:
            break
        x = state.core + step * (z - state.core)
        means = state.solve_means(x)
        cuts = state.cut(x, means, at=z)
        size, cost = _size(state, means), state.estimate(x, means)
        if is_lp and step == 1 and not cuts and cost >= best:
            break
        if size > 1e6 * state.unit or (is_lp and cost < best and state.problem.negligible < size < 200 * state.unit):
            # The first points were infeasible or shed load. With too large a unit, cuts that matter would be dropped.
            state.rescale(size)
            master = state.master(relaxed)
        else:
            master.add(cuts)
        step = IN_OUT_STEP if cuts and np.isfinite(best) else min(2 * step, 1.0)
        if cost < best:
            state.core, best = x, cost
        state.report(unless_within=10)

    if is_lp and np.isfinite(best):
        state.offer(state.core, state.pool.evaluate(state.core, deadline))
        if state.converged:
            return state.report()
    # Early cuts far below the optimum would only slow every later master.
    if not master.highs.run(deadline):
        raise Infeasible
    values = master.highs.values
    assert values is not None
    slack = np.where(state.cuts.subject > 0, master.slack(values, state.cuts), 0.0)
    limit = max(np.quantile(slack, 0.6), state.tolerance) if len(slack) else 0.0
    state.cuts = state.cuts.select(slack <= limit)
    state.rescale(max(min(abs(best), abs(state.lower) * 10), np.abs(first.cost).max()))
    state.core = 0.98 * state.core + 0.02 * middle(first)
    state.report()
    if state.is_small:
        refine_at(state, z)


def nearest_feasible(first: Matrix, point: np.ndarray) -> np.ndarray:
    """The relaxed first stage that is nearest to `point`, by the sum of the distances. Raises `Infeasible`."""
    width, taken = len(point), first.rows @ point
    rows, room = (
        sparse.hstack([first.rows, -first.rows], format="csr"),
        np.append(first.high - point, point - first.low),
    )
    none = np.zeros(2 * width)
    low, high = first.row_low - taken, first.row_high - taken
    # HiGHS's tolerances are absolute, so a long way is first gone roughly.
    unit = 1.0 if (violation := np.maximum(low, -high).max(initial=0)) <= _LONG_WAY else 10 * violation / _LONG_WAY
    moves = Highs(Matrix(rows, low / unit, high / unit, none + 1, none, room / unit, none > 0), is_retry=True)
    if not moves.run() or (values := moves.values) is None:
        raise Infeasible
    point = (point + (values[:width] - values[width:]) * unit).clip(first.low, first.high)
    return point if unit == 1 else nearest_feasible(first, point)


def _size(state: BendersState, means: list[SubproblemResult]) -> float:
    return np.abs(state.first.cost) @ np.abs(state.core) + sum(abs(mean.value) for mean in means if mean.feasible)
