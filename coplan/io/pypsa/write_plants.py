"""Plants with one flow: as PyPSA's generators, or as its links if they take energy from somewhere."""

from typing import Any

import numpy as np

from coplan.case.components import places_at
from coplan.case.derived import carbon_price_per_t, offer_factor
from coplan.case.flows import flow_range_mw, varied_gain
from coplan.case.periods import has_ramps
from coplan.case.ports import PREFIXES
from coplan.case.schema import COMMITTABLE, PLANTS, TABLES
from coplan.io.pypsa.write_accounts import Accounts
from coplan.io.pypsa.write_capacity import blocks_of, bounded, capacity, carrier_words, flow_limits, unit_size
from coplan.io.pypsa.write_commitment import commitment, is_timed
from coplan.io.pypsa.write_target import Target, ever, grid, varies

Port = tuple[np.ndarray, np.ndarray]
"""Each row's bus, which may be empty, and the MW injected there for each MW of its flow."""


def add_plants(target: Target, table: str, accounts: Accounts) -> None:
    """A link's limits and costs are on its input, and so are converted where the case has them on the output."""
    case, rows, main = target.case, getattr(target.case, table), PLANTS[table]

    def column(name: str) -> np.ndarray:
        return target.column(table, name) if name in rows else grid(np.zeros(len(rows)))

    low, high = map(grid, flow_range_mw(case, target.scenarios, table))
    switched, square = ever(column("committable") > 0), column("cost_per_mw2h")[0, 0, 0]
    blocks = blocks_of(target, table, switched | (square != 0))
    row, (source, *outputs) = blocks.row, _ports(target, table)
    is_link, taken = source[0] != "", np.where(source[0] != "", -source[1], 1.0)
    low, high = bounded(target, blocks, main.carrier, low, high, switched=switched[row])
    # The stated capacity, where there is one, leaves the availability in p_max_pu.
    stated = abs(rows[main.high].to_numpy())[row]
    size = np.where((stated > 0) & np.isfinite(stated), stated, unit_size(low, high))
    scale = taken[..., row]
    size = size * scale.max(axis=(0, 1, 2))

    offer = grid(offer_factor(case)) if table == "generators" else 1.0
    price = column("cost_per_mwh") * offer + column("co2_t_per_mwh") * grid(carbon_price_per_t(case))
    hourly, sized = column("cost_per_h")[..., row], blocks.is_new & (blocks.most > blocks.least)
    countless = (sized & ~(blocks.is_whole & (blocks.most == 1))) | (switched[row] & (blocks.most > 1))
    target.say(table, row[countless & (square[row] != 0)], "the cost_per_mw2h of new units is left out")
    sizing = capacity(target, blocks, "p_nom", size, carrier_words(target, table)[row], hourly * ~switched[row])
    ramped = has_ramps(rows).to_numpy()[row]
    attributes = flow_limits(sizing, low * scale, high * scale, size, ramped) | {
        "marginal_cost": price[..., row] / scale,
        "marginal_cost_quadratic": square[row] * ~countless / blocks.most / scale**2,
    }
    if table in COMMITTABLE and (switched.any() or ramped.any()):
        attributes |= commitment(target, blocks, scale.max(axis=(0, 1, 2)), size, (low, high))
        attributes["stand_by_cost"] = hourly * switched[row]
        what = "ramps are on the fuel, whose efficiency varies"
        target.say(table, row[ramped & varies(scale)], what)
        target.say(table, row[countless & is_timed(rows)[row]], "PyPSA starts and stops one of its modules at a time")

    kind, weights = TABLES[table].dim, accounts.weights(table)
    counted = {name: weight[row] for name, weight in weights.items()}
    target.add("Generator", blocks.name, kind, ~is_link[row], bus=outputs[0][0][row], **attributes, **counted)
    outputs += [
        accounts.port(name, weight * (is_link & (blocks.count(len(rows)) > 0))) for name, weight in weights.items()
    ]
    ports: dict[str, Any] = {"bus0": source[0][row]}
    for number, (bus, gain) in enumerate([port for port in outputs if (port[0][is_link] != "").any()], 1):
        ports[f"bus{number}"] = bus[row]
        ports[f"efficiency{number if number > 1 else ''}"] = np.where(bus != "", gain / taken, 1.0)[..., row]
    target.add("Link", blocks.name, kind, is_link[row], **ports, **attributes)


def _ports(target: Target, table: str) -> list[Port]:
    """The input, which a plain source lacks, and then each output."""
    count = len(getattr(target.case, table))
    none = np.full(count, "", dtype=object), grid(np.zeros(count))
    found = {"": none}
    for port in TABLES[table].ports:
        if port.carrier != "reactive":
            at = target.at(f"{PREFIXES[port.carrier]}:", places_at(target.case, table, port))
            key = "" if port.direction == "in" else port.place
            bus, gain = found.get(key, none)
            found[key] = bus + at, gain + grid(varied_gain(target.case, target.scenarios, table, port))
    return list(found.values())
