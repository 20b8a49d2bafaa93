"""The recipe: which parts make up the model of a case, and its objective."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import linopy
import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.schema import CARRIERS, GAS_LINKS
from coplan.case.settings import Settings
from coplan.model import gas_stations, gas_weymouth, plants, power_ac, power_dc
from coplan.model.algebra import Expr, total
from coplan.model.corrections import Corrections
from coplan.model.dead_islands import relieve_dead_islands
from coplan.model.demand import add_demand
from coplan.model.gas_limits import GasLimits
from coplan.model.investment import Builds, add_investment
from coplan.model.scales import Scales, find_scales
from coplan.model.workspace import PLACES, Workspace

Hook = Callable[[linopy.Model], object]
_IMBALANCE_PRICE = 10.0
"""Above that of lost load, which planners find easier to read."""


@dataclass(frozen=True)
class Network:
    """A finished model, with what is needed to read its solution."""

    model: linopy.Model
    hours: xr.DataArray
    """The expected hours a year of each snapshot."""
    rates: Mapping[str, Expr]
    """The `operating` and `lost_load` cost of each snapshot, in $/h."""
    outputs: Mapping[str, Any]


def build_network(
    case: Case,
    settings: Settings,
    scenarios: xr.Dataset,
    fixed: Builds | None = None,
    hook: Hook | None = None,
    elastic: bool = False,
    corrections: Corrections | None = None,
) -> Network:
    """The model that plans `case`, or that operates it with `fixed` builds. The objective is in $/year.

    If `elastic`, any balance may fail, and the objective is lost load and those failures alone.
    """
    # Strict alignment turns a mismatch of labels into an error. The option is global, so it is scoped.
    with linopy.options as options:
        options(semantics="v1")
        work = Workspace(case, settings, scenarios, corrections or Corrections())
        scales = find_scales(case, scenarios)
        investment = add_investment(work, fixed)
        if work.has("buses"):
            _add_power(work, scales)
        if work.has("nodes"):
            _add_gas(work, scales)
        if work.has("heaters"):
            plants.add_heaters(work, scales)
        for carrier, where in CARRIERS.items():
            if work.has(where.table):
                add_demand(work, carrier, reactive=settings.power == "linear-ac")
        if elastic:
            _allow_imbalances(work)
        work.close_balances()

        rates = {kind: total([work.one * (work.hours * 0), *work.rates[kind]]) for kind in ("operating", "lost_load")}
        counted = rates["lost_load"] + (rates["operating"] if settings.objective == "total" and not elastic else 0)
        running = (counted * work.hours).sum()
        work.model.add_objective(investment * (not elastic) + running.reset_const() + work.one * running.const)
    if hook is not None:
        hook(work.model)
    return Network(work.model, work.hours, rates, work.outputs)


def _add_power(work: Workspace, scales: Scales) -> None:
    formulation = work.settings.power
    if work.has("generators"):
        plants.add_generators(work, scales, reactive=formulation == "linear-ac")
    if work.has("links"):
        plants.add_links(work, scales, reactive=formulation == "linear-ac")
    has_lines = work.has("lines") and bool(work.service["lines"].most.any())
    if formulation == "linear-ac":
        squared = power_ac.add_voltages(work)
        if has_lines:
            power_ac.add_linear_ac(work, scales, squared)
    else:
        power_dc.add_constant_shunts(work)
        if has_lines:
            {"dc": power_dc.add_dc, "transport": power_dc.add_transport}[formulation](work, scales)
    relieve_dead_islands(work, reactive=formulation == "linear-ac")


def _add_gas(work: Workspace, scales: Scales) -> None:
    if work.has("wells"):
        plants.add_wells(work, scales)
    limits = GasLimits(work, scales)
    squared = gas_weymouth.add_pressures(work, limits) if work.settings.gas == "weymouth" else None
    for table in GAS_LINKS:
        if not (work.has(table) and work.service[table].most.any()):
            continue
        if table != "pipes":
            flow = gas_stations.add_stations(work, table, limits, squared)
        elif squared is None:
            flow = work.output(table, "pipe_mw", *limits.unit_range(table), np.inf)
        else:
            flow = work.outputs["pipe_mw"] = gas_weymouth.add_weymouth(work, scales, limits, squared)
        work.inject("gas", -flow, work.where(table, "from_node"))
        work.inject("gas", flow, work.where(table, "to_node"))


def _allow_imbalances(work: Workspace) -> None:
    for quantity in ("power", "gas", *(["reactive"] if work.settings.power == "linear-ac" else [])):
        places = work.index(PLACES[quantity])
        for kind, sign in (("missing", 1), ("surplus", -1)) if len(places) else ():
            imbalance = work.outputs[f"{quantity}_{kind}"] = work.variable(f"{quantity}_{kind}", places, lower=0)
            work.inject(quantity, imbalance * sign)
            work.rates["lost_load"].append(imbalance.sum(places.name) * _IMBALANCE_PRICE)
