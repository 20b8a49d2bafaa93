"""Try the outages that come closest to a limit under exact physics."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import is_continuous
from coplan.case.derived import emergency_case, labelled, quietly, varied
from coplan.case.outages import Outage, outages_of
from coplan.case.schema import ASSETS, CARRIERS, COMMITTABLE, TABLES
from coplan.case.slack import slack_generators
from coplan.case.survey import listing
from coplan.physics.exact import operate_exactly
from coplan.physics.program import Rules
from coplan.planning.study import Study
from coplan.result import Result

_MOST_OUTAGES = 20
NOTICEABLE_EXACT_MW = 0.05
_SCALED_WITH_A_PLANT = ["p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"]


def with_exact_outages(study: Study, result: Result, ac: bool) -> Result:
    """`result` with `exact_load_lost_mw` in its contingency table, for the tightest outages' worst snapshots."""
    table = result.contingencies
    if table is None or table.empty:
        return result
    outages = {outage.name: outage for outage in outages_of(study.case, study.settings)}
    binding = table.outage.isin({contingency.outage.name for contingency in study.contingencies})
    kept = table.assign(binding=binding)[table.scenario.isin(study.scenarios.indexes["scenario"])]
    tightest = kept.sort_values(["secure", "binding", "worst_loading"], ascending=False)
    rules = Rules(ac, dc_losses=study.settings.has_losses)
    lost = pd.Series(
        {
            row.Index: _load_lost_mw(study, result, outages[row.outage], row, rules)
            for row in tightest.head(_MOST_OUTAGES).itertuples()
        },
        dtype=float,
    )
    table = table.assign(exact_load_lost_mw=lost.round(3) + 0.0)
    worse = table.loc[lost.index].query("secure and not exact_load_lost_mw <= @NOTICEABLE_EXACT_MW")
    notices = list(result.notices)
    if len(worse):
        harms = [
            f"{row.outage} ({'no operating point' if np.isnan(mw := row.exact_load_lost_mw) else f'{mw:,.2f} MW'})"
            for row in worse.itertuples()
        ]
        notices.append(f"under exact physics, load is lost after the outage of {listing(harms)}")
    return replace(result, tables={**result.tables, "contingencies": table}, notices=tuple(notices))


def _load_lost_mw(study: Study, result: Result, outage: Outage, worst: Any, rules: Rules) -> float:
    snapshot = {"level": [worst.level], "scenario": [worst.scenario]}
    return float(exact_load_lost_mw(study, result, outage, getattr(worst, "year", None), snapshot, rules).item())


def exact_load_lost_mw(
    study: Study, result: Result, outage: Outage, year: int | None, snapshots: dict[str, Any], rules: Rules
) -> xr.DataArray:
    """Over the levels and scenarios of some `snapshots` of a year; NaN where no operating point is found."""
    before = result.operation.sel(snapshots).sel({} if year is None else {"year": year}, drop=True)
    planned, scenarios = result.case_in(year), study.scenarios.sel(scenario=before.scenario)
    levels = tuple(before.indexes["level"])
    own_steps = labelled(planned, "levels").step_hours.sel(level=before.level)
    steps = own_steps * 0 + outage.hours if outage.hours else own_steps
    prices = {f"{carrier}_per_mwh": 100.0 for carrier in CARRIERS}
    case = quietly(emergency_case(planned, levels, levels, tuple(steps.to_numpy())), lost_load=prices)
    case = quietly(case, **{table: _remaining(case, table, outage) for table in ASSETS if outage.touches(table)})
    for table in COMMITTABLE:
        if (name := f"{TABLES[table].dim}_on") in before:
            before[name] = np.ceil((before[name] - outage.lost(table, getattr(case, table).index)).clip(min=0) - 1e-9)
    held = _held(case, scenarios, before, own_steps / steps, slack_generators(planned) if outage.preventive else None)
    rules = replace(rules, held=held, linepack=study.settings.linepack and outage.hours is not None)
    exact = operate_exactly(case, scenarios, before, rules, 1, lambda: study.deadline.interrupted)
    lost = (exact[where.unserved] for where in CARRIERS.values() if where.unserved in exact)
    return sum((mw.sum(mw.dims[-1:]) for mw in lost), exact.solved * 0.0).where(exact.solved)


def _held(
    case: Case, scenarios: xr.Dataset, before: xr.Dataset, spread: xr.DataArray, slack: np.ndarray | None
) -> dict[str, tuple]:
    """The range to which the dispatch `before` an outage holds each flow, in MW. With a `slack`, it is preventive."""
    held = {}
    if "store_mw" in before:
        into, out_of = (varied(case, scenarios, "stores", f"{way}_efficiency") for way in ("charge", "discharge"))
        most_in = before.store_storable_mw.clip(min=0) * spread / into.clip(min=1e-9)
        inflow = varied(case, scenarios, "stores", "inflow_mw")
        held["store_mw"] = -most_in, ((before.store_drawable_mw - inflow) * spread + inflow).clip(min=0) * out_of
    if slack is not None:
        held |= {name: (before[name],) * 2 for name in ("store_mw", "converter_mw") if name in before}
        if "generator_mw" in before:
            # Units may be run back to match lost load, but only those that cover the losses may rise.
            held["generator_mw"] = xr.full_like(before.generator_mw, -np.inf), before.generator_mw.where(~slack, np.inf)
    return held


def _remaining(case: Case, table: str, outage: Outage) -> pd.DataFrame:
    assets = getattr(case, table)
    left = (assets.existing - outage.lost(table, assets.index)).clip(lower=0)
    assets["existing"] = left.where(is_continuous(case, table), np.ceil(left))
    if "continuous" in assets:
        # What has failed as a whole no longer passes for being in service.
        gone = np.isinf(outage.lost(table, assets.index))
        assets.loc[gone, ["continuous", "max_new", "min_new"]] = 0
    if table == "generators":
        assets[_SCALED_WITH_A_PLANT] = assets[_SCALED_WITH_A_PLANT].mul((left / assets.existing).fillna(1), axis=0)
    return assets
