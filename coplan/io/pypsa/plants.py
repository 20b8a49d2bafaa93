"""PyPSA's generators, links and processes: their limits, costs, ramps and commitment."""

from typing import Any

import numpy as np
import pandas as pd

from coplan.case.components import times
from coplan.case.schema import FURTHER_OUTPUTS
from coplan.io.pypsa.capacity import Capacity, read_capacity
from coplan.io.pypsa.source import Source

Columns = dict[str, Any]
_EVERYWHERE = (0, 1, 2)
_MIRRORED = {
    "ramp_up_mw_per_h": "ramp_down_mw_per_h",
    "start_max_mw": "start_min_mw",
    "stop_max_mw": "stop_min_mw",
}


class Plants:
    """What the three tables share. A flow in the case is `sign` times PyPSA's p."""

    def __init__(self, source: Source, table: str) -> None:
        self.source, self.table, self.frame = source, table, (frame := source.static(table))
        self.sign = frame.sign.to_numpy(float) if "sign" in frame else np.ones(len(frame))
        low, high, given = (source.series(table, name) for name in ("p_min_pu", "p_max_pu", "p_set"))
        plain = ((low == 0) & (high > 0) & np.isnan(given)).all(axis=_EVERYWHERE) & (self.sign > 0)
        self.capacity = capacity = read_capacity(source, table, "p_nom", plain & ~frame.committable.to_numpy(bool))
        wanted = frame.committable.to_numpy(bool)
        self.committable = wanted & (capacity.units.continuous == 0).to_numpy()
        self._say(
            wanted & ~self.committable, "committable is left out, as it needs a p_nom_mod beside p_nom_extendable"
        )
        low = np.where(wanted & ~self.committable, low.clip(max=0), low)
        settable = capacity.is_fixed & ~wanted
        self._say(~settable & ~np.isnan(given), "p_set is left out")
        ends = [
            np.where(settable & ~np.isnan(given), given, times(end, capacity.size)) * self.sign for end in (low, high)
        ]
        self.low, self.high = np.where(self.sign > 0, *ends), np.where(self.sign > 0, *ends[::-1])
        self.span_pu = high.max(axis=_EVERYWHERE, initial=0) - low.min(axis=_EVERYWHERE, initial=0)
        square = source.series(table, "marginal_cost_quadratic")
        self.square = np.where(capacity.units.existing == 1, square.mean(axis=_EVERYWHERE), 0) / self.sign**2
        self._say((square != 0) & (capacity.units.existing != 1).to_numpy(), "marginal_cost_quadratic is left out")
        self._say(~np.isclose(square, square[0, 0, 0]), "marginal_cost_quadratic varies; its mean is taken")

    def _say(self, where: Any, what: str) -> None:
        self.source.say(self.table, self.frame.index, where, what)

    def _series(self, attribute: str) -> np.ndarray:
        return self.source.series(self.table, attribute)

    def column(self, name: str, values: Any, **how: Any) -> Columns:
        """As `Source.column`, for all the rows."""
        return self.source.column(self.frame.index, name, values, **how)

    def table_of(self, prefix: str, **more: Any) -> pd.DataFrame:
        """All the rows, with their limits in the columns `<prefix>min_mw` and `<prefix>max_mw`."""
        columns = {
            **self.column(f"{prefix}min_mw", self.low, sign=-1),
            **self.column(f"{prefix}max_mw", self.high, profile="profile"),
            **self.column("cost_per_mwh", self._series("marginal_cost") / self.sign),
            **self.column("cost_per_h", self._series("stand_by_cost") * self.committable),
            "cost_per_mw2h": self.square,
            **self._commitment(),
            **self._ramps(),
        }
        return self.capacity.units.assign(**more, **columns)

    @property
    def has_ramps(self) -> np.ndarray:
        """Whether each row has any ramp limit."""
        limits = (self._series(f"ramp_limit_{name}") for name in ("up", "down", "start_up", "shut_down"))
        return np.any([~np.isnan(limit).all(axis=_EVERYWHERE) for limit in limits], axis=0) & np.isfinite(
            self.capacity.size
        )

    def _commitment(self) -> Columns:
        """PyPSA counts times in snapshots, and does not weight the cost of a start."""
        source, frame, committable = self.source, self.frame, self.committable
        if not (committable | self.has_ramps).any():
            return {}
        columns: Columns = {"committable": committable * 1}
        weight = (source.hours / source.step)[:, None] * source.year_weight
        for name, attribute in (("start_cost", "start_up_cost"), ("stop_cost", "shut_down_cost")):
            columns |= self.column(name, self._series(attribute) * committable / weight)
        is_up, before = frame.up_time_before.to_numpy() > 0, {}
        for way in ("up", "down"):
            least, past = (
                frame[f"min_{way}_time"].to_numpy(int) * committable,
                frame[f"{way}_time_before"].to_numpy(int),
            )
            clock = np.cumsum([0, *source.step, *[source.step[-1]] * least.max()])
            level = np.arange(len(source.step))[:, None]
            columns |= self.column(f"min_{way}_hours", (clock[level + least] - clock[level]).round(9))
            left = np.where(past > 0, (least - past).clip(min=0), 0)
            before[way] = np.maximum(clock[least] - clock[left], np.where(left > 0, 0, source.step[0]))
            self._say((way == "down") & is_up & (left > 0), "down_time_before is left out, as up_time_before is not 0")
        columns["initial_hours"] = np.where(
            committable | self.has_ramps, np.where(is_up, before["up"], -before["down"]), np.nan
        )
        columns["initial_mw"] = np.where(self.has_ramps & is_up, frame.p_init.to_numpy(float) * self.sign, np.nan)
        timed = frame[["start_up_cost", "shut_down_cost", "min_up_time", "min_down_time"]].any(axis=1).to_numpy()
        several = (self.capacity.units.existing + self.capacity.units.max_new > 1).to_numpy()
        self._say(
            committable & several & (timed | self.has_ramps),
            "its modules all share one state at the start, and each keeps its own least times; PyPSA starts with one",
        )
        if len(source.years) > 1:
            started = (committable & (timed | self.has_ramps)) | (
                self.has_ramps & (frame.p_init.notna() | ~is_up).to_numpy()
            )
            self._say(started, "each investment period starts from the initial state, and not from the period before")
        return columns

    def _ramps(self) -> Columns:
        """PyPSA's limits are for each snapshot. Its rows also bound the output from below around a start and a stop."""
        if not (limited := self.has_ramps).any():
            return {}
        size, step = np.where(limited, self.capacity.size, np.nan), self.source.step[:, None]
        switched = self.committable | (self.frame.up_time_before.to_numpy() == 0)
        found: dict[str, np.ndarray] = {}
        for way, event, own, other in (("up", "start_up", "start", "stop"), ("down", "shut_down", "stop", "start")):
            ramp, edge = self._series(f"ramp_limit_{way}"), self._series(f"ramp_limit_{event}")
            absent = np.isnan(ramp) & np.isnan(edge)
            there = np.where(absent.all(axis=_EVERYWHERE), np.nan, size)
            ramp, edge = (np.where(absent, self.span_pu, np.nan_to_num(limit, nan=1)) * there for limit in (ramp, edge))
            found[f"ramp_{way}_mw_per_h"] = ramp / step
            # Unless some row is committable, PyPSA keeps one that was off at zero for the first snapshot.
            edge = edge if self.committable.any() else ramp * (way == "down")
            found[f"{own}_max_mw"] = np.where(switched, edge, np.nan)
            found[f"{other}_min_mw"] = np.where(switched, edge - ramp, np.nan)
        columns: Columns = {}
        for name, mirror in (*_MIRRORED.items(), *(pair[::-1] for pair in _MIRRORED.items())):
            factor = abs(self.sign) if name.startswith("ramp") else self.sign
            columns |= self.column(name, np.where(self.sign > 0, found[name], found[mirror]) * factor)
        return columns


def read_generators(source: Source, table: str) -> tuple[dict[str, pd.DataFrame], Capacity]:
    """The generators at buses, and the sources at points."""
    plants = Plants(source, table)
    frame, on_bus = plants.frame, source.is_power(plants.frame.bus)
    rows = plants.table_of("", co2_t_per_mwh=steady_co2(source).clip(min=0))
    renamed = {name: f"p_{name}" for name in ("min_mw", "min_mw_profile", "max_mw")}
    generators = rows.rename(columns=renamed).assign(bus=frame.bus, carrier=frame.carrier)
    return {"generators": generators[on_bus], "sources": rows.assign(point=frame.bus)[~on_bus]}, plants.capacity


def primary_energy(source: Source, attribute: str) -> np.ndarray:
    """An attribute of each generator's carrier, for each MWh of its flow in the case."""
    frame = source.static("generators")
    if attribute not in source.static("carriers"):
        return np.zeros((1, 1, 1, len(frame)))
    per_fuel = frame.carrier.map(source.static("carriers")[attribute]).fillna(0).to_numpy(float)
    efficiency = np.where(per_fuel != 0, source.series("generators", "efficiency"), 1)
    return per_fuel / efficiency / frame.sign.to_numpy(float)


def steady_co2(source: Source) -> np.ndarray:
    """The generators' CO2 in t/MWh, on average."""
    return primary_energy(source, "co2_emissions").mean(axis=_EVERYWHERE)


def read_links(source: Source, table: str) -> tuple[dict[str, pd.DataFrame], Capacity]:
    """The links or processes: as DC lines where they mean the same, and else as converters."""
    plants = Plants(source, table)
    frame, rows = plants.frame, plants.table_of("")
    outputs, count = _outputs(plants), 1 + len(FURTHER_OUTPUTS)
    source.say(
        table, frame.index, [len(its) > count for its in outputs], f"outputs beyond the first {count} are left out"
    )
    converters = rows.assign(input=source.places(frame.bus0), carrier=frame.carrier)
    for slot, suffix in enumerate(["", *(f"_{number}" for number in FURTHER_OUTPUTS)]):
        # A link that only takes energy gives none of it back.
        unused = ("", np.nan) if slot else None
        chosen = [
            its[slot] if slot < len(its) else unused or (bus, 0.0) for its, bus in zip(outputs, frame.bus0, strict=True)
        ]
        buses = pd.Series([bus for bus, _ in chosen], dtype=object)
        rates = np.stack(np.broadcast_arrays(*(rate for _, rate in chosen)), axis=-1)
        converters = converters.assign(
            **{f"output{suffix}": np.where(buses != "", source.places(buses), "")},
            **plants.column(f"efficiency{suffix}", rates),
        )
    efficiency, one_way = converters.efficiency, (plants.low >= 0).all(axis=_EVERYWHERE)
    is_line = (
        converters.input.str.startswith("bus:")
        & converters.output.str.startswith("bus:")
        & (converters.input != converters.output)
        & (converters.output_2 == "")
        & (converters.get("efficiency_profile", "") == "")
        & ((efficiency == 1) | (one_way & (efficiency >= 0)))
        & (one_way | (plants.low <= 0).all(axis=_EVERYWHERE))
        & ~(plants.committable | plants.has_ramps | (plants.square != 0))
    )
    shared = [*plants.capacity.units, *rows.filter(regex="^(m(in|ax)_mw|profile|cost_per_mwh)").columns]
    links = rows[shared].rename(columns=lambda name: f"p_{name}" if name.startswith(("min_mw", "max_mw")) else name)
    links = links.assign(
        from_bus=frame.bus0, to_bus=converters.output.str.removeprefix("bus:"), loss_fraction=1 - efficiency
    )
    return {"links": links[is_line], "converters": converters[~is_line]}, plants.capacity


def _outputs(plants: Plants) -> list[list[tuple[str, np.ndarray]]]:
    """For each row, the buses that it feeds and at what rate. A rate that changes its sign is two."""
    source, frame = plants.source, plants.frame
    outputs: list[list[tuple[str, np.ndarray]]] = [[] for _ in frame.index]
    for port in sorted(int(name[3:]) for name in frame.filter(regex=r"^bus\d+$")):
        if plants.table == "processes":
            rates = source.series("processes", f"rate{port}") + (port == 0)
        elif port:
            name = "efficiency" + str(port) * (port > 1)
            rates = source.series("links", name) if name in frame else np.ones((1, 1, 1, len(frame)))
        else:
            continue
        for row in np.flatnonzero(frame[f"bus{port}"].isin(source.static("buses").index)):
            parts = (rates[..., row].clip(min=0), rates[..., row].clip(max=0))
            outputs[row] += [(frame[f"bus{port}"].iloc[row], part) for part in parts if part.any()]
    return outputs
