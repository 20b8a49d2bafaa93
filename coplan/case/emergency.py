"""The case as it is run after an outage, with a level for each step through each contingency."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case, once_per_case
from coplan.case.derived import emergency_rating, labelled, quietly, varied
from coplan.case.outages import Contingency
from coplan.case.periods import periods_of
from coplan.case.schema import HOURS_PER_YEAR, PLANTS
from coplan.case.years import most_in_service

_PRICES = ["annual_cost", "capital_cost"]


class Step(NamedTuple):
    """A part of a contingency, with the demand of one level."""

    label: str
    contingency: Contingency
    level: str
    hours: float
    share: float
    """Of the contingency's whole length."""


def steps_of(case: Case, contingencies: Sequence[Contingency], linepack: bool) -> tuple[Step, ...]:
    """Each contingency in turn, from the start of its level.

    One of a stated length runs on through its period, round and round, if stores or linepack can carry the load.
    """
    following, steps = periods_of(case).following, case.levels.step_hours.to_numpy()

    def walk(contingency: Contingency) -> Iterator[Step]:
        at, number = case.levels.index.get_loc(contingency.level), 1
        left = length = contingency.outage.hours or steps[at]
        while left > 1e-9 * length:
            hours = min(left, steps[at]) if following[at] != at and (linepack or len(case.stores)) else left
            label = contingency.label + f", step {number}" * (number > 1)
            yield Step(label, contingency, case.levels.index[at], hours, hours / length)
            at, left, number = following[at], left - hours, number + 1

    return tuple(step for contingency in contingencies for step in walk(contingency))


def store_reserves_mwh(case: Case, scenarios: xr.Dataset, dispatch: Mapping[Any, Any]) -> dict[str, Any]:
    """When each level begins: what the stores hold `before`, how much of it is `drawable`, and how much is `storable`.

    The `dispatch` has expressions, or numbers.
    """
    step, before = labelled(case, "levels").step_hours, dispatch["store_before_mwh"]
    inflow = varied(case, scenarios, "stores", "inflow_mw") * (most_in_service(case, "stores") > 0)
    lost = before * (1 - (1 - varied(case, scenarios, "stores", "standing_loss")) ** step)
    return {
        "before": before,
        "drawable": (dispatch["store_drawable_mw"] - inflow) * step + lost,
        "storable": (dispatch["store_storable_mw"] + inflow.clip(max=0)) * step - lost,
    }


@once_per_case
def emergency_case(case: Case, steps: tuple[Step, ...]) -> Case:
    """The case over `steps`: to emergency ratings, at any cost, with no least outputs. A contingency is a period."""
    index, names = pd.Index([step.label for step in steps], name="name", dtype=object), [step.level for step in steps]
    weight = case.levels.hours[[step.contingency.level for step in steps]].to_numpy()
    levels, changed = case.levels.loc[names].set_axis(index), {}
    levels = levels.assign(
        period=[step.contingency.label if step.share < 1 else "" for step in steps],
        step_hours=[step.hours for step in steps],
        hours=weight * [step.share for step in steps],
    )
    if len(profiles := case.profiles):
        changed["profiles"] = profiles.loc[names].set_axis(index)
    for table in (*PLANTS, "links"):
        if len(rows := getattr(case, table)):
            free = dict.fromkeys(
                rows.filter(regex=r"cost(_per_(h|mwh|mw2h|mwh_h))?$").columns.drop(_PRICES, errors="ignore"), 0.0
            )
            low = PLANTS[table].low if table in PLANTS and table != "stores" else ""
            free |= {"initial_mwh": np.nan} if table == "stores" else {}
            changed[table] = rows.assign(**free, **({low: rows[low].clip(upper=0)} if low else {}))
    return quietly(
        case,
        **changed,
        # Hours only weight these levels, of which there may be any number.
        levels=levels.assign(hours=levels.hours * min(1.0, HOURS_PER_YEAR / levels.hours.sum())),
        lines=case.lines.assign(rating_mva=emergency_rating(case.lines)),
        loads=case.loads.assign(bid_per_mwh=case.loads.bid_per_mwh * 0, bid_slope=0.0),
        cost_points=None,
        carbon=None,
        maintenance=None,
        sequence=None,
    )
