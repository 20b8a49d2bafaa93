"""Line ratings that depend on what is built, or on a profile. The formulations themselves know only the highest."""

from typing import Any

import xarray as xr

from coplan.case.derived import has_variable_rating, labelled
from coplan.case.profiles import profile_factor
from coplan.model.algebra import Expr, along, collect, finite
from coplan.model.workspace import Workspace


def keep_to_rating(work: Workspace, name: str, flow: Expr, factor: Any = 1.0, mask: xr.DataArray | bool = True) -> None:
    """Keep one circuit's `flow` in each state, in p.u., within `factor` times the rating that it has."""
    case, states = work.case, work.service["lines"].states
    own = labelled(case, "lines").rating_mva
    if not (variable := along(states.rows, has_variable_rating(case)) & own.notnull()).any():
        return
    rating = work.one * finite(own)
    if work.has("upratings"):
        added = work.service["upratings"].count * work.data["upratings"].rating_mva
        rating = rating + collect(added, work.where("upratings", "line"), states.rows)
    rating = rating * (profile_factor(case, work.scenarios, "lines", "rating_mva") * factor / case.base_mva)
    work.require(f"circuit_{name}_uprated", flow <= states.of_row(rating), states.of_row(variable) & mask)
