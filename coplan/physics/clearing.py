"""The exact clearing of a DC power market: a dense QP over distribution factors, quick enough to search with."""

from collections.abc import Mapping
from dataclasses import dataclass

import daqp
import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csgraph

from coplan.case import derived
from coplan.case.case import Case
from coplan.errors import InputError, StoppedError

Units = Mapping[str, np.ndarray]
"""The units in service of lines, shifters, links and generators."""

TABLES = ("lines", "shifters", "links", "generators")
_ENDLESS = 1e30
_INFEASIBLE = -1
_BURNT_MW = 1e-3
_ATTEMPTS = ({"eps_prox": -1e-4}, {"eps_prox": 1e-2, "iter_limit": 100_000}, {"eps_prox": 1.0, "iter_limit": 1_000_000})


@dataclass(frozen=True)
class Grid:
    """One network. Its rows are the islands' balances, the lines' flows in MW, and the angles across shifted lines."""

    units: Units
    island: np.ndarray
    angles: np.ndarray
    """Radians at each bus for a MW at each."""
    admittance: np.ndarray
    """MW per radian of each row."""
    by_bus: np.ndarray
    by_variable: np.ndarray
    offset: np.ndarray
    low: np.ndarray
    high: np.ndarray
    constant_mw: np.ndarray
    """What shunts and the links' fixed losses inject at each bus."""


@dataclass(frozen=True)
class Cleared:
    """One grid's optimum in each snapshot of a year."""

    x: np.ndarray
    each_per_h: np.ndarray
    """What each variable costs."""
    cost_per_h: np.ndarray
    flow_mw: np.ndarray
    price_per_mwh: np.ndarray


class Clearing:
    """A power-only case as arrays over (year, snapshot, variable). `columns` says which variables are which."""

    def __init__(self, case: Case, scenarios: xr.Dataset) -> None:
        self.case, self.base_mva = case, case.base_mva
        years, levels = derived.year_index(case), derived.labelled(case, "levels")
        self.hours = levels.hours * scenarios.probability
        self.template = self.hours.expand_dims(year=years if len(years) else [0])
        generators, loads, links, shifters, lines = (
            derived.labelled(case, table) for table in ("generators", "loads", "links", "shifters", "lines")
        )
        pieces, demand = derived.cost_pieces(case.cost_points), derived.demand_mw(case, scenarios, "power")
        curves, self._curve = np.unique(case.generators.index.get_indexer(pieces.generator), return_inverse=True)
        self._owner, self._pieces = curves[self._curve], pieces[["slope", "intercept"]].to_numpy()
        self.curve_owner = curves
        firm, price = derived.firm_demand_mw(case, scenarios), case.lost_load.get("power_per_mwh")
        self.bidding = np.flatnonzero(case.loads.bid_per_mwh.notna())
        self.sheddable = np.arange(0 if price is None else len(case.loads))
        offer, worth = derived.offer_factor(case), scenarios.get("offer_factor", 1.0)
        carbon = generators.co2_t_per_mwh * derived.carbon_price_per_t(case)
        piecewise = offer * derived.growth(case, "power_price") * worth + 0 * generators.existing
        at = {name: self._at(getattr(case, table)[key]) for name, (table, key) in _PLACES.items()}
        # A lossy link that may reverse has a second variable, for what it sends backward.
        two_way = derived.reverses_with_loss(case.links).to_numpy()
        least, most, self._reversing = (
            links.p_min_mw.fillna(-np.inf),
            links.p_max_mw.fillna(np.inf),
            np.flatnonzero(two_way),
        )
        forward = (*(limit.where(~two_way, limit.clip(min=0)) for limit in (least, most)), links.cost_per_mwh)
        backward = [limit[self._reversing] for limit in ((-most).clip(min=0), -least, -links.cost_per_mwh)]
        blocks = {
            "generators": (*derived.output_range_mw(case, scenarios), generators.cost_per_mwh * offer * worth + carbon),
            "bought": [limit.isel(load=self.bidding) for limit in (firm, demand, -derived.bid_per_mwh(case))],
            "unserved": [
                limit.isel(load=self.sheddable) for limit in (firm * 0, firm.clip(min=0), firm * 0 + (price or 0))
            ],
            "links": [xr.concat(pair, "link") for pair in zip(forward, backward, strict=True)],
            "shifters": (-shifters.max_deg, shifters.max_deg, shifters.max_deg * 0),
            "curves": [
                limit.isel(generator=curves) for limit in (piecewise * 0 - np.inf, piecewise * 0 + np.inf, piecewise)
            ],
        }
        parts = [[self.flat(values) for values in block] for block in blocks.values()]
        self.low, self.high, self.linear = (np.concatenate(columns, axis=-1) for columns in zip(*parts, strict=True))
        ends = np.cumsum([part[0].shape[-1] for part in parts])
        self.columns = {name: slice(a, b) for name, a, b in zip(blocks, [0, *ends], ends, strict=False)}
        self.square = np.zeros(self.low.shape)
        self.square[..., self.columns["generators"]] = self.flat(generators.cost_per_mw2h * worth)
        self.square[..., self.columns["bought"]] = case.loads.bid_slope.to_numpy()[self.bidding] / 2

        self.injects = np.zeros((len(case.buses), ends[-1]))
        self.injects[:, self.columns["generators"]] = at["generators"]
        self.injects[:, self.columns["bought"]] = -at["loads"][:, self.bidding]
        self.injects[:, self.columns["unserved"]] = at["loads"][:, self.sheddable]
        start, end, kept = at["link_start"], at["link_end"], 1 - links.loss_fraction.to_numpy()
        self.injects[:, self.columns["links"]] = np.hstack([end * kept - start, (start * kept - end)[:, two_way]])
        self.fixed_mw = self.flat(demand.where(loads.bid_per_mwh.isnull(), 0))
        self._fixed_injection = -self.fixed_mw @ at["loads"].T
        self.forgone = self.flat(derived.worth_per_h(case, demand)).sum(axis=-1)
        self.at, self.incidence = at, (at["line_start"] - at["line_end"]).T
        self.shifts = np.zeros((len(case.lines), ends[-1]))
        self.shifts[:, self.columns["shifters"]] = derived.shifter_lines(case).T
        self.shift_deg, self.rating = lines.shift_deg.to_numpy(), lines.rating_mva.fillna(np.inf).to_numpy()
        self._reactance = (lines.x_pu * lines.tap).to_numpy()
        self._turns = np.deg2rad(
            [lines.angle_min_deg.fillna(-np.inf), lines.angle_max_deg.fillna(np.inf)] - self.shift_deg
        )
        self._link_loss, self._shunt = at["link_end"] * links.loss_mw.to_numpy(), case.buses.shunt_mw.to_numpy()
        self._standing = generators.cost_per_h.to_numpy()
        self._sources = at["loads"] @ (case.loads.p_mw < 0).to_numpy(float)
        self._islands: dict[bytes, np.ndarray] = {}

    def flat(self, values: xr.DataArray) -> np.ndarray:
        """An array over one component, as (year, snapshot, component)."""
        whole = values.broadcast_like(self.template).transpose("year", "level", "scenario", ...).to_numpy()
        return whole.reshape(len(whole), self.hours.size, whole.shape[-1]).astype(float)

    def _at(self, buses: pd.Series) -> np.ndarray:
        return 1.0 * (np.arange(len(self.case.buses))[:, None] == self.case.buses.index.get_indexer(buses))

    def grid(self, units: Units, limited: bool = True) -> Grid:
        """The network with these units in service. Unless `limited`, its lines carry anything."""
        live = units["lines"] > 0
        if (key := live.tobytes()) not in self._islands:
            ends = abs(self.incidence[live])
            self._islands[key] = csgraph.connected_components(ends.T @ ends, directed=False)[1]
        island, admittance = self._islands[key], units["lines"] * self.base_mva / self._reactance
        members, weighted = 1.0 * (np.arange(island.max() + 1)[:, None] == island), admittance[:, None] * self.incidence
        free = np.delete(np.arange(len(island)), members.argmax(axis=1))
        angles = np.zeros((len(island), len(island)))
        angles[np.ix_(free, free)] = np.linalg.inv(self.incidence[:, free].T @ weighted[:, free])
        factors = weighted @ angles
        by_shift = (factors @ weighted.T - np.diag(admittance)) * (np.pi / 180)
        by_bus, blank = np.vstack([members, factors]), np.zeros(len(members))
        by_variable = by_bus @ self.injects
        by_variable[len(members) :] += by_shift @ self.shifts
        turns = np.sort(np.where(live, self._turns, [[-np.inf], [np.inf]]) * np.where(live, admittance, 1), axis=0)
        rating = np.where(live & limited, self.rating * units["lines"].clip(min=1), np.inf)
        turns = turns if limited else np.array([-rating, rating])
        # An angle limit is one on the flow, unless a shifter adds to the angle. Then it takes a row of its own.
        shifted = self.shifts.any(axis=1) & np.isfinite(turns).any(axis=0)
        added = by_variable[len(members) :][shifted] + (admittance[:, None] * self.shifts * (np.pi / 180))[shifted]
        by_bus, by_variable = np.vstack([by_bus, factors[shifted]]), np.vstack([by_variable, added])
        plain = np.where(shifted, [[-np.inf], [np.inf]], turns)
        limits = (
            np.concatenate([blank, np.maximum(plain[0], -rating), turns[0, shifted]]),
            np.concatenate([blank, np.minimum(plain[1], rating), turns[1, shifted]]),
        )
        ends = self.at["link_start"] + self.at["link_end"]
        fed = members @ (self.at["generators"] @ units["generators"] + ends @ units["links"] + self._sources) > 0
        constant = -self._shunt * fed[island] - self._link_loss @ units["links"]
        pushed = by_shift @ self.shift_deg
        offset = by_bus @ constant + np.concatenate([blank, pushed, pushed[shifted]])
        return Grid(units, island, angles, admittance, by_bus, by_variable, offset, *limits, constant)

    def clear(self, grid: Grid, year: int) -> Cleared | None:
        """The optimum of each snapshot of the year at that position; None if one has no solution."""
        size, plants = self.low.shape[-1], grid.units["generators"]
        units = np.ones(size)
        for table in ("shifters", "generators"):
            units[self.columns[table]] = grid.units[table]
        units[self.columns["links"]] = np.append(grid.units["links"], grid.units["links"][self._reversing])
        taken = self._fixed_injection[year] @ grid.by_bus.T + grid.offset
        low, high = grid.low - taken, grid.high - taken
        movable = np.abs(grid.by_variable[:, units > 0]).max(axis=1, initial=0) > 1e-9
        if (low[:, ~movable] > 1e-6).any() or (high[:, ~movable] < -1e-6).any():
            return None
        kept = np.flatnonzero(movable & (np.isfinite(grid.low) | np.isfinite(grid.high)))
        pieces, number = np.zeros((len(self._curve), size)), np.arange(len(self._curve))
        pieces[number, self.columns["curves"].start + self._curve], pieces[number, self._owner] = 1, -self._pieces[:, 0]
        rows, floor = np.vstack([grid.by_variable[kept], pieces]), self._pieces[:, 1] * plants[self._owner]
        floor = np.tile(floor, (len(taken), 1))
        lower, upper = (
            np.hstack([np.where(units > 0, bound[year], 0) * units, side[:, kept], curve]).clip(-_ENDLESS, _ENDLESS)
            for bound, side, curve in ((self.low, low, floor), (self.high, high, floor + np.inf))
        )
        sense = np.zeros(size + len(rows), dtype=np.intc)
        sense[size : size + len(kept)] = 5 * (grid.low == grid.high)[kept]
        square, linear = self.square[year] / units.clip(min=1), self.linear[year]
        x, duals = np.zeros(linear.shape), np.zeros((len(taken), len(kept)))
        for at in range(len(taken) if size else 0):
            found = _solve(np.diag(2 * square[at]), linear[at], rows, upper[at], lower[at], sense)
            if found is None:
                return None
            x[at], duals[at] = found[0], found[1][size : size + len(kept)]
        self._refuse_burning(x)
        each = (linear + square * x) * x
        cost = each.sum(axis=1) + self._standing @ plants + self.forgone[year]
        flow = (x @ grid.by_variable.T + taken)[:, grid.island.max() + 1 :][:, : len(self.rating)]
        return Cleared(x, each, cost, flow, -duals @ grid.by_bus[kept])

    def link_mw(self, x: np.ndarray) -> np.ndarray:
        """The signed flow of each link in each snapshot."""
        flow, backward = np.hsplit(x[:, self.columns["links"]].copy(), [self.at["link_start"].shape[1]])
        flow[:, self._reversing] -= backward
        return flow

    def _refuse_burning(self, x: np.ndarray) -> None:
        forward, backward = np.hsplit(x[:, self.columns["links"]], [self.at["link_start"].shape[1]])
        if (both := (np.minimum(forward[:, self._reversing], backward) > _BURNT_MW).any(axis=0)).any():
            raise InputError(
                f"links, column loss_fraction: the market would run {self.case.links.index[self._reversing[both][0]]} "
                "both ways at once, to burn power that is worth nothing or less; make it one-way, or use plan"
            )

    def angles_deg(self, grid: Grid, year: int, x: np.ndarray) -> np.ndarray:
        """The angle of each bus in each snapshot."""
        pushed = (np.deg2rad(self.shift_deg + x @ self.shifts.T) * grid.admittance) @ self.incidence
        return np.rad2deg((x @ self.injects.T + self._fixed_injection[year] + grid.constant_mw + pushed) @ grid.angles)


_PLACES = {
    "generators": ("generators", "bus"),
    "loads": ("loads", "bus"),
    "link_start": ("links", "from_bus"),
    "link_end": ("links", "to_bus"),
    "line_start": ("lines", "from_bus"),
    "line_end": ("lines", "to_bus"),
}


def _solve(*problem: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Values and multipliers. Linear costs need proximal steps, which are made shorter if DAQP is in doubt."""
    for options in _ATTEMPTS:
        # DAQP ignores strides, and so misreads any array that is not in C order.
        x, _, flag, found = daqp.solve(*(array.copy(order="C") for array in problem), **options)
        if flag == 1:
            return x, found["lam"]
        if flag == _INFEASIBLE:
            return None
    raise StoppedError(
        f"the market could not be cleared (DAQP's code {flag}); give a limit to every generator with a negative cost, "
        "and look for values that are many orders of magnitude apart"
    )
