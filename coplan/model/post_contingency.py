"""The post-contingency network: a second copy of the model, in which each step of a contingency is a level.

Preventive contingencies are tied to the dispatch before the outage; corrective ones may redispatch freely.
"""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from coplan.case.components import is_on_gas_side, ports_of
from coplan.case.derived import demand_mw, output_range_mw
from coplan.case.emergency import emergency_case, steps_of, store_reserves_mwh
from coplan.case.flows import varied_gain
from coplan.case.outages import Contingency
from coplan.case.periods import holds_reserve, periods_of
from coplan.case.schema import CARRIERS, COMMITTABLE, PLANTS, TABLES
from coplan.case.years import most_in_service
from coplan.model.algebra import Expr, along, collect, pick
from coplan.model.expression import Expression, total
from coplan.model.power.islands import Slack, find_slack, splits_network
from coplan.model.service import Remaining, Service
from coplan.model.workspace import Workspace

HELD = {
    table: port.flow
    for table, port in PLANTS.items()
    if table != "generators" and any(other.carrier != "gas" for other in TABLES[table].ports)
}
"""Under preventive security these plants may not rise, and neither may generators. Plants of gas alone may."""
FROZEN = (
    "link_mw",
    "shifter_deg",
    "load_bought_mw",
    *(flow for table, flow in HELD.items() if is_on_gas_side(table) or PLANTS[table].prefix),
)
"""These may neither rise nor fall, since something else could take their place."""
_ABOVE_DEMAND = 1.01
"""A bound that shedding could reach would distort the prices."""


class PostContingency:
    """Builds on `before`, whose services must be set. Add the networks to `work`, then call `tie`."""

    def __init__(
        self,
        before: Workspace,
        contingencies: Sequence[Contingency],
        dispatch: Mapping[Any, Any],
        *,
        gas_transport: bool = False,
        alike: bool = False,
    ) -> None:
        """`dispatch` is that before the outage: expressions, or numbers.

        `gas_transport` leaves out the pressures. If they are `alike`, the contingencies differ in their limits alone,
        so that each can be solved from the basis of the last.
        """
        steps = steps_of(before.case, contingencies, before.settings.linepack)
        self.contingencies = contingencies = [step.contingency for step in steps]
        """The contingency of each level."""
        self.before, self._dispatch = before, dispatch
        case, known, levels = emergency_case(before.case, steps), before.corrections, before.index("levels")
        corrections = known.after_outages([step.label for step in steps])
        gas = "transport" if gas_transport else before.settings.gas
        settings = replace(before.settings, dispatch="free", loss_price=0.0, gas=gas)
        self.work = work = Workspace(
            case, settings, before.scenarios, corrections, before, "outage_" + "transport_" * gas_transport
        )
        self.level = self._each(levels.get_indexer([step.level for step in steps]))
        """The position of the intact network's level whose demand each has."""
        self.start = self._each(levels.get_indexer([c.level for c in contingencies]))
        """The position of the level in which its outage begins."""
        self.chance = self._each([(step.contingency.outage.probability or 0.0) * step.share for step in steps])
        """The share of that level's hours for which its lost load is priced."""
        self.preventive = self._each([c.outage.preventive for c in contingencies])
        self.depends_on_dispatch = self.preventive | holds_reserve(case, settings.linepack)
        self.forbidding = self._each([c.outage.probability is None for c in contingencies])
        if settings.linepack:
            lasts = self._each([1.0 * (c.outage.hours is not None) for c in contingencies])
            ended = self._each(periods_of(before.case).previous[self.start.data])
            work.shared["before_outage"] = pick(dispatch["pressure_bar"], "level", ended), lasts
        self._failing: dict[str, xr.DataArray] = {}
        """By table, the rows that each contingency names."""
        for table, service in before.service.items():
            work.service[table] = service
            if any(c.outage.touches(table) for c in contingencies):
                lost = self._by_row(table, [c.outage.lost(table, service.rows) for c in contingencies])
                work.service[table], self._failing[table] = Remaining(service, lost, alike), lost > 0
            if table in COMMITTABLE and work.data[table].committable.any():
                work.committed[table] = self._still_running(table)

    def _before(self, name: str) -> Expr:
        return pick(self._dispatch[name], "level", self.level)

    def _still_running(self, table: str) -> Service:
        """A unit that is off cannot start in time, and an outage takes units that are running."""
        work, service, dim = self.work, self.work.service[table], TABLES[table].dim
        committable, on = work.data[table].committable > 0, Expression.of(self._before(f"{dim}_on"))
        lost = self._by_row(table, [c.outage.lost(table, service.rows) for c in self.contingencies]).where(
            committable, 0
        )
        count = service.count * (1.0 * ~committable) + on * (1.0 * (committable & (lost == 0)))
        if (partly := (lost > 0) & (service.most > 0)).any():
            left = work.variable(f"{dim}_on", service.rows, 0, service.most, partly)
            none = work.binary(f"{dim}_all_fail", [service.rows], partly)
            work.commitments.append(f"{work.prefix}{dim}_all_fail")
            work.require(f"{dim}_on_least", left >= on - lost, partly)
            work.require(f"{dim}_on_most", left <= on - (1 - none) * lost, partly)
            work.require(f"{dim}_none_on", left <= (1 - none) * service.most, partly)
            count = count + left
        least = service.least.where(~committable, 0)
        return Service(work.model, service.rows, count, least, service.most, service.continuous.data)

    def _each(self, values: Any) -> xr.DataArray:
        return along(self.work.index("levels"), values)

    def _by_row(self, table: str, values: Any) -> xr.DataArray:
        return xr.DataArray(np.array(values), coords=[self.work.index("levels"), self.work.index(table)])

    def tie(self) -> None:
        """Limit how far the dispatch may move from that before the outage."""
        work = self.work
        if work.has("stores"):
            self._limit_stores()
        if work.has("generators"):
            self._keep_running()
        if not self.preventive.any():
            return
        change = {
            name: work.outputs[name] - self._before(name)
            for name in ("generator_mw", "load_unserved_mw", *HELD.values(), *FROZEN)
            if name in work.outputs
        }
        for name in filter(change.__contains__, FROZEN):
            work.require(
                f"{name}_held", change[name] == 0, self.preventive & (self.forbidding | (name == "shifter_deg"))
            )
        if "load_bought_mw" in change:
            work.require("load_bought_no_more", change["load_bought_mw"] <= 0, self.preventive)
        # Nothing may rise, so the balances let something fall only as far as load is shed.
        for table in filter(work.has, HELD):
            work.require(f"{TABLES[table].dim}_held", change[HELD[table]] <= 0, self.preventive)
        if "generator_mw" not in change:
            return
        lossy, moved, tied = work.settings.has_losses, change["generator_mw"], self.preventive
        if lossy:
            slack = find_slack(self.before)
            tied = tied & ~slack.surely
            if slack.depends.any():
                moved = moved - self._covering(slack)
        work.require("generator_held", moved <= 0, tied)
        if lossy:
            surplus = [(moved * tied).sum("generator")]
            if "load_unserved_mw" in change:
                surplus.append(change["load_unserved_mw"].sum("load"))
            if "load_bought_mw" in change:
                surplus.append(-change["load_bought_mw"].sum("load"))
            for table, port in ports_of("power", filter(work.has, HELD)):
                injected = change[port.flow] * varied_gain(work.case, work.scenarios, table, port)
                surplus.append(injected.sum(TABLES[table].dim))
            work.require("only_losses_covered", total(surplus) >= 0, self.preventive)

    def _limit_stores(self) -> None:
        """A store can change its output, as far as the energy and the room allow that it had when the outage began."""
        work, rows, periods = self.work, self.work.index("stores"), periods_of(self.work.case)
        there, step = work.service["stores"].whole_range[1] > 0, work.data["levels"].step_hours
        inflow = work.varied("stores", "inflow_mw") * (most_in_service(work.case, "stores") > 0)
        reserves = store_reserves_mwh(self.before.case, work.scenarios, self._dispatch)
        held, energy, room = (pick(mwh, "level", self.start) for mwh in reserves.values())
        kept = (1 - work.varied("stores", "standing_loss")) ** step
        goes_on = self._each(~periods.is_last) & there
        so_far = work.variable("store_drawn_mwh", rows, mask=goes_on)
        spilling = (inflow > 0).any({"scenario"} & set(inflow.dims))
        spill = work.variable("store_spill_mw", rows, 0, inflow.clip(min=0), spilling)
        drawn = work.previous(so_far) * kept + held * (1 - kept) + (spill - work.shared["stored_mw"] - inflow) * step
        work.require("store_drawn", so_far == drawn, goes_on)
        work.require("store_drawable", (drawn - energy) / step <= 0, there)
        work.require("store_storable", (drawn + room) / step >= 0, there)

    def _covering(self, slack: Slack) -> Expr:
        """The change in losses that each generator takes up, where the plan decides whether it is the slack."""
        work, depends = self.work, slack.depends & self.preventive
        least, most = (pick(limit, "level", self.level) for limit in output_range_mw(self.before.case, work.scenarios))
        span = work.of_all_units(
            "generators", (most.max("scenario") - least.min("scenario")).clip(0, work.scales.most_power_mw)
        )
        span = span.clip(max=work.scales.most_power_mw)
        covering = work.variable("generator_covering_mw", work.index("generators"), mask=depends)
        allowed = pick(slack.indicator, "level", self.level) * span
        work.require("generator_covering_max", covering <= allowed, depends)
        work.require("generator_covering_min", covering >= -allowed, depends)
        return covering

    def _keep_running(self) -> None:
        """A unit keeps to its least output. It may trip if the outage splits the network, or may cut off its gas."""
        work, generators = self.work, self.before.data["generators"]
        least = pick(output_range_mw(self.before.case, work.scenarios)[0], "level", self.level).clip(min=0)
        if not (running := (least > 0).any("scenario")).any():
            return
        may_trip = [splits_network(work, [c.outage for c in self.contingencies])]
        for table in filter(is_on_gas_side, self._failing):
            service = self.before.service[table]
            may_trip.append((service.on * self._failing[table]).sum(service.rows.name) * (generators.gas_node != ""))
        floor = work.running("generators").count * least - total(may_trip) * work.of_all_units("generators", least)
        work.require("generator_least", work.outputs["generator_mw"] >= floor, running)

    def _nothing_fails(self) -> tuple[Expr, xr.DataArray]:
        """A variable that can be 1 only while none of an outage's assets is in service, and where that can be so."""
        services = {table: self.before.service[table] for table in self._failing}
        firm = (((s.whole_range[0] > 0) & self._failing[table]).any(s.rows.name) for table, s in services.items())
        possible = ~reduce(operator.or_, firm, self._each(np.zeros(len(self.contingencies), dtype=bool)))
        if not possible.any():
            return 0, possible
        nothing = self.work.variable("nothing_fails", [], 0, 1, possible)
        for table, service in services.items():
            self.work.require(f"{table}_can_fail", nothing + service.on <= 1, possible & self._failing[table])
        return nothing, possible

    def price_or_forbid_lost_load(self) -> Expr:
        """Forbid lost load in outages with no probability. Returns the others' expected cost in $/h, by level.

        What is not in service cannot fail, so load that is shed without it counts for the intact network alone.
        """
        work = self.work
        costs, (nothing, possible) = [work.rate("none")], self._nothing_fails()
        for carrier, where in CARRIERS.items():
            price, lost = work.case.lost_load.get(f"{carrier}_per_mwh"), work.outputs.get(name := where.unserved)
            if price is None or lost is None:
                continue
            rows = work.index(where.table)
            if possible.any():
                excused = work.variable(f"{name}_anyway", rows, lower=0, mask=possible)
                most = demand_mw(work.case, work.scenarios, carrier).max("scenario").clip(min=0) * _ABOVE_DEMAND
                work.require(f"{name}_anyway", excused <= lost, possible)
                work.require(f"{name}_anyway_max", excused <= nothing * most, possible)
                lost = lost - excused
            work.require(f"no_{name}", lost <= 0, self.forbidding)
            costs.append(lost.sum(rows.name) * price)
        return collect(total(costs) * self.chance, self.start, self.before.index("levels"))
