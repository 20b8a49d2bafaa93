"""Why each asset is built, and why the nearest others are not."""

import warnings
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case import years
from coplan.case.components import places_at
from coplan.case.derived import labelled, row_labels, varied
from coplan.case.flows import flow_range_mw, varied_gain
from coplan.case.gases import weymouth_constant
from coplan.case.keywords import QuestionSettings
from coplan.case.ports import PLACES
from coplan.case.schema import ASSETS, CARRIERS, PLANTS, TABLES
from coplan.case.survey import listing
from coplan.errors import CoplanWarning, InfeasibleError, InputError, warn
from coplan.model.algebra import along, pick, positions
from coplan.planning.to_result import DRAWS_GIVEN_UP, builds_of
from coplan.result import Result
from coplan.results.binding_limits import binding_limits
from coplan.results.builds import read_builds, shortfalls
from coplan.results.statistics import over_time
from coplan.results.text import money
from coplan.studies.questions.common import failed_outages, study_of

_COLUMNS = ["table", "name", "built", "extra_cost", "reason"]


def explain(result: Result, rejected: int = 5, **settings: Unpack[QuestionSettings]) -> pd.DataFrame:
    """Operate a plan without each of its assets in turn, and with one more unit of the likeliest other candidates.

    Returns a row for each, with whether it is `built`, the `change` tried, its `extra_cost` in $/year (infinite if the
    case can then not be served), and as its `reason` the limits that then bind. Nothing else is planned again.
    The `rejected` candidates are those whose earnings at the plan's prices come closest to their cost.
    `settings` override the result's own, and `constraints` those that it was made with.
    """
    study, runner = study_of(result, "explain", settings)
    case, builds, rows = study.case, result.builds, list[tuple]()
    if result.repairs and not study.settings.verify:
        warn("explain: compares plans in the linear model before its repair; verify=True repairs that for each")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CoplanWarning)
        base = runner.run(study, builds_of(result), task="the plan itself")
        built, others = dict.fromkeys(zip(builds["table"], builds["name"], strict=True)), _likeliest(base)[:rejected]

        def changed(plan: pd.DataFrame, task: str) -> tuple[float, str]:
            try:
                tried = read_builds(case, plan, budgeted=False)
            except InputError:
                return np.inf, "no unit is left to convert"
            if (short := list(shortfalls(case, tried))) and not list(shortfalls(case, builds_of(result))):
                return np.inf, "; ".join(short)
            try:
                other = runner.run(study, tried, task=f"{task}, {len(rows) + 1} of {len(built) + len(others)}")
            except InfeasibleError as error:
                lines = [line.removeprefix("- ") for line in str(error).splitlines()[1:]]
                # The last line is advice on planning, unless it blames a rule or the planner's own constraints.
                return np.inf, "; ".join(line for line in lines if line != lines[-1] or "served without" in line)
            # A plan that gives up an outage may run cheaper, which is no saving.
            if failed := sorted(failed_outages(other.contingencies) - failed_outages(base.contingencies)):
                return np.inf, "fails the outage of " + listing(failed)
            if DRAWS_GIVEN_UP in other.notices and DRAWS_GIVEN_UP not in base.notices:
                return np.inf, "cannot serve all the draws"
            notices = [notice for notice in other.notices if notice not in base.notices]
            return other.total_cost - base.total_cost, "; ".join(filter(None, [_newly_binding(base, other), *notices]))

        for table, name in built:
            without = builds[(builds["table"] != table) | (builds["name"] != name)]
            rows.append((table, name, True, *changed(without, f"without {name}")))
        for table, name in others:
            extra, obstacle = changed(_with_one_more(base, table, name), f"with one more {name}")
            by_year = years.present_cost(case, table).sel({TABLES[table].dim: name})
            cost = float(by_year.where(years.most_builds(case, table).sel({TABLES[table].dim: name}) > 0).max())
            reason = f"one more unit saves {money(cost - extra)} and costs {money(cost)}"
            reason += f"; a budget{', the repair' * bool(result.repairs)} or the gap keeps it out" * (extra < 0)
            rows.append((table, name, False, extra, reason if np.isfinite(extra) else obstacle))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    order = np.lexsort([np.where(table.built, -table.extra_cost, table.extra_cost), ~table.built.astype(bool)])
    table.insert(3, "change", np.where(table.built, "leave it out", "add one"))
    return table.iloc[order].reset_index(drop=True)


def _with_one_more(result: Result, table: str, name: str) -> pd.DataFrame:
    """The builds, with one more unit as early as it may come."""
    built = result.builds[(result.builds["table"] == table) & (result.builds["name"] == name)]["count"].sum()
    more = {"table": table, "name": name, "count": min(1, getattr(result.case, table).max_new[name] - built)}
    if len(result.case.years):
        allowed = years.most_builds(result.case, table).sel({TABLES[table].dim: name}) > 0
        more["year"] = int(allowed.idxmax("year"))
    keys = [key for key in more if key != "count"]
    rows = pd.DataFrame([*result.builds[list(more)].to_dict("records"), more])
    return rows.groupby(keys, as_index=False)["count"].sum()


def _newly_binding(base: Result, other: Result) -> str:
    """The limits that bind in the snapshot whose cost rises most."""
    before, after = (
        each.operation.operating_cost_per_h + each.operation.lost_load_cost_per_h for each in (base, other)
    )
    # Each plan keeps the draws that matter to it.
    rise = after - (before if base.scenarios.equals(other.scenarios) else before.dot(base.operation.probability))
    snapshot = dict(zip(rise.dims, rise.to_series().idxmax(), strict=True))
    state = other.operation.sel(snapshot)
    lost = sum(float(state[where.unserved].sum()) for where in CARRIERS.values() if where.unserved in state)
    limits = binding_limits(
        other.case_in(snapshot.get("year")), state, other.scenarios.sel(scenario=snapshot["scenario"])
    )
    return "; ".join([*([f"{lost:,.1f} MW is unserved at level {snapshot['level']}"] if lost > 0.05 else []), *limits])


def _likeliest(result: Result) -> list[tuple[str, str]]:
    """The candidates that are left, by the share of their cost that one unit would earn at the plan's prices."""
    case, builds, shares = result.case, builds_of(result), dict[tuple[str, str], float]()
    for table in ASSETS:
        most, built = (
            units.max(set(units.dims) & {"year"}) for units in (years.most_builds(case, table), builds[table])
        )
        left = (most - built).to_series()
        if left.any():
            earned = over_time(result.operation.assign(earned_per_h=_earnings(result, table)), "earned_per_h")
            cost = years.present_cost(case, table)
            share = (earned / cost.max(cost.dims[:-1]).clip(min=1e-9)).fillna(0).to_series()
            shares |= {(table, name): share[name] for name in left.index[left > 0]}
    return sorted(shares, key=lambda key: -shares[key])


def _earnings(result: Result, table: str) -> xr.DataArray:
    """What one more unit of each row would earn in $/h, if it moved no price."""
    case, assets = result.case, labelled(result.case, table)

    def price(column: str, carrier: str, names: Any = None) -> Any:
        places = getattr(case, PLACES[carrier]).index
        at = positions(places, assets[column] if names is None else along(row_labels(case, table), names))
        prices = result.operation.get(CARRIERS[carrier].price)
        return at * 0.0 if prices is None else pick(prices, CARRIERS[carrier].place, at).where(at >= 0).fillna(0)

    if table in PLANTS:
        scenarios, ports = result.scenarios, [port for port in TABLES[table].ports if port.carrier in CARRIERS]
        worth: Any = sum(
            price(port.place, port.carrier, places_at(case, table, port)) * varied_gain(case, scenarios, table, port)
            for port in ports
        )
        if table == "stores":
            # It buys below the mean price and sells above it.
            worth = worth - worth.weighted(result.operation.hours).mean("level") if "level" in worth.dims else worth
        cost, fixed = (
            varied(case, scenarios, table, column) if column in assets else 0.0
            for column in ("cost_per_mwh", "cost_per_h")
        )
        capacity = flow_range_mw(case, scenarios, table)[1]
        return (worth - cost).clip(min=0) * capacity.where(np.isfinite(capacity)) - fixed
    if table == "upratings":
        spread = _earnings(result, "lines") / labelled(case, "lines").rating_mva.clip(min=1e-9)
        return pick(spread, "line", positions(case.lines.index, assets.line)) * assets.rating_mva
    if "from_bus" in assets:
        rating = assets.rating_mva if table == "lines" else assets.p_max_mw
        return abs(price("to_bus", "power") - price("from_bus", "power")) * rating.fillna(case.base_mva)
    if "from_node" in assets:
        usual = along(assets.indexes["pipe"], weymouth_constant(case) * 30) if table == "pipes" else case.base_mva
        return abs(price("to_node", "gas") - price("from_node", "gas")) * assets.max_flow_mw.fillna(usual)
    return result.operation.operating_cost_per_h * 0 * assets.existing
