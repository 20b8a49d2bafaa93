"""Solve a linopy model by either method, and read values and duals back by label."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import linopy
import numpy as np
import xarray as xr

from coplan.errors import StoppedError, Unbounded, warn
from coplan.solve.apart import solve_apart
from coplan.solve.blocks import TwoStage, columns_of, snapshot_of_columns, split
from coplan.solve.checkpoint import Checkpoint, fingerprint
from coplan.solve.cluster import ClusterFleet
from coplan.solve.decompose import decompose
from coplan.solve.direct import solve_with_highs, solve_with_other
from coplan.solve.fleet import Fleet
from coplan.solve.highs import Deadline, Highs, OutOfTime, SolverFailure
from coplan.solve.matrix import Labels, Matrix, negligible_cost, read_model, scaled_cost, values_by_column
from coplan.solve.nonlinear import solve_globally
from coplan.solve.operator import Outcome
from coplan.solve.progress import ROUNDING, Curve, Infeasible, Progress, Request, relative_gap
from coplan.solve.resume import restore, state_of
from coplan.solve.search import Search

_MOST_ROWS_FOR_A_SECOND_TRY = 500_000
"""One MILP of a larger model could exhaust memory, and with it lose the plan in hand."""
_STRICT_INTEGERS = 1e-9

Found = tuple[np.ndarray, np.ndarray]
"""Values by column and duals by row."""


@dataclass(frozen=True)
class Solution:
    """A solved model. `objective` is the cost of these very values; `lower_bound` holds for the whole model."""

    status: str
    method: str
    objective: float
    lower_bound: float
    values: np.ndarray
    duals: np.ndarray
    """Like `values`, by label, with one last entry for the label -1 of what is masked."""

    def value(self, item: Any) -> xr.DataArray:
        """The value of a linopy variable, or of an expression that has a `value` method."""
        if isinstance(item, linopy.Variable):
            return item.labels.copy(data=self.values[item.labels.to_numpy()])
        return item.value(self.values)

    def dual(self, constraint: Any) -> xr.DataArray:
        """What one more unit on a constraint's right-hand side would cost."""
        return constraint.labels.copy(data=self.duals[constraint.labels.to_numpy()])


def solve(
    model: linopy.Model,
    weights: xr.DataArray,
    request: Request,
    joined: Mapping[str, str] | None = None,
    curves: Sequence[Curve] = (),
) -> Solution:
    """Minimise `model`, whose snapshots are labelled, and weighted in the objective, as `weights` is.

    `joined` is as for `snapshot_of_columns`. With `curves` the model is nonlinear, and has no duals.
    Raises `Infeasible`, `Unbounded`, or `StoppedError` if it had to stop before it had a solution.
    """
    matrix, labels = read_model(model)
    if curves:
        values, lower = solve_globally(model, matrix, labels, curves, request)
        values = _whole(matrix, values, request)
        return finish(matrix, labels, request, "direct", values, np.full(len(labels.rows), np.nan), lower)
    problem = split(matrix, snapshot_of_columns(model, labels, matrix, weights, joined), weights, not request.apart)
    method, hint = _choose_method(request, problem), values_by_column(model, labels, request.hint)
    fleet = Fleet(problem, request.workers) if request.client is None else ClusterFleet(problem, request.client)
    with contextlib.closing(fleet):
        if method == "direct" and request.checkpoint is not None:
            # One MILP has nothing to resume from, but a changed case is refused all the same.
            request.checkpoint.load(fingerprint(matrix))
        if method == "direct":
            found, lower = _solve_directly(matrix, problem, fleet, request, hint)
        else:
            idle = columns_of(model, labels, request.idle, problem)
            found, lower = _solve_decomposed(matrix, problem, fleet, request, hint, idle)
    return finish(matrix, labels, request, method, *found, lower)


def _solve_directly(
    matrix: Matrix, problem: TwoStage, fleet: Fleet, request: Request, hint: np.ndarray
) -> tuple[Found, float]:
    """A solution and a lower bound from one MILP."""
    highs = request.solver == "highs"
    values, lower = solve_with_highs(matrix, request, hint) if highs else solve_with_other(matrix, request)
    rounded = _whole(matrix, values, request)
    found = _operated(matrix, problem, fleet, rounded)
    closed = found is not None and _is_closed(matrix, request, lower, matrix.cost @ found[0])
    if highs and not closed and request.deadline.left and (rounded != values).any():
        # Next to a large limit, an integer that is whole only within the tolerance lets real flow through.
        with _keeping(found):
            values, bound = solve_with_highs(matrix, request, hint, mip_feasibility_tolerance=_STRICT_INTEGERS)
            rounded, lower = _whole(matrix, values, request), max(lower, bound)
            found = _cheaper(matrix, found, _operated(matrix, problem, fleet, rounded))
    if found is None:
        warn("the plan could not be operated again by LP: it has no prices, and holds within the MILP's tolerances")
    return found or (rounded, np.full(len(matrix.row_low), np.nan)), lower


def _operated(matrix: Matrix, problem: TwoStage, fleet: Fleet, values: np.ndarray) -> Found | None:
    """A MILP's plan solved by LP, since a MILP has no duals and leaves snapshots of little weight loosely optimised."""
    if not _is_tied(problem):
        x = values[problem.first_columns]
        with contextlib.suppress(SolverFailure):
            outcomes = fleet.operate_all(x, Deadline())
            if all(outcome.feasible for outcome in outcomes):
                return assemble(matrix, problem, x, outcomes)
    return _as_one_lp(matrix, values, Deadline())


def _solve_decomposed(
    matrix: Matrix, problem: TwoStage, fleet: Fleet, request: Request, hint: np.ndarray, idle: np.ndarray
) -> tuple[Found, float]:
    """A solution and a lower bound by decomposition; where that can get no further, one MILP takes over."""
    best, lower, search, settled = None, -math.inf, None, True
    try:
        if request.apart:
            best, lower = solve_apart(problem, fleet, request, idle)
        else:
            search = Search(problem, fleet, request)
            search.hint[: len(problem.first_columns)] = hint[problem.first_columns]
            _search(search, matrix, request.checkpoint)
    except (SolverFailure, Unbounded):
        # A master may be unbounded for want of cuts, and a subproblem in a model that has no solution.
        settled = False
    if search is not None:
        best, lower = search.best, search.lower
    found = None
    if best is not None:
        values, duals = assemble(matrix, problem, best.x, best.outcomes)
        found = _whole(matrix, values, request), duals
        if _is_tied(problem):
            # Blocks take the first stage as given; only the whole LP prices what they share through it.
            found = _as_one_lp(matrix, found[0], request.deadline) or found
    if not settled and (found is None or len(matrix.row_low) <= _MOST_ROWS_FOR_A_SECOND_TRY):
        onward = replace(request, solver="highs", floor=max(lower, request.floor))
        with _keeping(found):
            again, bound = _solve_directly(matrix, problem, fleet, onward, hint if found is None else found[0])
            found, lower = _cheaper(matrix, found, again), max(lower, bound)
    if found is None:
        raise stopped(request)
    return found, lower


def _keeping(found: Found | None) -> contextlib.AbstractContextManager:
    """Once a solution is `found`, a further try that ends with none changes nothing."""
    return contextlib.nullcontext() if found is None else contextlib.suppress(StoppedError, Infeasible)


def _is_tied(problem: TwoStage) -> bool:
    """Whether the blocks share anything but integers."""
    first = problem.first
    return len(first.cost) > len(problem.first_columns) or bool((~first.integer & (first.low < first.high)).any())


def _cheaper(matrix: Matrix, *found: Found | None) -> Found | None:
    return min(filter(None, found), key=lambda own: matrix.cost @ own[0], default=None)


def _is_closed(matrix: Matrix, request: Request, lower: float, upper: float) -> bool:
    gap = relative_gap(max(lower, request.floor), upper, negligible_cost(matrix))
    return gap <= request.gap + 100 * ROUNDING


def stopped(request: Request) -> StoppedError:
    """The error of a search that ended with no plan."""
    reason = "was interrupted" if request.deadline.interrupted else "reached its time limit"
    return StoppedError(f"the search {reason} before it found a plan; give it longer, or use fewer scenarios")


def _whole(matrix: Matrix, values: np.ndarray | None, request: Request) -> np.ndarray:
    if values is None:
        raise stopped(request)
    return np.where(matrix.integer, values.round(), values)


def _search(search: Search, matrix: Matrix, checkpoint: Checkpoint | None) -> None:
    if checkpoint is None:
        decompose(search)
        return
    model = fingerprint(matrix)
    if state := checkpoint.load(model):
        restore(search, state)
    search.on_progress = lambda: checkpoint.save(model, state_of(search)) if checkpoint.due else None
    decompose(search)
    if search.cuts:
        checkpoint.save(model, state_of(search))


def _choose_method(request: Request, problem: TwoStage) -> str:
    if request.apart:
        return "decompose"
    if request.method != "auto":
        return request.method
    return "direct" if problem.is_best_whole or request.solver != "highs" else "decompose"


def assemble(
    matrix: Matrix, problem: TwoStage, x: np.ndarray, outcomes: list[Outcome]
) -> tuple[np.ndarray, np.ndarray]:
    """The values and duals of the whole matrix, from those of its blocks."""
    values, duals = np.zeros(len(matrix.cost)), np.full(matrix.rows.shape[0], np.nan)
    values[problem.first_columns] = x[: len(problem.first_columns)]
    for columns, rows, outcome in zip(problem.block_columns, problem.block_rows, outcomes, strict=True):
        assert outcome.duals is not None
        values[columns] = outcome.values
        general = rows[: len(outcome.duals)]
        duals[general[general < len(duals)]] = outcome.duals[general < len(duals)]
    return values, duals


def _as_one_lp(matrix: Matrix, values: np.ndarray, deadline: Deadline) -> Found | None:
    """Values and duals with the integers held as in `values`."""
    low, high = (np.where(matrix.integer, values, limit) for limit in (matrix.low, matrix.high))
    held, unit = scaled_cost(replace(matrix, low=low, high=high, integer=np.zeros_like(matrix.integer)))
    highs = Highs(held)
    with contextlib.suppress(OutOfTime, SolverFailure):
        if highs.run(deadline):
            solution = highs.native.getSolution()
            return np.array(solution.col_value), np.array(solution.row_dual) * unit
    return None


def finish(
    matrix: Matrix,
    labels: Labels,
    request: Request,
    method: str,
    values: np.ndarray,
    duals: np.ndarray,
    lower: float,
) -> Solution:
    """Values and duals by column and row, as a solution."""
    objective, deadline = float(matrix.cost @ values), request.deadline
    lower = min(max(lower, request.floor), objective)
    status = "optimal"
    if not _is_closed(matrix, request, lower, objective) and not (request.slack and deadline.left):
        if deadline.interrupted or math.isfinite(deadline.limit):
            status = "interrupted" if deadline.interrupted else "time_limit"
        else:
            status, gap = "heuristic", relative_gap(lower, objective, negligible_cost(matrix))
            warn(f"numerical trouble stopped the search at a gap of {gap:.3%}; the plan and its bound hold")
    if method == "direct":
        request.report(Progress(1, lower, objective, deadline.elapsed))
    by_column, by_row = np.zeros(labels.columns.max() + 2), np.full(labels.rows.max(initial=0) + 2, np.nan)
    by_column[labels.columns], by_row[labels.rows] = values / labels.column_scale, duals * labels.row_scale
    return Solution(status, method, objective, lower, by_column, by_row)
