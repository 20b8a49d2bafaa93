"""The one place that picks a method. It solves a linopy model, and reads values and duals back by label.

direct      one MILP, by HiGHS or another solver; with exact curves, by SCIP
benders     Benders decomposition over the snapshots
separable   independent parts, one at a time
lagrangian  Lagrangian decomposition of a maintenance schedule

A problem over all the Monte Carlo draws has no such model, and only one method: see `sampled/`.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import linopy
import numpy as np
import xarray as xr

from coplan.errors import StoppedError, Unbounded, warn
from coplan.solve.benders.resume import run_with_checkpoint
from coplan.solve.benders.state import BendersState, Incumbent
from coplan.solve.checkpoint import fingerprint
from coplan.solve.deadline import Deadline, OutOfTime
from coplan.solve.direct import solve_lp, solve_with_highs, solve_with_other
from coplan.solve.highs import SolverFailure
from coplan.solve.interior import PrimalDual
from coplan.solve.lagrangian.algorithm import solve_schedule
from coplan.solve.lagrangian.master import ScheduleColumns
from coplan.solve.matrix import Labels, Matrix, negligible_cost, pinned, read_model, relaxed, values_by_column
from coplan.solve.parallel.cluster import ClusterPool
from coplan.solve.parallel.threads import WorkerPool
from coplan.solve.request import ROUNDING, Curve, Infeasible, Progress, Request, relative_gap
from coplan.solve.scip import solve_with_scip
from coplan.solve.separable import solve_separable
from coplan.solve.twostage.split import TwoStage, columns_of, snapshot_of_columns, split
from coplan.solve.twostage.subproblem import SubproblemResult

_MOST_ROWS_FOR_A_SECOND_TRY = 500_000
"""One MILP of a larger model could exhaust memory, and with it lose the plan in hand."""
_MOST_ROWS_TO_SIZE_AGAIN, _MOST_ROWS_TO_PRICE_AGAIN = 20_000, 200_000
_MOST_ROWS_TO_PIVOT = 1_000_000
_STRICT_INTEGERS = 1e-9


@dataclass(frozen=True)
class Solution:
    """A solved model. `objective` is the cost of these very values; `lower_bound` holds for the whole model."""

    status: str
    method: str
    objective: float
    lower_bound: float
    values: np.ndarray
    duals: np.ndarray
    """Both are indexed by linopy label, with a last entry for the label -1 of masked entries."""
    unswitched_cost: float | None = None
    """Of a maintenance schedule: the optimum with every switch closed, if that was proved."""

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
    handed_over: Mapping[str, Any] | None = None,
) -> Solution:
    """Minimise `model`, whose snapshots are labelled, and weighted in the objective, as `weights` is.

    `joined` and `handed_over` are as for `snapshot_of_columns`. With `curves` the model is nonlinear, and has no duals.
    Raises `Infeasible`, `Unbounded`, or `StoppedError` if it had to stop before it had a solution.
    """
    matrix, labels = read_model(model)
    matrix = relaxed(pinned(matrix, model, labels, request.pinned), model, labels, request.relaxed)
    if request.solver == "highs" and request.form == "milp":
        matrix = replace(matrix, options=request.options)
    if curves:
        values, lower = solve_with_scip(model, matrix, labels, curves, request)
        values = _rounded(matrix, values, request)
        return _finish(matrix, labels, request, "direct", values, np.full(len(labels.rows), np.nan), lower)
    if request.form != "milp":
        request = replace(request, options={})
    method = _required_method(request)
    snapshots = snapshot_of_columns(model, labels, matrix, weights, joined, handed_over)
    problem = split(matrix, snapshots, weights, cost_budgets=method not in ("separable", "lagrangian"))
    problem = replace(problem, has_windows=any(map(len, (handed_over or {}).values()))).on_gurobi(request.gurobi)
    # Contingencies bring only feasibility cuts, which are weak.
    only_contingencies = request.single_snapshot and len(problem.subproblems) > 1
    method = method or ("direct" if only_contingencies or problem.suits_one_milp else "benders")
    hint, unswitched = values_by_column(model, labels, request.hint), None
    pool = WorkerPool(problem, request.workers) if request.client is None else ClusterPool(problem, request.client)
    with contextlib.closing(pool):
        if method == "direct":
            if request.checkpoint is not None:
                # One MILP has nothing to resume from, but a changed case is refused all the same.
                request.checkpoint.load(fingerprint(matrix))
            found, lower = _solve_directly(matrix, problem, pool, request, hint)
        elif method == "lagrangian":
            roles = ScheduleColumns(*(columns_of(model, labels, [name], problem) for name in request.schedule))
            best, lower, unswitched = solve_schedule(problem, roles, pool, request)
            if best is None:
                raise stopped(request)
            found = _assemble(matrix, problem, best)
        else:
            idle = columns_of(model, labels, request.idle, problem) if method == "separable" else None
            found, lower = _solve_decomposed(matrix, problem, pool, request, hint, idle)
    solution = _finish(matrix, labels, request, "direct" if method == "direct" else "decompose", *found, lower)
    return replace(solution, unswitched_cost=unswitched)


def _required_method(request: Request) -> Literal["direct", "benders", "separable", "lagrangian"] | None:
    """The method that a request calls for; None if the size of the model is to decide."""
    if request.method in ("joint", "alternate"):
        return "lagrangian"
    if request.method == "direct" or (request.solver != "highs" and request.gurobi is None):
        return "direct"
    if request.separable:
        return "separable"
    return "benders" if request.method == "decompose" else None


def _solve_directly(
    matrix: Matrix, problem: TwoStage, pool: WorkerPool, request: Request, hint: np.ndarray
) -> tuple[PrimalDual, float]:
    """A solution and a lower bound from one MILP."""
    highs, is_lp = request.solver == "highs", not (matrix.integer & (matrix.low < matrix.high)).any()
    if highs and is_lp and (_shares_continuous(problem) or len(problem.subproblems) == 1):
        try:
            request.deadline.check()
            is_given = not ((problem.first.cost != 0) & (problem.first.low < problem.first.high)).any()
            if (optimum := solve_lp(_operating(matrix, request) if is_given else matrix, request.deadline)) is None:
                raise Infeasible
        except OutOfTime:
            raise stopped(request) from None
        return optimum, float(matrix.cost @ optimum[0])
    values, lower = solve_with_highs(matrix, request, hint) if highs else solve_with_other(matrix, request)
    rounded = _rounded(matrix, values, request)
    found = _with_duals(matrix, problem, pool, rounded)
    closed = found is not None and _is_closed(request, lower, matrix.cost @ found[0], negligible_cost(matrix))
    if highs and not closed and request.deadline.left and (rounded != values).any():
        # Next to a large limit, an integer that is whole only within the tolerance lets real flow through.
        with _optional_once(found):
            values, bound = solve_with_highs(matrix, request, hint, mip_feasibility_tolerance=_STRICT_INTEGERS)
            rounded, lower = _rounded(matrix, values, request), max(lower, bound)
            found = _cheaper(matrix, found, _with_duals(matrix, problem, pool, rounded))
    if found is None:
        warn("the plan could not be operated again by LP: it has no prices, and holds within the MILP's tolerances")
    return found or (rounded, np.full(len(matrix.row_low), np.nan)), lower


def _with_duals(matrix: Matrix, problem: TwoStage, pool: WorkerPool, values: np.ndarray) -> PrimalDual | None:
    """Solve a MILP's plan again by LP: a MILP has no duals, and optimises snapshots of little weight loosely."""
    if not _shares_continuous(problem):
        x = values[problem.first_columns]
        with contextlib.suppress(SolverFailure):
            results = pool.solve_all(x, Deadline())
            if all(result.feasible for result in results):
                return _assemble(matrix, problem, Incumbent.of(problem.first, x, results))
    return _as_one_lp(matrix, values, Deadline())


def _solve_decomposed(
    matrix: Matrix, problem: TwoStage, pool: WorkerPool, request: Request, hint: np.ndarray, idle: np.ndarray | None
) -> tuple[PrimalDual, float]:
    """A solution and a bound by Benders, or part by part if `idle` is given. If that stalls, one MILP takes over."""
    best, lower, state, finished = None, -math.inf, None, True
    try:
        if idle is not None:
            best, lower = solve_separable(problem, pool, request, idle)
        else:
            state = BendersState(problem, pool, request)
            state.hint[: len(problem.first_columns)] = hint[problem.first_columns]
            run_with_checkpoint(state, lambda: fingerprint(matrix), request.checkpoint)
    except (SolverFailure, Unbounded):
        # A master may be unbounded for want of cuts, and a subproblem in a model that has no solution.
        finished = False
    if state is not None:
        best, lower = state.best, state.lower
    found = None
    if best is not None:
        values, duals = _assemble(matrix, problem, best)
        found = _rounded(matrix, values, request), duals
        found = _priced_as_a_whole(matrix, problem, found[0], request) or found
    if not finished and (found is None or len(matrix.row_low) <= _MOST_ROWS_FOR_A_SECOND_TRY):
        fallback = replace(request, solver="highs", floor=max(lower, request.floor))
        with _optional_once(found):
            again, bound = _solve_directly(matrix, problem, pool, fallback, hint if found is None else found[0])
            found, lower = _cheaper(matrix, found, again), max(lower, bound)
    if found is None:
        raise stopped(request)
    return found, lower


def _priced_as_a_whole(matrix: Matrix, problem: TwoStage, values: np.ndarray, request: Request) -> PrimalDual | None:
    """Subproblems take the first stage as given, so only the whole LP prices what they share through it.

    In a large model the continuous builds are fixed too, or that LP would be the whole problem over again.
    """
    if not _shares_continuous(problem):
        return None
    if len(matrix.row_low) > _MOST_ROWS_TO_SIZE_AGAIN:
        first, built = problem.first, np.zeros_like(matrix.integer)
        built[problem.first_columns] = matrix.cost[problem.first_columns] != 0
        shared = ~first.integer & (first.low < first.high) & (first.cost == 0)
        # Windows are cut for the very reason that the whole LP takes too long.
        too_slow = len(matrix.row_low) > _MOST_ROWS_TO_PRICE_AGAIN and problem.has_windows
        if len(problem.subproblems) == 1 or not shared.any() or too_slow:
            return None
        matrix = _operating(replace(matrix, integer=matrix.integer | built), request)
    return _as_one_lp(matrix, values, request.deadline)


def _operating(matrix: Matrix, request: Request) -> Matrix:
    """The LP of a given plan, with the options for that. The simplex method slows as it grows."""
    suits = request.solver == "highs" and len(matrix.row_low) <= _MOST_ROWS_TO_PIVOT
    return replace(matrix, options=request.options_for_a_given_plan) if suits else matrix


def _optional_once(found: PrimalDual | None) -> contextlib.AbstractContextManager:
    """Suppress the failure of a further attempt, if a solution is `found` already."""
    return contextlib.nullcontext() if found is None else contextlib.suppress(StoppedError, Infeasible)


def _shares_continuous(problem: TwoStage) -> bool:
    """Whether the subproblems share a continuous first-stage variable."""
    first = problem.first
    return len(first.cost) > len(problem.first_columns) or bool((~first.integer & (first.low < first.high)).any())


def _cheaper(matrix: Matrix, *found: PrimalDual | None) -> PrimalDual | None:
    return min(filter(None, found), key=lambda solution: matrix.cost @ solution[0], default=None)


def _is_closed(request: Request, lower: float, upper: float, negligible: float) -> bool:
    gap = relative_gap(max(lower, request.floor), upper, negligible)
    return gap <= request.gap + 100 * ROUNDING


def stopped(request: Request) -> StoppedError:
    """The error of a search that ended with no plan."""
    reason = "was interrupted" if request.deadline.interrupted else "reached its time limit"
    return StoppedError(f"the search {reason} before it found a plan; give it longer, or use fewer scenarios")


def _rounded(matrix: Matrix, values: np.ndarray | None, request: Request) -> np.ndarray:
    if values is None:
        raise stopped(request)
    return np.where(matrix.integer, values.round(), values)


def _assemble(matrix: Matrix, problem: TwoStage, best: Incumbent) -> PrimalDual:
    return assemble(matrix.rows.shape, problem, best.x, best.results)


def assemble(shape: tuple[int, int], problem: TwoStage, x: np.ndarray, results: list[SubproblemResult]) -> PrimalDual:
    """The values and duals of a whole matrix of that `shape`, from a first stage and its subproblems' results."""
    values, duals = np.zeros(shape[1]), np.full(shape[0], np.nan)
    values[problem.first_columns] = x[: len(problem.first_columns)]
    for columns, rows, result in zip(problem.subproblem_columns, problem.subproblem_rows, results, strict=True):
        assert result.duals is not None
        values[columns] = result.values
        general = rows[: len(result.duals)]
        duals[general[general < len(duals)]] = result.duals[general < len(duals)]
    return values, duals


def _as_one_lp(matrix: Matrix, values: np.ndarray, deadline: Deadline) -> PrimalDual | None:
    """Values and duals with the integers fixed as in `values`."""
    low, high = (np.where(matrix.integer, values, limit) for limit in (matrix.low, matrix.high))
    with contextlib.suppress(OutOfTime, SolverFailure):
        return solve_lp(replace(matrix, low=low, high=high), deadline)
    return None


def status_of(request: Request, lower: float, upper: float, negligible: float) -> str:
    """How a search with these bounds ended. Warns if it stalled."""
    deadline = request.deadline
    if request.method == "alternate" and deadline.left:
        return "heuristic"
    if _is_closed(request, lower, upper, negligible) or (request.slack and deadline.left):
        return "optimal"
    if request.first_plan and deadline.left:
        return "heuristic"
    if deadline.interrupted or math.isfinite(deadline.limit):
        return "interrupted" if deadline.interrupted else "time_limit"
    gap = relative_gap(lower, upper, negligible)
    warn(f"numerical trouble stopped the search at a gap of {gap:.3%}; the plan and its bound hold")
    return "heuristic"


def _finish(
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
    status = status_of(request, lower, objective, negligible_cost(matrix))
    if method == "direct":
        request.report(Progress(1, lower, objective, deadline.elapsed))
    return Solution(status, method, objective, lower, *by_label(labels, values, duals))


def by_label(labels: Labels, values: np.ndarray, duals: np.ndarray) -> PrimalDual:
    """Values and duals by column and row, as a `Solution` holds them."""
    by_column, by_row = np.zeros(labels.column_count + 1), np.full(labels.row_count + 1, np.nan)
    by_column[labels.columns], by_row[labels.rows] = values / labels.column_scale, duals * labels.row_scale
    return by_column, by_row
