"""Small additions to linopy: moving expressions between components, and tangents to a square."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression

Expr = Any
"""A linopy variable or linear expression."""

_TERM = "_term"


def along(index: pd.Index, values: Any) -> xr.DataArray:
    """`values`, one for each label of `index`."""
    return xr.DataArray(np.asarray(values), coords={index.name: index}, dims=[index.name])


def positions(index: pd.Index, names: xr.DataArray) -> xr.DataArray:
    """Where each of `names` stands in `index`; -1 for a stranger."""
    return names.copy(data=index.get_indexer(names.to_numpy()))


def pick(source: Expr, dim: str, at: xr.DataArray) -> Expr:
    """The entries of an array or expression at the positions `at` of `dim`, labelled as `at` is."""
    if isinstance(source, xr.DataArray | xr.Dataset):
        return source.drop_vars(dim, errors="ignore").isel({dim: at}) if dim in source.dims else source
    expression = as_expression(source)
    return LinearExpression(pick(expression.data, dim, at), expression.model)


def as_expression(source: Expr) -> LinearExpression:
    """An expression in which a masked variable counts as zero."""
    expression = source if isinstance(source, LinearExpression) else source.to_linexpr()
    return expression.fillna(0) if np.isnan(expression.const.to_numpy()).any() else expression


def collect(source: Expr, at: xr.DataArray, index: pd.Index) -> LinearExpression:
    """Sum `source` into the entries of `index` at the positions `at`; -1 goes nowhere."""
    expression, (dim,) = as_expression(source), at.dims
    members = np.flatnonzero(at.to_numpy() >= 0)
    members = members[np.argsort(at.to_numpy()[members], kind="stable")]
    targets = at.to_numpy()[members]
    rank = np.arange(len(targets)) - np.searchsorted(targets, targets)
    width = int(rank.max(initial=0)) + 1

    others = [name for name in expression.coord_dims if name != dim]
    data = expression.data.transpose(*others, dim, _TERM)
    collected = {}
    for name, empty in (("vars", -1), ("coeffs", 0.0), ("const", 0.0)):
        values = data[name].to_numpy()
        values = values[..., None] if name == "const" else values
        slots = np.full((*values.shape[:-2], len(index), width, values.shape[-1]), empty, dtype=values.dtype)
        slots[..., targets, rank, :] = values[..., members, :]
        merged = slots.reshape(*slots.shape[:-2], width * values.shape[-1])
        dims = (*others, index.name)
        collected[name] = (dims, merged.sum(axis=-1)) if name == "const" else ((*dims, _TERM), merged)
    coords = {**{name: data.indexes[name] for name in others}, index.name: index}
    return LinearExpression(xr.Dataset(collected, coords=coords), expression.model)


def total(terms: Iterable[Expr]) -> Expr:
    """The sum of one or more expressions."""
    first, *rest = terms
    return sum(rest, first)


def finite(limit: xr.DataArray) -> xr.DataArray:
    """`limit` with zero where it is missing or infinite, for use in rows that are masked there."""
    return limit.where(np.isfinite(limit), 0.0)


def round_up(scale: float) -> float:
    """The next power of two, so that a small change of demand leaves tangents where they were."""
    return float(2 ** np.ceil(np.log2(max(scale, 1e-3))))


def tangent_points(top: xr.DataArray, count: int) -> xr.DataArray:
    """Points in (0, top], closer near zero: flows are mostly far below their limit."""
    return top * along(pd.RangeIndex(count, name="tangent"), np.linspace(0, 1, count + 1)[1:] ** 2)


def tangent(x: Expr, share: Expr, point: xr.DataArray) -> Expr:
    """The tangent to x²/share at x = point·share. With a share of 1, that is the tangent to x²."""
    return x * (2 * point) - share * point**2


def envelope(points: xr.DataArray, top: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The tangents to x² at 0 and at sorted `points` as consecutive segments up to `top`: width and slope."""
    touch = points.drop_vars("tangent").pad(tangent=(1, 0), constant_values=0)
    ends = ((touch + touch.shift(tangent=-1)) / 2).fillna(np.inf).broadcast_like(top).clip(max=top)
    width = ends - ends.shift(tangent=1, fill_value=0)
    labels = {"tangent": pd.RangeIndex(touch.sizes["tangent"], name="tangent")}
    return width.assign_coords(labels), 2 * touch.assign_coords(labels)
