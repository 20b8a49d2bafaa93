"""Why each asset is built, and why the nearest others are not."""

import warnings
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case import years
from coplan.case.case import Case
from coplan.case.components import is_continuous, places_at, unit_limits
from coplan.case.derived import carbon_price_per_t, labelled, nominal_demand_mw, row_labels, varied
from coplan.case.features import has_continuous_candidates
from coplan.case.flows import flow_range_mw, varied_gain
from coplan.case.gases import weymouth_constant
from coplan.case.keywords import QuestionSettings
from coplan.case.periods import what_links_levels
from coplan.case.ports import PLACES
from coplan.case.schema import ASSETS, CARRIERS, COMPONENTS, PLANTS, TABLES
from coplan.case.words import listing
from coplan.errors import CoplanWarning, InfeasibleError, InputError, warn
from coplan.model.algebra import along, pick, positions
from coplan.planning.derive import with_settings
from coplan.planning.to_result import DRAWS_GIVEN_UP, builds_of
from coplan.result import Result
from coplan.results.binding_limits import binding_limits
from coplan.results.builds import investment_cost, read_builds, shortfalls
from coplan.results.statistics import over_time
from coplan.results.text import money
from coplan.studies.questions.common import failed_outages, study_of

_COLUMNS = ["table", "name", "built", "change", "extra_cost", "reason"]
_LESS, _MORE = 0.1, 0.01
"""Continuous capacity is cut by this share of itself, or added as this share of all demand."""
_STORE_HOURS = 4.0
_FINE_GAP = 1e-6


def explain(result: Result, rejected: int = 5, **settings: Unpack[QuestionSettings]) -> pd.DataFrame:
    """Operate a plan without each of its assets in turn, and with one more unit of the likeliest other candidates.

    Returns a row for each, with whether it is `built`, the `change` tried, its `extra_cost` in $/year (infinite if the
    case can then not be served), and as its `reason` the limits that then bind. Nothing else is planned again.
    Of continuous capacity, a tenth is left out, or about 1% of all demand is added.
    The `rejected` candidates are those whose earnings at the plan's prices come closest to their cost.
    `settings` override the result's own, and `constraints` those that it was made with.
    """
    study, runner = study_of(result, "explain", settings)
    case, builds, rows = study.case, result.builds, list[tuple]()
    is_sized = has_continuous_candidates(case)
    is_linear = "commitment" not in what_links_levels(case, False) and (
        case.nodes.empty or study.settings.gas == "transport"
    )
    if is_sized and is_linear and settings.get("gap") is None:
        # A small change in capacity would be lost in the gap of the plan's own search.
        study = with_settings(study, gap=min(study.settings.gap, _FINE_GAP))
    if result.repairs and not study.settings.verify:
        warn("explain: compares plans in the linear model before its repair; verify=True repairs that for each")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CoplanWarning)
        base = runner.run(study, builds_of(result), task="the plan itself")
        built = dict.fromkeys(zip(builds["table"], builds["name"], strict=True))
        # Only the plan's own prices pay for its continuous capacity, which is built until more would not pay.
        likeliest = _likeliest(result if is_sized else base)
        others = [asset for asset in likeliest if asset not in built or not _is_continuous(case, *asset)][:rejected]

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
            own = (builds["table"] == table) & (builds["name"] == name)
            share = _share_to_leave_out(case, table, name, builds["count"][own].sum())
            fewer = builds.assign(count=builds["count"].where(~own, builds["count"] * (1 - share)))
            extra, reason = changed(fewer[fewer["count"] > 0], f"with{'out' if share == 1 else ' less of'} {name}")
            if share < 1 and np.isfinite(extra):
                saved = share * investment_cost(builds[own])
                reason = f"that saves {money(saved)} and adds {money(extra + saved)} in operation; {reason}"
            change = "leave it out" if share == 1 else f"build {100 * share:.3g}% less"
            rows.append((table, name, True, change, extra, reason.removesuffix("; ")))
        for table, name in others:
            steps = _steps(result, table, name)
            more, units = _with_more(result, steps), steps[table, name]
            extra, obstacle = changed(more, f"with more of {name}")
            cost = sum(_unit_cost(case, *asset) * count for asset, count in steps.items())
            change = "add one" if units == 1 else f"add {units:,.6g}"
            change += "".join(f", with {count:,.6g} of {key[1]}" for key, count in steps.items() if key[0] != table)
            what = "one more unit" if change == "add one" else "that"
            reason = f"{what} saves {money(cost - extra)} and costs {money(cost)}"
            limit = ", a limit" * any(case.limit_terms.per_unit != 0)
            reason += f"; a budget{limit}{', the repair' * bool(result.repairs)} or the gap keeps it out" * (extra < 0)
            rows.append((table, name, False, change, extra, reason if np.isfinite(extra) else obstacle))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    order = np.lexsort([np.where(table.built, -table.extra_cost, table.extra_cost), ~table.built.astype(bool)])
    return table.iloc[order].reset_index(drop=True)


def _is_continuous(case: Case, table: str, name: str) -> bool:
    return bool(is_continuous(case, table)[getattr(case, table).index.get_loc(name)])


def _share_to_leave_out(case: Case, table: str, name: str, built: float) -> float:
    """All of an asset in whole units. Continuous capacity is sized at its margin, so a part of it tells more."""
    if not _is_continuous(case, table, name):
        return 1.0
    spare = 1 - getattr(case, table).min_new[name] / built
    return min(_LESS, spare) if spare > 1e-6 else _LESS


def _steps(result: Result, table: str, name: str) -> dict[tuple[str, str], float]:
    """The units to add of a candidate, by table and name. A store that holds nothing needs a reservoir too."""
    case, rows = result.case, getattr(result.case, table)
    units, steps = 1.0, dict[tuple[str, str], float]()
    if _is_continuous(case, table, name):
        size = _unit_mw(case, table)[rows.index.get_loc(name)]
        units = max(round(_MORE * nominal_demand_mw(case) / size), 1) if size > 0 else 1
    built = result.builds.query("table == @table and name == @name")["count"].sum()
    steps[table, name] = min(units, rows.max_new[name] - built)
    if table == "stores" and not rows.energy_mwh[name] and np.isfinite(rows.discharge_mw[name]):
        tanks = case.reservoirs.query("store == @name and continuous > 0 and existing == 0 and max_new > 0")
        for tank in tanks.index.difference(result.builds.query("table == 'reservoirs'")["name"])[:1]:
            wanted = steps[table, name] * rows.discharge_mw[name] * _STORE_HOURS / tanks.energy_mwh[tank]
            steps["reservoirs", tank] = min(wanted, tanks.max_new[tank])
    return steps


def _unit_mw(case: Case, table: str) -> np.ndarray:
    """The size of one unit of each row; for what only holds energy, the power that it backs. 0 if it has no limit."""
    rows = getattr(case, table)
    if table == "upratings":
        return rows.rating_mva.to_numpy()
    size = abs(unit_limits(case, table, COMPONENTS[table])[1]) if table in COMPONENTS else np.full(len(rows), np.inf)
    return np.where(np.isinf(size), rows.get("energy_mwh", 0.0) / _STORE_HOURS, size)


def _unit_cost(case: Case, table: str, name: str) -> float:
    """Of one unit, built as early as it may be."""
    at = {TABLES[table].dim: name}
    return float(years.present_cost(case, table).sel(at).where(years.most_builds(case, table).sel(at) > 0).max())


def _with_more(result: Result, steps: dict[tuple[str, str], float]) -> pd.DataFrame:
    """The builds, with more units as early as they may come."""
    keys = ["table", "name", *["year"] * (len(result.case.years) > 0)]
    rows = result.builds[[*keys, "count"]].to_dict("records")
    for (table, name), count in steps.items():
        rows.append({"table": table, "name": name, "count": count})
        if "year" in keys:
            allowed = years.most_builds(result.case, table).sel({TABLES[table].dim: name}) > 0
            rows[-1]["year"] = int(allowed.idxmax("year"))
    return pd.DataFrame(rows).groupby(keys, as_index=False)["count"].sum()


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
        cost = cost + assets.get("co2_t_per_mwh", 0.0) * carbon_price_per_t(case)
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
