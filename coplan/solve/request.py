"""What a solve is asked for, and what it reports on the way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coplan.solve.checkpoint import Checkpoint
from coplan.solve.deadline import Deadline

ROUNDING = 1e-7
"""A relative gap that is only the solver's tolerance."""
TOLERANCE_OPTION = "ipm_optimality_tolerance"
"""HiGHS's name for the relative duality gap to aim at. It is the one option that PIQP follows too."""


Curve = tuple[str, str, str]
"""`sin` or `square`, and the names of the variables that it takes and gives."""


def relative_gap(lower: float, upper: float, negligible: float = 1.0) -> float:
    """How far `upper` may be from the optimum, as a share of itself, or of `negligible` if that is more."""
    if not np.isfinite(upper - lower):
        return np.inf
    return max(upper - lower, 0.0) / max(abs(upper), negligible)


@dataclass(frozen=True)
class Progress:
    """The state of a search. Bounds are in the objective's money, and infinite while there is none."""

    round: int
    lower_bound: float
    upper_bound: float
    seconds: float
    stage: str = "search"
    """Or commitment, outages, draws, check, repair, certify, full year, and last done."""
    detail: str = ""

    @property
    def gap(self) -> float:
        """The distance between the bounds, relative to the upper one."""
        return relative_gap(self.lower_bound, self.upper_bound)


@dataclass(frozen=True)
class FrontProgress:
    """The state of a search for a front."""

    round: int
    plans: int
    """How many have been valued."""
    front: int
    """How many are on the front."""
    seconds: float


@dataclass(frozen=True)
class Request:
    """How to solve."""

    method: str
    """`auto`, `direct` or `decompose`; for a maintenance schedule, `joint` or `alternate`."""
    gap: float
    deadline: Deadline
    workers: int
    solver: str
    report: Callable[[Progress], object]
    client: Any = None
    """A dask client, on which to solve the subproblems."""
    checkpoint: Checkpoint | None = None
    hint: Mapping[str, Any] = field(default_factory=dict)
    """A warm start: values of some variables, by name."""
    duals: Mapping[str, Any] = field(default_factory=dict)
    """For windows of time, a guess at the duals of some linking constraints, by name."""
    pinned: Mapping[str, Any] = field(default_factory=dict)
    """Values at which to fix some variables, by name. Those that the model lacks are passed over."""
    relaxed: tuple[str, ...] = ()
    """The names of integer variables that may take fractions, and of constraints that need not hold."""
    floor: float = -np.inf
    """A lower bound that is known already."""
    cutoff: float = np.inf
    """A Benders decomposition gives up, with a `StoppedError`, once it has shown that no plan costs less."""
    first_plan: bool = False
    """Whether a Benders decomposition may end with the first plan that it finds."""
    form: str = "milp"
    """With curves: `minlp`, or `nlp` to write whole numbers as z² = z."""
    separable: bool = False
    """Whether the model falls into many independent parts, which `auto` and `decompose` then solve one by one."""
    idle: tuple[str, ...] = ()
    """With `separable`, binaries that stay 0 wherever that costs nothing."""
    slack: float = 0.0
    """With `separable`, a gap in cost that is always small enough, for each unit of weight."""
    good_enough: float = -np.inf
    """With `separable`, a cost for each unit of weight that needs no proof, in a model whose cost is never negative."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The planner's options for `solver`, or with curves for SCIP."""
    schedule: tuple[str, ...] = ()
    """For `joint` and `alternate`, the names of the variables in `ScheduleColumns`."""
    operates_by_simplex: bool = False
    """Whether the simplex method suits the LPs of a given plan, even where they are large."""
    needs_prices: bool = True
    """If not, windows of time spend no further LP on making their duals agree."""
    single_snapshot: bool = False
    """Whether the intact network has one snapshot; any other subproblems are then contingencies."""

    @property
    def options_for_a_given_plan(self) -> Mapping[str, Any]:
        """The `options`, with the method for LPs. A tolerance for interior points asks for those."""
        by_simplex = self.operates_by_simplex and TOLERANCE_OPTION not in self.options
        return {"solver": "simplex", **self.options} if by_simplex else self.options

    @property
    def gurobi(self) -> Mapping[str, Any] | None:
        """Its options, if Gurobi is to solve the subproblems of a decomposition."""
        return self.options if (self.solver, self.method) == ("gurobi", "decompose") else None


class Infeasible(Exception):
    """The model has no solution."""
