"""Large LPs by a primal-dual interior point method, with no crossover.

PIQP factorises its Newton systems, which on a network's sparse matrix is far quicker than the simplex method, or than
HiGHS's iterative interior point method. Its answer is checked here. It holds Python's lock and cannot be interrupted,
so it runs in a process of its own. See Schwan, Jiang, Kuhn and Jones, IEEE Conference on Decision and Control (2023).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import piqp
from scipy import sparse

from coplan.solve.deadline import Deadline
from coplan.solve.dense import with_dense_marked
from coplan.solve.interior_units import Units
from coplan.solve.isolated import run_isolated
from coplan.solve.matrix import Matrix
from coplan.solve.presolve import Presolved
from coplan.solve.request import TOLERANCE_OPTION

PrimalDual = tuple[np.ndarray, np.ndarray]
"""Values by column and duals by row."""

_MOST_ROWS_FOR_SIMPLEX = 15_000
_FEASIBLE, OPTIMAL = 1e-6, 1e-6
"""The most relative violation of a row or of a reduced cost's sign, and the most relative duality gap."""
_AT_A_BOUND = 1e-5
_QUICK: dict[str, Any] = {
    "eps_abs": 1e-5,
    "rho_init": 1e-9,
    "delta_init": 1e-8,
    "reg_finetune_lower_limit": 1e-10,
    "eps_duality_gap_rel": 2e-8,
}
"""Little regularisation halves the iterations, and too little stalls the last ones. PIQP's own settings come last."""
_MOST_ATTEMPTS, _HUGE_DUAL, _ROWS_AT_FULL_ACCURACY = 5, 1e5, 100_000
_MOST_FINE_ITERATIONS = 180


class NoOptimum(Exception):
    """The LP seems infeasible or unbounded. That is no proof."""


def suits_interior(rows: int, options: Mapping[str, Any]) -> bool:
    """Whether an LP is large, and the planner's `options` do not choose one of HiGHS's own methods."""
    return rows > _MOST_ROWS_FOR_SIMPLEX and "solver" not in options


def solve_interior(matrix: Matrix, deadline: Deadline | None) -> PrimalDual | None:
    """The optimum of an LP; None if none is found. Raises `NoOptimum` or `OutOfTime`."""
    return run_isolated(deadline, _solve, matrix)


@dataclass(frozen=True)
class _Attempt:
    """One run of PIQP: to the `fine` gap that was asked for, to the `quick` one, or with its own `defaults`."""

    kind: Literal["fine", "quick", "defaults"]
    settings: Mapping[str, Any]
    unit: float = 1.0
    """What the costs are divided by."""


def _solve(matrix: Matrix) -> PrimalDual | None:
    presolved, attempt = Presolved(matrix), _Attempt("quick", _quick_settings(matrix))
    if (tolerance := matrix.options.get(TOLERANCE_OPTION)) is not None:
        fine = {"eps_duality_gap_rel": float(tolerance), "max_iter": _MOST_FINE_ITERATIONS}
        attempt = _Attempt("fine", {**attempt.settings, **fine})
    units = Units.for_free_costs(presolved.matrix)
    for number in range(1, _MOST_ATTEMPTS + 1):
        lp = units.scaled(presolved.matrix)
        values, scaled, status = run_piqp(replace(lp, cost=lp.cost / attempt.unit), **attempt.settings)
        values, scaled = values * units.columns, scaled / units.rows
        if is_optimal(matrix, values, duals := presolved.duals(scaled * attempt.unit)):
            return _at_bounds(matrix, values, duals)
        if status in (piqp.PIQP_PRIMAL_INFEASIBLE, piqp.PIQP_DUAL_INFEASIBLE):
            raise NoOptimum
        if attempt.kind == "defaults":
            break
        if status == piqp.PIQP_MAX_ITER_REACHED and number == 1 and units.are_too_small_for(values):
            units = units.for_values(presolved.matrix, values)
        else:
            attempt = _next_attempt(attempt, matrix, (values, scaled), status, is_last=number == _MOST_ATTEMPTS - 1)
    return None


def _quick_settings(matrix: Matrix) -> dict[str, Any]:
    # The residuals at which PIQP stalls grow with the size.
    return {**_QUICK, "eps_abs": _QUICK["eps_abs"] * max(len(matrix.row_low) / _ROWS_AT_FULL_ACCURACY, 1)}


def _next_attempt(failed: _Attempt, matrix: Matrix, found: PrimalDual, status: Any, is_last: bool) -> _Attempt:
    """What to try after an attempt that ended with that `status`, and `found` no optimum."""
    settings, (values, duals) = failed.settings, found
    if is_last:
        return _Attempt("defaults", {}, failed.unit)
    if np.abs(duals).max(initial=0) > _HUGE_DUAL and not _is_feasible(matrix, values):
        # As where load is shed to hold a voltage. Regularisation times such duals keeps the rows from holding.
        return _Attempt("quick", {**_QUICK, "eps_abs": settings["eps_abs"] / 10}, failed.unit * 32)
    if status == piqp.PIQP_SOLVED:
        tighter = {name: settings[name] / 30 for name in ("eps_abs", "eps_duality_gap_rel")}
        return replace(failed, settings={**settings, **tighter})
    if failed.kind == "fine":
        return _Attempt("quick", _quick_settings(matrix), failed.unit)
    return _Attempt("defaults", {}, failed.unit)


def _at_bounds(matrix: Matrix, values: np.ndarray, duals: np.ndarray) -> PrimalDual:
    """Without the traces of every candidate, and of lost load, that an interior point has."""
    reduced = matrix.cost - duals @ matrix.rows
    values = np.where(values - matrix.low < reduced.clip(0, _AT_A_BOUND), matrix.low, values)
    return np.where(matrix.high - values < (-reduced).clip(0, _AT_A_BOUND), matrix.high, values), duals


def run_piqp(matrix: Matrix, squares: np.ndarray | None = None, **settings: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """Values, duals and PIQP's status, in this process. `squares`·x²/2 is added to the cost."""
    free = matrix.low < matrix.high
    values, duals = np.where(free, 0, matrix.low), np.zeros(len(matrix.row_low))
    if not free.any():
        return values, duals, piqp.PIQP_SOLVED
    rows, taken = sparse.csr_array(matrix.rows[:, free]), matrix.rows @ values
    low, high = matrix.row_low - taken, matrix.row_high - taken
    used = (np.diff(rows.indptr) > 0) & (np.isfinite(low) | np.isfinite(high))
    columns = matrix.cost[free], matrix.low[free], matrix.high[free], matrix.integer[free]
    lp = with_dense_marked(Matrix(rows[used], low[used], high[used], *columns))
    equal, diagonal = lp.row_low == lp.row_high, np.zeros(len(lp.cost))
    diagonal[: free.sum()] = 0 if squares is None else squares[free]
    solver = piqp.SparseSolver()
    for name, value in settings.items():
        setattr(solver.settings, name, value)
    solver.setup(
        *(sparse.csc_matrix(sparse.diags_array(diagonal)), lp.cost),
        *(sparse.csc_matrix(lp.rows[equal]), lp.row_low[equal]),
        *(sparse.csc_matrix(lp.rows[~equal]), lp.row_low[~equal], lp.row_high[~equal]),
        *(lp.low, lp.high),
    )
    status, found, prices = solver.solve(), solver.result, np.zeros(len(equal))
    prices[equal], prices[~equal] = -found.y, found.z_l - found.z_u
    values[free], duals[used] = found.x[: free.sum()], prices[: used.sum()]
    return values.clip(matrix.low, matrix.high), duals, status


def _is_feasible(matrix: Matrix, values: np.ndarray) -> bool:
    activity = matrix.rows @ values
    violation = np.maximum(matrix.row_low - activity, activity - matrix.row_high)
    return bool((violation <= _FEASIBLE * (abs(matrix.rows) @ abs(values)).clip(min=1)).all())


def is_optimal(matrix: Matrix, values: np.ndarray, duals: np.ndarray) -> bool:
    """Whether a solution is primal and dual feasible, with no duality gap."""
    if not _is_feasible(matrix, values):
        return False
    gap, prices = 0.0, max(np.abs(matrix.cost).max(initial=0), 1.0)
    for dual, at, low, high in (
        (duals, matrix.rows @ values, matrix.row_low, matrix.row_high),
        (matrix.cost - duals @ matrix.rows, values, matrix.low, matrix.high),
    ):
        distance = abs(at - np.where(dual > 0, low, high))
        is_open = np.isinf(distance)
        if not (abs(dual[is_open]) <= _FEASIBLE * prices).all():
            return False
        # Even a tiny dual that no bound accounts for is worth much on a large value, such as a reservoir's energy.
        gap += abs(dual[~is_open]) @ distance[~is_open] + abs(dual[is_open] @ at[is_open])
    return gap <= OPTIMAL * max(float(abs(matrix.cost) @ abs(values)), 1.0)
