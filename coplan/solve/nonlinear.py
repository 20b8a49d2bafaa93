"""Solve a linear model with some exact curves in it to global optimality, with SCIP."""

import math
from collections.abc import Sequence
from typing import Any

import linopy
import numpy as np

from coplan.errors import import_extra
from coplan.solve.matrix import Labels, Matrix, scaled_cost
from coplan.solve.progress import Curve, Infeasible, Request


def solve_globally(
    model: linopy.Model, matrix: Matrix, labels: Labels, curves: Sequence[Curve], request: Request
) -> tuple[np.ndarray | None, float]:
    """The best solution found, if any, and a lower bound. Raises `Infeasible`."""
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
            scip.addCons(x[result] == functions[function](x[argument]))

    scip.setParams({"limits/gap": request.gap, "limits/time": min(request.deadline.left, 1e20)})
    scip.optimize()
    if scip.getStatus() in ("infeasible", "inforunbd"):
        raise Infeasible
    if scip.getStatus() == "userinterrupt":
        request.deadline.interrupt()
    if not scip.getNSols():
        return None, -math.inf
    return np.array([scip.getVal(own) for own in x]), scip.getDualbound() * unit


def _limit(value: float) -> Any:
    return float(value) if math.isfinite(value) else None
