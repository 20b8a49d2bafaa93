"""The first phase of Benders decomposition: gather cuts on the continuous relaxation, with in-out stabilisation.

Each cut is taken between the best point so far and the master's solution.
See Fischetti, Ljubić and Sinnl, Management Science 63 (2017).
"""

from dataclasses import replace

import numpy as np

from coplan.solve.benders.state import BendersState, middle
from coplan.solve.request import Infeasible
from coplan.solve.twostage.subproblem import SubproblemResult

_STEP = 0.35
"""How far each trial goes from the best point toward the master's. A whole step would swing between extremes."""


def solve_relaxation(state: BendersState) -> None:
    """Bound the continuous relaxation of the groups' means, and leave `state.core` near its optimum."""
    first, deadline = state.first, state.deadline
    reserve = deadline.left * 2 / 3  # For the whole-number phase.
    means = state.solve_means(state.core)
    best = state.estimate(state.core, means)
    state.rescale(_size(state, means))
    state.cut(state.core, means)
    relaxed = replace(first, integer=np.zeros_like(first.integer))
    master, step = state.master(relaxed), _STEP
    for _ in range(50 + len(state.core)):
        if not master.highs.run(deadline):
            raise Infeasible
        values = master.highs.values
        assert values is not None
        state.lower, z = master.highs.objective * state.unit, master.first_stage(values)
        if state.gap_between(state.lower, best) <= max(state.gap, 1e-3) or deadline.left < reserve:
            break
        x = state.core + step * (z - state.core)
        means = state.solve_means(x)
        cuts = state.cut(x, means, at=z)
        if _size(state, means) > 1e6 * state.unit:
            # The first points were infeasible, and said nothing of the size of costs.
            state.rescale(_size(state, means))
            master = state.master(relaxed)
        else:
            master.add(cuts)
        step = _STEP if cuts and np.isfinite(best) else min(2 * step, 1.0)
        if (cost := state.estimate(x, means)) < best:
            state.core, best = x, cost
        state.report(unless_within=10)

    # Early cuts far below the optimum would only slow every later master.
    if not master.highs.run(deadline):
        raise Infeasible
    values = master.highs.values
    assert values is not None
    slack = np.array([master.slack(values, cut) if len(cut.members) else 0.0 for cut in state.cuts])
    limit = max(np.quantile(slack, 0.6), state.tolerance) if len(slack) else 0.0
    state.cuts = [cut for cut, room in zip(state.cuts, slack, strict=True) if room <= limit]
    state.rescale(max(min(abs(best), abs(state.lower) * 10), np.abs(first.cost).max()))
    state.core = 0.98 * state.core + 0.02 * middle(first)
    state.report()
    if state.is_small:
        state.refine(z, state.pool.evaluate(z, deadline), state.solve_means(z))


def _size(state: BendersState, means: list[SubproblemResult]) -> float:
    return np.abs(state.first.cost) @ np.abs(state.core) + sum(abs(mean.value) for mean in means if mean.feasible)
