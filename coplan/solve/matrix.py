"""A linear model as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import linopy
import numpy as np
import xarray as xr
from scipy import sparse

from coplan.errors import InputError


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


@dataclass(frozen=True)
class Labels:
    """linopy's label of each column and row, and the factors from solver units back to the model's."""

    columns: np.ndarray
    rows: np.ndarray
    column_scale: np.ndarray


def read_model(model: linopy.Model) -> tuple[Matrix, Labels]:
    """The arrays of a linopy model. Raises `InputError` for anything that is not a linear minimisation."""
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
    rows.eliminate_zeros()
    matrix = Matrix(
        rows,
        np.where(sense == "<", -np.inf, side),
        np.where(sense == ">", np.inf, side),
        arrays.c / model.objective.scaling,
        arrays.lb,
        arrays.ub,
        arrays.vtypes != "C",
    )
    return matrix, Labels(arrays.vlabels, arrays.clabels, arrays.var_scaling)


def values_by_column(model: linopy.Model, labels: Labels, values: Mapping[str, xr.DataArray]) -> np.ndarray:
    """`values` of some variables, by name, for each column; NaN for the others."""
    by_label = np.full(labels.columns.max() + 2, np.nan)
    for name, own in values.items():
        own_labels = model.variables[name].labels
        by_label[own_labels.to_numpy().ravel()] = np.ravel(own.transpose(*own_labels.dims))
    return by_label[labels.columns] * labels.column_scale


def scaled_cost(matrix: Matrix) -> tuple[Matrix, float]:
    """The matrix with its costs in a unit that suits a solver's tolerances, and that unit."""
    costs = np.abs(matrix.cost[(matrix.cost != 0) & (matrix.low < matrix.high)])
    unit = float(2 ** np.round(np.log2(np.sqrt(costs.min() * costs.max())))) if len(costs) else 1.0
    return replace(matrix, cost=matrix.cost / unit), unit
