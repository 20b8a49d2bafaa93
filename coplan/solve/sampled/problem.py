"""A two-stage program whose draws differ only in right-hand sides, bounds and coupling, all affine in the draw ξ.

Each level is then one parametric LP, and a draw is a row of numbers.
See Birge and Louveaux, Introduction to Stochastic Programming (2011), section 3.1.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from coplan.solve.twostage.split import Subproblem, TwoStage, floor_of


@dataclass(frozen=True, eq=False)
class ParametricLp:
    """A subproblem as a function of ξ. `base` is that at ξ = 0, with the weight of all the draws together."""

    base: Subproblem
    row_shift: sparse.csr_array
    """Over row and factor: what ξ adds to both ends of each row."""
    low_shift: sparse.csr_array
    high_shift: sparse.csr_array
    """Over column and factor: what it adds to the bounds."""
    entries: np.ndarray
    """The row, first-stage column and factor of each coupling coefficient that varies, such as a wind farm's."""
    entry_shift: np.ndarray
    measures: np.ndarray
    """Over measure and column: the linear functions of a solution that are kept for each draw."""

    def at(self, draw: np.ndarray, probability: float = 1.0) -> Subproblem:
        """The subproblem of one draw, or of the mean of some."""
        base, shift, (row, column, factor) = self.base, self.row_shift @ draw, self.entries
        coupling = base.coupling + sparse.csr_array(
            (self.entry_shift * draw[factor], (row, column)), shape=base.coupling.shape
        )
        limits = base.low + self.low_shift @ draw, base.high + self.high_shift @ draw
        rows = base.row_low + shift, base.row_high + shift
        return Subproblem(base.recourse, base.weight * probability, coupling, *rows, *limits)

    @cached_property
    def depends_on(self) -> np.ndarray:
        """The columns of the first stage that matter to it."""
        return np.union1d(self.base.depends_on, self.entries[1])

    @cached_property
    def lifted(self) -> Subproblem:
        """One subproblem for all draws, whose first stage is a `point`. So its Benders cuts hold for every draw."""
        base, count = self.base, len(self.entry_shift)
        lows, highs = (np.flatnonzero(np.diff(shift.indptr)) for shift in (self.low_shift, self.high_shift))
        # Bounds that vary become rows with one variable.
        recourse = replace(
            base.recourse,
            bounded=np.concatenate([base.recourse.bounded, lows, highs]),
            factor=np.append(base.recourse.factor, np.ones(len(lows) + len(highs))),
        )
        products = sparse.csr_array(
            (self.entry_shift, (self.entries[0], np.arange(count))), shape=(len(base.row_low), count)
        )
        blocks = [
            [base.coupling, -self.row_shift, products],
            [None, -sparse.vstack([self.low_shift[lows], self.high_shift[highs]]), None],
        ]
        row_low = np.concatenate([base.row_low, base.low[lows], np.full(len(highs), -np.inf)])
        row_high = np.concatenate([base.row_high, np.full(len(lows), np.inf), base.high[highs]])
        low, high = base.low.copy(), base.high.copy()
        low[lows], high[highs] = -np.inf, np.inf
        return Subproblem(recourse, base.weight, sparse.block_array(blocks, format="csr"), row_low, row_high, low, high)

    def points(self, x: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """For each draw, x followed by ξ and by the products of the two that the coupling has."""
        _, column, factor = self.entries
        return np.hstack([np.tile(x, (len(draws), 1)), draws, draws[:, factor] * x[column]])

    def slope_in_draw(self, slope: np.ndarray, x: np.ndarray) -> np.ndarray:
        """From a gradient in the point, that in ξ at a given x."""
        (_, column, factor), factors = self.entries, self.row_shift.shape[1]
        of_products = slope[len(x) + factors :] * x[column]
        return slope[len(x) : len(x) + factors] + np.bincount(factor, of_products, factors)


@dataclass(frozen=True)
class Sample:
    """Draws over draw and factor, and their probabilities."""

    draws: np.ndarray
    probability: np.ndarray
    order: np.ndarray
    """The draws that tell most about the others come first, such as those that a reduction keeps."""


@dataclass(frozen=True)
class SampledTwoStage(TwoStage):
    """A subproblem for each of the `levels` in each draw. None is stored, so `subproblems` is empty."""

    levels: list[ParametricLp]
    sample: Sample

    @classmethod
    def of(cls, problem: TwoStage, levels: list[ParametricLp], sample: Sample) -> "SampledTwoStage":
        """With the first stage of `problem`."""
        families = list(np.arange(len(levels) * len(sample.draws)).reshape(len(levels), -1))
        first, budgets = (problem.first, problem.first_columns), problem.cost_budgets
        return cls(*first, [], families, [], [], budgets, problem.negligible, levels, sample)

    @cached_property
    def weights(self) -> np.ndarray:
        """As for any two-stage program."""
        return np.outer([level.base.weight for level in self.levels], self.sample.probability).ravel()

    def mean(self, members: np.ndarray) -> Subproblem:
        """As for any two-stage program."""
        level, draws = np.divmod(members, len(self.sample.draws))
        probability = self.sample.probability[draws]
        return self.levels[level[0]].at(probability @ self.sample.draws[draws] / probability.sum(), probability.sum())

    def used_by(self, family: int) -> np.ndarray:
        """As for any two-stage program."""
        return self.levels[family].depends_on

    def floors(self) -> np.ndarray:
        """As for any two-stage program."""
        floors = []
        for level in self.levels:
            cost = level.base.recourse.cost
            slope = cost.clip(min=0) @ level.low_shift + cost.clip(max=0) @ level.high_shift
            floors.append(floor_of(level.base) + level.base.weight * (self.sample.draws @ slope))
        return (np.array(floors) * self.sample.probability).ravel()
