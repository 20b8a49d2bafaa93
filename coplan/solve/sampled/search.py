"""Benders decomposition on dual bounds, confirmed by solving every draw under the plan that it finds.

The bounds seldom miss much. If they do, the plan's true cost and cuts go back into the search, which goes on.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from coplan.errors import Unbounded
from coplan.solve.benders.resume import run_with_checkpoint
from coplan.solve.benders.snapshots import refine
from coplan.solve.benders.state import BendersState, Incumbent
from coplan.solve.deadline import OutOfTime
from coplan.solve.highs import SolverFailure
from coplan.solve.request import ROUNDING, Request
from coplan.solve.sampled.bounds import DrawBounds
from coplan.solve.sampled.pool import SampledPool
from coplan.solve.sampled.problem import SampledTwoStage

ACCURACY = 0.02
"""The share of the gap to which the dual bounds are to settle."""
_SEARCH_GAP = 0.9
"""The share of the gap that the search closes. The rest is for what the bounds miss."""


def search_draws(
    problem: SampledTwoStage, pool: SampledPool, request: Request, hint: np.ndarray, model: str, share: float
) -> tuple[Incumbent | None, float, list[DrawBounds]]:
    """The best plan, a lower bound over all the draws, and each level's draws under that plan.

    Draws are solved for that `share` of the search's time, or all of them if it is infinite. `model` names the
    problem in a checkpoint. Raises `Infeasible`, `Unbounded` or `SolverFailure`.
    """
    state, deadline = BendersState(problem, pool, replace(request, gap=request.gap * _SEARCH_GAP)), request.deadline
    state.hint[: len(hint)] = hint
    best: Incumbent | None = None
    levels: list[DrawBounds] = []
    confirmed: set[bytes] = set()
    started = deadline.elapsed
    while True:
        stalled = False
        try:
            run_with_checkpoint(state, lambda: model, request.checkpoint, load=not confirmed)
        except (SolverFailure, Unbounded):
            if state.best is None:
                raise
            stalled = True
        if state.best is None or (key := state.best.x.tobytes()) in confirmed:
            return best, state.lower, levels
        confirmed.add(key)
        x, unhurried = state.best.x, deadline.unlimited()
        with contextlib.suppress(OutOfTime):
            # The incumbent's bounds may have been forgotten since.
            pool.evaluate(x, deadline.unlimited(interruptible=False))
            if share:
                budget = unhurried if math.isinf(share) else deadline.extra(share, since=started)
                pool.solve_draws(x, unhurried, budget, True)
        found, state.best = pool.bounds(x), best
        state.offer(x, evaluation := pool.known(found))
        if state.best is not best:
            best, levels = state.best, found
        if stalled or not deadline.left or state.gap_between(state.lower, state.upper) <= request.gap + ROUNDING:
            state.report()
            return best, state.lower, levels
        with contextlib.suppress(OutOfTime):
            refine(state, x, evaluation, state.solve_means(x))
