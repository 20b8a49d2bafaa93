"""Stores that outlast a period, by superposing the states within and between periods.

A period runs many times in a year, with the same charging each time and from a different energy. `store_mwh` is that
of its mean run. A run that starts higher stays higher by that much, less the standing loss, so limiting the highest and
the lowest run limits them all. The energies between periods have no level, and so are in the first stage.
See Kotzur, Markewitz, Robinius and Stolten, Applied Energy 213 (2018).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.periods import periods_of, sequence_of
from coplan.model.algebra import Expr, along, collect, pick
from coplan.model.expression import add_variables
from coplan.model.store_states import limit_change, product_so_far, share_kept
from coplan.model.workspace import Workspace

_LOSSLESS = 1e-7


@dataclass(frozen=True)
class Runs:
    """The runs of each level's period, in MWh."""

    start: Expr
    """With how much the mean run starts."""
    above: Expr
    below: Expr
    """Bounds on how far any run is from the mean one."""
    furthest: Callable[[Any, int], xr.DataArray]
    """How far the furthest run is from it, given a solution's `value` and the sign of the side."""


def add_seasonal_cycle(work: Workspace, energy: Expr, capacity: Expr, there: xr.DataArray, initial: Any) -> Runs:
    """Link the periods for the stores whose `cycle` is longer.

    `there` says in which years a store can be, and `initial` is what it holds at first, unless it is cyclic.
    """
    periods, levels, rows = periods_of(work.case), work.index("levels"), work.index("stores")
    seasonal, (order, repeats) = work.data["stores"].cycle != "period", sequence_of(work.case)
    stages = pd.RangeIndex(len(order), name="stage")

    def variable(name: str, over: pd.Index, lower: float = -np.inf) -> Expr:
        others = [index for index in work.snapshots if index.name != "level"]
        return add_variables(work.model, f"store_{name}_mwh", [*others, over, rows], lower, mask=seasonal)

    start, end = variable("start", periods.names), variable("end", periods.names)
    above, below = variable("above", periods.names, 0), variable("below", periods.names, 0)
    last, period = along(periods.names, _last_levels(work)), along(stages, order)
    work.require("store_period_end", end == pick(energy, "level", last), seasonal)

    kept_so_far = product_so_far(share_kept(work), periods.number)
    of_period = pick(kept_so_far, "level", last)
    _keep_within_capacity(work, capacity, of_period, (start, end), (above, below))
    limit_change(work, periods.names, periods.number, start, end, seasonal)
    decay, runs = pick(of_period, "period", period), along(stages, repeats)
    mean_start = pick(start, "period", period)
    gain = pick(end, "period", period) - mean_start * decay
    opening = variable("stage", stages)

    def after(count: xr.DataArray) -> Expr:
        return opening * decay**count + gain * _geometric(decay, count)

    work.require("store_stage", opening == _from_before(work, after(runs), there, initial), seasonal)
    whole = runs.clip(min=1)
    extremes = {"first": opening, "last": after(whole - 1)}
    for name, extreme in extremes.items():
        needed = seasonal & ((whole > 1) | (name == "first"))
        work.require(f"store_{name}_run_above", extreme - mean_start <= pick(above, "period", period), needed)
        work.require(f"store_{name}_run_below", mean_start - extreme <= pick(below, "period", period), needed)
    summed = _geometric(decay, whole)
    gained = xr.where(
        1 - decay > _LOSSLESS, (whole - summed) / (1 - decay).clip(min=_LOSSLESS), whole * (whole - 1) / 2
    )
    share = runs / pick(along(periods.names, np.bincount(order, repeats)), "period", period)
    mean = collect((opening * summed + gain * gained) * (share / whole), period, periods.names)
    work.require("store_mean_run", start == mean, seasonal)

    number = along(levels, periods.number)

    def furthest(value: Any, sign: int) -> xr.DataArray:
        distance = np.maximum(*(value(extreme - mean_start) * sign for extreme in extremes.values()))
        by_period = distance.groupby(period.rename("period")).max()
        return pick(by_period, "period", number) * kept_so_far

    sides = (pick(side, "period", number) * kept_so_far for side in (above, below))
    return Runs(pick(start, "period", number), next(sides), next(sides), furthest)


def _keep_within_capacity(
    work: Workspace, capacity: Expr, decay: xr.DataArray, states: tuple[Expr, Expr], sides: tuple[Expr, Expr]
) -> None:
    """Valid inequalities on the energy with which each period's runs start and end, as in `store_states.py`."""
    stores, (start, end) = work.data["stores"], states
    is_cyclic = (stores.cycle == "year") & stores.initial_mwh.isnull()
    last = along(periods_of(work.case).names, _last_levels(work))
    for side, sign, spread in zip(("max", "min"), (1, -1), sides, strict=True):
        fill = (work.varied("stores", f"{side}_fill") * sign).broadcast_like(work.data["levels"].hours)
        at_the_end = end * sign + spread * decay <= capacity * pick(fill, "level", last)
        work.require(f"store_end_{side}", at_the_end, stores.cycle != "period")
        work.require(f"store_start_{side}", start * sign + spread <= capacity * fill.max("level"), is_cyclic)


def _last_levels(work: Workspace) -> np.ndarray:
    periods = periods_of(work.case)
    return periods.previous[periods.is_first]


def _geometric(ratio: xr.DataArray, count: xr.DataArray) -> xr.DataArray:
    """1 + ratio + ratio² + ..., to `count` terms."""
    return xr.where(1 - ratio > _LOSSLESS, (1 - ratio**count) / (1 - ratio).clip(min=_LOSSLESS), count)


def _from_before(work: Workspace, closing: Expr, there: xr.DataArray, initial: Any) -> Expr:
    """The energy that each stage takes over, given that with which each closes."""
    stores, stages = work.data["stores"], closing.indexes["stage"]
    first, before = along(stages, stages == 0), pick(closing, "stage", along(stages, np.roll(stages, 1)))
    begins = there
    if "year" in there.dims and (lasting := (stores.cycle == "horizon") & there).any():
        # The years in which a store can be there follow each other, and the last is followed by the first.
        lasting = lasting.transpose("year", "store")
        own = np.broadcast_to(np.arange(lasting.sizes["year"])[:, None], lasting.shape)
        known = pd.DataFrame(np.where(lasting, own, np.nan)).ffill()
        earlier = known.shift()
        previous = np.where(lasting, earlier.fillna(known.iloc[-1]).fillna(0), own).astype(int)
        before = before * (1.0 * ~first) + pick(before, "year", lasting.copy(data=previous)) * (1.0 * first)
        begins = there & ~(lasting & lasting.copy(data=earlier.notna().to_numpy()))
    given = first & begins & stores.initial_mwh.notnull()
    return before * (1.0 * ~given) + initial * given
