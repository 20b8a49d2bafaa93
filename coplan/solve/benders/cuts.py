"""Benders optimality and feasibility cuts."""

from dataclasses import dataclass

import numpy as np

from coplan.solve.twostage.subproblem import Evaluation, SubproblemResult


@dataclass(eq=False)
class Cut:
    """An optimality cut: the cost of the snapshots `members` ≥ constant + slope·x.

    With no members it is a feasibility cut: 0 ≥ constant + slope·x.
    """

    members: np.ndarray
    constant: float
    slope: np.ndarray


def cut_from(members: np.ndarray, result: SubproblemResult, x: np.ndarray) -> Cut:
    """The cut from one result at `x` that stands for all the `members`, such as that of their mean."""
    return Cut(members if result.feasible else members[:0], result.value - result.slope @ x, result.slope)


def summed_cut(members: np.ndarray, evaluation: Evaluation, x: np.ndarray) -> Cut:
    """The sum of the `members`' optimality cuts at `x`; or their most violated feasibility cut."""
    failed = members[~evaluation.feasible[members]]
    summed = failed[[evaluation.values[failed].argmax()]] if len(failed) else members
    return cut_from(
        members, SubproblemResult(not len(failed), evaluation.values[summed].sum(), evaluation.slope(summed)), x
    )
