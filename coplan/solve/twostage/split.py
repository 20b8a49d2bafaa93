"""Split a model into a two-stage stochastic program, by the labels of its variables.

The first stage x holds the plan, and every other integer. Each snapshot (year, level, scenario) is one LP subproblem:
minimise q·y subject to W·y + T·x within bounds. W and q are its `Recourse`, and T is its `coupling`.
See Birge and Louveaux, Introduction to Stochastic Programming (2011), chapter 3.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import linopy
import numpy as np
import xarray as xr
from scipy import sparse

from coplan.solve.matrix import Labels, Matrix, is_of_variables, negligible_cost
from coplan.solve.twostage.linking import FIRST_STAGE, CostBudgets, decouple_linking_constraints

_MOST_ROWS_FOR_ONE_MILP, MOST_ROWS_FOR_ONE_LP = 6000, 1_500_000
_MANY_CANDIDATES = 500


@dataclass(frozen=True, eq=False)
class Recourse:
    """The matrix W and the costs q, shared by subproblems that differ only in T, bounds and right-hand sides.

    The `general` rows come first. Each of the other rows has one second-stage variable, so given the first stage it is
    a plain bound, which costs the simplex method nothing.
    """

    general: sparse.csr_array
    bounded: np.ndarray
    """The column that each singleton row bounds."""
    factor: np.ndarray
    """Its coefficient there."""
    cost: np.ndarray
    """The costs q, before the subproblem's weight."""
    options: Mapping[str, Any]
    budget_rows: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    """The general rows that keep it within its share of a linking constraint."""
    gurobi: Mapping[str, Any] | None = None
    """If Gurobi is to solve it, the planner's options for that."""

    @cached_property
    def transposed(self) -> sparse.csr_array:
        """The general rows, transposed. SciPy would do that for each product, which outlasts a small LP."""
        return sparse.csr_array(self.general.T)

    @cached_property
    def of_budgets(self) -> sparse.csr_array:
        """The budget rows."""
        return self.general[self.budget_rows]

    def all_rows(self) -> sparse.csr_array:
        """Both kinds of row as one matrix."""
        size = (len(self.bounded), len(self.cost))
        single = sparse.csr_array((self.factor, self.bounded, np.arange(size[0] + 1)), shape=size)
        return sparse.vstack([self.general, single], format="csr")


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Minimise weight·cost·y, with row_low ≤ recourse·y + coupling·x ≤ row_high, for a given first stage x."""

    recourse: Recourse
    weight: float
    coupling: sparse.csr_array
    row_low: np.ndarray
    row_high: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @cached_property
    def depends_on(self) -> np.ndarray:
        """The columns of the first stage that matter to it."""
        return np.flatnonzero(np.bincount(self.coupling.indices))

    @cached_property
    def transposed(self) -> sparse.csc_array:
        """The coupling, transposed."""
        return self.coupling.T

    @cached_property
    def budgets(self) -> sparse.csr_array:
        """For each budget row, 1 at its budget variable; in a mean subproblem, at that of each member."""
        return 1.0 * (self.coupling[self.recourse.budget_rows] != 0)

    def with_own_first_stage(self, rent: np.ndarray, low: np.ndarray, high: np.ndarray) -> Matrix:
        """Its LP, unweighted, if it may choose the columns that it `depends_on` within bounds, at their `rent`."""
        used, cost = self.depends_on, np.append(self.recourse.cost, rent)
        rows = sparse.hstack([self.recourse.all_rows(), self.coupling[:, used]], format="csr")
        bounds = np.append(self.low, low[used]), np.append(self.high, high[used])
        return Matrix(rows, self.row_low, self.row_high, cost, *bounds, cost > np.inf, self.recourse.options)


@dataclass(frozen=True)
class TwoStage:
    """A model in subproblems, and where each piece stands in the whole matrix."""

    first: Matrix
    first_columns: np.ndarray
    """The leading columns of `first`. Any others are the budget variables of linking constraints."""
    subproblems: list[Subproblem]
    families: list[np.ndarray]
    """Each family holds the subproblems of one year and level that share a `Recourse`: its scenarios, as a rule."""
    subproblem_columns: list[np.ndarray]
    subproblem_rows: list[np.ndarray]
    cost_budgets: CostBudgets
    negligible: float
    """The `negligible_cost` of the whole matrix."""
    first_rows: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int), kw_only=True)
    has_windows: bool = field(default=False, kw_only=True)
    """Whether its subproblems are consecutive parts of a period, which hand their state on through the first stage."""

    @property
    def suits_one_milp(self) -> bool:
        """Whether one MILP is likely to beat a decomposition."""
        rows = len(self.first.row_low) + sum(len(subproblem.row_low) for subproblem in self.subproblems)
        free = self.first.low < self.first.high
        is_linked_lp = free.any() and not (free & self.first.integer).any()
        if len(self.subproblems) == 1:
            return not (self.has_many_candidates and rows > _MOST_ROWS_FOR_ONE_MILP)
        return rows <= (MOST_ROWS_FOR_ONE_LP if is_linked_lp else _MOST_ROWS_FOR_ONE_MILP)

    @property
    def has_many_candidates(self) -> bool:
        """Whether a master over all the builds would be slow."""
        first = self.first
        return int((first.integer & (first.cost > 0) & (first.low < first.high)).sum()) > _MANY_CANDIDATES

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of each subproblem."""
        return np.array([subproblem.weight for subproblem in self.subproblems])

    def on_gurobi(self, options: Mapping[str, Any] | None) -> "TwoStage":
        """With its subproblems solved by Gurobi, unless `options` is None."""
        if options is None:
            return self
        moved = {own: replace(own, gurobi=options) for own in {each.recourse for each in self.subproblems}}
        return replace(self, subproblems=[replace(each, recourse=moved[each.recourse]) for each in self.subproblems])

    def mean(self, members: np.ndarray) -> Subproblem:
        """The mean subproblem of some members of one family."""
        return mean_subproblem([self.subproblems[number] for number in members])

    def used_by(self, family: int) -> np.ndarray:
        """The columns of the first stage that matter to a family."""
        couplings = {id(self.subproblems[n].coupling): self.subproblems[n].coupling for n in self.families[family]}
        return np.unique(np.concatenate([coupling.indices for coupling in couplings.values()]))

    def floors(self) -> np.ndarray:
        """The `floor_of` each subproblem."""
        return np.array([floor_of(subproblem) for subproblem in self.subproblems])


def floor_of(subproblem: Subproblem) -> float:
    """What a subproblem costs at least, from its bounds alone."""
    cost = subproblem.recourse.cost
    return subproblem.weight * float(
        cost[cost > 0] @ subproblem.low[cost > 0] + cost[cost < 0] @ subproblem.high[cost < 0]
    )


def mean_subproblem(subproblems: Sequence[Subproblem]) -> Subproblem:
    """The expected-value subproblem of some that share a `Recourse`. By Jensen's inequality it costs no more."""
    if len(subproblems) == 1:
        return subproblems[0]
    weight = sum(subproblem.weight for subproblem in subproblems)

    def mean(part: str) -> Any:
        first = getattr(subproblems[0], part)
        if all(getattr(subproblem, part) is first for subproblem in subproblems):
            return first
        return sum(getattr(subproblem, part) * (subproblem.weight / weight) for subproblem in subproblems)

    return Subproblem(subproblems[0].recourse, weight, *map(mean, ("coupling", "row_low", "row_high", "low", "high")))


def snapshot_of_columns(
    model: linopy.Model,
    labels: Labels,
    matrix: Matrix,
    weights: xr.DataArray,
    joined: Mapping[str, str] | None = None,
    handed_over: Mapping[str, Any] | None = None,
) -> np.ndarray:
    """The snapshot of each column. Integers, and variables that lack a snapshot dimension, are first stage.

    `joined` maps extra levels, such as preventive contingencies, to the level whose subproblems they are part of.
    `handed_over` gives the levels at which a variable is first stage all the same, as the energy that a store takes
    from one subproblem to the next is.
    """
    number = weights.copy(data=np.arange(weights.size).reshape(weights.shape))
    if joined:
        dim = weights.dims[-2]
        number = xr.concat([number, number.sel({dim: list(joined.values())}).assign_coords({dim: list(joined)})], dim)
    by_label, known = np.full(labels.columns.max() + 2, FIRST_STAGE, dtype=np.int32), dict(number.indexes)
    for _, variable in model.variables.items():
        indexes, numbers = variable.data.indexes, variable.data.variables["labels"]
        if all(dim in indexes for dim in weights.dims):
            positions = [known[dim].get_indexer(indexes[dim]) for dim in weights.dims]
            if all((position >= 0).all() for position in positions):
                # With the snapshots' axes last, NumPy broadcasts over the others.
                by_label[numbers.transpose(..., *weights.dims).data] = number.data[np.ix_(*positions)]
    for name, levels in (handed_over or {}).items():
        by_label[model.variables[name].labels.sel({weights.dims[-2]: levels}).to_numpy()] = FIRST_STAGE
    return np.where(matrix.integer, FIRST_STAGE, by_label[labels.columns])


def columns_of(model: linopy.Model, labels: Labels, names: Iterable[str], problem: TwoStage) -> np.ndarray:
    """Which of the first stage's columns belong to the variables `names`, if the model has them."""
    mask = np.zeros(len(problem.first.cost), dtype=bool)
    mask[: len(problem.first_columns)] = is_of_variables(model, labels, names)[problem.first_columns]
    return mask


def split(
    matrix: Matrix,
    snapshot: np.ndarray,
    weights: xr.DataArray,
    cost_budgets: bool = False,
    linking: np.ndarray | bool = False,
) -> TwoStage:
    """The two stages of `matrix`, given the snapshot of each column. Scenarios are the last of `weights`' dims.

    Only Benders decomposition of the whole problem can handle `CostBudgets`, so `cost_budgets` allows them.
    The `linking` rows have further terms in subproblems that `matrix` does not hold.
    """
    first_columns, negligible = np.flatnonzero(snapshot == FIRST_STAGE), negligible_cost(matrix)
    height = len(matrix.row_low)
    matrix, snapshot, row_snapshot, budgets = decouple_linking_constraints(matrix, snapshot, cost_budgets, linking)
    columns, rows = _members(snapshot, weights.size), _members(row_snapshot, weights.size)
    local = np.empty(len(snapshot), dtype=np.int32)
    for members in columns:
        local[members] = np.arange(len(members))
    first = columns[0]
    first_rows = matrix.rows[rows[0]]
    first_stage = Matrix(
        sparse.csr_array(
            (first_rows.data, local[first_rows.indices], first_rows.indptr), shape=(len(rows[0]), len(first))
        ),
        matrix.row_low[rows[0]],
        matrix.row_high[rows[0]],
        matrix.cost[first],
        matrix.low[first],
        matrix.high[first],
        matrix.integer[first],
        matrix.options,
    )
    shared: dict[bytes, object] = {}
    subproblems, subproblem_rows = [], []
    for its_columns, its_rows, weight in zip(columns[1:], rows[1:], weights.to_numpy().ravel(), strict=True):
        part = its_rows, its_rows >= height, its_columns, weight
        subproblem, order = _subproblem(matrix, *part, snapshot, local, len(first), shared)
        subproblems.append(subproblem)
        subproblem_rows.append(order)
    families: dict[tuple[int, int], list[int]] = {}
    for number, subproblem in enumerate(subproblems):
        families.setdefault((number // weights.shape[-1], id(subproblem.recourse)), []).append(number)
    alike = [np.array(members) for members in families.values()]
    return TwoStage(
        first_stage,
        first_columns,
        subproblems,
        alike,
        columns[1:],
        subproblem_rows,
        budgets,
        negligible,
        first_rows=rows[0],
    )


def _members(snapshot: np.ndarray, size: int) -> list[np.ndarray]:
    """The positions that belong to the first stage, then to each snapshot."""
    order = np.argsort(snapshot, kind="stable").astype(np.int32)
    return np.split(order, np.cumsum(np.bincount(snapshot + 1, minlength=size + 1))[:-1])


def _subproblem(
    matrix: Matrix,
    rows: np.ndarray,
    is_budget: np.ndarray,
    columns: np.ndarray,
    weight: float,
    snapshot: np.ndarray,
    local: np.ndarray,
    first_width: int,
    shared: dict,
) -> tuple[Subproblem, np.ndarray]:
    """One subproblem, and its rows in the order that it holds them. Equal parts of subproblems are stored once."""
    entries = matrix.rows[rows].tocoo()
    second_stage = snapshot[entries.col] != FIRST_STAGE
    single = np.bincount(entries.row[second_stage], minlength=len(rows)) == 1
    single &= (matrix.row_low[rows] != matrix.row_high[rows]) & ~is_budget
    order = np.argsort(single, kind="stable")
    row, column = np.argsort(order)[entries.row], local[entries.col]
    inner = sparse.csr_array(
        (entries.data[second_stage], (row[second_stage], column[second_stage])), shape=(len(rows), len(columns))
    )
    coupling = sparse.csr_array(
        (entries.data[~second_stage], (row[~second_stage], column[~second_stage])), shape=(len(rows), first_width)
    )
    general, cost, rows = int((~single).sum()), matrix.cost[columns] / weight, rows[order]

    def once(value: object, *arrays: np.ndarray) -> object:
        digest = hashlib.blake2b(type(value).__name__.encode(), digest_size=16)
        for array in arrays:
            digest.update(np.int64(len(array)).tobytes() + array.tobytes())
        return shared.setdefault(digest.digest(), value)

    start = inner.indptr[general]
    singles, budget_rows = (inner.indices[start:], inner.data[start:]), np.flatnonzero(is_budget[order])
    recourse = Recourse(inner[:general], *singles, cost, matrix.options, budget_rows)
    # Dividing by the weight leaves noise in a cost's last bits.
    rounded = (cost.view(np.int64) + 2**11) >> 12
    limits = (matrix.row_low[rows], matrix.row_high[rows], matrix.low[columns], matrix.high[columns])
    parts = [
        once(recourse, inner.indptr, inner.indices, inner.data, rounded, single, budget_rows),
        float(weight),
        once(coupling, coupling.indptr, coupling.indices, coupling.data),
        *(once(limit, limit) for limit in limits),
    ]
    return Subproblem(*parts), rows  # type: ignore[arg-type]
