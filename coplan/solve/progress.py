"""What a solve is asked for, what it reports on the way, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coplan.solve.checkpoint import Checkpoint
from coplan.solve.highs import Deadline

ROUNDING = 1e-7
"""A relative gap that is only the solver's tolerance."""


Curve = tuple[str, str, str]
"""`sin` or `square`, and the names of the variables that it takes and gives."""


def relative_gap(lower: float, upper: float, negligible: float = 1.0) -> float:
    """How far `upper` may be from the optimum, as a share of itself, or of `negligible` if that is more."""
    if not np.isfinite(upper - lower):
        return np.inf
    return max(upper - lower, 0.0) / max(abs(upper), negligible)


@dataclass(frozen=True)
class Progress:
    """The state of a search. Bounds are in $/year, and infinite while there is none."""

    round: int
    lower_bound: float
    upper_bound: float
    seconds: float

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
    gap: float
    deadline: Deadline
    workers: int
    solver: str
    report: Callable[[Progress], object]
    client: Any = None
    """A dask client, on which to operate the snapshots."""
    checkpoint: Checkpoint | None = None
    hint: Mapping[str, Any] = field(default_factory=dict)
    """Values of some variables, by name, that were good in a model much like this one."""
    floor: float = -np.inf
    """A lower bound that is known already."""
    form: str = "milp"
    """With curves: `minlp`, or `nlp` to write whole numbers as z² = z."""
    apart: bool = False
    """Whether the model falls into many independent parts."""
    idle: tuple[str, ...] = ()
    """With `apart`, binaries that stay 0 wherever that costs nothing."""
    slack: float = 0.0
    """With `apart`, a gap in cost that is always small enough, for each unit of weight."""


class Infeasible(Exception):
    """The model has no solution."""
