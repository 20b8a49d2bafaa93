"""The recipe: which parts make up the model of a case, and its objective."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import linopy
import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import equations, require_flows
from coplan.case.derived import least_price
from coplan.case.outages import Contingency, timed_outages
from coplan.case.ports import PLACES, Port
from coplan.case.schema import BRANCHES, COMMITTABLE, LOADS, PLANTS
from coplan.case.settings import Settings
from coplan.case.years import Builds
from coplan.model.algebra import Expr
from coplan.model.availability import add_maintenance, add_switches
from coplan.model.carbon import add_carbon
from coplan.model.commitment import add_commitment
from coplan.model.corrections import Corrections
from coplan.model.expression import broadcast, minimise, total
from coplan.model.gas.limits import GasLimits
from coplan.model.gas.linepack import add_plain_pressures
from coplan.model.gas.weymouth import add_pressures
from coplan.model.investment import add_investment
from coplan.model.policies import add_limits, add_reserve_margin, add_shares
from coplan.model.post_contingency import PostContingency
from coplan.model.power.dc import add_constant_shunts
from coplan.model.power.islands import relieve_dead_islands
from coplan.model.power.linear_ac import add_voltages
from coplan.model.risk import add_cvar
from coplan.model.workspace import Workspace

Hook = Callable[[linopy.Model], object]
Aim = Literal["cost", "low_losses", "balance"]
"""Least cost; that with ties broken toward low losses, and for outages of a stated length toward full pipes and stores;
or least lost load, with any balance free to fail at a price."""
_HOURS_HELD = 1000.0
"""Holding a MWh for so long counts for as much as losing one."""
TRACE_OF_A_PRICE = 1e-3
_IMBALANCE_PRICE = 10.0
"""Above the price of lost load, so that a shortage shows as lost load, which planners find easier to read."""


@contextmanager
def _exact_labels() -> Iterator[None]:
    """Make a mismatch of labels an error, where xarray would drop entries. The option is global, so it is scoped."""
    with xr.set_options(arithmetic_join="exact"):
        yield


@dataclass(frozen=True)
class Network:
    """A finished model, with what is needed to solve it and read its solution."""

    work: Workspace
    rates: Mapping[str, Expr]
    """Each kind of cost in each snapshot, in $/h."""
    investment: Expr
    after: Sequence[PostContingency] = ()

    @property
    def model(self) -> linopy.Model:
        """The model itself."""
        return self.work.model

    @property
    def has_stand_ins(self) -> bool:
        """Whether any flow or pressure is held to a limit that the case does not give."""
        # One number for a whole table only says how far its tangents reach.
        return any(not np.isscalar(limit) for _, limit in self.work.stand_ins)

    def reaches_stand_in(self, value: Callable[[Expr], xr.DataArray]) -> bool:
        """Whether a solution, read by `value`, has a flow at a stand-in limit or beyond its last tangent."""
        pairs = (broadcast(value(flow), limit)[1] for flow, limit in self.work.stand_ins)
        return any((flow >= limit * (1 - 1e-6)).any() for flow, limit in pairs)

    def understated_cost(self, value: Callable[[Expr], xr.DataArray]) -> float:
        """By how much the tangents understate the quadratic costs of a solution, in the objective's money."""
        missed = (
            factor * value(output) ** 2 / value(units).clip(min=1e-6) - value(estimate)
            for estimate, output, units, factor in self.work.squares
        )
        return sum(float((rate.clip(min=0) * self.work.hours).sum()) for rate in missed)


@_exact_labels()
def build_network(
    case: Case,
    settings: Settings,
    scenarios: xr.Dataset,
    fixed: Builds | None = None,
    corrections: Corrections | None = None,
    contingencies: Sequence[Contingency] = (),
    aim: Aim = "cost",
    maintained: bool = False,
    full_case: Case | None = None,
    by_transport: Collection[Contingency] = (),
) -> Network:
    """The model that plans `case`, or operates it with `fixed` builds, in $/year or as a present value.

    The contingencies `by_transport` are relaxed: their gas network has no pressures.
    """
    work = Workspace(case, settings, scenarios, corrections or Corrections())
    investment = add_investment(work, fixed)
    if maintained:
        add_maintenance(work)
    if settings.switching and case.lines.switchable.any():
        add_switches(work)
    for table in filter(work.has, COMMITTABLE):
        add_commitment(work, table)
    _add_networks(work, elastic=aim == "balance")
    add_carbon(work)
    add_shares(work)
    add_limits(work)
    if fixed is None:
        add_reserve_margin(work, full_case or case)
    rates = {kind: work.rate(kind) for kind in ("operating", "lost_load", *["maintenance"] * maintained)}
    if settings.loss_price:
        rates["loss"] = _losses_mw(work) * settings.loss_price
    after, dispatch = [], work.outputs | work.shared.get("store_reserves", {})
    for transport in (False, True):
        if some := [each for each in contingencies if (each in by_transport) == transport]:
            after.append(copy := PostContingency(work, some, dispatch, gas_transport=transport))
            _add_networks(copy.work, elastic=False)
            copy.tie()
            rates["outage"] = copy.price_or_forbid_lost_load() + rates.get("outage", 0)
    kinds = ["lost_load"] if aim == "balance" else counted_costs(settings.objective)
    counted = [rates[kind] for kind in kinds if kind in rates]
    if aim == "low_losses":
        unwanted = lossy_mw(work) + work.rate("stored_losses")
        if settings.security != "none" and timed_outages(case):
            unwanted = unwanted - work.rate("held_mwh") / _HOURS_HELD
        counted.append(unwanted * (TRACE_OF_A_PRICE * least_price(case)))
    first, running = investment * (aim != "balance"), total(counted)
    if settings.risk_weight and aim != "balance" and scenarios.sizes["scenario"] > 1:
        first, running = (
            first + add_cvar(work, running) * settings.risk_weight,
            running * (1 - settings.risk_weight),
        )
    _minimise(work, first, running)
    return Network(work, rates, investment, after)


@_exact_labels()
def build_screen(
    case: Case,
    settings: Settings,
    scenarios: xr.Dataset,
    fixed: Builds,
    corrections: Corrections,
    contingencies: Sequence[Contingency],
    dispatch: xr.Dataset,
) -> Network:
    """The model that sheds least in each contingency, given a plan and its `dispatch`. It always has a solution."""
    intact = Workspace(case, settings, scenarios, corrections)
    nothing = add_investment(intact, fixed) * 0
    after = PostContingency(intact, contingencies, dispatch, alike=True)
    _add_networks(after.work, elastic=True)
    after.tie()
    lost = after.work.rate("lost_load")
    burnt = _losses_mw(after.work) * (settings.form == "milp") + after.work.rate("burnt")
    _minimise(after.work, nothing, lost + burnt * TRACE_OF_A_PRICE)
    return Network(after.work, {"lost_load": lost}, nothing)


@_exact_labels()
def build_calendar(case: Case, settings: Settings, scenarios: xr.Dataset, fixed: Builds) -> Network:
    """The model, with no network, of the schedule that misses its reserve margin and its crews by least."""
    work = Workspace(case, settings, scenarios, Corrections())
    nothing = add_investment(work, fixed) * 0
    add_maintenance(work, elastic=True)
    short = [work.outputs[name].sum() for name in ("reserve_short", "crews_short") if name in work.outputs]
    minimise(work.model, total([nothing, *short]))
    return Network(work, {}, nothing)


def counted_costs(objective: str) -> tuple[str, ...]:
    """The kinds of running cost that an objective counts."""
    return ("lost_load", "outage", "loss", "maintenance", *(["operating"] if objective == "total" else []))


def _minimise(work: Workspace, investment: Expr, rate: Expr) -> None:
    minimise(work.model, investment + (rate * work.hours).sum())


def lossy_mw(work: Workspace) -> Expr:
    """What the model could inflate to burn energy: the lines' losses, and those of flows that run backward."""
    return _losses_mw(work) + work.rate("burnt")


def _losses_mw(work: Workspace) -> Expr:
    return work.outputs["line_loss_mw"].sum("line") if "line_loss_mw" in work.outputs else work.rate("none")


def _add_networks(work: Workspace, elastic: bool) -> None:
    """Every network with its components. If `elastic`, any balance may fail, at a price."""
    if work.has("buses"):
        _add_components(work, PLANTS, "power")
        squared = work.shared["voltage_squared"] = add_voltages(work) if work.settings.has_voltages else None
        if squared is None:
            add_constant_shunts(work)
        _add_components(work, BRANCHES, "power")
        relieve_dead_islands(work, squared)
    if work.has("nodes"):
        _add_components(work, PLANTS, "gas")
        limits = work.shared["gas_limits"] = GasLimits(work, work.scales)
        work.shared["pressure_squared"] = add_pressures(work, limits) if work.settings.gas == "weymouth" else None
        if work.settings.linepack:
            work.shared["pressure"] = add_plain_pressures(work, limits, work.shared["pressure_squared"])
        _add_components(work, BRANCHES, "gas")
    _add_components(work, PLANTS, "heat")
    _add_components(work, PLANTS, "other")
    for table in filter(work.has, LOADS):
        equations("model", table)(work, table)
    if elastic:
        _allow_imbalances(work)
    work.close_balances()


def _add_components(work: Workspace, tables: Mapping[str, Port], carrier: str) -> None:
    for table, port in tables.items():
        # A formulation of a network's laws needs a branch that can be in service.
        if (
            port.carrier == carrier
            and work.has(table)
            and (table in (*PLANTS, "links") or work.service[table].most.any())
        ):
            equations("model", table)(work, table)
            require_flows(table, work.outputs, "linear")


def _allow_imbalances(work: Workspace) -> None:
    # Without stores or converters, heat is only ever short, and that shows as lost load.
    heat = ["heat"] * (work.has("stores") or work.has("converters"))
    for quantity in ("power", "gas", "other", *heat, *(["reactive"] if work.settings.has_voltages else [])):
        places = work.index(PLACES[quantity])
        for kind, sign in (("missing", 1), ("surplus", -1)) if len(places) else ():
            imbalance = work.outputs[f"{quantity}_{kind}"] = work.variable(f"{quantity}_{kind}", places, lower=0)
            work.inject(quantity, imbalance * sign)
            work.rates["lost_load"].append(imbalance.sum(places.name) * _IMBALANCE_PRICE)
