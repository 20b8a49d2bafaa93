"""Benders optimality and feasibility cuts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coplan.solve.twostage.subproblem import SubproblemResult


@dataclass(eq=False)
class Cut:
    """An optimality cut: the cost of the snapshots `members` ≥ constant + slope·x.

    With no members it is a feasibility cut: 0 ≥ constant + slope·x.
    """

    members: np.ndarray
    constant: float
    slope: np.ndarray


def cut_from(members: np.ndarray, results: Sequence[SubproblemResult], x: np.ndarray) -> Cut:
    """The sum of the optimality cuts of `results`, which cover `members`; or the most violated feasibility cut."""
    if failed := [result for result in results if not result.feasible]:
        members, results = members[:0], [max(failed, key=lambda result: result.value)]
    slope = np.sum([result.slope for result in results], axis=0)
    return Cut(members, sum(result.value for result in results) - slope @ x, slope)
