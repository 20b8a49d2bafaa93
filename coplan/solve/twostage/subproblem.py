"""The Benders subproblem: one snapshot's LP for a given first stage.

Its duals give the slope of an optimality cut. If it is infeasible, the LP of least violation (phase one) gives that
of a feasibility cut. See Van Slyke and Wets, SIAM Journal on Applied Mathematics 17 (1969).
"""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from coplan.solve.deadline import Deadline
from coplan.solve.highs import Highs, SolverFailure
from coplan.solve.matrix import Matrix
from coplan.solve.scaling import price_unit
from coplan.solve.twostage.split import Recourse, Subproblem

_CROSSED = 1e-7
_NEGLIGIBLE_VIOLATION = 1e-6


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


class Evaluation:
    """The results of many subproblems at one first stage, as arrays."""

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

    def for_cuts(self) -> "Evaluation":
        """A copy without the operation, which takes most of the memory."""
        return Evaluation([SubproblemResult(result.feasible, result.value, result.slope) for result in self.results])


class SubproblemSolver:
    """Solves subproblems that share a `Recourse`, each from the basis of the last."""

    def __init__(self, recourse: Recourse) -> None:
        self.recourse = recourse
        self._unit = price_unit(recourse.cost)
        self._cost = recourse.cost / self._unit
        self._least_cost = _WarmLp(recourse.general, self._cost, recourse.options)
        self._least_violation: _WarmLp | None = None
        self.last_x: np.ndarray | None = None

    def was_at(self, x: np.ndarray) -> bool:
        """Whether its last solve was for that first stage."""
        return self.last_x is not None and np.array_equal(self.last_x, x)

    def start_like(self, other: "SubproblemSolver") -> None:
        """Begin from the last basis of another solver of this `Recourse`, which saves a cold start."""
        basis = other._least_cost.highs.native.getBasis()
        if basis.valid:
            self._least_cost.highs.native.setBasis(basis)

    def solve(
        self, subproblem: Subproblem, x: np.ndarray, deadline: Deadline | None = None, keep: bool = False
    ) -> SubproblemResult:
        """The result of `subproblem` at `x`; with `keep`, its values and duals too."""
        recourse, general = self.recourse, self.recourse.general.shape[0]
        self.last_x, taken = x, subproblem.coupling @ x
        row_low, row_high = subproblem.row_low - taken, subproblem.row_high - taken
        ends = np.stack([row_low[general:], row_high[general:]]) / recourse.factor
        floor, ceiling = ends.min(axis=0), ends.max(axis=0)
        low, high = subproblem.low.copy(), subproblem.high.copy()
        np.maximum.at(low, recourse.bounded, floor)
        np.minimum.at(high, recourse.bounded, ceiling)

        def slope(row_duals: np.ndarray, at_low: np.ndarray, at_high: np.ndarray) -> np.ndarray:
            """The gradient in x. The reduced cost of a bound is the dual of the row that set that bound."""
            duals = np.concatenate([row_duals, np.zeros(len(floor))])
            for price, binding in (
                (at_low, floor >= low[recourse.bounded] - 1e-12),
                (at_high, ceiling <= high[recourse.bounded] + 1e-12),
            ):
                setter = np.full(len(low), -1)
                setter[recourse.bounded[binding]] = np.flatnonzero(binding)
                priced = np.flatnonzero((price != 0) & (setter >= 0))
                duals[general + setter[priced]] += price[priced] / recourse.factor[setter[priced]]
            return -_times(duals, subproblem.coupling)

        crossed = low > high + _CROSSED
        if crossed.any():
            return SubproblemResult(
                False, (low - high)[crossed].sum(), slope(np.zeros(general), 1.0 * crossed, -1.0 * crossed)
            )
        row_low, row_high, least = row_low[:general], row_high[:general], np.minimum(low, high)
        lp, feasible = self._solve(row_low, row_high, least, high, deadline)
        solution = lp.highs.native.getSolution()
        duals = np.array(solution.row_dual)
        reduced = (self._cost if feasible else 0) - _times(duals, recourse.general)
        reduced[np.abs(reduced) < 1e-9] = 0
        scale = subproblem.weight * self._unit if feasible else 1.0
        result = SubproblemResult(
            feasible,
            lp.highs.objective * scale,
            slope(duals, reduced.clip(min=0), reduced.clip(max=0)) * scale,
        )
        return (
            replace(result, values=np.array(solution.col_value), duals=duals * scale) if keep and feasible else result
        )

    def _solve(
        self,
        row_low: np.ndarray,
        row_high: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        deadline: Deadline | None,
    ) -> tuple["_WarmLp", bool]:
        """The solved LP and True; or, if that has no solution, the LP of least violation and False.

        The simplex method often cannot prove that a barely infeasible LP has no solution, least of all one without
        costs, as after an outage. The LP of least violation always has an optimum, so it alone gives that verdict.
        """
        lp = self._least_cost
        with contextlib.suppress(SolverFailure):
            if lp.solve(row_low, row_high, low, high, deadline, retry=False):
                return lp, True
        violation, slack = self._minimise_violation(row_low, row_high, low, high, deadline)
        if violation.highs.objective >= _NEGLIGIBLE_VIOLATION:
            return violation, False
        # Within the tolerances of the first stage, the subproblem counts as feasible.
        for room in (2 * slack.clip(min=0), 2 * slack.clip(min=0) + _CROSSED):
            with contextlib.suppress(SolverFailure):
                if lp.solve(row_low - room, row_high + room, low, high, deadline):
                    return lp, True
        raise SolverFailure("HiGHS failed on a subproblem that has a solution; try --method direct")

    def _minimise_violation(
        self,
        row_low: np.ndarray,
        row_high: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        deadline: Deadline | None,
    ) -> tuple["_WarmLp", np.ndarray]:
        """Minimise the sum of the rows' violations, and return each."""
        height, width = self.recourse.general.shape
        if self._least_violation is None:
            unit = sparse.eye_array(height)
            rows = sparse.hstack([self.recourse.general, unit, -unit], format="csr")
            self._least_violation = _WarmLp(rows, np.repeat([0.0, 1.0], [width, 2 * height]), self.recourse.options)
        lp, free = self._least_violation, np.full(2 * height, np.inf)
        if not lp.solve(row_low, row_high, np.append(low, np.zeros(2 * height)), np.append(high, free), deadline):
            raise SolverFailure("HiGHS failed to measure the violation of a subproblem; try --method direct")
        return lp, np.array(lp.highs.native.getSolution().col_value[width:]).reshape(2, height).sum(axis=0)


def _times(vector: np.ndarray, rows: sparse.csr_array) -> np.ndarray:
    """`vector @ rows`. SciPy builds a transpose for that, which takes longer than a small subproblem's LP."""
    return np.bincount(rows.indices, rows.data * np.repeat(vector, np.diff(rows.indptr)), rows.shape[1]).astype(float)


class _WarmLp:
    """An LP whose bounds change from solve to solve. Only the changes are sent."""

    def __init__(self, rows: sparse.csr_array, cost: np.ndarray, options: Mapping[str, Any]) -> None:
        self._rows, self._columns = np.zeros((2, rows.shape[0])), np.zeros((2, len(cost)))
        (row_low, row_high), (low, high) = self._rows, self._columns
        self.highs = Highs(Matrix(rows, row_low, row_high, cost, low, high, np.zeros(len(cost), dtype=bool), options))

    def solve(
        self,
        row_low: np.ndarray,
        row_high: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        deadline: Deadline | None,
        retry: bool = True,
    ) -> bool:
        rows, columns = np.stack([row_low, row_high]), np.stack([low, high])
        changed = np.flatnonzero((rows != self._rows).any(axis=0))
        self.highs.set_row_bounds(changed, row_low[changed], row_high[changed])
        changed = np.flatnonzero((columns != self._columns).any(axis=0))
        self.highs.set_bounds(changed, low[changed], high[changed])
        self._rows, self._columns = rows, columns
        return self.highs.run(deadline, retry=retry)
