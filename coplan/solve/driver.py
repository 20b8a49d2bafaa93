"""Solve a linopy model by either method, and read values and duals back by label."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import linopy
import numpy as np
import xarray as xr

from coplan.errors import StoppedError, warn
from coplan.solve.apart import solve_apart
from coplan.solve.blocks import TwoStage, columns_of, snapshot_of_columns, split
from coplan.solve.checkpoint import Checkpoint, fingerprint
from coplan.solve.cluster import ClusterFleet
from coplan.solve.decompose import decompose
from coplan.solve.direct import solve_with_highs, solve_with_other
from coplan.solve.fleet import Fleet
from coplan.solve.highs import Deadline, Highs, OutOfTime
from coplan.solve.matrix import Labels, Matrix, read_model, scaled_cost, values_by_column
from coplan.solve.nonlinear import solve_globally
from coplan.solve.operator import Outcome
from coplan.solve.progress import ROUNDING, Curve, Progress, Request, relative_gap
from coplan.solve.resume import restore, state_of
from coplan.solve.search import Search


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
    Raises `Infeasible`, or `StoppedError` if it had to stop before it had a solution.
    """
    matrix, labels = read_model(model)
    if curves:
        values, lower = solve_globally(model, matrix, labels, curves, request)
        values = _whole(matrix, values, request)
        return finish(matrix, labels, request, "direct", values, np.full(len(labels.rows), np.nan), lower)
    problem = split(matrix, snapshot_of_columns(model, labels, matrix, weights, joined), weights, not request.apart)
    method, hint = _choose_method(request, problem), values_by_column(model, labels, request.hint)
    first = problem.first
    tied = len(first.cost) > len(problem.first_columns) or (~first.integer & (first.low < first.high)).any()
    fleet = Fleet(problem, request.workers) if request.client is None else ClusterFleet(problem, request.client)
    with contextlib.closing(fleet):
        if method == "direct":
            if request.checkpoint is not None:
                # One MILP has nothing to resume from, but a changed case is refused all the same.
                request.checkpoint.load(fingerprint(matrix))
            if request.solver == "highs":
                values, lower = solve_with_highs(matrix, request, hint)
            else:
                values, lower = solve_with_other(model, labels, request)
            values = _whole(matrix, values, request)
            # A MILP has no duals, and leaves snapshots of little weight loosely optimised.
            x = values[problem.first_columns]
            outcomes = [] if tied else fleet.operate_all(x, Deadline())
            if outcomes and all(outcome.feasible for outcome in outcomes):
                values, duals = assemble(matrix, problem, x, outcomes)
            else:
                values, duals = _as_one_lp(matrix, values, Deadline()) or (values, np.full(len(labels.rows), np.nan))
            return finish(matrix, labels, request, method, values, duals, lower)
        if request.apart:
            best, lower = solve_apart(problem, fleet, request, columns_of(model, labels, request.idle, problem))
        else:
            search = Search(problem, fleet, request)
            search.hint[: len(problem.first_columns)] = hint[problem.first_columns]
            _search(search, matrix, request.checkpoint)
            best, lower = search.best, search.lower
    if best is None:
        raise stopped(request)
    values, duals = assemble(matrix, problem, best.x, best.outcomes)
    values = _whole(matrix, values, request)
    if tied:
        # Blocks take the first stage as given; only the whole LP prices what they share through it.
        values, duals = _as_one_lp(matrix, values, request.deadline) or (values, duals)
    return finish(matrix, labels, request, method, values, duals, lower)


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


def _as_one_lp(matrix: Matrix, values: np.ndarray, deadline: Deadline) -> tuple[np.ndarray, np.ndarray] | None:
    """Values and duals with the integers held as in `values`."""
    low, high = (np.where(matrix.integer, values, limit) for limit in (matrix.low, matrix.high))
    held, unit = scaled_cost(replace(matrix, low=low, high=high, integer=np.zeros_like(matrix.integer)))
    highs = Highs(held)
    with contextlib.suppress(OutOfTime):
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
    if relative_gap(lower, objective) > request.gap + 100 * ROUNDING and not request.slack:
        if deadline.interrupted or math.isfinite(deadline.limit):
            status = "interrupted" if deadline.interrupted else "time_limit"
        else:
            warn(f"the solver's tolerances stopped the search at a gap of {relative_gap(lower, objective):.3%}")
    if method == "direct":
        request.report(Progress(1, lower, objective, deadline.elapsed))
    by_column, by_row = np.zeros(labels.columns.max() + 2), np.full(labels.rows.max(initial=0) + 2, np.nan)
    by_column[labels.columns], by_row[labels.rows] = values / labels.column_scale, duals
    return Solution(status, method, objective, lower, by_column, by_row)
