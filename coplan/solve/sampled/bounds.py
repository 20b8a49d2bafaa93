"""The cost of a plan in every draw of one level, from the LPs of a few of them.

The dual solution of one draw is feasible for all, and so bounds each from below. Every draw takes the best bound so
far, and those whose bounds are highest are solved next, since that is where load shedding begins.
See Higle and Sen, Mathematics of Operations Research 16 (1991).
"""

import copy
from collections.abc import Sequence

import numpy as np

from coplan.solve.deadline import Deadline
from coplan.solve.sampled.problem import ParametricLp, Sample
from coplan.solve.twostage.split import Subproblem
from coplan.solve.twostage.subproblem import SubproblemResult, SubproblemSolver


def solve_points(
    solver: SubproblemSolver, lifted: Subproblem, measures: np.ndarray, points: np.ndarray, deadline: Deadline
) -> list[SubproblemResult]:
    """The result at each point, with the `measures` in place of the values of all the variables."""
    return [
        SubproblemResult(each.feasible, each.value, each.slope, None if each.values is None else measures @ each.values)
        for each in solver.solve_many(lifted, points, deadline)
    ]


class DrawBounds:
    """One level at one first stage `x`. Costs are those of the level if the draw comes true."""

    def __init__(self, level: ParametricLp, sample: Sample, x: np.ndarray) -> None:
        self.level, self.sample, self.x = level, sample, x
        count = len(sample.draws)
        self.cost = np.full(count, -np.inf)
        """Exact where the draw is `solved`, and a lower bound elsewhere."""
        self.solved = np.zeros(count, dtype=bool)
        self.measures = np.full((count, len(level.measures)), np.nan)
        self.surprise = np.zeros(count)
        """By how much a draw cost more than its bound, when it was solved."""
        self.violation = np.full(count, -np.inf)
        """As `cost`, from the LPs of least violation. Where it is positive, the draw has no solution."""
        self.infeasible = np.zeros(count, dtype=bool)
        self.quiet = 0
        """For how many rounds of draws the expected cost has hardly risen."""
        self._slopes: list[np.ndarray] = []
        self._cost_cut, self._violation_cut = np.zeros((2, count), dtype=int)
        """The entry of `_slopes` that gives each draw its bound."""

    def add(self, draws: Sequence[int] | np.ndarray, results: Sequence[SubproblemResult], spread: bool = True) -> None:
        """Take in the results of some draws. With `spread`, their duals raise the bounds of the others."""
        for draw, result in zip(draws, results, strict=True):
            bound, cut = (self.cost, self._cost_cut) if result.feasible else (self.violation, self._violation_cut)
            self.solved[draw], self.infeasible[draw] = True, not result.feasible
            if result.feasible:
                self.measures[draw] = result.values
            self.surprise[draw] = result.value - bound[draw] if result.feasible and self._slopes else 0.0
            if spread:
                rise = self.sample.draws @ self.level.slope_in_draw(result.slope, self.x)
                there = result.value + rise - rise[draw]
                higher = (there > bound) & ~(self.solved & (self.infeasible != result.feasible))
                bound[higher], cut[higher] = there[higher], len(self._slopes)
            bound[draw], cut[draw] = result.value, len(self._slopes)
            self._slopes.append(result.slope)

    def frozen(self) -> "DrawBounds":
        """A copy whose slopes stay as they are while more draws are solved."""
        other = copy.copy(self)
        other._cost_cut, other._violation_cut = self._cost_cut.copy(), self._violation_cut.copy()
        return other

    def highest(self, count: int) -> np.ndarray:
        """The unsolved draws that are likeliest to hurt."""
        left = np.flatnonzero(~self.solved)
        score = self.violation if self.infeasible.any() else self.cost
        return left[np.argsort(-score[left], kind="stable")[:count]]

    def slopes_in_draw(self, draws: np.ndarray) -> np.ndarray:
        """The gradient in ξ of some draws' bounds."""
        used, cut = np.unique(self._cost_cut[draws], return_inverse=True)
        return np.array([self.level.slope_in_draw(self._slopes[number], self.x) for number in used])[cut]

    def slope(self, draws: np.ndarray, weights: np.ndarray, of_violation: bool = False) -> np.ndarray:
        """The gradient in x of the weighted sum of some draws' bounds."""
        used, cut = np.unique((self._violation_cut if of_violation else self._cost_cut)[draws], return_inverse=True)
        slopes, (_, column, factor), width = np.array([self._slopes[n] for n in used]), self.level.entries, len(self.x)
        of_products = slopes[:, slopes.shape[1] - len(column) :][cut] * self.sample.draws[np.ix_(draws, factor)]
        return np.bincount(cut, weights) @ slopes[:, :width] + np.bincount(column, weights @ of_products, width)
