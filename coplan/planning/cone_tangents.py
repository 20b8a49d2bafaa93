"""Tangents to the relaxation's cones and rating circles, at the points where they matter: Kelley's cutting planes."""

from dataclasses import replace

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import labelled
from coplan.case.years import Builds, units_in_service
from coplan.model.algebra import pick, positions
from coplan.model.corrections import Corrections

_VIOLATED = 1e-6
"""In p.u. of a line's losses, or as a share of its rating."""
_LOADED = 0.6
_FAN_DEG = (-8.0, -4.0, 0.0, 4.0, 8.0)
"""Round a heavy flow's direction, so that other draws and plans meet a tangent too."""


def at_exact_points(old: Corrections, case: Case, builds: Builds, exact: xr.Dataset) -> Corrections:
    """With tangents at the first snapshots' exact flows, and a fan of them on the ratings that are nearly reached."""
    points = _points(case, builds, exact)
    cone = _worst(points[["p", "q"]], exact.probability.broadcast_like(points.p).where(points.p.notnull()))
    added = [cone, _worst(points[["p", "q"]], points.p**2 + points.q**2)]
    return _with(old, [*added, *_fans(points, _LOADED)])


def where_violated(old: Corrections, case: Case, builds: Builds, relaxed: xr.Dataset, fan: bool) -> Corrections | None:
    """With a tangent at each line's worst violation in each level; None if there is none."""
    points = _points(case, builds, relaxed)
    added = [_worst(points[["p", "q"]], points.missed.where(points.missed > _VIOLATED))]
    added += _fans(points, 1 + _VIOLATED, _FAN_DEG if fan else (0.0,))
    return _with(old, added) if any(each.to_dataarray().notnull().any() for each in added) else None


def _points(case: Case, builds: Builds, operation: xr.Dataset) -> xr.Dataset:
    """One circuit's flow over its squared mid-line voltage, the losses `missed`, and each end's facing and loading."""
    lines = labelled(case, "lines")
    units = operation.get("line_units", units_in_service(case, "lines", builds["lines"]))
    circuits, impedance = units.where(units > 0.5) * case.base_mva, np.hypot(lines.r_pu, lines.x_pu)
    names = "line_mw", "line_mvar", "line_loss_mw", "line_absorbed_mvar"
    p, q, loss, absorbed = (operation[name] / circuits for name in names)
    current = (loss * lines.r_pu + absorbed * lines.x_pu) / impedance**2
    near, far = (
        pick(operation.voltage_pu**2, "bus", positions(case.buses.index, lines[c])) for c in ("from_bus", "to_bus")
    )
    near = near / lines.tap**2
    middle = ((near + far) / 2 - current * impedance**2 / 4).clip(min=1e-3)
    points = {"p": p / middle, "q": q / middle, "missed": ((p**2 + q**2) / middle - current) * impedance}
    for end, sign, squared in (("from", 1, near), ("to", -1, far)):
        mw, mvar = p * sign + loss / 2, q * sign + absorbed / 2 - squared * lines.b_pu / 2
        points[f"{end}_facing"] = xr.apply_ufunc(np.arctan2, mvar, mw)
        points[f"{end}_loading"] = np.hypot(mw, mvar) * case.base_mva / lines.rating_mva
    return xr.Dataset(points)


def _fans(points: xr.Dataset, loading: float, fan_deg: tuple[float, ...] = _FAN_DEG) -> list[xr.Dataset]:
    ends = [(f"{end}_facing", points[f"{end}_loading"]) for end in ("from", "to")]
    facing = xr.merge([_worst(points[[name]], load.where(load > loading)) for name, load in ends], join="exact")
    return [facing + np.deg2rad(offset) for offset in fan_deg]


def _worst(values: xr.Dataset, score: xr.DataArray) -> xr.Dataset:
    """For each level and line, the `values` of the snapshot with the highest `score`; NaN if none has one."""
    shape = (score.sizes["level"], score.sizes["line"], -1)
    scores = score.transpose("level", "line", ...)
    flat = np.nan_to_num(scores.to_numpy().reshape(shape), nan=-np.inf)
    at, found = flat.argmax(axis=-1)[..., None], np.isfinite(flat).any(axis=-1)

    def chosen(array: xr.DataArray) -> tuple:
        taken = np.take_along_axis(array.transpose(*scores.dims).to_numpy().reshape(shape), at, -1)[..., 0]
        return ("level", "line"), np.where(found, taken, np.nan)

    return xr.Dataset(
        {name: chosen(array) for name, array in values.items()}, {d: score.indexes[d] for d in ("level", "line")}
    )


def _with(old: Corrections, added: list[xr.Dataset]) -> Corrections:
    """The tangents so far and those `added`, each kind packed along a dimension of its own."""
    arrays = {}
    for name, dim in (("p", "cone"), ("q", "cone"), ("from_facing", "from_side"), ("to_facing", "to_side")):
        parts = [] if old.cones is None else [old.cones[name].to_numpy()]
        values = np.concatenate(
            [*parts, *(each[name].to_numpy()[..., None] for each in added if name in each)], axis=-1
        )
        values = np.take_along_axis(values, np.argsort(np.isnan(values), axis=-1, kind="stable"), -1)
        arrays[name] = ("level", "line", dim), values[..., : max((~np.isnan(values)).sum(axis=-1).max(), 1)]
    sizes = {dims[-1]: np.arange(values.shape[-1]) for dims, values in arrays.values()}
    return replace(old, cones=xr.Dataset(arrays, {**added[0].indexes, **sizes}))
