"""Linear expressions over labelled dimensions, and their entry into a linopy model.

linopy's own arithmetic aligns whole datasets at every step, which takes about 10 ms however small they are, and a
model has hundreds of steps. These expressions hold the same three arrays in plain NumPy. Labels must match exactly.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.labels import coordinates, with_labels

Indexes = Mapping[str, pd.Index]
"""The labels of each dimension, in the order of the axes."""

_TERM = "_term"
_NO_VARIABLE = -1


@dataclass(frozen=True)
class Labelled:
    """Numbers for an expression or a bound, where making a DataArray of them would take longer than using them."""

    indexes: Indexes
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Expression:
    """`constant` plus the sum, over the last axis, of `coefficients` times the `variables` with those linopy labels."""

    indexes: Indexes
    variables: np.ndarray
    coefficients: np.ndarray
    constant: np.ndarray

    __array_ufunc__ = None

    @classmethod
    def of(cls, value: Any) -> "Expression":
        """An expression as it is, or a number or labelled array as an expression with no variables."""
        if isinstance(value, Expression):
            return value
        indexes, constant = _unpack(value)
        shape = (*constant.shape, 0)
        return cls(indexes, np.empty(shape, np.int32), np.empty(shape), constant.astype(float))

    @property
    def const(self) -> xr.DataArray:
        """The constant part."""
        return with_labels(self.constant, self.indexes.values())

    def value(self, solution: np.ndarray) -> xr.DataArray:
        """The value at a `solution`, which is indexed by label and ends in a 0 for masked variables."""
        values = (self.coefficients * solution[self.variables]).sum(axis=-1) + self.constant
        return with_labels(values, self.indexes.values())

    def over(self, indexes: Indexes) -> "Expression":
        """The expression broadcast to `indexes`, which include its own."""
        parts = (self.variables, self.coefficients, self.constant)
        return Expression(indexes, *(_broadcast(part, self.indexes, indexes) for part in parts))

    def sum(self, dims: Any = None) -> "Expression":
        """The sum over one dimension, several, or by default all."""
        names = list(self.indexes)
        summed = names if dims is None else [dims] if isinstance(dims, str) else list(dims)
        kept = {dim: index for dim, index in self.indexes.items() if dim not in summed}
        axes = [names.index(dim) for dim in summed]
        order = [*(names.index(dim) for dim in kept), *axes, len(names)]
        terms = self.variables.shape[-1] * int(np.prod([self.constant.shape[axis] for axis in axes]))
        shape = (*map(len, kept.values()), terms)
        variables, coefficients = (part.transpose(order).reshape(shape) for part in (self.variables, self.coefficients))
        return Expression(kept, variables, coefficients, np.asarray(self.constant.sum(axis=tuple(axes))))

    def pick(self, dim: str, at: xr.DataArray | Labelled) -> "Expression":
        """The entries at the positions `at` of `dim`, labelled as `at` is."""
        if dim not in self.indexes:
            return self
        labels, positions = _unpack(at)
        indexes = _union([{name: index for name, index in self.indexes.items() if name != dim}, labels])
        key = tuple(
            _align(positions, labels, indexes) if name == dim else _align(np.arange(len(index)), [name], indexes)
            for name, index in self.indexes.items()
        )
        return Expression(indexes, self.variables[key], self.coefficients[key], np.asarray(self.constant[key]))

    def collect(self, at: xr.DataArray, index: pd.Index) -> "Expression":
        """The sum into the entries of `index` at the positions `at`; -1 goes nowhere."""
        labels, positions = _unpack(at)
        others = {name: index for name, index in _union([self.indexes, labels]).items() if name not in labels}
        source = self.over({**others, **labels})
        members = np.flatnonzero(positions >= 0)
        members = members[np.argsort(positions[members], kind="stable")]
        targets = positions[members]
        rank = np.arange(len(targets)) - np.searchsorted(targets, targets)
        width = int(rank.max(initial=0)) + 1

        def merged(values: np.ndarray, empty: float) -> np.ndarray:
            slots = np.full((*values.shape[:-2], len(index), width, values.shape[-1]), empty, dtype=values.dtype)
            slots[..., targets, rank, :] = values[..., members, :]
            return slots.reshape(*slots.shape[:-2], width * values.shape[-1])

        terms = merged(source.variables, _NO_VARIABLE), merged(source.coefficients, 0.0)
        return Expression({**others, index.name: index}, *terms, merged(source.constant[..., None], 0.0).sum(axis=-1))

    def __add__(self, other: Any) -> "Expression":
        return total([self, other])

    __radd__ = __add__

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __sub__(self, other: Any) -> "Expression":
        return total([self, -Expression.of(other)])

    def __rsub__(self, other: Any) -> "Expression":
        return -self + other

    def __mul__(self, factor: Any) -> "Expression":
        labels, values = _unpack(factor)
        indexes = _union([self.indexes, labels])
        whole, values = self.over(indexes), _align(values, labels, indexes)
        with np.errstate(invalid="ignore"):  # An infinite limit may stand in a row that is masked later.
            scaled = whole.coefficients * values[..., None], np.asarray(whole.constant * values)
        return Expression(indexes, whole.variables, *scaled)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Expression":
        return self * (1 / divisor)

    def __le__(self, other: Any) -> "Constraint":
        return Constraint(self - other, "<=")

    def __ge__(self, other: Any) -> "Constraint":
        return Constraint(self - other, ">=")

    def __eq__(self, other: Any) -> "Constraint":  # type: ignore[override]
        return Constraint(self - other, "=")


@dataclass(frozen=True)
class Constraint:
    """An expression that must be at most, at least or equal to zero."""

    expression: Expression
    sign: str


def total(terms: Iterable[Any]) -> Expression:
    """The sum of expressions, labelled arrays and numbers."""
    parts = [Expression.of(term) for term in terms]
    indexes = _union([part.indexes for part in parts])
    parts = [part.over(indexes) for part in parts]
    return Expression(
        indexes,
        np.concatenate([part.variables for part in parts], axis=-1),
        np.concatenate([part.coefficients for part in parts], axis=-1),
        np.asarray(sum(part.constant for part in parts)),
    )


def broadcast(*arrays: Any) -> tuple[Indexes, list[np.ndarray]]:
    """The labels that some labelled arrays and numbers span together, and the values of each over all of them."""
    parts = [_unpack(array) for array in arrays]
    indexes = _union([labels for labels, _ in parts])
    return indexes, [_broadcast(values, labels, indexes) for labels, values in parts]


def add_variables(
    model: linopy.Model,
    name: str,
    over: Sequence[pd.Index],
    lower: Any = -np.inf,
    upper: Any = np.inf,
    mask: Any = None,
    kind: str = "continuous",
) -> Expression:
    """Add `continuous`, `integer` or `binary` variables, as an expression that is zero outside `mask`."""
    if name in model.variables:
        raise ValueError(f"the model has a variable {name!r} already")
    indexes = {index.name: index for index in over}
    labels, span = _next_labels(model, "_xCounter", indexes, mask)
    limits = {"lower": _values_over(lower, indexes), "upper": _values_over(upper, indexes)}
    _refuse_nan(name, labels, *limits.values())
    kinds = {flag: kind == flag for flag in ("binary", "integer", "semi_continuous")}
    data = _dataset(indexes, {**limits, "scaling": np.ones(labels.shape), "labels": labels}, label_range=span, **kinds)
    model.variables.add(linopy.Variable(data, model, name, skip_broadcast=True))
    return Expression(indexes, labels[..., None], np.ones((*labels.shape, 1)), np.zeros(labels.shape))


def add_constraints(model: linopy.Model, name: str, constraint: Constraint, mask: Any = None) -> None:
    """Add a constraint where `mask` holds."""
    if name in model.constraints:
        raise ValueError(f"the model has a constraint {name!r} already")
    left = constraint.expression
    labels, span = _next_labels(model, "_cCounter", left.indexes, mask)
    _refuse_nan(name, labels, left.constant, left.coefficients.sum(axis=-1))
    arrays = {
        "coeffs": left.coefficients,
        "vars": left.variables,
        "sign": np.full(labels.shape, constraint.sign),
        "rhs": np.asarray(0.0 - left.constant),
        "labels": labels,
        "scaling": np.ones(labels.shape),
    }
    data = _dataset(left.indexes, arrays, label_range=span)
    model.constraints.add(linopy.Constraint(data, model, name, skip_broadcast=True))


def minimise(model: linopy.Model, objective: Expression) -> None:
    """Set the objective. linopy takes no constant there, so that becomes the cost of the fixed variable `one`."""
    whole, one = objective.sum(), model.variables["one"].labels.to_numpy()
    terms = {"coeffs": np.append(whole.coefficients, whole.constant), "vars": np.append(whole.variables, one)}
    model.add_objective(linopy.LinearExpression(_dataset({}, terms), model), overwrite=True)


def _next_labels(model: linopy.Model, counter: str, indexes: Indexes, mask: Any) -> tuple[np.ndarray, tuple[int, int]]:
    """Take labels from one of linopy's two counters, so that its own `add_` methods go on from there."""
    shape, start = tuple(map(len, indexes.values())), getattr(model, counter)
    end = start + int(np.prod(shape))
    setattr(model, counter, end)
    labels = np.arange(start, end, dtype=np.int32).reshape(shape)
    return labels if mask is None else np.where(_values_over(mask, indexes), labels, _NO_VARIABLE), (start, end)


def _refuse_nan(name: str, labels: np.ndarray, *arrays: np.ndarray) -> None:
    if any((np.isnan(array) & (labels != _NO_VARIABLE)).any() for array in arrays):
        raise ValueError(f"{name} holds NaN outside its mask")


def _dataset(indexes: Indexes, arrays: Mapping[str, np.ndarray], **attrs: Any) -> xr.Dataset:
    dims = (*indexes, _TERM)
    variables = {name: xr.Variable(dims[: array.ndim], array, fastpath=True) for name, array in arrays.items()}
    return xr.Dataset(variables, coordinates(indexes.values()), attrs)


def _unpack(value: Any) -> tuple[Indexes, np.ndarray]:
    if isinstance(value, Labelled):
        return value.indexes, value.values
    if isinstance(value, xr.DataArray):
        found = value.xindexes
        return {str(dim): found[dim].to_pandas_index() for dim in value.dims}, value.data
    if isinstance(value, Expression) or np.ndim(value):
        raise TypeError("expected a number or a labelled array; in a sum or product, put the expression first")
    return {}, np.asarray(value)


def _union(parts: Iterable[Indexes]) -> Indexes:
    union: dict[str, pd.Index] = {}
    for indexes in parts:
        for dim, index in indexes.items():
            if (known := union.setdefault(dim, index)) is not index and not known.equals(index):
                raise ValueError(f"the labels of {dim} differ between two parts of an expression")
    return union


def _align(values: np.ndarray, dims: Iterable[str], indexes: Indexes) -> np.ndarray:
    """`values` over `dims` with an axis for each of `indexes`, of length 1 where it lacks one. Further axes follow."""
    names = list(dims)
    order = [names.index(dim) for dim in indexes if dim in names]
    moved = values.transpose([*order, *range(len(names), values.ndim)])
    return moved[(*(slice(None) if dim in names else None for dim in indexes), ...)]


def _broadcast(values: np.ndarray, held: Indexes, indexes: Indexes) -> np.ndarray:
    if list(held) == list(indexes):
        return values
    return np.broadcast_to(_align(values, held, indexes), (*map(len, indexes.values()), *values.shape[len(held) :]))


def _values_over(value: Any, indexes: Indexes) -> np.ndarray:
    labels, values = _unpack(value)
    if len(_union([indexes, labels])) > len(indexes):
        raise ValueError(f"an array over {list(labels)} does not fit into {list(indexes)}")
    return np.array(_broadcast(values, labels, indexes), dtype=float)
