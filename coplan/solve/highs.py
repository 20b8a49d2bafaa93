"""HiGHS, with its traps closed."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Status
from scipy import sparse

from coplan.errors import InputError, StoppedError
from coplan.solve.matrix import Matrix

_SETTLED = (Status.kOptimal, Status.kModelEmpty, Status.kObjectiveBound, Status.kTimeLimit, Status.kInterrupt)
_NO_SOLUTION = (Status.kInfeasible, Status.kUnboundedOrInfeasible, Status.kUnbounded)


class OutOfTime(Exception):
    """The time limit passed, or the user interrupted, in the middle of a step."""


class Deadline:
    """When to stop: at the time limit, or as soon as someone calls `interrupt`."""

    def __init__(self, seconds: float | None = None) -> None:
        self.started = time.monotonic()
        self.limit = math.inf if seconds is None else seconds
        self._interrupted = threading.Event()

    @property
    def interrupted(self) -> bool:
        """Whether someone has called `interrupt`."""
        return self._interrupted.is_set()

    def share(self, fraction: float) -> "Deadline":
        """A deadline after that part of the time left, which is interrupted with this one."""
        part = Deadline(self.left * fraction)
        part._interrupted = self._interrupted
        return part

    @property
    def elapsed(self) -> float:
        """Seconds since the start."""
        return time.monotonic() - self.started

    @property
    def left(self) -> float:
        """Seconds to go."""
        return 0.0 if self.interrupted else max(self.limit - self.elapsed, 0.0)

    def interrupt(self) -> None:
        """Stop at the next opportunity."""
        self._interrupted.set()

    def check(self) -> None:
        """Raise `OutOfTime` if it is time to stop."""
        if not self.left:
            raise OutOfTime


class Highs:
    """One HiGHS instance, which stays warm from one solve to the next."""

    def __init__(self, matrix: Matrix, **options: Any) -> None:
        self.native = highspy.Highs()
        self.set(output_flag=False, **options)
        rows = matrix.rows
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
        """Set options. HiGHS itself lets a misspelt one pass."""
        for name, value in options.items():
            if self.native.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise ValueError(f"HiGHS refuses the option {name} = {value!r}")

    def run(self, deadline: Deadline | None = None, *, doubt: bool = True) -> bool:
        """Solve; False if there is no solution. Raises `OutOfTime` if an LP could not finish.

        A failed solve is tried again from scratch. With `doubt`, so is a verdict of presolve that there is
        no solution, which has been known to be wrong.
        """
        status = self._run(deadline)
        presolved = self.is_integer or self.native.getInfo().simplex_iteration_count <= 0
        if status not in _SETTLED and (status != Status.kInfeasible or (doubt and presolved)):
            status = self._retry(deadline)
        if status == Status.kUnbounded:
            raise InputError(
                "the cost has no lower limit; give a limit to every generator or well with a negative cost"
            )
        if status in (Status.kTimeLimit, Status.kInterrupt) and not self.is_integer:
            raise OutOfTime
        if status not in _SETTLED and status not in _NO_SOLUTION:
            raise StoppedError(
                f"HiGHS failed ({self.native.modelStatusToString(status)}); look for values in the case that are "
                "many orders of magnitude apart"
            )
        return status in _SETTLED

    def _retry(self, deadline: Deadline | None) -> Status:
        for options in ({"presolve": "off"}, {"presolve": "on"}, {"solver": "ipm"}):
            before = {name: self.native.getOptionValue(name)[1] for name in options}
            self.native.clearSolver()
            self.set(**options)
            status = self._run(deadline)
            self.set(**before)
            if status in _SETTLED or status in _NO_SOLUTION:
                break
        return status

    def _run(self, deadline: Deadline | None) -> Status:
        left = math.inf if deadline is None else deadline.left
        # The limit of an LP counts all earlier solves too.
        self.set(time_limit=left + (0.0 if self.is_integer else self.native.getRunTime()))
        self.native.run()
        return self.native.getModelStatus()

    @property
    def objective(self) -> float:
        """The cost of the last solution."""
        return self.native.getObjectiveValue()

    @property
    def bound(self) -> float:
        """The lower bound that the last solve proved."""
        return self.native.getInfo().mip_dual_bound if self.is_integer else self.objective

    @property
    def reduced_costs(self) -> np.ndarray:
        """Those of the last LP's columns."""
        return np.array(self.native.getSolution().col_dual)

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
