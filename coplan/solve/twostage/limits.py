"""What a first stage leaves of a subproblem's limits, and how its duals turn into the slope of a Benders cut."""

from dataclasses import dataclass

import numpy as np

from coplan.solve.twostage.split import Subproblem

CROSSED = 1e-7
"""A lower bound may lie this far above the upper one."""
_TRACE_OF_A_DUAL = 1e-9


@dataclass(frozen=True)
class Limits:
    """The limits of a subproblem's LP at some first stages. Every array has a row for each of those."""

    subproblem: Subproblem
    row_low: np.ndarray
    row_high: np.ndarray
    """Of the general rows."""
    floor: np.ndarray
    ceiling: np.ndarray
    """The bounds that each singleton row puts on its column."""
    low: np.ndarray
    high: np.ndarray
    """The tightest bounds of each column. They may cross."""

    @classmethod
    def at(cls, subproblem: Subproblem, points: np.ndarray) -> "Limits":
        """`points` has a first stage in each row."""
        recourse, general = subproblem.recourse, subproblem.recourse.general.shape[0]
        taken = (subproblem.coupling @ points.T).T
        row_low, row_high = subproblem.row_low - taken, subproblem.row_high - taken
        ends = row_low[:, general:] / recourse.factor, row_high[:, general:] / recourse.factor
        floor, ceiling = np.minimum(*ends), np.maximum(*ends)
        low, high = subproblem.low[None].repeat(len(points), 0), subproblem.high[None].repeat(len(points), 0)
        cells = (recourse.bounded + np.arange(0, low.size, max(low.shape[1], 1))[:, None]).ravel()
        np.maximum.at(low.ravel(), cells, floor.ravel())
        np.minimum.at(high.ravel(), cells, ceiling.ravel())
        return cls(subproblem, row_low[:, :general], row_high[:, :general], floor, ceiling, low, high)

    def of(self, points: np.ndarray | list[int]) -> "Limits":
        """Those at some of the points."""
        arrays = self.row_low, self.row_high, self.floor, self.ceiling, self.low, self.high
        return Limits(self.subproblem, *(array[points] for array in arrays))

    @property
    def crossed(self) -> np.ndarray:
        """The columns whose bounds contradict each other."""
        return self.low > self.high + CROSSED

    def slopes(self, duals: np.ndarray, cost: np.ndarray | float) -> np.ndarray:
        """The gradient in the first stage of an LP with this `cost`, from the `duals` of its general rows."""
        reduced = cost - (self.subproblem.recourse.transposed @ duals.T).T
        return self._slopes(duals, reduced > _TRACE_OF_A_DUAL, reduced < -_TRACE_OF_A_DUAL, reduced, reduced)

    def slopes_of_crossing(self) -> np.ndarray:
        """The gradient in the first stage of the sum by which bounds are `crossed`."""
        crossed = self.crossed
        return self._slopes(np.zeros(self.row_low.shape), crossed, crossed, 1.0 * crossed, -1.0 * crossed)

    def _slopes(
        self, duals: np.ndarray, at_low: np.ndarray, at_high: np.ndarray, of_low: np.ndarray, of_high: np.ndarray
    ) -> np.ndarray:
        """The reduced cost of a bound is the dual of one of the rows that set that bound."""
        recourse, general = self.subproblem.recourse, duals.shape[1]
        bounded, setter = recourse.bounded, np.empty(self.low.shape, dtype=np.intp)
        duals = np.concatenate([duals, np.zeros(self.floor.shape)], axis=1)
        for price, binding in (
            (of_low, at_low[:, bounded] & (self.floor >= self.low[:, bounded] - 1e-12)),
            (of_high, at_high[:, bounded] & (self.ceiling <= self.high[:, bounded] + 1e-12)),
        ):
            point, row = binding.nonzero()
            column = bounded[row]
            setter[point, column] = row
            duals[point, general + row] += price[point, column] / recourse.factor[row] * (setter[point, column] == row)
        return -(self.subproblem.transposed @ duals.T).T
