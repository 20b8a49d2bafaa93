"""Stores: as PyPSA's storage units where those say the same, and else as its stores, behind links if need be."""

from typing import Any

import numpy as np

from coplan.case import years
from coplan.case.flows import NO_ENERGY_LIMIT_MWH, flow_range_mw
from coplan.case.periods import periods_of, sequence_of
from coplan.io.pypsa.stores import STATE
from coplan.io.pypsa.write_capacity import (
    Blocks,
    add_shared_capacity,
    blocks_of,
    capacity,
    carrier_words,
    flow_limits,
    unit_size,
)
from coplan.io.pypsa.write_target import EVERYWHERE, Target, differs, ever, grid, varies


class Stores:
    """Writes the tables `stores` and `reservoirs`. Arrays are over the stores, unless they are for blocks."""

    def __init__(self, target: Target) -> None:
        self.target, case = target, target.case
        self.rows = rows = case.stores
        self.bus, self.carrier = target.at("", rows.place), carrier_words(target, "stores")
        least, most = map(grid, flow_range_mw(case, target.scenarios, "stores"))
        self.charge, self.discharge = -least, most
        self.blocks, self.reservoirs = blocks_of(target, "stores"), blocks_of(target, "reservoirs")
        self.owner = rows.index.get_indexer(case.reservoirs.store)[self.reservoirs.row]
        """The store of each block of reservoirs."""
        self.there = grid(years.most_in_service(case, "stores") > 0)
        self.inflow = self.column("inflow_mw") * self.there
        surely = years.units_in_service(case, "stores", years.least_builds(case, "stores")) > 0
        # PyPSA takes no standing loss from the initial energy.
        kept = (1 - self.column("standing_loss")[:, :, :1]) ** target.step[0]
        self.initial = rows.initial_mwh.fillna(0).to_numpy() * kept * np.maximum(grid(surely), rows.continuous.values)
        floor, ceiling = self.column("min_mwh"), self.column("max_mwh")
        self.floor, self.ceiling = (np.where(abs(mwh) < NO_ENERGY_LIMIT_MWH, mwh, np.nan) for mwh in (floor, ceiling))

    def column(self, name: str) -> np.ndarray:
        """A column of the stores, as a grid."""
        return self.target.column("stores", name)

    def _nonzero(self, name: str) -> np.ndarray:
        return ever(self.column(name) != 0)

    def add(self) -> None:
        """Add them all."""
        rows, blocks, count = self.rows, self.blocks, len(self.rows)
        single, offered = blocks.count(count) == 1, blocks.take(blocks.is_new).count(count) > 0
        limited = [ever(np.isfinite(mw) & (mw > 0)) for mw in (self.charge, self.discharge)]
        shifts = self._nonzero("standing_loss") | self._nonzero("holding_cost_per_mwh_h") | rows.initial_mwh.notna()
        bounds = ever(~np.isnan(self.floor) | ~np.isnan(self.ceiling))
        misfits = {
            "an empty charge_mw or discharge_mw": ever(np.isinf(self.charge + self.discharge)),
            "reservoirs": np.bincount(self.owner, minlength=count) > 0,
            "charge_cost_per_mwh": self._nonzero("charge_cost_per_mwh"),
            "min_fill": varies(self.column("min_fill")) | (self._nonzero("min_fill") & (shifts.to_numpy() | bounds)),
            "the profile of max_fill": varies(self.column("max_fill")),
            "min_mwh and max_mwh": bounds & (differs(self.floor, self.ceiling) | ~single),
            "inflow_mw or initial_mwh of the whole row": ~single & (ever(self.inflow != 0) | ever(self.initial != 0)),
        }
        # Only a storage unit has its energy and its power sized together.
        tied = offered & (rows.energy_mwh > 0).to_numpy() & (limited[0] | limited[1])
        for what, misfit in misfits.items():
            self.target.say("stores", tied & misfit, f"must be a storage unit to be sized, which cannot hold {what}")
        as_unit = tied | ~np.any(list(misfits.values()), axis=0)
        fed = misfits["reservoirs"] | ever(self.inflow != 0)
        open_ended = (
            offered & ~tied & fed & ever(np.isinf(self.charge + self.discharge)) & (rows.continuous == 0).values
        )
        self.target.say("stores", open_ended, "their unlimited power is there whether or not they are built")
        self._warn_of_cycles()
        self._add_storage_units(blocks.take(as_unit[blocks.row]), ~misfits["min_mwh and max_mwh"])
        self._add_stores(~as_unit & ever(self.there > 0), offered)
        idle = ~ever(self.there > 0)[self.owner]
        self.target.say("reservoirs", self.reservoirs.row[idle], "left out, as their store has no units")

    def _warn_of_cycles(self) -> None:
        target, rows, present = self.target, self.rows, ever(self.there > 0)
        if len(periods_of(target.case).names) > 1:
            what = "their energy runs once through all the levels in turn, as PyPSA has one chronology"
            target.say("stores", present, what)
            return
        lasting = (rows.cycle == "horizon").to_numpy() & (target.shape[0] > 1)
        drifting = lasting | ((rows.cycle != "period") & rows.initial_mwh.notna()).to_numpy()
        repeated = not np.isclose(sequence_of(target.case)[1].sum(), 1)
        target.say("stores", present & drifting & repeated, "PyPSA runs through the levels once a year, unrepeated")
        several = self.blocks.count(len(rows)) + np.bincount(self.owner, minlength=len(rows)) > 1
        changing = several & (target.shape[0] > 1) & (lasting | ever(self.initial != 0))
        target.say("stores", changing, "units that come or go between the years carry their own energy")
        unsteady = ever((self.there > 0) & (self.initial != (self.initial * self.there).max(axis=EVERYWHERE)))
        target.say("stores", unsteady, "the initial energy is the same in every year and scenario")

    def _state(self, kind: str, row: np.ndarray, pinned: np.ndarray) -> dict[str, Any]:
        """How the blocks of the stores at `row` begin and end, and the energies that the `pinned` stores meet."""
        (initial, cyclic, to_meet), rows = STATE[kind], self.rows.iloc[row]
        closed, first = rows.initial_mwh.isna().to_numpy(), ~rows.index.duplicated()
        by_year = (rows.cycle != "horizon").to_numpy() & (len(self.target.years) > 0)
        return {
            initial: (self.initial * self.there).max(axis=EVERYWHERE)[row] * first,
            cyclic: closed & ~by_year,
            f"{cyclic}_per_period": closed & by_year,
            f"{initial}_per_period": ~closed & by_year,
            to_meet: np.where(pinned, self.floor, np.nan)[..., row],
            "standing_loss": self.column("standing_loss")[..., row],
            "marginal_cost_storage": self.column("holding_cost_per_mwh_h")[..., row],
        }

    def _add_storage_units(self, blocks: Blocks, pinned: np.ndarray) -> None:
        target, row = self.target, blocks.row
        stated = unit_size(self.rows.charge_mw.to_numpy(), self.rows.discharge_mw.to_numpy())
        # Where one direction has no limit, it gets enough to fill or empty the store in the shortest level.
        enough = np.maximum(stated, self.rows.energy_mwh.to_numpy() / target.step.min())
        charge, discharge = (np.where(np.isinf(mw), enough, mw) / stated for mw in (self.charge, self.discharge))
        usable = (self.column("max_fill") - self.column("min_fill")).max(axis=EVERYWHERE)
        attributes = {
            "bus": self.bus,
            "max_hours": self.rows.energy_mwh.to_numpy() * usable / stated,
            "p_min_pu": -charge + 0.0,
            "p_max_pu": discharge,
            "efficiency_store": self.column("charge_efficiency"),
            "efficiency_dispatch": self.column("discharge_efficiency"),
            "marginal_cost": self.column("cost_per_mwh"),
            "spill_cost": self.column("spill_cost_per_mwh"),
        }
        target.add(
            "StorageUnit",
            blocks.name,
            "store",
            inflow=self.inflow[..., row] * ~self.rows.index[row].duplicated(),
            **capacity(target, blocks, "p_nom", stated[row], self.carrier[row]),
            **self._state("storage_units", row, pinned),
            **{name: values[..., row] for name, values in attributes.items()},
        )

    def _add_stores(self, chosen: np.ndarray, offered: np.ndarray) -> None:
        target, rows, names = self.target, self.rows, self.rows.index.to_numpy(object)
        into, out_of, cost = (
            self.column(name) for name in ("charge_efficiency", "discharge_efficiency", "cost_per_mwh")
        )
        direct = ~(
            ever((into != 1) | (out_of != 1))
            | ever(np.isfinite(self.charge) | np.isfinite(self.discharge))
            | ever(cost + self.column("charge_cost_per_mwh") != 0)
            | ever(self.inflow != 0)
        )
        inner, linked = self.bus.copy(), chosen & ~direct
        inner[linked] = target.add("Bus", names + " energy", "store", linked, carrier="stored energy")
        holds = (rows.energy_mwh > 0).to_numpy()
        self._add_energy(chosen, holds, inner, cost * direct)

        size = unit_size(self.inflow)
        spill = self.column("spill_cost_per_mwh") * chosen
        target.add_fixed_cost(spill * self.inflow)
        inflow = {"p_nom": size, "p_min_pu": self.inflow.clip(max=0) / size, "p_max_pu": self.inflow / size}
        where = chosen & ever(self.inflow != 0)
        target.add(
            "Generator",
            names + " inflow",
            "store",
            where,
            bus=inner,
            carrier="inflow",
            marginal_cost=-spill + 0.0,
            **inflow,
        )

        charging = {"bus0": self.bus, "bus1": inner, "efficiency": into}
        charging["marginal_cost"] = self.column("charge_cost_per_mwh")
        discharging = {"bus0": inner, "bus1": self.bus, "efficiency": out_of, "marginal_cost": cost * out_of}
        ways = {" charge": (self.charge, charging), " discharge": (self.discharge / out_of, discharging)}
        self._add_links(linked, chosen & offered & ~holds, ways)

    def _add_energy(self, chosen: np.ndarray, holds: np.ndarray, bus: np.ndarray, cost: np.ndarray) -> None:
        """Add the stores' own energy and their reservoirs, all of which are at one `bus`."""
        target, count = self.target, len(self.rows)
        own = self.blocks.take((chosen & holds)[self.blocks.row])
        added = self.reservoirs.take(chosen[self.owner])
        owners = own.row, self.owner[chosen[self.owner]]
        sizes = self.rows.energy_mwh.to_numpy()[own.row], target.case.reservoirs.energy_mwh.to_numpy()[added.row]
        row, is_new = np.concatenate(owners), np.append(own.is_new, added.is_new)
        fixed = np.bincount(row[is_new], minlength=count) == 0
        mwh = np.concatenate([own.old_units * sizes[0], added.old_units * sizes[1]], axis=-1) @ np.eye(count)[row]
        mwh = np.where(fixed & (mwh > 0), mwh, np.nan)
        pinned = ~fixed & (np.bincount(row, minlength=count) == 1) & ~differs(self.floor, self.ceiling)
        bounds = ever(~np.isnan(self.floor) | ~np.isnan(self.ceiling))
        target.say("stores", chosen & bounds & ~fixed & ~pinned, "min_mwh and max_mwh are left out beside candidates")
        attributes = {
            "bus": bus,
            "e_min_pu": np.fmax(self.column("min_fill"), self.floor / mwh),
            "e_max_pu": np.fmin(self.column("max_fill"), self.ceiling / mwh),
            "marginal_cost": cost,
        }
        attributes = {name: values[..., row] for name, values in attributes.items()} | self._state(
            "stores", row, pinned
        )
        parts = slice(len(own.row)), slice(len(own.row), None)
        for blocks, owner, size, part, kind in zip(
            (own, added), owners, sizes, parts, ("store", "reservoir"), strict=True
        ):
            sizing = capacity(target, blocks, "e_nom", size, self.carrier[owner])
            target.add("Store", blocks.name, kind, **sizing, **{key: at[..., part] for key, at in attributes.items()})
        empty = chosen & (np.bincount(row, minlength=count) == 0) & ever(self.initial != 0)
        target.say("stores", empty, "initial_mwh is left out, as they hold nothing")

    def _add_links(self, linked: np.ndarray, priced: np.ndarray, ways: dict[str, Any]) -> None:
        """Add the links of the `linked` stores. The new units of those that are `priced` here have no energy."""
        target, blocks, names = self.target, self.blocks, self.rows.index.to_numpy(object)
        endless = {ending: ever(np.isinf(most)) for ending, (most, _) in ways.items()}
        both = ~endless[" charge"] & ~endless[" discharge"]
        what = "they are free to build, as neither their energy nor their power has a limit"
        target.say("stores", priced & endless[" charge"] & endless[" discharge"], what)
        for ending, (most, link) in ways.items():
            free = {"p_nom": np.inf, "p_max_pu": self.there * (most > 0), "carrier": self.carrier}
            target.add("Link", names + ending, "store", linked & endless[ending], **free, **link)
            own = blocks.take((linked & ~endless[ending])[blocks.row] & (~blocks.is_new | (priced & ~both)[blocks.row]))
            size = unit_size(most)[own.row]
            sizing = capacity(target, own, "p_nom", size, self.carrier[own.row])
            sizing = flow_limits(sizing, grid(np.zeros(len(size))), most[..., own.row], size)
            target.add(
                "Link", own.name + ending, "store", **sizing, **{key: at[..., own.row] for key, at in link.items()}
            )
        shared = blocks.take(blocks.is_new & (linked & priced & both)[blocks.row])
        what = "new units share one capacity if they charge and discharge at once, which pays only at a negative price"
        target.say("stores", shared.row, what)
        add_shared_capacity(target, shared, self.carrier, {f" new{ending}": way for ending, way in ways.items()})
