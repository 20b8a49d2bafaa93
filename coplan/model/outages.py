"""The network after outages: a second copy of the model, in which each contingency stands as a level."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.derived import covers_losses, emergency_case, output_range_mw
from coplan.case.outages import Contingency, outlying_parts
from coplan.case.schema import CARRIERS, GAS_LINKS
from coplan.model.algebra import Expr, along, collect, pick
from coplan.model.corrections import Corrections
from coplan.model.expression import total
from coplan.model.service import Remaining
from coplan.model.workspace import Workspace

_FROZEN = ("link_mw", "shifter_deg", "load_bought_mw")


class Aftermath:
    """Builds on `before`, whose services must be set. Add the networks to `work`, then call `tie`."""

    def __init__(self, before: Workspace, contingencies: Sequence[Contingency]) -> None:
        self.before, self.contingencies = before, contingencies
        levels = before.case.levels.loc[[own.level for own in contingencies]]
        case = emergency_case(before.case, levels.set_axis(pd.Index([own.label for own in contingencies], name="name")))
        # What exact physics taught about the lines holds near the intact network's flows alone.
        corrections = Corrections(tangents=before.corrections.tangents, ordered=before.corrections.ordered)
        settings = replace(before.settings, dispatch="free", loss_price=0.0)
        self.work = work = Workspace(case, settings, before.scenarios, corrections, before)
        self.level = self._each(before.index("levels").get_indexer(levels.index))
        """The position of each contingency's own level."""
        self.held = self._each([own.outage.held for own in contingencies])
        self.forbidding = self._each([own.outage.probability is None for own in contingencies])
        for table, service in before.service.items():
            lost = self._by_row(table, [own.outage.lost(table, service.rows) for own in contingencies])
            work.service[table] = Remaining(service, lost) if lost.any() else service

    def _each(self, values: Any) -> xr.DataArray:
        return along(self.work.index("levels"), values)

    def _by_row(self, table: str, values: Any) -> xr.DataArray:
        return xr.DataArray(np.array(values), coords=[self.work.index("levels"), self.work.index(table)])

    def tie(self, dispatch: Mapping[Any, Any]) -> None:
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
        lossy = work.settings.has_losses
        tied = self.held & ~along(work.index("generators"), covers_losses(self.before.case, one_each=True) & lossy)
        work.require("generator_held", change["generator_mw"] <= 0, tied)
        if lossy:
            surplus = [(change["generator_mw"] * (1.0 * tied)).sum("generator")]
            if "load_unserved_mw" in change:
                surplus.append(change["load_unserved_mw"].sum("load"))
            if "load_bought_mw" in change:
                surplus.append(-change["load_bought_mw"].sum("load"))
            if "heater_mw" in change:
                heaters = work.data["heaters"]
                surplus.append((change["heater_mw"] * ((heaters.gas_node == "") / -heaters.efficiency)).sum("heater"))
            work.require("only_losses_covered", total(surplus) >= 0, self.held)

    def _keep_running(self) -> None:
        """A unit keeps to its least output, unless it is cut off from the grid, or may be from its gas."""
        case, work = self.before.case, self.work
        least, generators = output_range_mw(case, work.scenarios)[0], case.generators
        if (least > 0).any():
            starved = [
                (generators.gas_node != "") & own.outage.touches(*GAS_LINKS, "wells") for own in self.contingencies
            ]
            running = ~self._by_row("generators", starved) & (self.before.data["generators"].p_min_mw > 0)
            service = work.service["generators"]
            floor = (service.count - self._stranded() * service.ever) * least.clip(min=0)
            work.require("generator_least", work.outputs["generator_mw"] >= floor, running)

    def _stranded(self) -> Expr:
        """For each generator, a variable that can be 1 only while no line reaches its part of the network."""
        work = self.work
        part = self._by_row("buses", [outlying_parts(self.before.case, own.outage) for own in self.contingencies])
        if not (part >= 0).any():
            return 0
        stranded = work.variable("stranded", work.index("buses"), 0, 1)
        ends = [pick(part, "bus", work.where("lines", f"{end}_bus")) for end in ("from", "to")]
        for name, end in zip(("from", "to"), ends, strict=True):
            reaching = (ends[0] != ends[1]) & (end >= 0)
            work.require(
                f"reached_{name}", pick(stranded, "bus", end.clip(min=0)) + work.service["lines"].on <= 1, reaching
            )
        own = pick(part, "bus", work.where("generators", "bus"))
        return pick(stranded, "bus", own.clip(min=0)) * (1.0 * (own >= 0))

    def price_or_forbid_lost_load(self) -> Expr:
        """Forbid lost load in outages with no probability. Returns the others' expected cost in $/h, by level."""
        work, chances = self.work, [own.outage.probability for own in self.contingencies]
        for where in CARRIERS.values():
            if (name := where.unserved) in work.outputs:
                work.require(f"no_{name}", work.outputs[name] <= 0, self.forbidding)
        expected = work.rate("lost_load") * self._each([own or 0.0 for own in chances])
        return collect(expected, self.level, self.before.index("levels"))
