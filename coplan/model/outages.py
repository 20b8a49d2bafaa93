"""The network after outages: a second copy of the model, in which each contingency stands as a level."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from coplan.case.derived import demand_mw, emergency_case, output_range_mw
from coplan.case.outages import Contingency
from coplan.case.schema import CARRIERS, GAS_LINKS
from coplan.model.algebra import Expr, along, collect, pick
from coplan.model.corrections import Corrections
from coplan.model.expression import total
from coplan.model.islands import Slack, find_slack, splits_network
from coplan.model.scales import Scales
from coplan.model.service import Remaining
from coplan.model.workspace import Workspace

_FROZEN = ("link_mw", "shifter_deg", "load_bought_mw")
_ABOVE_DEMAND = 1.01
"""A bound that shedding could reach would distort the prices."""


class Aftermath:
    """Builds on `before`, whose services must be set. Add the networks to `work`, then call `tie`."""

    def __init__(self, before: Workspace, contingencies: Sequence[Contingency]) -> None:
        self.before, self.contingencies = before, contingencies
        levels, labels = zip(*((own.level, own.label) for own in contingencies), strict=True)
        case, known = emergency_case(before.case, levels, labels), before.corrections
        # What exact physics taught about the lines holds near the intact network's flows alone.
        corrections = Corrections(tangents=known.tangents, ordered=known.ordered, widening=known.widening)
        settings = replace(before.settings, dispatch="free", loss_price=0.0)
        self.work = work = Workspace(case, settings, before.scenarios, corrections, before)
        self.level = self._each(before.index("levels").get_indexer(list(levels)))
        """The position of each contingency's own level."""
        self.held = self._each([own.outage.held for own in contingencies])
        self.forbidding = self._each([own.outage.probability is None for own in contingencies])
        self._failing: dict[str, xr.DataArray] = {}
        """By table, the rows that each contingency names."""
        for table, service in before.service.items():
            work.service[table] = service
            if any(own.outage.touches(table) for own in contingencies):
                lost = self._by_row(table, [own.outage.lost(table, service.rows) for own in contingencies])
                work.service[table], self._failing[table] = Remaining(service, lost), lost > 0

    def _each(self, values: Any) -> xr.DataArray:
        return along(self.work.index("levels"), values)

    def _by_row(self, table: str, values: Any) -> xr.DataArray:
        return xr.DataArray(np.array(values), coords=[self.work.index("levels"), self.work.index(table)])

    def tie(self, dispatch: Mapping[Any, Any], scales: Scales) -> None:
        """Limit how far the dispatch may move from that before the outage: expressions, or numbers."""
        work = self.work
        if work.has("generators"):
            self._keep_running()
        if not self.held.any():
            return
        change = {
            name: work.outputs[name] - pick(dispatch[name], "level", self.level)
            for name in ("generator_mw", "heater_mw", "load_unserved_mw", *_FROZEN)
            if name in work.outputs
        }
        for name in filter(change.__contains__, _FROZEN):
            work.require(f"{name}_held", change[name] == 0, self.held & (self.forbidding | (name == "shifter_deg")))
        if "load_bought_mw" in change:
            work.require("load_bought_no_more", change["load_bought_mw"] <= 0, self.held)
        # Nothing may rise, so the balances let something fall only as far as load is shed.
        if "heater_mw" in change:
            work.require("heater_held", change["heater_mw"] <= 0, self.held)
        if "generator_mw" not in change:
            return
        lossy, moved, tied = work.settings.has_losses, change["generator_mw"], self.held
        if lossy:
            slack = find_slack(self.before)
            tied = tied & ~slack.surely
            if slack.depends.any():
                moved = moved - self._covering(slack, scales)
        work.require("generator_held", moved <= 0, tied)
        if lossy:
            surplus = [(moved * tied).sum("generator")]
            if "load_unserved_mw" in change:
                surplus.append(change["load_unserved_mw"].sum("load"))
            if "load_bought_mw" in change:
                surplus.append(-change["load_bought_mw"].sum("load"))
            if "heater_mw" in change:
                heaters = work.data["heaters"]
                surplus.append((change["heater_mw"] * ((heaters.gas_node == "") / -heaters.efficiency)).sum("heater"))
            work.require("only_losses_covered", total(surplus) >= 0, self.held)

    def _covering(self, slack: Slack, scales: Scales) -> Expr:
        """The change in losses that each generator takes up, where the plan decides whether it is the slack."""
        work, generators, depends = self.work, self.before.data["generators"], slack.depends & self.held
        span = np.fmin(
            (generators.p_max_mw - generators.p_min_mw) * work.service["generators"].ever, scales.most_power_mw
        )
        covering = work.variable("generator_covering_mw", work.index("generators"), mask=depends)
        allowed = pick(slack.indicator, "level", self.level) * span
        work.require("generator_covering_max", covering <= allowed, depends)
        work.require("generator_covering_min", covering >= -allowed, depends)
        return covering

    def _keep_running(self) -> None:
        """A unit keeps to its least output. It may trip if the outage splits the network, or may cut off its gas."""
        work, generators = self.work, self.before.data["generators"]
        if not (running := generators.p_min_mw > 0).any():
            return
        may_trip = [splits_network(work, [own.outage for own in self.contingencies])]
        for table in self._failing.keys() & {*GAS_LINKS, "wells"}:
            service = self.before.service[table]
            may_trip.append((service.on * self._failing[table]).sum(service.rows.name) * (generators.gas_node != ""))
        service, least = work.service["generators"], output_range_mw(self.before.case, work.scenarios)[0]
        floor = (service.count - total(may_trip) * service.ever) * pick(least, "level", self.level).clip(min=0)
        work.require("generator_least", work.outputs["generator_mw"] >= floor, running)

    def _nothing_fails(self) -> tuple[Expr, xr.DataArray]:
        """A variable that can be 1 only while none of an outage's assets is in service, and where that can be so."""
        services = {table: self.before.service[table] for table in self._failing}
        firm = (((s.least > 0) & self._failing[table]).any(s.rows.name) for table, s in services.items())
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
        work, chances = self.work, [own.outage.probability for own in self.contingencies]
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
        expected = total(costs) * self._each([own or 0.0 for own in chances])
        return collect(expected, self.level, self.before.index("levels"))
