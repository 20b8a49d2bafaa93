"""One window of time, as a worker holds it.

Its model takes the window for the whole year. The year's model is then the mean of its windows' models, weighted by
their `share` of the hours: in the objective, and in every row that is not of one level, such as a CO2 cap.
"""

import contextlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from coplan.errors import Unbounded
from coplan.solve.checkpoint import fingerprint
from coplan.solve.deadline import Deadline
from coplan.solve.direct import solve_lp
from coplan.solve.driver import assemble, by_label
from coplan.solve.highs import SolverFailure
from coplan.solve.matrix import Labels, Matrix, pinned, read_model, values_by_column
from coplan.solve.parallel.threads import Worker
from coplan.solve.twostage.linking import FIRST_STAGE
from coplan.solve.twostage.split import TwoStage, snapshot_of_columns, split
from coplan.solve.twostage.subproblem import SubproblemResult
from coplan.solve.windows.prices import Valuation

Key = tuple[str, Hashable, int]
"""What identifies a row or a column in every window: its name, its level or None, and its place within that."""
NO_WEIGHT = 1e-100
"""The hours of a level that is another window's. A level's hours must be positive."""
_BELOW = 0.01


@dataclass(frozen=True)
class Given:
    """The parts of a `Request` that a worker needs."""

    pinned: Mapping[str, Any] = field(default_factory=dict)
    hint: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    """HiGHS's."""
    gurobi: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Outline:
    """What the master needs of a window."""

    first: Matrix
    """Its first stage, whose costs are weighted by its share already. The last columns are its budgets."""
    columns: list[Key]
    column_scale: np.ndarray
    rows: list[Key]
    row_scale: np.ndarray
    share: float
    hint: np.ndarray
    weights: np.ndarray
    floors: np.ndarray
    budgets: list[sparse.csr_array]
    """These three are for each of its subproblems: one for every year and scenario."""
    negligible: float
    fingerprint: str


@dataclass
class Window:
    """Its subproblems with their warm solvers. A copy that is sent elsewhere starts cold."""

    problem: TwoStage
    labels: Labels
    outline: Outline
    worker: Worker = field(default_factory=Worker)

    def __reduce__(self) -> tuple:
        return Window, (self.problem, self.labels, self.outline)

    @classmethod
    def read(
        cls,
        model: linopy.Model,
        weights: xr.DataArray,
        share: float,
        before: str | None,
        handed_over: Mapping[str, Any],
        given: Given,
    ) -> "Window":
        """`weights` are of the model's snapshots.

        The level `before` belongs to another window, and has no weight. Only what it hands over is kept of it.
        """
        matrix, labels = read_model(model, zero=NO_WEIGHT**0.5)
        matrix = replace(pinned(matrix, model, labels, given.pinned), cost=matrix.cost * share, options=given.options)
        dim = str(weights.dims[-2])
        levels = weights.indexes[dim]
        weights = (weights * share).sum(dim).expand_dims({dim: levels[:1]}, axis=-2)
        joined = dict.fromkeys(levels[1:], levels[0])
        snapshot = snapshot_of_columns(model, labels, matrix, weights, joined, handed_over)
        columns = _Places(model.variables, dim, levels).of(labels.columns)
        rows = _Places(model.constraints, dim, levels).of(labels.rows)
        if before is not None:
            own_rows = (rows.level != levels.get_loc(before)).to_numpy()
            own = (columns.level != levels.get_loc(before)).to_numpy() | (snapshot == FIRST_STAGE)
            matrix, labels = _part(matrix, labels, own_rows, own)
            snapshot, columns, rows = snapshot[own], columns[own], rows[own_rows]
        problem = split(matrix, snapshot, weights, linking=(rows.level < 0).to_numpy()).on_gurobi(given.gurobi)
        first, first_rows, subproblems = problem.first_columns, problem.first_rows, problem.subproblems
        outline = Outline(
            first=problem.first,
            columns=_keys(columns.iloc[first], levels),
            column_scale=labels.column_scale[first],
            rows=_keys(rows.iloc[first_rows], levels),
            row_scale=labels.row_scale[first_rows],
            share=share,
            hint=values_by_column(model, labels, given.hint)[first],
            weights=problem.weights,
            floors=_floors(problem),
            budgets=[subproblem.budgets for subproblem in subproblems],
            negligible=problem.negligible,
            fingerprint=fingerprint(matrix),
        )
        return cls(problem, labels, outline)

    def solve(self, x: np.ndarray, prices: np.ndarray | None, deadline: Deadline) -> list[SubproblemResult]:
        """The result of each subproblem at the window's own first stage, without values and duals."""
        return [replace(result, values=None, duals=None) for result in self._solve(x, prices, deadline)]

    def _solve(self, x: np.ndarray, prices: np.ndarray | None, deadline: Deadline) -> list[SubproblemResult]:
        return self.worker.solve(self.problem.subproblems, x, deadline, True, prices)

    def operate(self, x: np.ndarray, valuation: Valuation | None) -> tuple[np.ndarray, np.ndarray]:
        """Its model's values and duals by label. The values are those at `x`, and the duals at any `valuation`."""
        shape = len(self.labels.rows), len(self.labels.columns)
        results = self._solve(x, None, Deadline())
        for number, subproblem in enumerate(self.problem.subproblems):
            if valuation is not None and (found := valuation.duals(number, subproblem)) is not None:
                results[number] = replace(results[number], duals=found)
        values, duals = assemble(shape, self.problem, x, results)
        if valuation is not None:
            prices = valuation.prices
            first, budgets = self.problem.first, slice(len(self.problem.first_columns), None)
            linking = first.rows[:, budgets]
            size = linking.sum(axis=1)
            duals[self.problem.first_rows[size != 0]] = -((linking != 0) @ prices[budgets])[size != 0] / size[size != 0]
        return by_label(self.labels, values, duals / self.outline.share)


def _floors(problem: TwoStage) -> np.ndarray:
    """Where bounds give no floor, as with a piecewise cost, it is a subproblem's cost under the best plan for it."""
    floors, first = problem.floors(), problem.first
    for number in np.flatnonzero(np.isinf(floors)):
        subproblem = problem.subproblems[number]
        matrix = subproblem.with_own_first_stage(np.zeros(len(subproblem.depends_on)), first.low, first.high)
        with contextlib.suppress(SolverFailure, Unbounded):
            if found := solve_lp(matrix, Deadline()):
                # Well below, so that the solver's tolerances cannot raise the bound.
                terms = matrix.cost * found[0] * subproblem.weight
                floors[number] = terms.sum() - _BELOW * np.abs(terms).sum()
    return floors


class _Places:
    """Where each label of a model's variables, or of its constraints, stands."""

    def __init__(self, items: Any, dim: str, levels: pd.Index) -> None:
        self._names = [name for name, _ in items.items()]
        arrays = [item.labels for _, item in items.items()]
        self._at = np.full((3, max((int(array.max()) for array in arrays if array.size), default=0) + 2), -1)
        for number, array in enumerate(arrays):
            level = levels.get_indexer(array.indexes[dim]) if dim in array.dims else np.array([-1])
            labels = array.transpose(dim, ..., missing_dims="ignore").to_numpy().reshape(len(level), -1)
            self._at[0, labels], self._at[1, labels] = number, level[:, None]
            self._at[2, labels] = np.arange(labels.shape[1])

    def of(self, labels: np.ndarray) -> pd.DataFrame:
        number, level, place = self._at[:, labels]
        return pd.DataFrame({"item": pd.Categorical.from_codes(number, self._names), "level": level, "place": place})


def _keys(places: pd.DataFrame, levels: pd.Index) -> list[Key]:
    return [(name, levels[level] if level >= 0 else None, place) for name, level, place in places.to_numpy().tolist()]


def _part(matrix: Matrix, labels: Labels, rows: np.ndarray, columns: np.ndarray) -> tuple[Matrix, Labels]:
    kept = {name: getattr(matrix, name)[columns] for name in ("cost", "low", "high", "integer")}
    kept |= {name: getattr(matrix, name)[rows] for name in ("row_low", "row_high")}
    labels = replace(labels, columns=labels.columns[columns], column_scale=labels.column_scale[columns])
    labels = replace(labels, rows=labels.rows[rows], row_scale=labels.row_scale[rows])
    return replace(matrix, rows=sparse.csr_array(matrix.rows[rows][:, columns]), **kept), labels
