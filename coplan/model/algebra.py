"""Moving arrays and expressions between components, and tangents to a square."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.model.expression import Expression

Expr = Any
"""A linear expression, or numbers in its place."""


def along(index: pd.Index, values: Any) -> xr.DataArray:
    """`values`, one for each label of `index`."""
    return xr.DataArray(np.asarray(values), coords=[index])


def positions(index: pd.Index, names: xr.DataArray) -> xr.DataArray:
    """Where each of `names` stands in `index`; -1 for a stranger."""
    return names.copy(deep=False, data=index.get_indexer(names.to_numpy()))


def pick(source: Expr, dim: str, at: xr.DataArray) -> Expr:
    """The entries of an array or expression at the positions `at` of `dim`, labelled as `at` is."""
    if isinstance(source, Expression):
        return source.pick(dim, at)
    if source.dims == (dim,):
        return at.copy(deep=False, data=source.data[at.data])
    return source.drop_vars(dim, errors="ignore").isel({dim: at}) if dim in source.dims else source


def collect(source: Expr, at: xr.DataArray, index: pd.Index) -> Expression:
    """Sum an array or expression into the entries of `index` at the positions `at`; -1 goes nowhere."""
    return Expression.of(source).collect(at, index)


def finite(limit: xr.DataArray) -> xr.DataArray:
    """`limit` with zero where it is missing or infinite, for use in rows that are masked there."""
    return limit.copy(deep=False, data=np.where(np.isfinite(limit.data), limit.data, 0.0))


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
