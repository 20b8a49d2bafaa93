"""One call of a study: its checked arguments, and the model that they build and solve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from coplan.case.case import Case
from coplan.case.schema import ASSETS, TABLES
from coplan.case.settings import Settings
from coplan.errors import InputError
from coplan.model.corrections import Corrections
from coplan.model.investment import Builds
from coplan.model.network import Hook, Network, build_network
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
    corrections: Corrections = field(default_factory=Corrections)
    client: Any = None
    checkpoint: Checkpoint | None = None
    elastic: bool = False
    """Minimise imbalances in place of cost."""
    likely: Builds = field(default_factory=dict)
    """A plan to try first."""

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
        return build_network(self.case, self.settings, self.scenarios, fixed, self.hook, self.elastic, self.corrections)

    def request(self) -> Request:
        """How to solve it."""
        settings = self.settings
        workers = settings.workers or available_cores()
        how = settings.method, settings.gap, self.deadline, workers, settings.solver
        hint = {f"{table}_built": counts for table, counts in self.likely.items() if len(counts)}
        return Request(*how, self._report, self.client, self.checkpoint, hint)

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
