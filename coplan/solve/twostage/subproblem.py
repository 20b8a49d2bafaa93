"""The Benders subproblem: one snapshot's LP for a given first stage.

Its duals give the slope of an optimality cut. If it is infeasible, the LP of least violation (phase one) gives that
of a feasibility cut. See Van Slyke and Wets, SIAM Journal on Applied Mathematics 17 (1969).
"""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from coplan.solve.deadline import Deadline
from coplan.solve.highs import SolverFailure
from coplan.solve.interior import suits_interior
from coplan.solve.scaling import price_unit
from coplan.solve.twostage.gurobi_lp import GurobiLp
from coplan.solve.twostage.limits import CROSSED, Limits
from coplan.solve.twostage.split import Recourse, Subproblem
from coplan.solve.twostage.warm_lp import LargeLp, WarmLp
from coplan.solve.twostage.working_set import WorkingSet

_NEGLIGIBLE_VIOLATION = 1e-6
_FIRST_BASES, _POINTS_AT_ONCE = 12, 48
"""A working set starts from the bases of so many points, and is checked and widened after each run of so many."""
_MOST_ROWS_FOR_A_WORKING_SET = 2000
"""In a larger LP, nearly every point needs some row or column that no earlier one did."""


@dataclass(frozen=True)
class SubproblemResult:
    """A subproblem at one first stage x. For any other x', its cost is at least value + slope·(x' − x).

    If it is not `feasible`, value and slope describe its violation in the same way.
    """

    feasible: bool
    value: float
    slope: np.ndarray
    values: np.ndarray | None = None
    duals: np.ndarray | None = None
    usage: np.ndarray | None = None
    """If its budgets had prices in place of limits, how much of each it took."""


class Evaluation:
    """The results of many subproblems at one first stage, as arrays."""

    is_complete = True
    """Whether it went on to the end, and did not stop at a cutoff."""

    def __init__(self, results: list[SubproblemResult]) -> None:
        self.results = results
        self.values = np.array([result.value for result in results])
        self.feasible = np.array([result.feasible for result in results])

    def cost(self, members: np.ndarray | slice = slice(None)) -> float:
        """What some subproblems cost together; infinite if any has no solution."""
        return float(self.values[members].sum()) if self.feasible[members].all() else np.inf

    def slope(self, members: np.ndarray) -> np.ndarray:
        """The sum of some subproblems' slopes."""
        return np.sum([self.results[number].slope for number in members], axis=0)

    def duals(self, members: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For some subproblems of one family, with these `weights`, the duals in which their costs differ."""
        if any(self.results[number].duals is None for number in members):
            return np.zeros((len(members), 0))
        return np.array([self.results[number].duals for number in members]) / weights[:, None]

    def for_cuts(self) -> "Evaluation":
        """A copy without the operation, which takes most of the memory."""
        return Evaluation([SubproblemResult(result.feasible, result.value, result.slope) for result in self.results])


class SubproblemSolver:
    """Solves subproblems that share a `Recourse`, each from the basis of the last."""

    def __init__(self, recourse: Recourse) -> None:
        self.recourse = recourse
        self._unit = price_unit(recourse.cost)
        self._cost = recourse.cost / self._unit
        self._is_free = not self._cost.any() and not len(recourse.budget_rows)
        """Whether any solution will do, as after an outage."""
        is_large = not self._is_free and suits_interior(recourse.general.shape[0], recourse.options)
        self._solver = GurobiLp if recourse.gurobi is not None else LargeLp if is_large else WarmLp
        self._lps: dict[str, WarmLp] = {}
        self._expects_violation = self._is_free
        self.last_x: np.ndarray | None = None

    def _lp(self, kind: str) -> WarmLp:
        """The LP of least `cost`, with `prices` on its budgets, with `elastic` ones, or of least `violation`."""
        if kind not in self._lps:
            rows, cost = self.recourse.general, self._cost
            if kind == "violation":
                unit = sparse.eye_array(rows.shape[0])
                cost = np.repeat([0.0, 1.0], [len(cost), 2 * rows.shape[0]])
                rows = sparse.hstack([rows, unit, -unit], format="csr")
            elif kind == "elastic":
                unit = sparse.eye_array(rows.shape[0], format="csc")[:, self.recourse.budget_rows]
                cost = np.append(cost, np.zeros(2 * unit.shape[1]))
                rows = sparse.hstack([rows, unit, -unit], format="csr")
            self._lps[kind] = self._solver(rows, cost, self.recourse.gurobi or self.recourse.options)
        return self._lps[kind]

    @property
    def starts_afresh(self) -> bool:
        """Whether its LPs are so large that none gains from the one before."""
        return self._solver is LargeLp

    def was_at(self, x: np.ndarray) -> bool:
        """Whether its last solve was for that first stage."""
        return self.last_x is not None and np.array_equal(self.last_x, x)

    def start_like(self, other: "SubproblemSolver") -> None:
        """Begin from the last bases of another solver of this `Recourse`, which saves a cold start."""
        for kind, lp in list(other._lps.items()):
            self._lp(kind).start_like(lp)

    def solve(
        self,
        subproblem: Subproblem,
        x: np.ndarray,
        deadline: Deadline | None = None,
        keep: bool = False,
        prices: np.ndarray | None = None,
    ) -> SubproblemResult:
        """The result of `subproblem` at `x`; with `keep`, its values and duals too.

        With `prices` for the first stage's columns, it may exceed its budgets at those, and earns them for what it
        leaves. That is a Lagrangian relaxation, so its cut holds. With two rows, it earns the first and pays the
        second.
        """
        self.last_x = x
        result = self._result(Limits.at(subproblem, x[None]), deadline, prices)
        return result if keep else SubproblemResult(result.feasible, result.value, result.slope, usage=result.usage)

    def solve_many(self, subproblem: Subproblem, points: np.ndarray, deadline: Deadline) -> list[SubproblemResult]:
        """The result, with values and duals, at each of many `points`. Similar ones should follow each other."""
        results: dict[int, SubproblemResult] = {}
        working_set = WorkingSet(self.recourse, self._cost)

        def solve_whole(number: int, limits: Limits) -> None:
            deadline.check()
            results[number] = result = self._result(limits, deadline, None)
            if result.values is not None and sifts:
                working_set.include(self._lp("cost"), result.values, limits.low[0], limits.high[0])

        sifts = len(points) > _POINTS_AT_ONCE and self.recourse.general.shape[0] <= _MOST_ROWS_FOR_A_WORKING_SET
        sifts = sifts and not self._is_free and self._solver is WarmLp
        for number in range(0, len(points), max(len(points) // _FIRST_BASES, 1) if sifts else 1):
            solve_whole(number, Limits.at(subproblem, points[[number]]))
        left, scale = np.setdiff1d(np.arange(len(points)), list(results)), subproblem.weight * self._unit
        for start in range(0, len(left), _POINTS_AT_ONCE):
            numbers = left[start : start + _POINTS_AT_ONCE]
            limits, optimal = Limits.at(subproblem, points[numbers]), np.zeros(len(numbers), dtype=bool)
            if any(result.feasible for result in results.values()):
                values, duals, optimal = working_set.solve(limits, deadline)
                slopes = limits.slopes(duals, self._cost) * scale
                for at in np.flatnonzero(optimal).tolist():
                    cost = float(values[at] @ self._cost) * scale
                    results[numbers[at]] = SubproblemResult(True, cost, slopes[at], values[at], duals[at] * scale)
            for at in np.flatnonzero(~optimal).tolist():
                solve_whole(numbers[at], limits.of([at]))
        return [results[number] for number in range(len(points))]

    def _result(self, limits: Limits, deadline: Deadline | None, prices: np.ndarray | None) -> SubproblemResult:
        if (crossed := limits.crossed).any():
            return SubproblemResult(False, (limits.low - limits.high)[crossed].sum(), limits.slopes_of_crossing()[0])
        subproblem, rows, kind = limits.subproblem, self.recourse.budget_rows, "cost"
        row_low, row_high, scale = limits.row_low[0], limits.row_high[0], subproblem.weight * self._unit
        if prices is not None and len(rows):
            floored, capped = np.isfinite(row_low[rows]), np.isfinite(row_high[rows])
            budgets = np.where(capped, row_high[rows], row_low[rows])
            signs = np.where(floored, -np.inf, 0), np.where(capped, np.inf, 0)
            price = ((subproblem.budgets @ prices.T).T / scale).clip(*signs)
            if prices.ndim == 1:
                row_low[rows], row_high[rows], kind = -np.inf, np.inf, "prices"
                self._lp(kind).set_cost(self._cost + price @ self.recourse.of_budgets)
            else:
                row_low[rows], row_high[rows], kind = budgets, budgets, "elastic"
                self._lp(kind).set_cost(np.concatenate([self._cost, -price[0], price[1]]))
        bounds = row_low, row_high, np.minimum(limits.low[0], limits.high[0]), limits.high[0]
        if kind == "cost" and "elastic" in self._lps:
            # Its basis is near, and with no excess allowed it is the same LP.
            lp, feasible = self._solve("elastic", bounds, deadline, most_excess=0.0)
        else:
            lp, feasible = self._solve(kind, bounds, deadline)
        value, values, duals = lp.optimum
        values = values[: len(self._cost)]
        if not feasible:
            # A feasibility cut that is too deep by any amount can cut off the only plan.
            return SubproblemResult(False, value - lp.duality_gap, limits.slopes(duals[None], 0.0)[0])
        if self._is_free:
            return SubproblemResult(True, 0.0, np.zeros(subproblem.coupling.shape[1]), values, duals * 0)
        usage = None if kind == "cost" else self.recourse.of_budgets @ values
        if kind == "prices":
            value, duals[rows] = value - price @ budgets, -price
        slope = limits.slopes(duals[None], self._cost)[0]
        return SubproblemResult(True, value * scale, slope * scale, values, duals * scale, usage)

    def _solve(
        self, kind: str, bounds: tuple[np.ndarray, ...], deadline: Deadline | None, most_excess: float = np.inf
    ) -> tuple[WarmLp, bool]:
        """The solved LP and True; or, if that has no solution, the LP of least violation and False.

        The simplex method often cannot prove that a barely infeasible LP has no solution, least of all one without
        costs, as after an outage. The LP of least violation always has an optimum, so it alone gives that verdict.
        It goes first if it gave the last one, since finding no solution takes longer than finding one.
        """
        row_low, row_high, low, high = bounds
        budget_rows = self.recourse.budget_rows if kind == "elastic" else np.zeros(0, dtype=int)

        def solves(kind: str, slacks: int, room: Any = 0.0, retry: bool = True) -> bool:
            most = np.inf if kind == "violation" else most_excess
            columns = np.append(low, np.zeros(slacks)), np.append(high, np.full(slacks, most))
            if kind == "violation":
                room = np.zeros(len(row_low))
                room[budget_rows] = most_excess
            return self._lp(kind).solve(row_low - room, row_high + room, *columns, deadline, retry)

        if not self._expects_violation:
            with contextlib.suppress(SolverFailure):
                if solves(kind, 2 * len(budget_rows), retry=False):
                    return self._lp(kind), True
        if not solves("violation", 2 * len(row_low)):
            raise SolverFailure("HiGHS failed to measure the violation of a subproblem; try --method direct")
        violation, values, _ = self._lp("violation").optimum
        violated = violation >= _NEGLIGIBLE_VIOLATION
        self._expects_violation = violated or self._is_free
        if self._expects_violation:
            return self._lp("violation"), not violated
        # Within the tolerances of the first stage, the subproblem counts as feasible.
        slack = values[len(low) :].reshape(2, -1).sum(axis=0).clip(min=0)
        for room in (2 * slack, 2 * slack + CROSSED):
            with contextlib.suppress(SolverFailure):
                if solves(kind, 2 * len(budget_rows), room):
                    return self._lp(kind), True
        raise SolverFailure("HiGHS failed on a subproblem that has a solution; try --method direct")
