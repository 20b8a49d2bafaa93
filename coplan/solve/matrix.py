"""A linear model as plain arrays."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import linopy
import numpy as np
import xarray as xr
from scipy import sparse

from coplan.errors import InputError
from coplan.solve.scaling import scale_factors

_NEGLIGIBLE = 2.0**-20


@dataclass(frozen=True)
class Matrix:
    """Minimise cost·x, with row_low ≤ rows·x ≤ row_high and low ≤ x ≤ high."""

    rows: sparse.csr_array
    row_low: np.ndarray
    row_high: np.ndarray
    cost: np.ndarray
    low: np.ndarray
    high: np.ndarray
    integer: np.ndarray
    options: Mapping[str, Any] = field(default_factory=dict)
    """The planner's HiGHS options. The masters and subproblems derived from this matrix inherit them."""


@dataclass(frozen=True)
class Labels:
    """linopy's label of each column and row, and the factors from the model's units to the solver's."""

    columns: np.ndarray
    rows: np.ndarray
    column_scale: np.ndarray
    row_scale: np.ndarray
    column_count: int
    row_count: int
    """Every label of the model is below these."""


def rows_of_entries(rows: sparse.csr_array) -> np.ndarray:
    """The row of each entry of `rows.data`."""
    return np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))


def read_model(model: linopy.Model, zero: float = 0.0) -> tuple[Matrix, Labels]:
    """The scaled arrays of a linopy model. Raises `InputError` for anything that is not a linear minimisation.

    Coefficients and costs smaller than `zero` are dropped, before they can sway any scale.
    """
    unsupported = {
        "a quadratic objective": model.is_quadratic,
        "an objective to maximise": model.objective.sense != "min",
        "special ordered sets": len(model.variables.sos),
        "semi-continuous variables": len(model.variables.semi_continuous),
        "indicator constraints": len(model.indicator_constraints),
    }
    if found := [feature for feature, present in unsupported.items() if present]:
        raise InputError(f"the constraint hook added {' and '.join(found)}; use linear constraints and binaries")
    arrays = model.matrices
    sense, side = arrays.sense, arrays.b
    rows = sparse.csr_array((0, len(arrays.vlabels))) if arrays.A is None else sparse.csr_array(arrays.A)
    rows.sum_duplicates()
    if zero:
        rows.data[np.abs(rows.data) < zero] = 0
    rows.eliminate_zeros()
    integer, variable = arrays.vtypes != "C", _variable_of_columns(model, arrays.vlabels)
    row_unit, unit = scale_factors(rows, sense == "=", arrays.lb, arrays.ub, integer, variable)
    if (row_unit != 1).any() or (unit != 1).any():
        data = rows.data * unit[rows.indices] / np.repeat(row_unit, np.diff(rows.indptr))
        rows, side = sparse.csr_array((data, rows.indices, rows.indptr), shape=rows.shape), side / row_unit
    matrix = Matrix(
        rows,
        np.where(sense == "<", -np.inf, side),
        np.where(sense == ">", np.inf, side),
        np.where(np.abs(arrays.c) < zero, 0, arrays.c) / model.objective.scaling * unit,
        arrays.lb / unit,
        arrays.ub / unit,
        integer,
    )
    counts = int(arrays.vlabels.max()) + 1, int(arrays.clabels.max(initial=0)) + 1
    return matrix, Labels(arrays.vlabels, arrays.clabels, arrays.var_scaling / unit, 1 / row_unit, *counts)


def _variable_of_columns(model: linopy.Model, columns: np.ndarray) -> np.ndarray:
    by_label = np.zeros(columns.max() + 2, dtype=np.int32)
    for number, (_, variable) in enumerate(model.variables.items()):
        by_label[variable.labels.to_numpy().ravel()] = number
    return by_label[columns]


def values_by_column(model: linopy.Model, labels: Labels, values: Mapping[str, xr.DataArray]) -> np.ndarray:
    """`values` of some variables, by name, for each column; NaN for the others, and where the shapes differ."""
    by_label = np.full(labels.column_count + 1, np.nan)
    for name, given in values.items():
        if name in model.variables and (numbers := model.variables[name].labels).sizes == given.sizes:
            by_label[numbers.to_numpy().ravel()] = np.ravel(given.transpose(*numbers.dims))
    return by_label[labels.columns] * labels.column_scale


def pinned(matrix: Matrix, model: linopy.Model, labels: Labels, values: Mapping[str, xr.DataArray]) -> Matrix:
    """The matrix with the free variables fixed that `values` gives, under the same name and labels."""

    def fits(name: str) -> bool:
        indexes, given = model.variables[name].labels.indexes, values[name].indexes
        return set(indexes) == set(given) and all(index.equals(given[dim]) for dim, index in indexes.items())

    if not (alike := {name: values[name] for name in values if name in model.variables and fits(name)}):
        return matrix
    given = values_by_column(model, labels, alike)
    within = (given >= matrix.low) & (given <= matrix.high)
    return replace(matrix, low=np.where(within, given, matrix.low), high=np.where(within, given, matrix.high))


def is_of_variables(model: linopy.Model, labels: Labels, names: Iterable[str]) -> np.ndarray:
    """Which columns belong to the variables `names`, if the model has them."""
    return _is_named(model.variables, labels.columns, names)


def _is_named(items: Any, labels: np.ndarray, names: Iterable[str]) -> np.ndarray:
    wanted = [items[name].labels.to_numpy().ravel() for name in names if name in items]
    return np.isin(labels, np.concatenate(wanted)) if wanted else np.zeros(len(labels), dtype=bool)


def relaxed(matrix: Matrix, model: linopy.Model, labels: Labels, names: Collection[str]) -> Matrix:
    """The matrix in which the variables `names` may take fractions, and the constraints `names` do not hold."""
    if not names:
        return matrix
    is_open = _is_named(model.constraints, labels.rows, (name for name in names if name not in model.variables))
    low, high = np.where(is_open, -np.inf, matrix.row_low), np.where(is_open, np.inf, matrix.row_high)
    return replace(matrix, integer=matrix.integer & ~is_of_variables(model, labels, names), row_low=low, row_high=high)


def first_stage_integers(model: linopy.Model, by_label: np.ndarray) -> dict[str, xr.DataArray]:
    """From values by label, those of the integers that all scenarios share; NaN where they are masked."""
    shared = {
        name: variable.labels
        for name, variable in model.variables.items()
        if (variable.attrs["binary"] or variable.attrs["integer"]) and "scenario" not in variable.dims
    }
    return {name: at.copy(data=np.where(at.data < 0, np.nan, by_label[at.data].round())) for name, at in shared.items()}


def scaled_cost(matrix: Matrix) -> tuple[Matrix, float]:
    """The matrix with its costs in a unit that suits a solver's tolerances, and that unit."""
    unit = _cost_unit(matrix)
    return replace(matrix, cost=matrix.cost / unit), unit


def negligible_cost(matrix: Matrix) -> float:
    """A cost that a solver can barely tell from none. Gaps are relative to at least this, whatever the currency."""
    return _cost_unit(matrix) * _NEGLIGIBLE


def _cost_unit(matrix: Matrix) -> float:
    costs = np.abs(matrix.cost[(matrix.cost != 0) & (matrix.low < matrix.high)])
    costs = costs if len(costs) else np.abs(matrix.cost[matrix.cost != 0])
    return float(2 ** np.round(np.log2(np.sqrt(costs.min() * costs.max())))) if len(costs) else 1.0
