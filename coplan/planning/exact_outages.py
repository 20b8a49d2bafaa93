"""Try the outages that come closest to a limit under exact physics."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import is_continuous
from coplan.case.derived import labelled, quietly, row_labels
from coplan.case.emergency import emergency_case, steps_of, store_reserves_mwh
from coplan.case.outages import Contingency, Outage, outages_of
from coplan.case.periods import periods_of
from coplan.case.schema import ASSETS, CARRIERS, COMMITTABLE, TABLES
from coplan.case.slack import slack_generators
from coplan.case.survey import listing
from coplan.model.algebra import along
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
    """The mean over an outage, for each `start` and scenario of some `snapshots` of a year; NaN if it is unsolved."""
    operation = result.operation.sel({} if year is None else {"year": year}, drop=True)
    operation = operation.sel(scenario=snapshots.get("scenario", slice(None)))
    planned, scenarios = result.case_in(year), study.scenarios.sel(scenario=operation.scenario)
    contingencies = [Contingency(outage, level) for level in snapshots.get("level", planned.levels.index)]
    steps = steps_of(planned, contingencies, study.settings.linepack)
    prices = {f"{carrier}_per_mwh": 100.0 for carrier in CARRIERS}
    case = quietly(emergency_case(planned, steps), lost_load=prices)
    labels, start = row_labels(case, "levels"), planned.levels.index.get_indexer([s.contingency.level for s in steps])

    def at(values: Any, positions: np.ndarray) -> Any:
        return values.isel(level=positions).assign_coords(level=labels)

    before = at(operation, planned.levels.index.get_indexer([step.level for step in steps]))
    before["hours"] = labelled(case, "levels").hours
    if study.settings.linepack:
        before["pressure_bar"] = at(operation.pressure_bar, periods_of(planned).previous[start])
    if "store_mw" in before:
        for name, mwh in store_reserves_mwh(planned, scenarios, operation).items():
            before[f"store_{name}_mwh"] = at(mwh, start)
    case = quietly(case, **{table: _remaining(case, table, outage) for table in ASSETS if outage.touches(table)})
    for table in COMMITTABLE:
        if (name := f"{TABLES[table].dim}_on") in before:
            before[name] = np.ceil((before[name] - outage.lost(table, getattr(case, table).index)).clip(min=0) - 1e-9)
    held = _held(before, slack_generators(planned)) if outage.preventive else {}
    rules = replace(rules, held=held, linepack=study.settings.linepack and outage.hours is not None)
    exact = operate_exactly(case, scenarios, before, rules, 1, lambda: study.deadline.interrupted)
    lost = (exact[where.unserved] for where in CARRIERS.values() if where.unserved in exact)
    lost_mw = sum((mw.sum(mw.dims[-1:]) for mw in lost), exact.solved * 0.0).where(exact.solved)
    shares, begins = along(labels, [step.share for step in steps]), along(labels, start).rename("start")
    return (lost_mw * shares).groupby(begins).sum(skipna=False)


def _held(before: xr.Dataset, slack: np.ndarray) -> dict[str, tuple]:
    """The range to which preventive security holds each flow, in MW, given the dispatch `before` an outage."""
    held: dict[str, tuple] = {name: (before[name],) * 2 for name in ("store_mw", "converter_mw") if name in before}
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
