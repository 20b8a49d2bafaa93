"""What the interactive map draws: places, branches and builds, and their state in each snapshot."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from coplan.case.components import owner_column, places_at
from coplan.case.ports import PLACES
from coplan.case.schema import BRANCHES, CARRIERS, LOADS, PLANTS, TABLES
from coplan.case.words import sentence_case
from coplan.report.layout import SIDES, couplings, first_numbers, has_coordinates, positions
from coplan.results.build_list import build_list, noun_of
from coplan.results.loading import AT_LIMIT, best_known, loading_percent
from coplan.results.record import Record
from coplan.results.tables.rows import Rows
from coplan.results.text import unchecked

_OWN_CARRIER = {"buses": "power", "nodes": "gas", "points": "other"}
_POTENTIAL = {"buses": ("voltage_pu", "v_min_pu", "v_max_pu"), "nodes": ("pressure_bar", "p_min_bar", "p_max_bar")}
DECIMALS = {"loading": 0, "potential": 3, "highest": 3, "price": 2, "hours": 0}
"""The others are in MW, and get as many as their size asks for."""


class MapData:
    """Places are numbered in the order of `SIDES`, and branches in that of their tables."""

    def __init__(self, result: Record) -> None:
        self.result, self.case, self.rows = result, result.case, best_known(result)
        self._first = first_numbers(self.case)
        self._places = sum(len(getattr(self.case, side)) for side in SIDES)
        self._tables = [table for table in BRANCHES if len(getattr(self.case, table))]
        self.states = self._of_branches() | self._of_places()
        """Each quantity over year, level, scenario, and branch or place."""

    def _by_branch(self, values: Callable[[str], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        parts = [np.broadcast_to(values(t), (*shape, len(getattr(self.case, t)))) for t in self._tables]
        return np.concatenate([np.empty((*shape, 0)), *parts], axis=-1, dtype=np.float32)

    def _of_branches(self) -> dict[str, np.ndarray]:
        rows = self.rows
        return {
            "flow": self._by_branch(lambda t: np.where(rows.in_service(t) > 1e-6, rows.flow(t), np.nan), rows.shape),
            "loading": self._by_branch(lambda table: loading_percent(rows, table), rows.shape),
        }

    def _of_places(self) -> dict[str, np.ndarray]:
        rows, linear, shape = self.rows, Rows(self.result), (*self.rows.shape, self._places)
        states = {name: np.full(shape, np.nan, np.float32) for name in ("potential", "price")}
        for side, first in self._first.items():
            here = slice(first, first + len(getattr(self.case, side)))
            if (name := _POTENTIAL.get(side, [""])[0]) in rows.operation:
                states["potential"][..., here] = rows.array(rows.operation[name])
            if (name := CARRIERS[_OWN_CARRIER[side]].price) in linear.operation:
                states["price"][..., here] = rows.array(linear.operation[name])
        states |= {name: np.zeros(shape, np.float32) for name in ("supply", "use", "shed", "heat_shed")}
        for flow in rows.ports():
            side = PLACES[flow.port.carrier]
            at, parts = self._first[side] + flow.at, dict[str, np.ndarray]()
            if flow.table not in BRANCHES and flow.port.carrier == _OWN_CARRIER[side]:
                parts |= {"supply": flow.mw.clip(min=0), "use": (-flow.mw).clip(min=0)}
            if flow.table in LOADS:
                parts["heat_shed" if flow.port.carrier == "heat" else "shed"] = rows.output(flow.table, "unserved_mw")[
                    ..., flow.rows
                ]
            for name, mw in parts.items():
                np.add.at(states[name].T, at, mw.T)
        return states

    def extremes(self) -> dict[str, np.ndarray]:
        """Over year and branch or place: the worst of all levels and scenarios, and the mean price."""
        states, over = self.states, (1, 2)
        low, high = (ends.reduce(states["flow"], axis=over) for ends in (np.fmin, np.fmax))
        hours = self.rows.yearly(1.0 * np.isfinite(states["price"]))
        return {
            **{
                name: np.fmax.reduce(states[name], axis=over)
                for name in ("loading", "supply", "use", "shed", "heat_shed")
            },
            "flow": np.where(-low > high, low, high),
            "hours": self.rows.yearly(1.0 * (states["loading"] >= AT_LIMIT)),
            "potential": np.fmin.reduce(states["potential"], axis=over),
            "highest": np.fmax.reduce(states["potential"], axis=over),
            "price": self.rows.yearly(np.nan_to_num(states["price"])) / np.where(hours > 0, hours, np.nan),
        }

    def levels_to_keep(self, count: int) -> np.ndarray:
        """So many levels in order: those with most load shed, demand or congestion, and others evenly spread."""
        states, levels = self.states, self.rows.shape[1]
        if count >= levels:
            return np.arange(levels)
        scores = [states["shed"] + states["heat_shed"], states["use"], np.nan_to_num(states["loading"]) ** 4]
        worst = [np.argsort(-score.sum(axis=-1).max(axis=(0, 2)), kind="stable")[: -(-count // 9)] for score in scores]
        spread = np.linspace(0, levels - 1, count - count // 3).round().astype(int)
        return np.sort(pd.unique(np.concatenate([*worst, spread]))[:count])

    def basis(self) -> str:
        """Which model the figures are of, in words."""
        if self.rows.operation is self.result.operation:
            polygon = " Its ratings are polygons, so a line may be loaded slightly above 100%."
            return "All figures are the linear model's." + polygon * ("line_mvar" in self.rows.operation)
        rest = "".join(f", but for the {name} network, which was not checked" for name in unchecked(self.result))
        return f"Flows, voltages and pressures are those of exact physics{rest}. Prices are the linear model's."

    def geometry(self) -> dict[str, Any]:
        """What is the same in every snapshot, as columns."""
        case, rows, xy = self.case, self.rows, pd.concat([positions(self.case)[side] for side in SIDES]).to_numpy(float)
        is_geographic = has_coordinates(case) and (abs(xy) <= [180, 85]).all()
        # A degree of longitude is shorter than one of latitude.
        xy = xy * [np.cos(np.deg2rad(xy[:, 1].mean())) if is_geographic else 1, 1]
        xy = (xy - xy.min(axis=0)) / (np.ptp(xy, axis=0).max() or 1.0)
        limits = [getattr(case, side)[list(columns)] for side, (_, *columns) in _POTENTIAL.items()]
        pairs, couples = couplings(case), list[tuple]()
        for table, own in pairs.groupby("table", sort=False):
            ends = [(own[f"side{n}"].map(self._first) + own[f"at{n}"]).tolist() for n in ("", "_2")]
            couples += zip(*ends, (rows.installed(str(table))[:, own.row] > 0).T.astype(int).tolist(), strict=True)
        return {
            "has_coordinates": has_coordinates(case),
            "places": {
                "name": [name for side in SIDES for name in getattr(case, side).index],
                "side": [side for side in SIDES for _ in getattr(case, side).index],
                "x": xy[:, 0].round(6).tolist(),
                "y": xy[:, 1].round(6).tolist(),
                "limits": [[None if np.isnan(v) else v for v in row] for at in limits for row in at.to_numpy(float)],
            },
            "branches": {
                "name": [name for table in self._tables for name in getattr(case, table).index],
                "noun": [sentence_case(noun_of(table)) for table in self._tables for _ in getattr(case, table).index],
                "side": [PLACES[BRANCHES[t].carrier] for t in self._tables for _ in getattr(case, t).index],
                "from": [place for table in self._tables for place in self._ends(table, 0)],
                "to": [place for table in self._tables for place in self._ends(table, 1)],
                "units": self._by_branch(rows.installed, rows.shape[:1]).astype(float).round(3).tolist(),
            },
            "plants": [[name, place] for table in PLANTS for name, place in self._plant_places(table).items()],
            "couplings": couples,
            "builds": self._builds(),
        }

    def _ends(self, table: str, number: int) -> list[int]:
        port = TABLES[table].ports[number]
        side = PLACES[port.carrier]
        return (
            self._first[side] + getattr(self.case, side).index.get_indexer(places_at(self.case, table, port))
        ).tolist()

    def _plant_places(self, table: str) -> dict[str, int]:
        """Each plant is drawn where it gives its output."""
        ports = [port for port in TABLES[table].ports if port.carrier in CARRIERS]
        names, places = getattr(self.case, table).index, dict[str, int]()
        for port in sorted(ports, key=lambda port: port.direction != "out"):
            connected = places_at(self.case, table, port) != ""
            at = np.array(self._ends(table, TABLES[table].ports.index(port)), dtype=int)
            places = dict(zip(names[connected], at[connected].tolist(), strict=True)) | places
        return places

    def _builds(self) -> list[dict[str, Any]]:
        """Each build at its branch or place, with the positions of the years in which it serves."""
        case, found = self.case, []
        sizes = [len(getattr(case, table)) for table in self._tables]
        first_branch = {table: sum(sizes[:number]) for number, table in enumerate(self._tables)}
        plants, years = {table: self._plant_places(table) for table in PLANTS}, self.rows.years.to_numpy()
        for table, own in build_list(case, self.result.builds).groupby("table", sort=False):
            assets, owner = getattr(case, str(table)).loc[own["name"]], str(table)
            names = own["name"].to_numpy()
            if field := owner_column(owner):
                owner, names = field.refers_to, assets[field.name].to_numpy()
            for build, name in zip(own.to_dict("records"), names, strict=True):
                age = years - build["year"] if len(years) else np.zeros(1)
                where = (
                    {"branch": first_branch[owner] + getattr(case, owner).index.get_loc(name)}
                    if owner in BRANCHES
                    else {"place": plants[owner][name]}
                )
                serves = np.flatnonzero((age >= 0) & ~(age >= build["lifetime"])).tolist()
                words = f"{build['kind']} {build['name']}: {build['size']}"
                found.append({**where, "years": serves, "text": words, "cost": build["annual_cost"]})
        return found
