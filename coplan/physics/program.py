"""A nonlinear program that is built once, and solved by Ipopt for one window of levels after another."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from coplan.case.case import Case
from coplan.case.components import places_at
from coplan.case.derived import varied
from coplan.case.flows import varied_gain
from coplan.case.ports import PLACES, Port
from coplan.physics.windows import Windows

Sym = Any
"""A column of casadi expressions."""

AS_PLANNED, REVERSIBLE, SHEDDING = "as planned", "reversible", "shedding"
"""Variants of the limits: compressors as the linear model set them; free to reverse; any load may be shed."""

TOLERANCE_PU = 1e-6
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-7,
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-8,
    "bound_relax_factor": 1e-9,
    "max_iter": 400,
}
_WARM = {"mu_init": 1e-4, "bound_push": 1e-4, "bound_frac": 1e-4, "bound_mult_init_method": "mu-based"}
_COLD = {"mu_strategy": "adaptive"}
_TIE_WEIGHT = 1e-6


@dataclass(frozen=True)
class Rules:
    """What the exact problem takes over from a study."""

    ac: bool
    """Else the flow is DC, so that the gas side can still be checked."""
    dc_losses: bool = False
    scheduled: bool = False
    loss_price: float = 0.0
    linepack: bool = False
    held: Mapping[str, tuple[Any, Any]] | None = None
    """Given after an outage, when only what is stored links the levels: the least and the most MW of some flows."""


@dataclass
class _Column:
    """Variables, constraints or parameters, with their limits or values in each snapshot and variant."""

    symbols: list[Sym] = field(default_factory=list)
    limits: list[dict[str, tuple[np.ndarray, ...]]] = field(default_factory=list)

    def at(self, window: np.ndarray, variant: str) -> list[np.ndarray]:
        chosen = [limits.get(variant, limits[AS_PLANNED]) for limits in self.limits]
        return [np.hstack([array[window] for array in arrays]).ravel() for arrays in zip(*chosen, strict=True)]


@dataclass(frozen=True)
class _Problem:
    """The program of a window of one length."""

    nlp: dict[str, Sym]
    evaluate: Any
    pattern: sparse.csr_array
    """Which variables stand in each constraint."""
    solvers: dict[bool, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Point:
    """A local optimum."""

    outputs: dict[str, np.ndarray]
    """Over the window's snapshots and the components."""
    violation: float
    """The largest breach of any constraint or bound, evaluated afresh, in p.u."""
    x: np.ndarray


class Program:
    """Data are arrays over (snapshot, component). `case` has the plan's units in `existing`."""

    def __init__(
        self, case: Case, scenarios: xr.Dataset, windows: Windows, rules: Rules, gas_base_mw: float, price: float
    ) -> None:
        """`price` is a typical one, in $/MWh. It and the bases scale the problem."""
        self.case, self.scenarios, self.windows, self.rules, self.price = case, scenarios, windows, rules, price
        self.linear = linear = windows.linear
        self.base_mw = {**dict.fromkeys(PLACES, case.base_mva), "gas": gas_base_mw}
        self.states: dict[str, Sym] = {}
        """The networks' `voltage` in p.u., `angle` in radians and `pressure_squared` in p.u."""
        self.snapshots = linear.sizes["level"] * linear.sizes["scenario"]
        self.balances: dict[str, Sym] = {}
        self.rates: dict[str, Sym] = defaultdict(lambda: casadi.SX(0))
        self.tie_breaker: Sym = casadi.SX(0)
        """In p.u. It chooses among points of equal cost, and is too small to move the cost."""
        self.outputs: dict[str, tuple[str, Sym]] = {}
        self._x, self._g, self._p = _Column(), _Column(), _Column()
        self._starts: list[np.ndarray] = []
        self._rows: dict[str, tuple[slice, float]] = {}
        self._problems: dict[int, _Problem] = {}
        self._carried: list[tuple[Sym, Sym]] = []

    def flat(self, values: xr.DataArray) -> np.ndarray:
        """An array over one component, and perhaps level or scenario, as (snapshot, component)."""
        selected = values.sel(level=self.linear.level) if "level" in values.dims else values
        whole = selected.broadcast_like(self.linear.hours * self.linear.probability)
        return whole.transpose("level", "scenario", ...).to_numpy().reshape(self.snapshots, -1)

    def planned(self, name: str, otherwise: Any) -> Any:
        """What the linear model found, if it has this output."""
        return self.flat(self.linear[name]) if name in self.linear else otherwise

    def held(self, name: str, low: Any, high: Any) -> tuple[Any, Any]:
        """The limits of a flow, narrowed to any range in which it is held after an outage."""
        if (held := (self.rules.held or {}).get(name)) is None:
            return low, high
        return np.clip(self.flat(held[0]), low, high), np.clip(self.flat(held[1]), low, high)

    def numbers(self, values: Any) -> Sym:
        """Values over (snapshot, component), or a labelled array: constants if all snapshots share them."""
        values = self.flat(values) if isinstance(values, xr.DataArray) else np.atleast_2d(values)
        return column(values[0]) if (values == values[0]).all() else self.parameter(values.shape[1], values)

    def varied(self, table: str, name: str) -> np.ndarray:
        """A column in each snapshot, as its profiles say."""
        return self.flat(varied(self.case, self.scenarios, table, name))

    def previous(self, expression: Sym, given: np.ndarray) -> Sym:
        """`expression` in the level before, cyclically within the window; or the `given` value where that is no NaN."""
        size, is_given = expression.numel(), ~np.isnan(given)
        symbol = casadi.SX.sym("previous", size)
        self._carried.append((symbol, expression))
        return symbol * self.parameter(size, ~is_given) + self.parameter(size, np.nan_to_num(given))

    def _spread(self, size: int, *arrays: Any) -> tuple[np.ndarray, ...]:
        return tuple(np.broadcast_to(np.asarray(array, float), (self.snapshots, size)) for array in arrays)

    def _limits(self, size: int, unit: Any, variants: dict[str, tuple[Any, Any]]) -> dict[str, tuple[np.ndarray, ...]]:
        spread = {variant: self._spread(size, *limits) for variant, limits in variants.items()}
        return {
            variant: (np.where(np.isnan(low), -np.inf, low / unit), np.where(np.isnan(high), np.inf, high / unit))
            for variant, (low, high) in spread.items()
        }

    def variable(self, size: int, low: Any, high: Any, start: Any, unit: float = 1.0, **variants: Any) -> Sym:
        """Variables that Ipopt sees in multiples of `unit`. A limit of NaN is none."""
        symbol = casadi.SX.sym("x", size)
        self._x.symbols.append(symbol)
        self._x.limits.append(self._limits(size, unit, {AS_PLANNED: (low, high), **variants}))
        self._starts.append(np.nan_to_num(self._spread(size, start)[0]) / unit)
        return symbol * unit

    def parameter(self, size: int, values: Any, **variants: Any) -> Sym:
        """Numbers that differ between snapshots or variants."""
        symbol = casadi.SX.sym("p", size)
        self._p.symbols.append(symbol)
        self._p.limits.append(
            {key: self._spread(size, value) for key, value in {AS_PLANNED: values, **variants}.items()}
        )
        return symbol

    def require(self, expression: Sym, low: Any, high: Any, unit: Any = 1.0, name: str = "", **variants: Any) -> None:
        """Keep `expression` between limits. Rows that never have one are left out, unless they are named."""
        size = expression.numel()
        limits = self._limits(size, unit, {AS_PLANNED: (low, high), **variants})
        used = np.isfinite(np.concatenate([side for pair in limits.values() for side in pair])).any(axis=0)
        rows = np.flatnonzero(used | bool(name))
        if name:
            first = sum(symbol.numel() for symbol in self._g.symbols)
            self._rows[name] = slice(first, first + size), unit
        if len(rows):
            self._g.symbols.append(casadi.densify(take(expression / column(unit), rows)))
            self._g.limits.append({key: tuple(side[:, rows] for side in pair) for key, pair in limits.items()})

    def inject(self, quantity: str, amount: Sym, at: pd.Series | np.ndarray) -> None:
        """Add `amount` to the balances of the buses or nodes that `at` names; an empty name is none."""
        places = getattr(self.case, PLACES[quantity]).index
        position = places.get_indexer(at)
        members = np.flatnonzero(position >= 0)
        if len(members):
            shape = (len(places), len(at))
            incidence = sparse.csc_matrix((np.ones(len(members)), (position[members], members)), shape=shape)
            self.balances[quantity] = self.balances.get(quantity, 0) + casadi.mtimes(casadi.DM(incidence), amount)

    def connect(self, table: str, port: Port, flow: Sym) -> None:
        """Add a flow to the balances at a port."""
        if (places := places_at(self.case, table, port)).any():
            self.inject(port.carrier, flow * self.numbers(varied_gain(self.case, self.scenarios, table, port)), places)

    def finish(self, objective: Sym, unit: float) -> None:
        """Set the objective in $/h, which Ipopt sees in multiples of `unit`."""
        self._weights = self.flat(self.windows.weight)
        scaled = (objective / unit + self.tie_breaker * _TIE_WEIGHT) * self.parameter(1, self._weights)
        self.require(casadi.SX.zeros(1), 0, 0)
        x, g, p = (casadi.vertcat(*part.symbols) for part in (self._x, self._g, self._p))
        before, carried = (casadi.vertcat(casadi.SX(0, 1), *(pair[side] for pair in self._carried)) for side in (0, 1))
        outputs = [casadi.densify(expression) for _, expression in self.outputs.values()]
        self._level = casadi.Function("level", [x, p, before], [casadi.densify(scaled), g, *outputs])
        self._carry = casadi.Function("carry", [x, p], [casadi.densify(carried)])
        self._unit, self._start = unit, np.concatenate(self._starts, axis=1)

    def _problem(self, length: int) -> _Problem:
        if length not in self._problems:
            x, p = (casadi.SX.sym(name, self._level.size1_in(at), length) for at, name in enumerate("xp"))
            before = self._carry.map(length)(x, p)[:, np.roll(np.arange(length), 1).tolist()]
            cost, g, *outputs = self._level.map(length)(x, p, before)
            x, p, g = casadi.vec(x), casadi.vec(p), casadi.vec(g)
            pattern = sparse.csr_array(casadi.DM(casadi.jacobian_sparsity(g, x), 1).sparse())
            evaluate = casadi.Function("outputs", [x, p], [g, *outputs])
            self._problems[length] = _Problem({"x": x, "p": p, "g": g, "f": casadi.sum2(cost)}, evaluate, pattern)
        return self._problems[length]

    def start(self, window: np.ndarray) -> np.ndarray:
        """The linear model's solution in a window's snapshots."""
        return self._start[window].ravel()

    def flat_start(self, window: np.ndarray) -> np.ndarray:
        """The middle of every variable's limits, or zero."""
        low, high = self._x.at(window, AS_PLANNED)
        bounded = np.isfinite(low) & np.isfinite(high)
        return np.where(bounded, (np.where(bounded, low, 0) + np.where(bounded, high, 0)) / 2, 0).clip(low, high)

    def solve(self, window: np.ndarray, start: np.ndarray, variant: str, warm: bool) -> Point | None:
        """A local optimum of a window's snapshots, or None if Ipopt finds none."""
        problem = self._problem(len(window))
        if warm not in problem.solvers:
            options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
            options["ipopt"] = {**_IPOPT, **(_WARM if warm else _COLD)}  # type: ignore[assignment]
            problem.solvers[warm] = casadi.nlpsol("exact", "ipopt", problem.nlp, options)
        (low, high), (row_low, row_high), (p,) = (part.at(window, variant) for part in (self._x, self._g, self._p))
        if (low > high).any() or (row_low > row_high).any():
            return None
        # A row with nothing left to move would make the Jacobian singular. It is still checked below.
        movable = problem.pattern @ (low < high).astype(float) > 0
        rows = {"lbg": np.where(movable, row_low, -np.inf), "ubg": np.where(movable, row_high, np.inf)}
        x, duals = low, np.zeros(len(movable))
        if (low < high).any():
            found = problem.solvers[warm](x0=start.clip(low, high), p=p, lbx=low, ubx=high, **rows)
            if not problem.solvers[warm].stats()["success"]:
                return None
            x, duals = found["x"].full().ravel(), found["lam_g"].full().ravel()
        # Ipopt oversteps bounds by a hair. Across a very short line, clipping that off a voltage unbalances its buses.
        for point in (x.clip(low, high), x):
            g, *values = (value.full().T for value in problem.evaluate(point, p))
            breaches = row_low - g.ravel(), g.ravel() - row_high, low - point, point - high
            if (violation := float(np.concatenate(breaches).max(initial=0))) < TOLERANCE_PU / 2:
                break
        outputs, prices = (
            dict(zip(self.outputs, values, strict=True)),
            duals.reshape(len(window), -1) / self._weights[window],
        )
        outputs |= {name: -prices[:, rows] * self._unit / unit for name, (rows, unit) in self._rows.items()}
        return Point(outputs, violation, point)


def column(values: Any) -> Any:
    """Numbers as a casadi column."""
    return casadi.DM(np.asarray(values, float).reshape(-1, 1))


def take(symbols: Sym, positions: np.ndarray) -> Sym:
    """Some entries of a column, as a column."""
    return symbols[positions.tolist(), 0]
