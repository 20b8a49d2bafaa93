"""Explain an infeasible case by elastic programming: let the balances fail at a price, and report where they do."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import labelled, quietly
from coplan.case.periods import what_links_levels
from coplan.case.schema import ASSETS, CARRIERS, COMMITTABLE
from coplan.case.survey import IN_A_WORKBOOK, survey
from coplan.case.words import listing
from coplan.case.years import Builds, planned_case
from coplan.errors import StoppedError
from coplan.planning.fictitious_losses import solve_with_one_way_flows
from coplan.planning.study import Solved, Study
from coplan.results.binding_limits import binding_limits
from coplan.results.builds import yearly_spending
from coplan.results.statistics import operating_indices
from coplan.solve.deadline import Deadline
from coplan.solve.request import Infeasible

_MOST_SECONDS = 60.0
_NOTICEABLE = 1e-4
_IMBALANCES = {
    "power_surplus": ("power", "MW that nothing can take"),
    "power_missing": ("power", "MW missing"),
    "gas_surplus": ("gas", "MW that nothing can take"),
    "gas_missing": ("gas", "MW missing"),
    "heat_surplus": ("heat", "MW that nothing can take"),
    "heat_missing": ("heat", "MW missing"),
    "other_surplus": ("other", "MW that nothing can take"),
    "other_missing": ("other", "MW missing"),
    "reactive_surplus": ("reactive power", "Mvar too much"),
    "reactive_missing": ("reactive power", "Mvar short"),
}


def explain_infeasibility(study: Study, fixed: Builds | None) -> str:
    """Which carrier is short, where, when and by how much, and which limits or budgets bind."""
    lines = [finding.text for finding in survey(study.case, study.settings.linepack) if finding.fatal]
    try:
        lines += _closest_plan(study, fixed)
    except StoppedError:
        lines.append("there was no time to locate the shortfall; price lost load under [lost_load] to see it")
    if study.settings.directions == "level" and study.scenarios.sizes["scenario"] > 1 and len(study.case.pipes):
        lines.append("a level's scenarios share their gas flow directions; --directions snapshot frees them")
    if study.settings.dispatch == "scheduled":
        lines.append("generators keep to their schedule_mw; --dispatch free lets them move")
    headline = "no plan serves this case" if fixed is None else "this plan cannot serve the case"
    return "\n".join([headline, *(f"- {line}" for line in lines)])


def _rules(case: Case) -> dict[str, dict[str, Any]]:
    """By name, the parts of the case without each rule that no single snapshot shows."""

    def without(tables: Iterable[str], **cells: float) -> dict[str, Any]:
        return {table: rows.assign(**cells) for table in tables if len(rows := getattr(case, table))}

    return {
        "the margin under [reserve]": {"reserve": None},
        "its shares table": {"shares": None},
        "its limits table": {"limits": None, "limit_terms": None},
        "the builds that min_new requires": without(ASSETS, min_new=0),
        "its ramp limits": without(COMMITTABLE, ramp_up_mw_per_h=np.nan, ramp_down_mw_per_h=np.nan),
        "its least up and down times": without(COMMITTABLE, min_up_hours=0, min_down_hours=0),
    }


def _closest_plan(study: Study, fixed: Builds | None) -> list[str]:
    case = study.case
    # Load that has a price may be shed anyway; what must be served is counted MW for MW.
    counted = {f"{carrier}_per_mwh": float(f"{carrier}_per_mwh" not in case.lost_load) for carrier in CARRIERS}
    elastic = replace(
        study.silent(),
        case=case.replace(lost_load=counted),
        settings=replace(study.settings, gap=0.01, method="auto", solver="highs", form="milp", solver_options={}),
        deadline=Deadline(min(_MOST_SECONDS, max(study.deadline.left, 10.0))),
        aim="balance",
        contingencies=(),
    )
    closest = _attempt(elastic, fixed)
    if study.hook is not None:
        unhooked = _attempt(replace(elastic, hook=None), fixed)
        if unhooked is not None and not _shortfalls(case, unhooked.operation)[0]:
            lines = [] if closest is None else _shortfalls(case, closest.operation)[0]
            return [*lines, "the case can be served without your own constraints; loosen them"]
    for rule, parts in _rules(case).items():
        if (loose := quietly(elastic.case, **parts)) != elastic.case:
            freed = _attempt(replace(elastic, case=loose), fixed)
            if freed is not None and not _shortfalls(case, freed.operation)[0]:
                return [f"the case can be served without {rule}; loosen that, or add candidates"]
    if closest is None and what_links_levels(case, False):
        return [
            "even with no demand, the limits contradict each other; look at the stores' initial and least energy, "
            "ramps from an initial output, and least up times, and then at pressure and voltage limits"
        ]
    if closest is None:
        return [
            "even with no demand, the limits contradict each other; look at pressure limits at the two ends of "
            "compressors and pipes, least flows, and voltage limits across transformers"
        ]
    lines, snapshot = _shortfalls(case, closest.operation)
    if not lines:
        return ["the shortfall is within the solver's tolerance; loosen a limit slightly, or price lost load"]
    planned, scenario = planned_case(case, closest.builds, snapshot.get("year")), snapshot["scenario"]
    lines += binding_limits(planned, closest.operation.sel(snapshot), study.scenarios.sel(scenario=scenario))
    if "cap_t" in case.carbon and (emitted := operating_indices(case, closest.operation).get("co2_t")) is not None:
        lines.append(
            f"the closest plan emits {emitted:,.0f} t a year under [carbon] cap_t = {case.carbon['cap_t']:,.0f}"
        )
    if case.years.budget.notna().any() and fixed is None:
        unlimited = _attempt(replace(elastic, case=elastic.case.replace(years=case.years.assign(budget=np.nan))), None)
        if unlimited is not None and unlimited.solution.objective < closest.solution.objective * 0.98:
            lines.append("the years' budgets bind: without them less is short")
    if case.budgets and fixed is None:
        lines += _binding_budgets(elastic, closest)
    return [*lines, f"add candidates, loosen these limits, or price lost load under [lost_load] {IN_A_WORKBOOK}"]


def _attempt(study: Study, fixed: Builds | None) -> Solved | None:
    try:
        return solve_with_one_way_flows(study, fixed)
    except Infeasible:
        return None


def _shortfalls(case: Case, operation: xr.Dataset) -> tuple[list[str], dict[str, Any]]:
    """A line for each kind of imbalance, at its worst snapshot, and the worst snapshot of all."""
    amounts = [(*words, operation[name]) for name, words in _IMBALANCES.items() if name in operation]
    for carrier, where in CARRIERS.items():
        name = where.unserved
        if name in operation and f"{carrier}_per_mwh" not in case.lost_load:
            amounts.append(
                (carrier, "MW short", operation[name].groupby(labelled(case, where.table)[where.place]).sum())
            )
    lines = []
    worst: tuple[float, dict[str, Any]] = (0.0, {})
    for carrier, words, amount in amounts:
        (place,) = set(amount.dims) - {"year", "level", "scenario"}
        totals = amount.sum([place]).to_series()
        if totals.max() > _NOTICEABLE:
            snapshot = dict(zip(totals.index.names, totals.idxmax(), strict=True))
            parts = amount.sel(snapshot).to_series().sort_values(ascending=False)
            places = listing(f"{name} ({part:,.4g})" for name, part in parts[parts > _NOTICEABLE / 100].items())
            often = f"; {(totals > _NOTICEABLE).sum()} of {len(totals)} snapshots fail" if len(totals) > 1 else ""
            when = ", ".join(f"{dim} {label}" for dim, label in snapshot.items())
            size = f"{totals.max():,.1f}" if totals.max() >= 0.1 else f"{totals.max():.2g}"
            lines.append(f"{carrier}: in the closest plan, {size} {words} at {when}, at {place} {places}{often}")
            worst = max(worst, (totals.max(), snapshot), key=lambda pair: pair[0])
    return lines, worst[1]


def _binding_budgets(elastic: Study, closest: Solved) -> list[str]:
    """The budgets without which less would be short."""
    case = elastic.case
    unlimited = _attempt(replace(elastic, case=case.replace(budgets=None)), None)
    if unlimited is None or unlimited.solution.objective >= closest.solution.objective * 0.98:
        return []
    over = [t for t, budget in case.budgets.items() if yearly_spending(case, t, unlimited.builds[t]) > budget]
    lifted = {table: _attempt(replace(elastic, case=case.replace(budgets={table: None})), None) for table in over}
    alone = [
        t for t, solved in lifted.items() if solved and solved.solution.objective < closest.solution.objective * 0.98
    ]
    outcome = "less is short" if unlimited.solution.objective > 1 else "the case can be served"
    budgets = listing(f"{table} ({case.budgets[table]:,.0f} $/year)" for table in alone or over)
    return [f"the budget for {budgets} binds: with no budgets {outcome}"]
