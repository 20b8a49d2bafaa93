"""Set a plan's exact operation beside its linear one, and judge it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import running_prices
from coplan.case.features import yearly_rules
from coplan.case.periods import periods_of, what_links_levels
from coplan.case.schema import CARRIERS, TABLES
from coplan.case.words import listing
from coplan.results.outcomes import UNSERVED_MW
from coplan.results.statistics import expected, operating_indices, running_costs

MOST_COST_ERROR = 0.005
_NOTICEABLE_SHARE = {"priced": 1e-4, "forbidden": 1e-6}
"""Of a carrier's demand in a snapshot: more shed than this counts as shed."""
UNSERVED_SHARE = 1e-5
"""Of a year's demand: a smaller error in expected unserved energy is immaterial. Standards allow about twice this."""
SHARED_DIRECTIONS = ": it sheds load that exact physics serves, as a level's scenarios share their gas flow directions"


@dataclass(frozen=True)
class ExactCheck:
    """How a plan runs under exact physics. Costs are in a result's money; None unless every snapshot was solved."""

    passed: bool
    problems: list[str]
    failed_levels: list[str]
    serves_required_load: bool
    total_cost: float | None
    operating_cost: float | None
    lost_load_cost: float | None
    cost_error: float | None
    """The linear cost less the exact one, as a share of the exact one."""
    snapshots: int
    solved: int
    """The snapshots in which an operating point was found."""
    max_residual_pu: float | None
    indices: dict[str, float]
    """As a result's `indices`."""
    lower_bound: float | None = None
    """With `certify`: no plan costs less under exact physics. For `evaluate`, no operation of this plan does."""
    gap: float | None = None
    """How far above that bound the exact cost is, as a share of itself; None unless the plan serves what it must."""


def is_looser(case: Case, settings: Mapping[str, Any]) -> bool:
    """The exact problem knows no outages, yearly rules or constraints of the planner's own, and may run cheaper."""
    return bool(settings.get("constraints") or settings.get("security", "none") != "none" or yearly_rules(case))


def _shares_directions(case: Case, settings: Mapping[str, Any], linear: xr.Dataset) -> bool:
    shared = (
        settings.get("gas") == "weymouth" and settings.get("directions") == "level" and not settings.get("linepack")
    )
    return shared and len(case.pipes) > 0 and linear.sizes["scenario"] > 1


def _sheds_more_gas(linear: xr.Dataset, exact: xr.Dataset) -> bool:
    name = CARRIERS["gas"].unserved
    return name in linear and name in exact and float((linear[name] - exact[name]).max()) > UNSERVED_MW


def _mean_by_period(case: Case, hours: xr.DataArray, mw: xr.DataArray) -> xr.DataArray:
    """For each level, the mean over its period."""
    period = hours.copy(data=periods_of(case).number).rename("period")
    mean = (mw * hours).groupby(period).sum() / hours.groupby(period).sum()
    return mean.sel(period=period).drop_vars("period").transpose(*mw.dims)


def _smallest_cost(case: Case, linear: xr.Dataset) -> float:
    """Errors are relative to at least this: Ipopt leaves traces of output and lost load where a cost is zero."""
    price = 1e-4 * running_prices(case).max(initial=0) + 1e-5 * max(case.lost_load.values(), default=0)
    hours = float((linear.hours * linear.get("present_worth", 1.0)).sum())
    return price * hours * case.base_mva or 1.0


def judge(
    case: Case,
    settings: Mapping[str, Any],
    costs: pd.Series,
    linear: xr.Dataset,
    exact: xr.Dataset,
    over_draws: bool = False,
    rare: bool = False,
    exact_draws: Mapping[str, float] | None = None,
) -> ExactCheck:
    """Compare the exact operation with the linear one, whose `costs` are given.

    If those are `over_draws`, so are the exact costs: they differ from the linear ones as in the kept scenarios,
    unless every draw was operated exactly, and `exact_draws` gives their costs and how many are `unsolved` or
    `failing`.
    Where those include `rare` draws, kept because they shed load, a model of the network must err in how much they
    shed. Priced shedding is then judged by its expected energy too.
    """
    solved, snapshots = int(exact.solved.sum()), int(exact.solved.size)
    # Maintenance, and lost load after outages, are carried over from the linear model.
    carried = [name for name in ("maintenance_cost_per_h", "outage_cost_per_h") if name in linear]
    parts = running_costs(exact.assign(linear[carried]), settings)
    if over_draws:
        parts = {name: parts[name] + costs[name] - kept for name, kept in running_costs(linear, settings).items()}
    if exact_draws is not None:
        parts = {name: exact_draws[name] for name in parts}
    total = costs.investment_cost + sum(parts.values())
    error = (costs.sum() - total) / max(abs(total), _smallest_cost(case, linear))
    problems, serves, failing = [], solved == snapshots, ~exact.solved
    if solved < snapshots:
        failed = exact.solved.to_series()
        names = listing("/".join(map(str, snapshot)) for snapshot in failed.index[~failed])
        problems.append(
            f"no exact operating point was found for {snapshots - solved} of {snapshots} snapshots: {names}"
        )
    if exact_draws is not None and exact_draws["unsolved"]:
        problems.append(f"no exact operating point was found for {exact_draws['unsolved']:,} of the draws")
        serves = False
    complete = serves
    if exact_draws is not None and exact_draws["failing"]:
        problems.append(
            f"in {exact_draws['failing']:,} draws no exact operating point serves the load that has no price"
        )
        serves = False
    hidden, demand_mwh = {}, 0.0
    for carrier, where in CARRIERS.items():
        dim = TABLES[where.table].dim
        if (name := where.unserved) in exact:
            kind = "priced" if f"{carrier}_per_mwh" in case.lost_load else "forbidden"
            demand, extra = abs(linear[f"{dim}_mw"] + linear[name]).sum(dim), (exact[name] - linear[name]).sum(dim)
            demand_mwh += expected(linear.assign(demand_mw=demand), "demand_mw")
            if what_links_levels(case, bool(settings.get("linepack"))):
                # Where energy can be stored, the same shortage may be shed in any level of its period.
                extra, demand = (_mean_by_period(case, linear.hours, mw) for mw in (extra, demand))
            if (shed := extra > _NOTICEABLE_SHARE[kind] * demand.clip(min=1.0)).any():
                hidden[carrier] = kind, extra, shed, expected(linear.assign(extra_mw=extra * shed), "extra_mw")
    immaterial = rare and sum(energy for *_, energy in hidden.values()) <= UNSERVED_SHARE * demand_mwh
    for carrier, (kind, extra, shed, energy) in hidden.items():
        if kind == "forbidden" or not immaterial:
            problems.append(
                f"exact physics sheds {carrier} load that the linear model served: up to {float(extra.max()):,.2f} "
                f"MW, in {int(shed.sum())} of {snapshots} snapshots, {energy:,.1f} MWh a year"
            )
            failing, serves = failing | shed, serves and kind == "priced"
    looser = is_looser(case, settings)
    if complete and (error < -MOST_COST_ERROR or (error > MOST_COST_ERROR and not looser)):
        problems.append(f"the linear cost is {abs(error):.2%} {'above' if error > 0 else 'below'} the exact one")
        shed_more = (costs.lost_load_cost - parts["lost_load_cost"]) / abs(total or 1.0)
        explained = error > 0 and error - shed_more <= MOST_COST_ERROR and _sheds_more_gas(linear, exact)
        if explained and _shares_directions(case, settings, linear):
            problems[-1] += SHARED_DIRECTIONS
    figures = {"total_cost": total, **parts, "cost_error": error}
    return ExactCheck(
        passed=not problems,
        problems=problems,
        failed_levels=list(failing.level[failing.any(set(failing.dims) - {"level"})].to_numpy()),
        serves_required_load=serves,
        **{name: float(value) if complete else None for name, value in figures.items()},
        snapshots=snapshots,
        solved=solved,
        max_residual_pu=float(exact.residual_pu.where(exact.solved).max()) if solved else None,
        indices=operating_indices(case, exact).to_dict() if solved == snapshots else {},
    )
