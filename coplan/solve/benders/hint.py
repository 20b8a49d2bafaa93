"""Start from an earlier plan, such as that of the last outage round, with the cheapest additions that it now needs."""

from dataclasses import replace

import numpy as np

from coplan.solve.benders.master import Master
from coplan.solve.benders.snapshots import evaluate
from coplan.solve.benders.state import BendersState
from coplan.solve.deadline import OutOfTime

_MOST_ROUNDS = 60
_TRACE_OF_A_COST = 1e-4


def extend_hint(state: BendersState) -> None:
    """Add builds to `state.hint`, by feasibility cuts alone, until it has a solution. That becomes the incumbent."""
    first, hint = state.first, state.hint
    given = ~np.isnan(hint) & first.integer & (first.low < first.high)
    if not (builds := given & (first.cost != 0)).any():
        return
    # The other whole numbers, such as gas directions, keep their values unless that costs a build.
    trace = _TRACE_OF_A_COST * np.abs(first.cost[builds]).mean()
    cost = np.where(builds, np.abs(first.cost), np.where(given, np.where(hint > first.low, -trace, trace), 0))
    extended = replace(first, cost=cost, low=np.where(builds, np.clip(hint, first.low, first.high), first.low))
    state.rescale(abs(state.lower) if np.isfinite(state.lower) else cost.sum())
    floors, x = np.zeros(len(state.floors)), None
    for _ in range(_MOST_ROUNDS):
        master = Master(state.problem, extended, state.groups, [], floors, 1e3 * trace)
        master.add(state.cuts.select(state.cuts.subject == 0))
        master.highs.set(mip_rel_gap=0.0, mip_abs_gap=0.5)
        state.deadline.check()
        if not master.highs.run(state.deadline):
            return
        if (values := master.highs.values) is None:
            raise OutOfTime
        x, before = master.first_stage(values), x
        if before is not None and (x == before).all():
            return
        estimate, means = state.cut_at(x) if state.cut_near(x) < np.inf else (np.inf, [])
        if np.isfinite(estimate) and evaluate(state, x, means, np.inf):
            return
        state.report(unless_within=10)
