"""Co-planning of power, gas and heat: what to build, or how a given plan runs."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import linopy
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.schema import ASSETS, TABLES
from coplan.case.settings import Settings
from coplan.errors import InfeasibleError, InputError, StoppedError
from coplan.model.investment import Builds
from coplan.model.network import Hook, Network, build_network
from coplan.solve.direct import check_solver
from coplan.solve.driver import Solution, solve
from coplan.solve.fleet import available_cores
from coplan.solve.highs import Deadline
from coplan.solve.progress import Infeasible, Progress, Request
from coplan.studies.builds import builds_table, read_builds
from coplan.studies.diagnosis import explain_infeasibility
from coplan.studies.operation import expected, read_operation
from coplan.studies.result import Result
from coplan.uncertainty.scenarios import make_scenarios, scenario_count

MOST_COMPONENT_SNAPSHOTS = 3_000_000
"""Snapshots times rows of all tables: about 20 times gas-electric-118, and 20 GB with linear AC."""

Listener = Callable[[Progress], object]


def plan(case: Case, *, constraints: Hook | None = None, progress: Listener | None = None, **settings: Any) -> Result:
    """Choose what to build, at the least cost in $/year.

    `settings` mirror the command line's flags: power, gas, objective, scenarios, method, gap, time_limit (s),
    seed, workers, solver, tangents and sides. They override the case's `[study]`.
    `constraints` is called with the `linopy.Model`, to add linear constraints of your own.
    `progress` is called from time to time with `round`, `lower_bound`, `upper_bound`, `gap` and `seconds`.

    Raises `InputError`, `InfeasibleError`, or `StoppedError` if time ran out before there was any plan.
    """
    return Study.prepare(case, settings, constraints, progress).run(None)


def evaluate(
    case: Case,
    builds: Any,
    *,
    constraints: Hook | None = None,
    progress: Listener | None = None,
    **settings: Any,
) -> Result:
    """Operate a given plan, and return the same kind of result as `plan`, which has the same arguments.

    `builds` is a table with the columns table, name and count, the path of such a CSV, a `Result`, or
    {table: {name: count}}. A plan beyond the case's budgets is operated, with a warning.
    """
    study = Study.prepare(case, settings, constraints, progress)
    return study.run(read_builds(case, builds))


def build_model(case: Case, *, constraints: Hook | None = None, **settings: Any) -> linopy.Model:
    """The model that `plan` solves, with its objective in $/year. Arguments are as for `plan`."""
    return Study.prepare(case, settings, constraints, None).network(None).model


@dataclass(frozen=True)
class Solved:
    """One model, solved and read."""

    builds: Builds
    operation: xr.Dataset
    solution: Solution


@dataclass(frozen=True)
class Study:
    """One call of `plan` or `evaluate`."""

    case: Case
    settings: Settings
    scenarios: xr.Dataset
    hook: Hook | None
    listener: Listener | None
    deadline: Deadline
    history: list[Progress] = field(default_factory=list)

    @classmethod
    def prepare(cls, case: Case, given: dict[str, Any], hook: Hook | None, listener: Listener | None) -> "Study":
        """Check the arguments, start the clock and make the scenarios."""
        if not isinstance(case, Case):
            raise InputError(f"expected a Case, not {type(case).__name__}; open it with coplan.load_case first")
        if hook is not None and not callable(hook):
            raise InputError("constraints: expected a function that takes the linopy model")
        settings = Settings.resolve(case.study, given)
        check_solver(settings.solver)
        if settings.method == "decompose" and settings.solver != "highs":
            raise InputError("setting solver: the decomposition runs on HiGHS alone; use method direct with another")
        refuse_if_too_large(case, settings)
        deadline = Deadline(settings.time_limit)
        return cls(case, settings, make_scenarios(case, settings.scenarios, settings.seed), hook, listener, deadline)

    def network(self, fixed: Builds | None) -> Network:
        """The model of this study."""
        return build_network(self.case, self.settings, self.scenarios, fixed, self.hook)

    def request(self) -> Request:
        """How to solve it."""
        settings = self.settings
        workers = settings.workers or available_cores()
        return Request(settings.method, settings.gap, self.deadline, workers, settings.solver, self._report)

    def _report(self, progress: Progress) -> None:
        self.history.append(progress)
        if self.listener is not None:
            self.listener(progress)

    def solve(self, fixed: Builds | None) -> Solved:
        """Build, solve and read the model. Raises `Infeasible` or `StoppedError`."""
        network = self.network(fixed)
        solution = solve(network.model, network.hours, self.request())
        builds = {
            table: solution.value(network.model.variables[f"{table}_built"]).to_series().round().astype(int)
            for table in ASSETS
            if f"{table}_built" in network.model.variables
        }
        return Solved(builds, read_operation(self.case, network, self.scenarios, solution), solution)

    def dispatch(self, solved: Solved) -> xr.Dataset:
        """The operation to report. An objective of investment alone leaves it arbitrary, so it is redone."""
        if self.settings.objective == "total" or not solved.operation.operating_cost_per_h.any():
            return solved.operation
        cheapest = replace(self, settings=replace(self.settings, objective="total"), listener=None, history=[])
        try:
            return cheapest.solve(solved.builds).operation
        except StoppedError:
            return solved.operation

    def run(self, fixed: Builds | None) -> Result:
        """Plan, or operate `fixed`."""
        with _stopping_on_interrupt(self.deadline):
            try:
                solved = self.solve(fixed)
            except Infeasible:
                raise InfeasibleError(explain_infeasibility(self, fixed)) from None
            return self._result(solved, self.dispatch(solved))

    def _result(self, solved: Solved, operation: xr.Dataset) -> Result:
        builds = builds_table(self.case, solved.builds)
        running = expected(solved.operation, "operating_cost_per_h") if self.settings.objective == "total" else 0.0
        costs = pd.Series(
            {
                "investment_cost": float(builds.annual_cost.sum()),
                "operating_cost": running,
                "lost_load_cost": expected(solved.operation, "lost_load_cost_per_h"),
            }
        )
        history = pd.DataFrame(map(asdict, self.history), columns=["round", "lower_bound", "upper_bound", "seconds"])
        return Result(
            case=self.case,
            settings={**asdict(self.settings), "method": solved.solution.method},
            status=solved.solution.status,
            builds=builds,
            costs=costs,
            lower_bound=min(solved.solution.lower_bound, costs.sum()),
            seconds=self.deadline.elapsed,
            operation=operation,
            scenarios=self.scenarios,
            history=history,
        )


def refuse_if_too_large(case: Case, settings: Settings) -> None:
    """Stop at once where building the model would exhaust memory."""
    snapshots = len(case.levels) * scenario_count(case, settings.scenarios)
    networks = [getattr(case, table) for table in TABLES if table not in ("levels", "scenarios")]
    size = sum(map(len, networks)) + case.lines.max_new.sum() + case.pipes.max_new.sum()
    if snapshots * size > MOST_COMPONENT_SNAPSHOTS:
        raise InputError(
            f"{snapshots:,} snapshots of {size:,} components are over the limit of {MOST_COMPONENT_SNAPSHOTS:,} "
            "in all; use fewer scenarios or levels, or a smaller max_new"
        )


@contextmanager
def _stopping_on_interrupt(deadline: Deadline) -> Iterator[None]:
    """Turn the first Ctrl-C into a request to stop with the best plan. A second one interrupts as usual."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return

    def stop(*_: object) -> None:
        deadline.interrupt()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
