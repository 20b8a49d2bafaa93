"""Solve a model that no machine holds whole."""

import contextlib
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from coplan.errors import Unbounded
from coplan.solve.benders.resume import run_with_checkpoint
from coplan.solve.benders.state import BendersState
from coplan.solve.deadline import OutOfTime
from coplan.solve.driver import Solution, status_of, stopped
from coplan.solve.highs import SolverFailure
from coplan.solve.request import Request
from coplan.solve.windows.pool import Recipe, WindowPool
from coplan.solve.windows.prices import valuation


def solve_windows(recipes: Sequence[Recipe], request: Request) -> tuple[Solution, list[Any]] | None:
    """The costs of the best plan, with no values, and what each recipe reads of it.

    None if only the whole model can decide. Raises `Infeasible` or `StoppedError`.
    """
    with contextlib.closing(WindowPool(recipes, request.workers, request.client)) as pool:
        try:
            names = "".join(outline.fingerprint for outline in pool.build(request.deadline, request.duals))
            state = BendersState(pool.problem, pool, request)
            state.hint, state.price_guess = pool.problem.hint, pool.problem.prices
            if not np.isfinite(state.floors).all():
                return None
            run_with_checkpoint(
                state, lambda: hashlib.blake2b(names.encode(), digest_size=16).hexdigest(), request.checkpoint
            )
        except OutOfTime:
            raise stopped(request) from None
        except Unbounded:
            return None
        except SolverFailure:
            if state.best is None:
                return None
        if (best := state.best) is None:
            raise stopped(request)
        worth = valuation(state, best.x) if request.needs_prices else None
        parts = pool.read(best.x, worth, request.deadline.unlimited(interruptible=False))
    lower, none = min(state.lower, best.cost), np.zeros(0)
    status = status_of(request, lower, best.cost, state.problem.negligible)
    return Solution(status, "decompose", best.cost, lower, none, none), parts
