"""Try the outages that come closest to a limit under exact physics."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import emergency_case, output_range_mw, quietly
from coplan.case.outages import Outage, outages_of
from coplan.case.schema import ASSETS, CARRIERS
from coplan.case.slack import slack_generators
from coplan.case.survey import listing
from coplan.physics.exact import operate_exactly
from coplan.physics.program import Rules
from coplan.planning.study import Study
from coplan.result import Result

_MOST_OUTAGES = 20
_NOTICEABLE_MW = 0.05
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
    worse = table.loc[lost.index].query("secure and not exact_load_lost_mw <= @_NOTICEABLE_MW")
    notices = list(result.notices)
    if len(worse):
        harms = [
            f"{row.outage} ({'no operating point' if np.isnan(mw := row.exact_load_lost_mw) else f'{mw:,.2f} MW'})"
            for row in worse.itertuples()
        ]
        notices.append(f"under exact physics, load is lost after the outage of {listing(harms)}")
    return replace(result, tables={**result.tables, "contingencies": table}, notices=tuple(notices))


def _load_lost_mw(study: Study, result: Result, outage: Outage, worst: Any, rules: Rules) -> float:
    year, level = getattr(worst, "year", None), worst.level
    planned, scenarios = result.case_in(year), study.scenarios.sel(scenario=[worst.scenario])
    before = result.operation.sel(level=[level], scenario=[worst.scenario]).sel(
        {} if year is None else {"year": year}, drop=True
    )
    prices = {f"{carrier}_per_mwh": 100.0 for carrier in CARRIERS}
    case = quietly(emergency_case(planned, (level,), (level,)), lost_load=prices)
    case = quietly(case, **{table: _remaining(case, table, outage) for table in ASSETS if outage.touches(table)})
    if outage.preventive and "generator_mw" in before:
        # Units may be run back to match lost load, but only those that cover the losses may rise.
        output = before.generator_mw.squeeze(("level", "scenario")).to_numpy() / case.generators.existing.clip(lower=1)
        most = output_range_mw(case, scenarios)[1].transpose(..., "generator").to_numpy().ravel()
        generators = case.generators.assign(p_max_mw=np.where(slack_generators(planned), most, output))
        case = quietly(
            case,
            levels=case.levels.filter(regex="^(?!generators:)"),
            generators=generators.assign(p_min_mw=generators[["p_min_mw", "p_max_mw"]].min(axis=1)),
        )
        scenarios = scenarios.assign(generator_factor=xr.ones_like(scenarios.generator_factor))
    exact = operate_exactly(case, scenarios, before, rules, 1, lambda: study.deadline.interrupted)
    names = [where.unserved for where in CARRIERS.values()]
    return sum(float(exact[name].sum()) for name in names if name in exact) if exact.solved.all() else np.nan


def _remaining(case: Case, table: str, outage: Outage) -> pd.DataFrame:
    assets = getattr(case, table)
    left = (assets.existing - outage.lost(table, assets.index)).clip(lower=0)
    assets["existing"] = np.ceil(left)
    if table == "generators":
        assets[_SCALED_WITH_A_PLANT] = assets[_SCALED_WITH_A_PLANT].mul((left / np.ceil(left)).fillna(1), axis=0)
    return assets
