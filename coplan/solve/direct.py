"""Solve a model as one MILP, with HiGHS or with any other solver that linopy knows."""

import contextlib
import io
import logging
import math
from typing import Any

import linopy
import numpy as np

from coplan.errors import InputError, StoppedError
from coplan.solve.highs import Highs, OutOfTime
from coplan.solve.matrix import Labels, Matrix, scaled_cost, values_by_column
from coplan.solve.progress import Infeasible, Progress, Request, relative_gap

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


def solve_with_highs(matrix: Matrix, request: Request, hint: np.ndarray) -> tuple[np.ndarray | None, float]:
    """The best solution found, if any, and a lower bound. `hint` is NaN where it has none. Raises `Infeasible`."""
    scaled, unit = scaled_cost(matrix)
    highs, deadline = Highs(scaled, mip_rel_gap=request.gap, mip_abs_gap=0.0), request.deadline
    reported = deadline.elapsed

    def watch(lower: float, upper: float) -> bool:
        nonlocal reported
        if deadline.elapsed > reported + _REPORT_EVERY_SECONDS:
            reported = deadline.elapsed
            request.report(Progress(1, lower * unit, upper * unit, reported))
        return deadline.interrupted or relative_gap(request.floor, upper * unit) <= request.gap

    highs.stop_when(watch)
    if len(given := np.flatnonzero(~np.isnan(hint) & matrix.integer)):
        highs.start_from(given, hint[given])
    try:
        deadline.check()
        if not highs.run(deadline):
            raise Infeasible
    except OutOfTime:
        return None, -math.inf
    return highs.values, highs.bound * unit


def check_solver(name: str) -> None:
    """Raise `InputError` unless linopy can call the solver."""
    if name != "highs" and name not in linopy.available_solvers:
        installed = ", ".join(linopy.available_solvers)
        raise InputError(f"setting solver: {name!r} is not installed; install it, or use one of {installed}")


def solve_with_other(model: linopy.Model, labels: Labels, request: Request) -> tuple[np.ndarray | None, float]:
    """As `solve_with_highs`, through linopy."""
    options: dict[str, Any] = {"display/verblevel": 0} if request.solver == "scip" else {}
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
    finally:
        log.setLevel(level)
    if condition in ("infeasible", "infeasible_or_unbounded"):
        raise Infeasible
    if model.status != "ok" or model.objective.value is None or not math.isfinite(model.objective.value):
        if request.deadline.left:
            raise StoppedError(f"{request.solver} ended with no plan ({condition}); try --solver highs")
        return None, -math.inf
    solution = {name: variable.solution for name, variable in model.variables.items()}
    return values_by_column(model, labels, solution), _bound(model, condition, request.gap if names else 1e-4)


def _bound(model: linopy.Model, condition: str, gap: float) -> float:
    """The solver's own bound where it gives one; else what its claim of optimality implies."""
    report = getattr(model.solver, "report", None)
    if report is not None and report.dual_bound is not None:
        return report.dual_bound
    if hasattr(model.solver_model, "getDualbound"):
        return model.solver_model.getDualbound()
    return model.objective.value - gap * abs(model.objective.value) if condition == "optimal" else -math.inf
