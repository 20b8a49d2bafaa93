"""Solve a model as one MILP, with HiGHS or with any other solver that linopy knows."""

import contextlib
import io
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from coplan.errors import InputError, Unbounded
from coplan.solve.deadline import Deadline, OutOfTime
from coplan.solve.highs import Highs, SolverFailure, check_highs_options
from coplan.solve.interior import NoOptimum, solve_interior, suits_interior
from coplan.solve.matrix import Matrix, negligible_cost, scaled_cost
from coplan.solve.request import Infeasible, Progress, Request, relative_gap

INFINITE = 1e19
"""Solvers write infinity as 1e20 or more."""
_REPORT_EVERY_SECONDS = 5.0
_GAP_AND_TIME_OPTIONS = {
    "cbc": ("ratioGap", "seconds"),
    "copt": ("RelGap", "TimeLimit"),
    "cplex": ("mip.tolerances.mipgap", "timelimit"),
    "glpk": ("mipgap", "tmlim"),
    "gurobi": ("MIPGap", "TimeLimit"),
    "knitro": ("mip_opt_gap_rel", "maxtime"),
    "mindopt": ("MIP/GapRel", "MaxTime"),
    "mosek": ("MSK_DPAR_MIO_TOL_REL_GAP", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
    "scip": ("limits/gap", "limits/time"),
    "xpress": ("MIPRELSTOP", "TIMELIMIT"),
}


def solve_with_highs(
    matrix: Matrix,
    request: Request,
    hint: np.ndarray,
    watch: Callable[[float, float], bool] | None = None,
    **options: Any,
) -> tuple[np.ndarray | None, float]:
    """The best solution found, if any, and a lower bound. `hint` is NaN where it has none.

    `watch` is told the lower and upper bound as they move, and says whether to stop; by default it reports them.
    Raises `Infeasible`, `Unbounded` or `SolverFailure`.
    """
    (scaled, unit), deadline, is_done = scaled_cost(matrix), request.deadline, watch or _reporter(matrix, request)
    highs = Highs(scaled, mip_rel_gap=request.gap, mip_abs_gap=0.0, **options)
    highs.stop_when(lambda lower, upper: is_done(lower * unit, upper * unit) or deadline.interrupted)
    if len(given := np.flatnonzero(~np.isnan(hint) & matrix.integer)):
        highs.start_from(given, hint[given])
    try:
        deadline.check()
        if not highs.run(deadline):
            raise Infeasible
    except OutOfTime:
        return None, -math.inf
    return highs.values, highs.bound * unit


def _reporter(matrix: Matrix, request: Request) -> Callable[[float, float], bool]:
    """A function that reports the bounds now and then, and says whether the bound known already closes the gap."""
    negligible, deadline, reported = negligible_cost(matrix), request.deadline, request.deadline.elapsed

    def watch(lower: float, upper: float) -> bool:
        nonlocal reported
        if deadline.elapsed > reported + _REPORT_EVERY_SECONDS:
            reported = deadline.elapsed
            request.report(Progress(1, lower, upper, reported))
        return relative_gap(request.floor, upper, negligible) <= request.gap

    return watch


def solve_lp(matrix: Matrix, deadline: Deadline) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and duals of a model whose integers are all fixed; None if it is infeasible.

    Raises `OutOfTime`, `Unbounded` or `SolverFailure`.
    """
    scaled, unit = scaled_cost(replace(matrix, integer=np.zeros_like(matrix.integer)))
    is_large = suits_interior(len(matrix.row_low), matrix.options)
    with contextlib.suppress(NoOptimum):
        if is_large and (found := solve_interior(scaled, deadline)) is not None:
            return found[0], found[1] * unit
    highs = Highs(scaled, is_retry=True, solver="ipm") if is_large else Highs(scaled)
    highs.stop_lp_when(lambda: deadline.interrupted)
    if not highs.run(deadline):
        return None
    values, duals = highs.primal_and_dual
    return values.clip(matrix.low, matrix.high), duals * unit


def check_solver(name: str, form: str, options: Mapping[str, Any]) -> None:
    """Raise `InputError` unless linopy can call the solver, and HiGHS takes the `options` that are meant for it."""
    if name == "highs" and form == "milp":
        check_highs_options(options)
    if name != "highs" and name not in linopy.available_solvers:
        installed = ", ".join(linopy.available_solvers)
        raise InputError(f"setting solver: {name!r} is not installed; install it, or use one of {installed}")


def solve_with_other(matrix: Matrix, request: Request) -> tuple[np.ndarray | None, float]:
    """As `solve_with_highs`, through linopy."""
    scaled, unit = scaled_cost(matrix)
    model, order = _as_model(scaled)
    options: dict[str, Any] = {"display/verblevel": 0} if request.solver == "scip" else {}
    options |= request.options
    if names := _GAP_AND_TIME_OPTIONS.get(request.solver):
        options[names[0]] = request.gap
        if math.isfinite(request.deadline.left):
            options[names[1]] = max(math.ceil(request.deadline.left), 1)
    log = logging.getLogger("linopy")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            _, condition = model.solve(request.solver, progress=False, **options)
    except (KeyError, AttributeError, TypeError, ValueError) as error:
        if not request.options:
            raise
        raise InputError(f"setting solver_options: {request.solver} refuses them ({error}); see its manual") from error
    finally:
        log.setLevel(level)
    if condition == "infeasible" or (condition == "infeasible_or_unbounded" and not matrix.cost.any()):
        raise Infeasible
    cost = model.objective.value if model.status == "ok" else None
    if condition in ("unbounded", "infeasible_or_unbounded") or (cost is not None and cost < -INFINITE):
        # Either verdict is about the relaxation. It holds if there is any solution at all.
        if matrix.cost.any() and solve_with_other(replace(matrix, cost=matrix.cost * 0), request)[0] is not None:
            raise Unbounded
        cost = None
    if cost is None or not math.isfinite(cost):
        if request.deadline.left:
            raise SolverFailure(f"{request.solver} ended with no plan ({condition}); try --solver highs")
        return None, -math.inf
    values = np.empty(len(order))
    values[order] = np.concatenate([variable.solution for _, variable in model.variables.items()])
    bound = _bound(model, condition, request.gap if names else 1e-4)
    # A column that stands in no row may come back without a value.
    values = np.where(np.isnan(values), np.zeros(len(order)).clip(matrix.low, matrix.high), values)
    return values, bound * unit if bound > -INFINITE else -math.inf


def _as_model(matrix: Matrix) -> tuple[linopy.Model, np.ndarray]:
    """The scaled matrix as a linopy model, and the column of each of its labels."""
    model, order = linopy.Model(), np.argsort(matrix.integer, kind="stable")
    for name, integer in (("continuous", False), ("integer", True)):
        if len(columns := np.flatnonzero(matrix.integer == integer)):
            index = pd.RangeIndex(len(columns), name=f"{name}_column")
            low, high = (xr.DataArray(limit[columns], [index]) for limit in (matrix.low, matrix.high))
            model.add_variables(low, high, name=name, integer=integer)
    label, rows = np.argsort(order), matrix.rows

    def expression(dims: tuple[str, ...], coefficients: np.ndarray, labels: np.ndarray) -> linopy.LinearExpression:
        return linopy.LinearExpression(xr.Dataset({"coeffs": (dims, coefficients), "vars": (dims, labels)}), model)

    # linopy pads rows to the longest, so those of a like length go together.
    lengths = np.diff(rows.indptr)
    widths = 2 ** np.ceil(np.log2(lengths.clip(min=1))).astype(int) * (lengths > 0)
    if ((matrix.row_low > 0) | (matrix.row_high < 0))[lengths == 0].any():
        raise Infeasible
    for width in np.unique(widths[widths > 0]):
        alike = np.flatnonzero(widths == width)
        used = np.arange(width) < lengths[alike, None]
        entry = np.where(used, rows.indptr[alike, None] + np.arange(width), 0)
        least, most, dim = matrix.row_low[alike], matrix.row_high[alike], f"row_{width}"
        terms = expression((dim, "_term"), rows.data[entry] * used, np.where(used, label[rows.indices[entry]], -1))
        sign = np.where(least == most, "=", np.where(np.isfinite(least), ">=", "<="))
        side = np.where(np.isfinite(least), least, most)
        model.add_constraints(terms, xr.DataArray(sign, dims=dim), xr.DataArray(side, dims=dim), name=dim)
    model.add_objective(expression(("_term",), matrix.cost, label))
    return model, order


def _bound(model: linopy.Model, condition: str, gap: float) -> float:
    """The solver's own bound where it gives one; else what its claim of optimality implies."""
    report = getattr(model.solver, "report", None)
    if report is not None and report.dual_bound is not None:
        return report.dual_bound
    if hasattr(model.solver_model, "getDualbound"):
        return model.solver_model.getDualbound()
    return model.objective.value - gap * abs(model.objective.value) if condition == "optimal" else -math.inf
