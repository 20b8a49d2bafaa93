"""Solve a model with exact sines and squares to global optimality, by SCIP's spatial branch-and-bound."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import linopy
import numpy as np

from coplan.errors import InputError, Unbounded, import_extra
from coplan.solve.direct import INFINITE
from coplan.solve.highs import SolverFailure
from coplan.solve.matrix import Labels, Matrix, scaled_cost
from coplan.solve.request import Curve, Infeasible, Request


def solve_with_scip(
    model: linopy.Model, matrix: Matrix, labels: Labels, curves: Sequence[Curve], request: Request
) -> tuple[np.ndarray | None, float]:
    """The best solution found, if any, and a lower bound. Raises `Infeasible`, `Unbounded` or `SolverFailure`."""
    library = import_extra("pyscipopt", "scip")
    scip, (matrix, unit) = library.Model(), scaled_cost(matrix)
    scip.hideOutput()
    whole = matrix.integer & (request.form == "minlp")
    x = [
        scip.addVar(vtype="I" if integer else "C", lb=_limit(low), ub=_limit(high), obj=cost)
        for integer, low, high, cost in zip(whole, matrix.low, matrix.high, matrix.cost, strict=True)
    ]
    for column in np.flatnonzero(matrix.integer & ~whole & (matrix.low < matrix.high)):
        bits = [scip.addVar(lb=0, ub=1) for _ in range(int(matrix.high[column] - matrix.low[column]).bit_length())]
        scip.addCons(x[column] == matrix.low[column] + sum(2**place * z for place, z in enumerate(bits)))
        for z in bits:
            scip.addCons(z * z == z)
    rows = matrix.rows
    for start, end, low, high in zip(rows.indptr, rows.indptr[1:], matrix.row_low, matrix.row_high, strict=False):
        terms = zip(rows.data[start:end].tolist(), rows.indices[start:end], strict=True)
        scip.addCons(library.ExprCons(library.quicksum(a * x[j] for a, j in terms), _limit(low), _limit(high)))
    functions = {"sin": library.sin, "square": lambda value: value * value}
    for function, *names in curves:
        pairs = (np.searchsorted(labels.columns, model.variables[name].labels.to_numpy().ravel()) for name in names)
        for argument, result in zip(*pairs, strict=True):
            scale, result_scale = labels.column_scale[[argument, result]].tolist()
            scip.addCons(x[result] == result_scale * functions[function](x[argument] / scale))

    scip.setParams({"limits/gap": request.gap, "limits/time": min(request.deadline.left, 1e20)})
    try:
        scip.setParams(dict(request.options))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"setting solver_options: SCIP refuses them ({error}); see its list of parameters") from error
    try:
        scip.optimize()
        status = scip.getStatus()
    except Exception as error:  # PySCIPOpt raises no narrower class for numerical trouble.
        status = str(error)
    if status == "infeasible" or (status == "inforunbd" and not matrix.cost.any()):
        raise Infeasible
    if status == "userinterrupt":
        request.deadline.interrupt()
    if status in ("unbounded", "inforunbd") or (scip.getNSols() and scip.getPrimalbound() < -INFINITE):
        # The verdict holds if there is any solution at all.
        costless = replace(matrix, cost=matrix.cost * 0)
        if matrix.cost.any() and solve_with_scip(model, costless, labels, curves, request)[0] is not None:
            raise Unbounded
    elif scip.getNSols():
        best, bound = scip.getBestSol(), scip.getDualbound()
        return np.array([best[column] for column in x]), bound * unit if bound > -INFINITE else -math.inf
    if request.deadline.left and status != "timelimit":
        raise SolverFailure(f"SCIP ended with no plan ({status}); try --form milp")
    return None, -math.inf


def _limit(value: float) -> Any:
    return float(value) if math.isfinite(value) else None
