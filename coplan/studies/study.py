"""One call of a study: its checked arguments, and the model that they build and solve."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.outages import Contingency
from coplan.case.schema import ASSETS, TABLES
from coplan.case.settings import Settings
from coplan.errors import InputError, import_extra
from coplan.model.corrections import Corrections
from coplan.model.investment import Builds
from coplan.model.network import Aim, Hook, Network, build_network
from coplan.solve.checkpoint import Checkpoint
from coplan.solve.direct import check_solver
from coplan.solve.driver import Solution, solve
from coplan.solve.fleet import available_cores
from coplan.solve.highs import Deadline
from coplan.solve.progress import Progress, Request
from coplan.studies.operation import read_operation
from coplan.uncertainty.scenarios import make_scenarios, scenario_count

MOST_COMPONENT_SNAPSHOTS = 3_000_000
"""Snapshots times rows of all tables: about 15 times gas-electric-118, which needs 1.3 GB."""

Listener = Callable[[Progress], object]


@dataclass(frozen=True)
class Solved:
    """One model, solved and read."""

    study: "Study"
    builds: Builds
    operation: xr.Dataset
    solution: Solution
    contingencies: pd.DataFrame | None = None
    notices: tuple[str, ...] = ()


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
    corrections: Corrections = field(default_factory=Corrections)
    client: Any = None
    checkpoint: Checkpoint | None = None
    aim: Aim = "cost"
    contingencies: tuple[Contingency, ...] = ()
    """Those that the model holds so far."""
    likely: Builds = field(default_factory=dict)
    """A plan to try first."""

    @classmethod
    def prepare(cls, case: Case, given: dict[str, Any], hook: Hook | None, listener: Listener | None) -> "Study":
        """Check the arguments, start the clock and make the scenarios."""
        if not isinstance(case, Case):
            raise InputError(f"expected a Case, not {type(case).__name__}; open it with coplan.load_case first")
        if hook is not None and not callable(hook):
            raise InputError("constraints: expected a function that takes the linopy model")
        settings = Settings.resolve({"security": "listed" if len(case.contingencies) else "none", **case.study}, given)
        check_solver(settings.solver)
        if settings.form != "milp":
            import_extra("pyscipopt", "scip")
        if settings.dispatch == "scheduled" and case.generators.schedule_mw.isna().all():
            raise InputError("setting dispatch: no generator has a schedule_mw; fill in that column, or use free")
        refuse_if_too_large(case, settings)
        deadline = Deadline(settings.time_limit)
        return cls(case, settings, make_scenarios(case, settings.scenarios, settings.seed), hook, listener, deadline)

    def network(self, fixed: Builds | None) -> Network:
        """The model of this study."""
        inputs = self.case, self.settings, self.scenarios
        return build_network(*inputs, fixed, self.hook, self.corrections, self.contingencies, self.aim)

    def aside(self) -> "Study":
        """A copy for a side calculation, which reports no progress and keeps no checkpoint."""
        return replace(self, listener=None, history=[], checkpoint=None, likely={})

    def request(self) -> Request:
        """How to solve it."""
        settings = self.settings
        workers = settings.workers or available_cores()
        how = settings.method, settings.gap, self.deadline, workers, settings.solver
        hint = {f"{table}_built": counts for table, counts in self.likely.items() if len(counts)}
        return Request(*how, self._report, self.client, self.checkpoint, hint, settings.form)

    def _report(self, progress: Progress) -> None:
        self.history.append(progress)
        if self.listener is not None:
            self.listener(progress)

    def operate(self, network: Network, **how: Any) -> tuple[xr.Dataset, Solution]:
        """Solve and read a model, with `how` in place of parts of the `request`."""
        request = replace(self.request(), **how)
        solution = solve(network.model, network.hours, request, network.joined, network.work.curves)
        return read_operation(network, solution), solution

    def solve(self, fixed: Builds | None) -> Solved:
        """Build, solve and read the model. Raises `Infeasible` or `StoppedError`."""
        network = self.network(fixed)
        operation, solution = self.operate(network)
        builds = {
            table: solution.value(network.model.variables[f"{table}_built"]).to_series().round().astype(int)
            for table in ASSETS
            if f"{table}_built" in network.model.variables
        }
        return Solved(self, builds, operation, solution)


def component_count(case: Case) -> int:
    """About how many components one snapshot's model holds."""
    networks = [getattr(case, table) for table in TABLES if table not in ("levels", "scenarios", "contingencies")]
    return sum(map(len, networks)) + case.lines.max_new.sum() + case.pipes.max_new.sum()


def refuse_if_too_large(case: Case, settings: Settings) -> None:
    """Stop at once where building the model would exhaust memory."""
    snapshots = len(case.levels) * scenario_count(case, settings.scenarios)
    size = component_count(case)
    if snapshots * size > MOST_COMPONENT_SNAPSHOTS:
        raise InputError(
            f"{snapshots:,} snapshots of {size:,} components are over the limit of {MOST_COMPONENT_SNAPSHOTS:,} "
            "in all; use fewer scenarios or levels, or a smaller max_new"
        )
