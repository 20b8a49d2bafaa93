"""Valid inequalities on the energy that stores hand from one subproblem to the next.

The rows of the levels imply them. They are in the first stage, so a Benders master need not learn them from
feasibility cuts.
"""

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.flows import flow_range_mw
from coplan.case.periods import periods_of
from coplan.model.algebra import Expr, along, finite, pick
from coplan.model.workspace import Workspace


def share_kept(work: Workspace) -> xr.DataArray:
    """The share of its energy that each store keeps through each level."""
    return (1 - work.varied("stores", "standing_loss")) ** work.data["levels"].step_hours


def product_so_far(factors: xr.DataArray, run: np.ndarray, after: bool = False) -> xr.DataArray:
    """The product over the levels of each one's `run`, up to and including it; or over those `after` it."""
    by_level, runs = factors.transpose("level", ...), pd.Series(run)
    flat = pd.DataFrame(by_level.to_numpy().reshape(by_level.sizes["level"], -1))
    flat = flat.groupby(runs).shift(-1, fill_value=1.0)[::-1] if after else flat
    return by_level.copy(data=flat.groupby(runs).cumprod().sort_index().to_numpy().reshape(by_level.shape))


def limit_change(work: Workspace, runs: pd.Index, run: np.ndarray, start: Expr, end: Expr, mask: xr.DataArray) -> None:
    """Between the `start` and `end` of each of some `runs`, a store gains or loses no more than its power allows.

    `run` is the position in `runs` of each level.
    """
    kept, number = share_kept(work), along(work.index("levels"), run).rename("run")

    def by_run(values: xr.DataArray) -> xr.DataArray:
        whole = values.reindex(run=np.arange(len(runs)), fill_value=0.0)
        return whole.rename(run=runs.name).assign_coords({runs.name: runs})

    # What is stored in a level decays through the rest of its run.
    hours = work.data["levels"].step_hours * product_so_far(kept, run, after=True)
    change, inflow = end - start * by_run(kept.groupby(number).prod()), work.varied("stores", "inflow_mw")
    least, most = flow_range_mw(work.case, work.scenarios, "stores")
    for side, sign, power in (
        ("max", 1, -least * work.varied("stores", "charge_efficiency")),
        ("min", -1, most / work.varied("stores", "discharge_efficiency")),
    ):
        each, natural = (by_run((mw * hours).groupby(number).sum()) for mw in (finite(power), (inflow * sign).clip(0)))
        is_limited = np.isfinite(power).all(set(power.dims) - {"store"})
        reach = work.service["stores"].count * each + natural
        work.require(f"store_{runs.name}_change_{side}", change * sign <= reach, mask & is_limited)


def limit_change_in_window(work: Workspace, before: str) -> None:
    """As `limit_change`, for a model of one window of time and of the level `before` it."""
    levels, energy = work.index("levels"), work.outputs["store_mwh"]
    own, position = levels != before, np.arange(len(levels))
    is_given = work.data["stores"].initial_mwh.notnull() & bool(periods_of(work.case).is_first[own].any())
    start, last = pick(energy, "level", along(levels, position * 0 + levels.get_loc(before))), position[own][-1]
    limit_change(
        work, levels, np.where(own, last, position), start, energy, along(levels, position == last) & ~is_given
    )
