"""Moving arrays and expressions between components, and tangents to a square."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.labels import with_labels
from coplan.model.expression import Expression, broadcast

Expr = Any
"""A linear expression, or numbers in its place."""


def along(index: pd.Index, values: Any) -> xr.DataArray:
    """`values`, one for each label of `index`."""
    return with_labels(values, [index])


def positions(index: pd.Index, names: xr.DataArray) -> xr.DataArray:
    """Where each of `names` stands in `index`; -1 for one that is absent."""
    return with_labels(index.get_indexer(pd.Index(names.data, dtype=object)), names.indexes.values())


def pick(source: Expr, dim: str, at: xr.DataArray) -> Expr:
    """The entries of an array or expression at the positions `at` of `dim`, labelled as `at` is."""
    if isinstance(source, Expression):
        return source.pick(dim, at)
    if source.dims == (dim,):
        return _like(at, source.data[at.data])
    return source.drop_vars(dim, errors="ignore").isel({dim: at}) if dim in source.dims else source


def collect(source: Expr, at: xr.DataArray, index: pd.Index) -> Expression:
    """Sum an array or expression into the entries of `index` at the positions `at`; -1 goes nowhere."""
    return Expression.of(source).collect(at, index)


def finite(limit: xr.DataArray) -> xr.DataArray:
    """`limit` with zero where it is missing or infinite, for use in rows that are masked there."""
    return _like(limit, np.where(np.isfinite(limit.data), limit.data, 0.0))


def _like(array: xr.DataArray, values: np.ndarray) -> xr.DataArray:
    return with_labels(values, [array.indexes[dim] for dim in array.dims])


def round_up(scale: float) -> float:
    """The next power of two, so that a small change of demand leaves tangents where they were."""
    return float(2 ** np.ceil(np.log2(max(scale, 1e-3))))


def tangent_points(spread: xr.DataArray, reach: xr.DataArray, count: int) -> xr.DataArray:
    """`count` points in (0, spread], closer near zero as flows are mostly far below their limit; then on to `reach`."""
    further = further_points(spread, reach, count)
    steps = np.append(np.linspace(0, 1, count + 1)[1:] ** 2, further)
    return spread * along(pd.RangeIndex(len(steps), name="tangent"), steps)


def further_points(start: xr.DataArray, end: xr.DataArray, count: int) -> np.ndarray:
    """Rising factors that take every positive `start` to its `end`, in steps like the last of `count` tangents.

    They do not depend on `end`, so models that reach unequally far agree on all the flows that both cover.
    """
    starts, ends = broadcast(start, end)[1]
    ratio, farthest = (1 + 1 / count) ** 2, (ends[starts > 0] / starts[starts > 0]).max(initial=1)
    return ratio ** np.arange(1.0, np.ceil(np.log(farthest) / np.log(ratio) - 1e-9) + 1)


def tangent(x: Expr, share: Expr, point: xr.DataArray) -> Expr:
    """The tangent to x²/share at x = point·share. With a share of 1, that is the tangent to x²."""
    return x * (2 * point) - share * point**2


def envelope(points: xr.DataArray, top: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The tangents to x² at 0 and at sorted `points` as consecutive segments up to `top`: width and slope."""
    indexes, (last, touch) = broadcast(top, points)
    touch = np.concatenate([np.zeros_like(touch[..., :1]), touch], axis=-1)
    ends = np.concatenate([np.minimum((touch[..., :-1] + touch[..., 1:]) / 2, last), last[..., :1]], axis=-1)
    coords = list({**indexes, "tangent": pd.RangeIndex(touch.shape[-1], name="tangent")}.values())
    return with_labels(np.diff(ends, prepend=0), coords), with_labels(2 * touch, coords)
