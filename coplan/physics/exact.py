"""Operate a planned network under exact physics, in every snapshot."""

import signal
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi
import numpy as np
import xarray as xr
from joblib.externals import loky

from coplan.case.case import Case
from coplan.case.components import equations, places_at, ports_of, require_flows
from coplan.case.derived import demand_mw, least_price, quietly, running_prices
from coplan.case.flows import varied_gain
from coplan.case.gases import has_pressures
from coplan.case.schema import ASSETS, CARRIERS, COMPONENTS, PLANTS, TABLES
from coplan.case.topology import bus_islands
from coplan.case.years import Builds, by_year
from coplan.physics.gas import add_nodes
from coplan.physics.plants import add_carbon
from coplan.physics.power import add_buses
from coplan.physics.program import AS_PLANNED, REVERSIBLE, SHEDDING, TOLERANCE_PU, Point, Program, Rules
from coplan.physics.residuals import residuals_pu
from coplan.physics.windows import Windows, cut_into_windows
from coplan.solve.deadline import OutOfTime
from coplan.solve.parallel.cluster import ClusterWatch, results_of, thread_count

_SPREAD_OVER_PROCESSES_FROM = 8000
"""Snapshots times buses and nodes. Below it, starting processes takes longer than they save."""
_LAST_RESORT_PRICE = 1e3
"""The penalty for shedding load that must be served, in multiples of a typical price."""
_RUN_BACK_MW = 0.01
"""Ipopt needs some room within the limits."""
_RANDOM_STARTS = 2
_ONE_IPOPT = threading.Lock()
"""casadi is not safe in threads, and a dask worker may have several."""


def has_ac_data(case: Case) -> bool:
    """Whether any reactive or voltage limit is given."""
    defaults = TABLES["buses"].fields
    voltages = any((case.buses[key] != defaults[key].default).any() for key in ("v_min_pu", "v_max_pu"))
    return voltages or bool(case.generators[["q_min_mvar", "q_max_mvar"]].notna().to_numpy().any())


def operate_exactly(
    case: Case,
    scenarios: xr.Dataset,
    linear: xr.Dataset,
    rules: Rules,
    workers: int,
    stop: Callable[[], bool],
    client: Any = None,
) -> xr.Dataset:
    """The cheapest operation that Ipopt finds for each snapshot, starting from `linear`.

    Levels that stores or ramps link are solved together: a period at a time, or a long one in windows.

    `case` has the plan's units in service, but for any `<component>_units` in `linear`.
    A snapshot that is not `solved` holds NaN throughout.
    The work is spread over a dask `client`, or else over `workers`. Raises `OutOfTime` if `stop` says so.
    """
    size = linear.sizes["level"] * linear.sizes["scenario"] * (len(case.buses) + len(case.nodes))
    windows = cut_into_windows(case, _networks(case, linear), rules.held is not None, rules.linepack)
    counts = {"scenario": linear.sizes["scenario"], "level": len(windows)}
    dim = max(counts, key=counts.__getitem__)
    workers = min(workers if client is None else thread_count(client), counts[dim])
    if stop() or (client is None and (workers == 1 or size < _SPREAD_OVER_PROCESSES_FROM)):
        return _operate_part(case, scenarios, linear, rules, windows, stop).sel(level=linear.level)
    tasks = []
    for part in np.array_split(np.arange(counts[dim]), workers):
        some, its_windows = ({dim: part}, windows) if dim == "scenario" else ({}, [windows[at] for at in part])
        tasks.append(partial(_operate_part, case, scenarios.isel(some), linear.isel(some), rules, its_windows, bool))
    if client is not None:
        done = results_of([client.submit(task, pure=False) for task in tasks], ClusterWatch(client, stop))
    else:
        # Processes, since Ipopt's linear solver takes one thread at a time. Ctrl-C is for this one to handle.
        pool = loky.ProcessPoolExecutor(workers, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN))
        try:
            done = results_of([pool.submit(task) for task in tasks], stop)
        finally:
            pool.shutdown(kill_workers=True)
    return _concat(done, dim).sel(level=linear.level)


def operate_plan(case: Case, builds: Builds, scenarios: xr.Dataset, linear: xr.Dataset, *how: Any) -> xr.Dataset:
    """`operate_exactly` for each year of a plan; `how` are its remaining arguments."""
    weights = [name for name in ("probability", "hours", "span_years", "present_worth") if name in linear]

    def one_year(planned: Case, year: dict) -> xr.Dataset:
        return operate_exactly(planned, scenarios, linear.sel(year, drop=True), *how).drop_vars(weights[:2])

    return by_year(case, builds, one_year).assign(linear[weights])


def _changing(linear: xr.Dataset) -> dict[str, str]:
    """The tables whose units in service differ between levels, by maintenance or switching, and where those are."""
    return {table: name for table in ASSETS if (name := f"{TABLES[table].dim}_units") in linear}


def _networks(case: Case, linear: xr.Dataset) -> np.ndarray:
    """For each level, a number that it shares with those of the same islands and, but for lines, the same units."""
    units = {table: linear[name].isel(scenario=0).round(6).to_numpy() for table, name in _changing(linear).items()}
    if "lines" in units:
        patterns, which = np.unique(units["lines"] > 0, axis=0, return_inverse=True)
        units["lines"] = np.array([bus_islands(case, lines=pattern) for pattern in patterns])[which.ravel()]
    keys = np.hstack([np.zeros((linear.sizes["level"], 1)), *units.values()])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _operate_part(
    case: Case,
    scenarios: xr.Dataset,
    linear: xr.Dataset,
    rules: Rules,
    windows: list[np.ndarray],
    stop: Callable[[], bool],
) -> xr.Dataset:
    changing, network, parts = _changing(linear), _networks(case, linear), []
    for number in np.unique([network[window[0]] for window in windows]):
        alike = [window for window in windows if network[window[0]] == number]
        units = {
            table: linear[name].isel(scenario=0, level=np.concatenate(alike)).max("level").round(6)
            for table, name in changing.items()
        }
        tables = {table: getattr(case, table).assign(existing=count.to_numpy()) for table, count in units.items()}
        in_service = quietly(case, **tables) if tables else case
        parts.append(_operate_network(in_service, scenarios, Windows(in_service, linear, alike), rules, stop))
    return _concat(parts, "level")


def _concat(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    return xr.concat(parts, dim, data_vars="minimal", coords="minimal", compat="override", join="exact")


def _operate_network(
    case: Case, scenarios: xr.Dataset, windows: Windows, rules: Rules, stop: Callable[[], bool]
) -> xr.Dataset:
    linear, gas_base_mw = windows.linear, max(case.base_mva, _peak_mw(case, scenarios, "gas"))
    with _ONE_IPOPT:
        program = _build(case, scenarios, windows, rules, gas_base_mw)
    points: list[tuple[np.ndarray, Point]] = []
    for window in windows.snapshots():
        if stop():
            raise OutOfTime
        neighbour = points[-1][1] if points and len(points[-1][0]) == len(window) else None
        with _ONE_IPOPT:
            if (point := _solve(program, window, neighbour)) is not None:
                points.append((window, point))

    exact, shape = (
        linear[["probability", "hours", *_changing(linear).values()]],
        (linear.sizes["level"], linear.sizes["scenario"]),
    )
    dims = {name: dim for name, (dim, _) in program.outputs.items()}
    dims |= {where.price: where.place for carrier, where in CARRIERS.items() if carrier in program.balances}
    for name, dim in dims.items():
        labels = [getattr(case, table).index.rename(dim) for table in TABLES if TABLES[table].dim == dim]
        values = np.full((program.snapshots, len(labels[0]) if labels else 1), np.nan)
        for window, point in points:
            values[window] = point.outputs[name]
        coords = [linear.indexes["level"], linear.indexes["scenario"], *labels]
        exact[name] = xr.DataArray(values.reshape(*shape, *map(len, labels)), coords=coords)
    for carrier, where in CARRIERS.items():
        if where.price in exact:
            exact[where.price] = exact[where.price].clip(max=case.lost_load.get(f"{carrier}_per_mwh", np.inf))
    violation = np.full(program.snapshots, np.nan)
    for window, point in points:
        violation[window] = point.violation
    residual = np.maximum(residuals_pu(case, scenarios, exact, gas_base_mw), violation.reshape(shape))
    exact["residual_pu"] = ("level", "scenario"), residual
    solved = exact.residual_pu < TOLERANCE_PU
    exact.update(exact[list(dims)].where(solved))
    return exact.assign(solved=solved)


def _peak_mw(case: Case, scenarios: xr.Dataset, carrier: str) -> float:
    return float(abs(demand_mw(case, scenarios, carrier)).to_numpy().sum(axis=-1).max())


def _build(case: Case, scenarios: xr.Dataset, windows: Windows, rules: Rules, gas_base_mw: float) -> Program:
    demand, prices = sum(_peak_mw(case, scenarios, carrier) for carrier in CARRIERS), running_prices(case)
    price = max(float(abs(windows.linear.operating_cost_per_h).mean()) / max(demand, 1.0), least_price(case))
    program = Program(case, scenarios, windows, rules, gas_base_mw, price)
    if len(case.buses):
        add_buses(program)
    if len(case.nodes) and has_pressures(case):
        add_nodes(program)
    for table in COMPONENTS:
        if len(getattr(case, table)):
            equations("physics", table)(program, table)
            require_flows(table, program.outputs, "exact")
    add_carbon(program)
    _limit_run_back(program)
    for quantity, balance in program.balances.items():
        program.require(
            balance, 0, 0, program.base_mw[quantity], name=CARRIERS[quantity].price if quantity in CARRIERS else ""
        )
    if rules.loss_price and "line_loss_mw" in program.outputs:
        program.rates["loss"] = casadi.sum1(program.outputs["line_loss_mw"][1]) * rules.loss_price
    for kind in ("operating", "lost_load", *(["loss"] if rules.loss_price else [])):
        program.outputs[f"{kind}_cost_per_h"] = "", casadi.SX(program.rates[kind])
    last_resort = max([_LAST_RESORT_PRICE * price, *(2 * value for value in (*case.lost_load.values(), *prices))])
    cost = (
        sum(program.rates[kind] for kind in ("operating", "lost_load", "loss"))
        + program.rates["forbidden"] * last_resort
    )
    program.finish(cost, price * (case.base_mva if len(case.buses) else gas_base_mw))
    return program


def _limit_run_back(program: Program) -> None:
    """Where the dispatch is held after an outage, generators fall only as far as the demand that is met does."""
    if (held := (program.rules.held or {}).get("generator_mw")) is None:
        return
    before = program.flat(held[1])
    tied = np.isfinite(before)
    surplus = casadi.dot(program.numbers(1.0 * tied), program.outputs["generator_mw"][1])
    surplus -= program.numbers(np.where(tied, before, 0).sum(axis=1, keepdims=True))
    for table, port in ports_of("power", [table for table in (*PLANTS, "loads") if table != "generators"]):
        if port.flow in program.outputs and (places := places_at(program.case, table, port)).any():
            gain = program.flat(varied_gain(program.case, program.scenarios, table, port)) * np.asarray(places != "")
            change = program.outputs[port.flow][1] - program.numbers(program.planned(port.flow, None))
            surplus += casadi.dot(program.numbers(gain), change)
    if "load_unserved_mw" in program.outputs:
        # What was shed before the outage has to be served after it, or counts as lost all the same.
        surplus += program.numbers(program.planned("load_unserved_mw", None).sum(axis=1, keepdims=True))
    program.require(surplus, -_RUN_BACK_MW, np.nan, program.base_mw["power"])


def _solve(program: Program, window: np.ndarray, neighbour: Point | None) -> Point | None:
    """Try the linear solution, then other starts, and only then shed load that must be served."""
    linear, flat = program.start(window), program.flat_start(window)
    noise = np.random.default_rng(0).normal(size=(_RANDOM_STARTS, len(flat)))
    attempts = [
        (linear, AS_PLANNED, True),
        (linear, REVERSIBLE, False),
        (flat, AS_PLANNED, False),
        *([] if neighbour is None else [(neighbour.x, REVERSIBLE, False)]),
        *((linear * (1 + 0.05 * draw), REVERSIBLE, False) for draw in noise),
        (linear, SHEDDING, False),
        (flat, SHEDDING, False),
    ]
    for start, variant, warm in attempts:
        point = program.solve(window, start, variant, warm)
        if point is not None and point.violation < TOLERANCE_PU:
            return point
    return None
