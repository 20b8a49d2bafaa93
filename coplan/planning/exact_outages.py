"""Operate a plan under exact physics after each outage, with the least load shedding."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import is_continuous, is_on_gas_side
from coplan.case.derived import labelled, quietly, row_labels, year_index
from coplan.case.emergency import emergency_case, steps_of, store_reserves_mwh
from coplan.case.outages import Contingency, Outage, outages_of
from coplan.case.periods import periods_of
from coplan.case.schema import ASSETS, CARRIERS, COMMITTABLE, POWER_BRANCHES, TABLES
from coplan.case.slack import slack_generators
from coplan.case.topology import branch_ends, bus_islands
from coplan.case.words import listing
from coplan.model.algebra import along
from coplan.model.post_contingency import FROZEN, HELD
from coplan.physics.exact import operate_exactly
from coplan.physics.program import Rules
from coplan.planning.study import Study
from coplan.result import Result
from coplan.solve.deadline import OutOfTime

NOTICEABLE_EXACT_MW = 0.05
_MOST_FOR_EVERY_SNAPSHOT = 10_000
"""Outages times snapshots times buses and nodes, up to which each outage is checked in every snapshot."""
_SCALED_WITH_A_PLANT = ["p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"]


@dataclass(frozen=True)
class Operated:
    """Some contingencies of one year under exact physics."""

    case: Case
    """Its levels are their steps."""
    exact: xr.Dataset
    lost_mw: xr.DataArray
    """The mean over each outage, by `contingency` and scenario; NaN if it is unsolved."""


def with_exact_outages(study: Study, result: Result, ac: bool) -> Result:
    """`result` with `exact_load_lost_mw` in its contingency table, and with the outages that fail only there."""
    table = result.contingencies
    if table is None:
        return result
    if table.empty:
        return replace(result, tables={**result.tables, "contingencies": table.assign(exact_load_lost_mw=np.nan)})
    try:
        return _checked(study, result, table, ac)
    except OutOfTime:
        # The intact network alone must not pass for the whole check.
        figures = {
            "snapshots": 0,
            "failing": {},
            "problems": ["the run was interrupted before every outage was checked"],
        }
        return replace(result, figures={**result.figures, "exact_outages": figures})


def _checked(study: Study, result: Result, table: pd.DataFrame, ac: bool) -> Result:
    outages = {outage.name: outage for outage in outages_of(study.case, study.settings)}
    rules, rows = Rules(ac, dc_losses=study.settings.has_losses), []
    snapshots = _snapshots_to_check(study, result, table, outages)
    for (year, scenarios), wanted in snapshots.groupby(["year", "scenarios"], sort=False):
        contingencies = [Contingency(outages[row.outage], row.level) for row in wanted.itertuples()]
        for alike, operated in operate_after_outages(study, result, contingencies, year, list(scenarios), rules):
            worst = operated.lost_mw.max("scenario", skipna=False).to_numpy()
            rows += [(each.outage.name, each.level, mw) for each, mw in zip(alike, worst, strict=True)]
    found = pd.DataFrame(rows, columns=["outage", "level", "mw"])
    lost = found.mw.fillna(np.inf).groupby(found.outage).max().replace(np.inf, np.nan)
    table = table.assign(exact_load_lost_mw=table.outage.map(lost).astype(float).round(3) + 0.0)
    worse = table.query("secure and not exact_load_lost_mw <= @NOTICEABLE_EXACT_MW")
    worse = worse[worse.outage.isin(lost.index)]
    notices, forbidden = list(result.notices), worse.probability.isna()
    if (~forbidden).any():
        notices.append(f"under exact physics, load is lost after the outage of {_harms(worse[~forbidden])}")
    failing = found[found.outage.isin(worse.outage[forbidden]) & ~(found.mw <= NOTICEABLE_EXACT_MW)]
    figures = {
        "snapshots": int(snapshots.scenarios.map(len).sum()),
        "failing": {name: list(dict.fromkeys(rows.level)) for name, rows in failing.groupby("outage", sort=False)},
        "problems": [f"exact physics loses load after the outage of {_harms(worse[forbidden])}"] * bool(len(failing)),
    }
    tables = {**result.tables, "contingencies": table}
    return replace(result, tables=tables, notices=tuple(notices), figures={**result.figures, "exact_outages": figures})


def _harms(rows: pd.DataFrame) -> str:
    return listing(
        f"{row.outage} ({'no operating point' if np.isnan(mw := row.exact_load_lost_mw) else f'{mw:,.2f} MW'})"
        for row in rows.itertuples()
    )


def years_of(study: Study) -> list[int]:
    """A case with no years has the one year 0."""
    return list(year_index(study.case)) or [0]


def _snapshots_to_check(study: Study, result: Result, table: pd.DataFrame, outages: dict[str, Outage]) -> pd.DataFrame:
    """An outage, a year, a level and some scenarios in each row.

    In a large study, those are the snapshot of highest demand in which an outage can happen, and for one that binds,
    fails or allows no redispatch, its worst in the linear model.
    """
    case, operation, columns = study.case, result.operation, ["outage", "year", "level", "scenarios"]
    names = tuple(operation.indexes["scenario"])
    if (
        len(table) * operation.operating_cost_per_h.size * (len(case.buses) + len(case.nodes))
        <= _MOST_FOR_EVERY_SNAPSHOT
    ):
        rows = [
            (outage, year, level, names)
            for year in years_of(study)
            for outage in table.outage
            for level in case.levels.index
        ]
        return pd.DataFrame(rows, columns=columns)
    loads = [TABLES[where.table].dim for where in CARRIERS.values() if where.unserved in operation]
    demand: Any = sum((operation[f"{dim}_mw"].sum(dim) for dim in loads), operation.operating_cost_per_h * 0)
    demand = demand if "year" in demand.dims else demand.expand_dims(year=[0])
    by_year = demand.transpose("year", "level", "scenario").to_series().groupby("year")
    peaks = by_year.idxmax()[by_year.max().sort_values(ascending=False, kind="stable").index]
    planned = {year: result.case_in(year if len(case.years) else None) for year in years_of(study)}
    binding = table.outage.isin({contingency.outage.name for contingency in study.contingencies})
    tight = table[(binding | ~table.secure.astype(bool) | ~table.redispatch.astype(bool)) & table.scenario.isin(names)]
    rows = [
        next((name, year, level, (one,)) for year, level, one in peaks if _failing_rows(planned[year], outages[name]))
        for name in table.outage
    ]
    rows += [(row.outage, getattr(row, "year", 0), row.level, (row.scenario,)) for row in tight.itertuples()]
    return pd.DataFrame(list(dict.fromkeys(rows)), columns=columns)


def exact_load_lost_mw(
    study: Study, result: Result, outage: Outage, year: int | None, levels: Sequence[str], rules: Rules
) -> xr.DataArray:
    """The mean over an outage that begins in each of some `levels` of a year, by `contingency` and scenario."""
    contingencies, names = [Contingency(outage, level) for level in levels], list(result.operation.indexes["scenario"])
    return _operate_alike(study, result, contingencies, year or 0, names, rules).lost_mw


def operate_after_outages(
    study: Study, result: Result, contingencies: list[Contingency], year: int, scenarios: list[str], rules: Rules
) -> Iterator[tuple[list[Contingency], Operated]]:
    """Contingencies that take whole units under the same rules are operated together, and any other by itself."""
    planned, kinds = result.case_in(year if len(study.case.years) else None), dict[Any, list[Contingency]]()
    for contingency in contingencies:
        outage = contingency.outage
        if _failing_rows(planned, outage):
            rules_of_outage = outage.preventive, outage.hours is None, outage.probability is None
            kind = (*rules_of_outage, *_may_trip(planned, outage)) if _takes_whole_units(planned, outage) else outage
            kinds.setdefault(kind, []).append(contingency)
    for alike in kinds.values():
        yield alike, _operate_alike(study, result, alike, year, scenarios, rules)


def _in_service(planned: Case, table: str, lost: Any = 0) -> np.ndarray:
    """As in the linear model, continuous capacity is in service at any size."""
    return getattr(planned, table).existing.to_numpy() + is_continuous(planned, table) > lost


def _failing_rows(planned: Case, outage: Outage) -> list[tuple[str, int]]:
    """The table and the position of each row in service that an outage takes from."""
    rows = [(table, row_labels(planned, table).get_loc(name)) for table, name, units in outage.losses if units > 0]
    return [(table, row) for table, row in rows if _in_service(planned, table)[row]]


def _may_trip(planned: Case, outage: Outage) -> np.ndarray:
    """The generators that may go below their least output, as an outage splits the network or may cut off their gas.

    A dispatch that is held falls only to match lost load, and no least output is to hide how much that is.
    """
    generators, failing = planned.generators, _failing_rows(planned, outage)
    if not (limited := generators.p_min_mw.to_numpy() > 0).any() or outage.preventive:
        return limited
    left = {kind: _in_service(planned, kind, outage.lost(kind, row_labels(planned, kind))) for kind in POWER_BRANCHES}
    for table, row in failing:
        if table in POWER_BRANCHES:
            island = bus_islands(planned, **{kind: left[kind] for kind in {"lines", table}})
            if np.ptp(island[branch_ends(planned, table)[:, row]]):
                return limited
    return limited & (generators.gas_node != "").to_numpy() & any(is_on_gas_side(table) for table, _ in failing)


def _takes_whole_units(case: Case, outage: Outage) -> bool:
    return all(float(units).is_integer() and not is_continuous(case, table).any() for table, _, units in outage.losses)


def _operate_alike(
    study: Study, result: Result, contingencies: list[Contingency], year: int, names: list[str], rules: Rules
) -> Operated:
    has_years, outage = len(study.case.years) > 0, contingencies[0].outage
    operation = result.operation.sel({"year": year} if has_years else {}, drop=True).sel(scenario=names)
    planned, scenarios = result.case_in(year if has_years else None), study.scenarios.sel(scenario=names)
    steps = steps_of(planned, contingencies, study.settings.linepack)
    prices = {f"{carrier}_per_mwh": 100.0 for carrier in CARRIERS}
    case = quietly(emergency_case(planned, steps), lost_load=prices)
    if (keeps_running := (planned.generators.p_min_mw > 0) & ~_may_trip(planned, outage)).any():
        least = case.generators.p_min_mw.mask(keeps_running, planned.generators.p_min_mw)
        case = quietly(case, generators=case.generators.assign(p_min_mw=least))
    labels, start = row_labels(case, "levels"), planned.levels.index.get_indexer([s.contingency.level for s in steps])

    def at(values: Any, positions: np.ndarray) -> Any:
        return values.isel(level=positions).assign_coords(level=labels)

    def lost_units(table: str) -> xr.DataArray:
        rows = row_labels(case, table)
        return xr.DataArray(np.array([step.contingency.outage.lost(table, rows) for step in steps]), [labels, rows])

    before = at(operation, planned.levels.index.get_indexer([step.level for step in steps]))
    before["hours"] = labelled(case, "levels").hours
    if study.settings.linepack:
        before["pressure_bar"] = at(operation.pressure_bar, periods_of(planned).previous[start])
    if "store_mw" in before:
        for name, mwh in store_reserves_mwh(planned, scenarios, operation).items():
            before[f"store_{name}_mwh"] = at(mwh, start)
    for table in (table for table in ASSETS if any(each.outage.touches(table) for each in contingencies)):
        if _takes_whole_units(planned, outage):
            left = (labelled(case, table).existing - lost_units(table)).clip(min=0)
            before[f"{TABLES[table].dim}_units"] = left.expand_dims(scenario=before.scenario).transpose(
                "level", "scenario", ...
            )
        else:
            case = quietly(case, **{table: _remaining(case, table, outage)})
    for table in COMMITTABLE:
        if (name := f"{TABLES[table].dim}_on") in before:
            before[name] = np.ceil((before[name] - lost_units(table)).clip(min=0) - 1e-9)
    held = _held(before, slack_generators(planned), outage.probability is None) if outage.preventive else {}
    rules = replace(rules, held=held, linepack=study.settings.linepack and outage.hours is not None)
    how = study.request().workers, lambda: study.deadline.interrupted, study.client
    exact = operate_exactly(case, scenarios, before, rules, *how)
    lost = (exact[where.unserved] for where in CARRIERS.values() if where.unserved in exact)
    lost_mw = sum((mw.sum(mw.dims[-1:]) for mw in lost), exact.solved * 0.0).where(exact.solved)
    number = along(labels, pd.factorize(pd.Series([step.contingency for step in steps]))[0]).rename("contingency")
    mean = (lost_mw * along(labels, [step.share for step in steps])).groupby(number).sum(skipna=False)
    return Operated(case, exact, mean)


def _held(before: xr.Dataset, slack: np.ndarray, forbidding: bool) -> dict[str, tuple]:
    """The range to which preventive security holds each flow, given the dispatch `before` an outage.

    Units may be run back to match lost load, but only those that cover the losses may rise.
    """
    falling = ["generator_mw", *HELD.values(), "load_bought_mw"]
    frozen = FROZEN if forbidding else ["shifter_deg"]
    held = {name: (xr.full_like(before[name], -np.inf), before[name]) for name in falling if name in before}
    if "generator_mw" in before:
        held["generator_mw"] = held["generator_mw"][0], before.generator_mw.where(~slack, np.inf)
    return held | {name: (before[name], before[name]) for name in frozen if name in before}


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
