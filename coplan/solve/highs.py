"""A thin wrapper of HiGHS that checks its options, retries its failures and tells its verdicts apart."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Status
from scipy import sparse

from coplan.errors import InputError, StoppedError, Unbounded
from coplan.solve.deadline import Deadline, OutOfTime
from coplan.solve.matrix import Matrix

_SETTLED = (Status.kOptimal, Status.kModelEmpty, Status.kObjectiveBound, Status.kTimeLimit, Status.kInterrupt)
_STOPPED = (Status.kTimeLimit, Status.kInterrupt)
_PERHAPS_UNBOUNDED = (Status.kUnboundedOrInfeasible, Status.kUnbounded)
_BASIS_STATUS = np.array(
    [highspy.HighsBasisStatus.kNonbasic, highspy.HighsBasisStatus.kBasic, highspy.HighsBasisStatus.kUpper], dtype=object
)
_LEAST_STALL_SECONDS, _STALL_SECONDS = 2.0, 1e-7
"""In seconds, and seconds for each row squared. From an earlier basis HiGHS can loop for ever, with no iterations."""
_PATIENCE = 10.0
"""An LP that is tried again from scratch may take so many times as long before it counts as stalled."""
_WIDEST_RANGE = 1e13
_LP_RETRIES: tuple[dict[str, Any], ...] = (
    {"presolve": "off"},
    {"presolve": "off", "solver": "simplex", "simplex_strategy": 4},
    {"presolve": "on", "solver": "simplex", "simplex_scale_strategy": 4},
    {"presolve": "on", "solver": "simplex", "simplex_scale_strategy": 0},
    {"presolve": "on", "solver": "ipm"},
)
"""The same method without presolve, primal simplex, scaling by largest values, no scaling, and an interior point."""
_MILP_RETRIES: tuple[dict[str, Any], ...] = (
    {"presolve": "off"},
    {"presolve": "on", "random_seed": 1},
    {"presolve": "off", "random_seed": 2, "mip_lp_solver": "ipm"},
)


_WORK_LIMITS = (
    "time_limit",
    "mip_max_nodes",
    "mip_max_leaves",
    "mip_max_stall_nodes",
    "mip_max_improving_sols",
    "simplex_iteration_limit",
    "ipm_iteration_limit",
)
_SET_BY_COPLAN = {
    **dict.fromkeys(("mip_rel_gap", "mip_abs_gap", "objective_bound", "objective_target"), "use the setting gap"),
    **dict.fromkeys(("threads", "parallel"), "use the setting workers"),
    **dict.fromkeys(_WORK_LIMITS, "use the setting time_limit"),
    "solve_relaxation": "builds are whole numbers; leave it out",
}


def check_highs_options(options: Mapping[str, Any]) -> None:
    """Raise `InputError` for an option that HiGHS does not take, or that would void a bound."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    for name, value in options.items():
        if name in _SET_BY_COPLAN:
            raise InputError(f"setting solver_options: {name} is coplan's to set; {_SET_BY_COPLAN[name]}")
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise InputError(f"setting solver_options: HiGHS refuses {name} = {value!r}; see its list of options")


class SolverFailure(StoppedError):
    """A solver gave no verdict, or one that contradicts what is known. That says nothing about the model."""


class Highs:
    """One HiGHS instance, which stays warm from one solve to the next.

    An LP's first solve may take as long as it needs, unless it `is_retry` of what another solver gave up on. Every
    later one ends when it stalls. A MILP's retry is the whole search over again, so only the deadline limits it.
    """

    def __init__(self, matrix: Matrix, *, is_retry: bool = False, **options: Any) -> None:
        self.native = highspy.Highs()
        self._given: Mapping[str, Any] = {}
        self.set(**{"output_flag": False, **options, **matrix.options})
        self._given = matrix.options
        rows = matrix.rows
        self._patience, self._has_stalled = _PATIENCE if is_retry else math.inf, False
        self.is_integer = bool(matrix.integer.any())
        status = self.native.passModel(
            *rows.shape[::-1],
            rows.nnz,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            *(matrix.cost, matrix.low, matrix.high, matrix.row_low, matrix.row_high),
            *(rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data),
            matrix.integer.astype(np.int32),
        )
        if status == highspy.HighsStatus.kError:
            raise InputError("the model holds a number that HiGHS cannot take; look for extreme values in the case")

    def set(self, **options: Any) -> None:
        """Set options, except those that the planner gave. Raises `ValueError` where HiGHS only returns a status."""
        for name, value in options.items():
            if name not in self._given and self.native.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise ValueError(f"HiGHS refuses the option {name} = {value!r}")

    def run(self, deadline: Deadline | None = None, *, retry: bool = True) -> bool:
        """Solve; False if there is no solution. Raises `Unbounded`, `SolverFailure`, or for an LP `OutOfTime`.

        With `retry`, a failed solve is tried again from scratch in several ways. So is a verdict of presolve
        that there is no solution, which has been known to be wrong.
        """
        status = self._run(deadline)
        if status not in _SETTLED and retry and (status != Status.kInfeasible or not self._has_basis):
            status = self._retry(deadline)
        if status in _PERHAPS_UNBOUNDED:
            return self._infeasible_or_unbounded(status, deadline)
        if status in _STOPPED and not self.is_integer:
            raise OutOfTime
        if status not in _SETTLED and status != Status.kInfeasible:
            raise self._failure(status)
        return status in _SETTLED

    @property
    def _has_basis(self) -> bool:
        """Whether the verdict came from the simplex method, and not from presolve."""
        return not self.is_integer and bool(self.native.getInfo().basis_validity)

    def _retry(self, deadline: Deadline | None) -> Status:
        verdict, stalled = None, self._has_stalled
        for options in _MILP_RETRIES if self.is_integer else _LP_RETRIES:
            before = {name: self.native.getOptionValue(name)[1] for name in options}
            # Passing the model anew also drops the scale factors, which date from before any rows were added.
            self.native.passModel(self.native.getLp())
            self.set(**options)
            # A stall can come back from scratch, so after one only the last resort is given long.
            self._patience = 1.0 if stalled and options is not _LP_RETRIES[-1] else _PATIENCE
            status = self._run(deadline)
            stalled |= self._has_stalled
            self.set(**before)
            if status in _SETTLED or status in (Status.kInfeasible, Status.kUnbounded):
                return status
            if status == Status.kUnboundedOrInfeasible:
                verdict = status
                if self.is_integer:
                    break
        return status if verdict is None else verdict

    def _infeasible_or_unbounded(self, status: Status, deadline: Deadline | None) -> bool:
        """False if there is no solution even without costs; else raise. HiGHS often cannot tell which."""
        lp = self.native.getLp()
        cost, low, high = (np.array(values) for values in (lp.col_cost_, lp.col_lower_, lp.col_upper_))
        if not cost.any():
            return False
        columns = np.arange(len(cost))
        self.set_costs(columns, cost * 0)
        try:
            if not self.run(deadline):
                return False
            if self.values is None:
                raise OutOfTime
        finally:
            self.set_costs(columns, cost)
        if np.isfinite(low[cost > 0]).all() and np.isfinite(high[cost < 0]).all():
            # The bounds alone limit the cost.
            raise self._failure(status)
        raise Unbounded

    def _failure(self, status: Status) -> SolverFailure:
        sizes = np.abs(self.native.getLp().a_matrix_.value_)
        advice = "try another --method or --solver"
        if len(sizes) and sizes.max() > _WIDEST_RANGE * sizes.min():
            advice = (
                f"its coefficients range from {sizes.min():.0e} to {sizes.max():.0e}, so look for extreme values "
                f"in the case, or {advice}"
            )
        kind = "a MILP" if self.is_integer else "an LP"
        return SolverFailure(f"HiGHS failed on {kind} ({self.native.modelStatusToString(status)}); {advice}")

    def _run(self, deadline: Deadline | None) -> Status:
        left = math.inf if deadline is None else deadline.left
        usual = _LEAST_STALL_SECONDS + _STALL_SECONDS * self.native.getNumRow() ** 2
        stall_limit = math.inf if self.is_integer else self._patience * usual
        # The limit of an LP counts all earlier solves too.
        self.set(time_limit=min(left, stall_limit) + (0.0 if self.is_integer else self.native.getRunTime()))
        self.native.run()
        status, self._patience = self.native.getModelStatus(), 1.0
        self._has_stalled = status == Status.kTimeLimit and stall_limit < left
        return Status.kUnknown if self._has_stalled else status

    @property
    def model(self) -> Matrix:
        """The LP as it now is."""
        lp = self.native.getLp()
        is_by_row = lp.a_matrix_.format_ == highspy.MatrixFormat.kRowwise
        entries, shape = (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_), (lp.num_row_, lp.num_col_)
        rows = sparse.csr_array((sparse.csr_array if is_by_row else sparse.csc_array)(entries, shape))
        row_limits, limits = np.array([lp.row_lower_, lp.row_upper_]), np.array([lp.col_lower_, lp.col_upper_])
        cost = np.array(lp.col_cost_)
        return Matrix(rows, row_limits[0], row_limits[1], cost, limits[0], limits[1], cost > np.inf)

    @property
    def objective(self) -> float:
        """The cost of the last solution."""
        return self.native.getObjectiveValue()

    @property
    def bound(self) -> float:
        """The lower bound that the last solve proved."""
        if not self.is_integer:
            return self.objective
        info = self.native.getInfo()
        return info.mip_dual_bound if info.valid else -math.inf

    @property
    def nodes(self) -> int:
        """How many the last MILP took."""
        return self.native.getInfo().mip_node_count

    @property
    def reduced_costs(self) -> np.ndarray:
        """Those of the last LP's columns."""
        return np.array(self.native.getSolution().col_dual)

    @property
    def primal_and_dual(self) -> tuple[np.ndarray, np.ndarray]:
        """The last LP's values, and the duals of its rows."""
        solution = self.native.getSolution()
        values, duals = solution.col_value, solution.row_dual
        return np.fromiter(values, float, len(values)), np.fromiter(duals, float, len(duals))

    @property
    def basic(self) -> tuple[np.ndarray, np.ndarray]:
        """Which of the last LP's rows are basic, and which of its columns."""
        rows, columns = np.zeros(self.native.getNumRow(), dtype=bool), np.zeros(self.native.getNumCol(), dtype=bool)
        status, members = self.native.getBasicVariables()
        if status == highspy.HighsStatus.kOk:
            rows[-1 - members[members < 0]], columns[members[members >= 0]] = True, True
        return rows, columns

    @property
    def is_cut_off(self) -> bool:
        """Whether the last LP stopped short, having proved that it costs more than its `objective_bound`."""
        return self.native.getModelStatus() == Status.kObjectiveBound

    @property
    def values(self) -> np.ndarray | None:
        """The last solution, if there is a feasible one."""
        if self.is_integer and self.native.getInfo().primal_solution_status != 2:
            return None
        return np.array(self.native.getSolution().col_value)

    def set_basis(self, rows: np.ndarray, columns: np.ndarray, is_regular: bool) -> None:
        """Start the next LP from a basis: 1 is basic, 2 at the upper bound. Unless it `is_regular`, HiGHS mends it."""
        basis = highspy.HighsBasis()
        basis.row_status, basis.col_status = (_BASIS_STATUS[1 * basic].tolist() for basic in (rows, columns))
        basis.valid, basis.alien = True, not is_regular
        self.native.setBasis(basis)

    def set_bounds(self, columns: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """Change the bounds of some columns."""
        self.native.changeColsBounds(len(columns), columns.astype(np.int32), low, high)

    def set_costs(self, columns: np.ndarray, costs: np.ndarray) -> None:
        """Change the costs of some columns."""
        self.native.changeColsCost(len(columns), columns.astype(np.int32), costs)

    def set_row_bounds(self, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """Change the bounds of some rows."""
        self.native.changeRowsBounds(len(rows), rows.astype(np.int32), low, high)

    def add_rows(self, rows: sparse.csr_array, low: np.ndarray, high: np.ndarray) -> None:
        """Append rows."""
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        self.native.addRows(len(low), low, high, rows.nnz, starts, columns, rows.data)

    def start_from(self, columns: np.ndarray, values: np.ndarray) -> None:
        """Offer a MILP a solution, whole or in part."""
        self.native.setSolution(len(columns), columns.astype(np.int32), values)

    def stop_when(self, condition: Callable[[float, float], bool]) -> None:
        """Have a MILP ask `condition`, with its lower and upper bound, whether to stop."""

        def ask(event: Any) -> None:
            if condition(event.data_out.mip_dual_bound, event.data_out.mip_primal_bound):
                event.interrupt()

        self.native.cbMipInterrupt += ask

    def stop_lp_when(self, condition: Callable[[], bool]) -> None:
        """Have an LP ask `condition` whether to stop."""

        def ask(event: Any) -> None:
            if condition():
                event.interrupt()

        self.native.cbSimplexInterrupt += ask
        self.native.cbIpmInterrupt += ask
