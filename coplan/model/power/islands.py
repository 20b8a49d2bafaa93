"""What depends on which buses are connected: dead buses, slack generators, and whether an outage splits the network.

Each is a constant wherever the plan cannot change it. Elsewhere it takes a variable between 0 and 1 that must be
equal at the two ends of every line in service, which is exact for whole numbers of units and needs no binary.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.components import power_sources
from coplan.case.derived import energised_buses
from coplan.case.outages import Outage
from coplan.case.schema import POWER_BRANCHES
from coplan.case.slack import is_first_choice, slack_order
from coplan.case.topology import branch_ends, bus_islands
from coplan.errors import warn
from coplan.model.algebra import Expr, along, collect, pick
from coplan.model.expression import broadcast, total
from coplan.model.service import Service
from coplan.model.workspace import Workspace

_ENDS = ("from_bus", "to_bus")


def _island_variable(
    work: Workspace,
    name: str,
    over: Sequence[pd.Index],
    part: xr.DataArray,
    mask: xr.DataArray,
    branches: Mapping[str, xr.DataArray | bool],
) -> Expr:
    """A variable at each bus, the same throughout an island and zero outside `mask`.

    `part` is the first bus that each is surely connected to. `branches` says where each table connects buses.
    """
    buses = work.index("buses")
    first = part == along(buses, np.arange(len(buses)))
    value = pick(work.variable(name, [*over, buses], 0, 1, mask & first), "bus", part)
    for table in filter(work.has, branches):
        service, (start, end) = work.service[table], (work.where(table, column) for column in _ENDS)
        between = (pick(part, "bus", start) != pick(part, "bus", end)) & (service.ever > 0) & branches[table]
        between = between & (pick(mask, "bus", start) | pick(mask, "bus", end))
        step = pick(value, "bus", start) - pick(value, "bus", end)
        for side, sign in (("from", 1), ("to", -1)):
            work.require(f"{name}_{table}_{side}", step * sign + service.on <= 1, between)
    return value


def _always(work: Workspace, table: str) -> np.ndarray:
    return work.service[table].always.to_numpy() > 0 if work.has(table) else np.zeros(0, dtype=bool)


def _limits(work: Workspace, table: str) -> tuple[xr.DataArray, xr.DataArray]:
    """Whether each row is surely in service, and whether it may be."""
    if not work.has(table):
        return (along(work.index(table), np.zeros(0, dtype=bool)),) * 2
    least, most = work.service[table].whole_range
    return least > 0, most > 0


def _surely_energised(work: Workspace) -> np.ndarray:
    tables = ("lines", *(table for table, _, _ in power_sources(work.case)))
    return energised_buses(work.case, {table: _always(work, table) for table in tables})


def _sources(work: Workspace) -> Iterator[tuple[str, Service, xr.DataArray]]:
    """A name for each port that can energise an island, its table's service, and each row's bus or else -1."""
    for table, port, buses in power_sources(work.case):
        yield (
            f"{table}_{port.place}",
            work.service[table],
            along(work.index(table), work.index("buses").get_indexer(buses)),
        )


def relieve_dead_islands(work: Workspace, voltage_squared: Expr | None) -> None:
    """Let an injection cancel what shunts and charging would draw on an island with no source in service."""
    case, index, reactive = work.case, work.index("buses"), voltage_squared is not None
    buses, lines = case.buses, case.lines
    if work.settings.has_losses or work.settings.loss_price:
        _warn_of_dead_loops(work, reactive)
    if not (buses.shunt_mw.any() or (reactive and (buses.shunt_mvar.any() or lines.b_pu.any()))):
        return
    circuits = (lines.existing + lines.max_new) * lines.b_pu.abs() / lines.tap.clip(upper=1) ** 2
    charging = sum(circuits.groupby(lines[end]).sum().reindex(index, fill_value=0) for end in _ENDS)
    highest, shunt_mw = buses.v_max_pu**2 if reactive else 1, buses.shunt_mw * energised_buses(case)
    mw = along(index, shunt_mw * highest)
    mvar = along(index, (buses.shunt_mvar.abs() + charging * case.base_mva / 2) * highest * reactive)
    doubtful = along(index, ~_surely_energised(work))
    if not (mask := doubtful & ((mw != 0) | (mvar != 0))).any():
        return
    part = along(index, bus_islands(case, lines=_always(work, "lines")))
    dead = _island_variable(work, "island_dead", [], part, doubtful, {"lines": True})
    for name, service, at in _sources(work):
        fed = pick(dead, "bus", at) + service.on <= 1
        work.require(f"island_fed_by_{name}", fed, pick(doubtful, "bus", at) & (service.whole_range[1] > 0) & (at >= 0))
    dead_range = mask * 0, mask * 1
    relief = work.scaled_variable("dead_mw", index, (mw.clip(max=0), mw.clip(min=0)), dead, dead_range, mask)
    work.inject("power", relief)
    drawn = (work.one if voltage_squared is None else voltage_squared) * along(index, shunt_mw)
    if voltage_squared is not None:
        work.require("dead_mw_drawn", relief <= drawn, mask & (mw > 0))
        work.inject("reactive", work.scaled_variable("dead_mvar", index, (-mvar, mvar), dead, dead_range, mask))
    if (injecting := mask & (mw < 0)).any():
        # It pays to call such an island live, so that must be proved.
        work.require("dead_mw_cancelled", relief <= drawn - (1 - dead) * mw, injecting)
        _require_path_to_source(work, (1 - dead) * injecting, int(injecting.sum()), doubtful)


def _warn_of_dead_loops(work: Workspace, taps_matter: bool) -> None:
    """Taps and phase shifts drive a current round a loop, whose losses the model counts even on a dead island."""
    lines = work.case.lines
    if not (driving := (lines.shift_deg != 0) | ((lines.tap != 1) & taps_matter)).any():
        return
    live = _surely_energised(work)
    dead = ~live[branch_ends(work.case, "lines")].any(axis=0) & (work.service["lines"].ever.to_numpy() > 0)
    for row in np.flatnonzero(dead & driving):
        start, end = bus_islands(work.case, lines=dead & (np.arange(len(lines)) != row))[
            branch_ends(work.case, "lines")[:, row]
        ]
        if start == end:
            warn(
                f"line {lines.index[row]}: its tap or shift drives losses round a loop that may have no source, and "
                "the plan must then supply them; if those buses are not needed, take them out"
            )


def _require_path_to_source(work: Workspace, live: Expr, most: int, doubtful: xr.DataArray) -> None:
    """A single-commodity flow over lines in service, which takes one unit from a source to each `live` bus."""
    buses, arriving = work.index("buses"), [-live]
    arriving += [collect(service.on * most, at, buses) for _, service, at in _sources(work)]
    if work.has("lines"):
        flow, on = work.variable("island_path", work.index("lines")), work.service["lines"].on
        for end, sign in zip(_ENDS, (-1, 1), strict=True):
            work.require(f"island_path_{end}", flow * sign <= on * most)
            arriving.append(collect(flow * sign, work.where("lines", end), buses))
    work.require("island_path", total(arriving) >= 0, doubtful)


@dataclass(frozen=True)
class Slack:
    """The generators that are `surely` their island's slack, and those for which that `depends` on what is decided."""

    surely: xr.DataArray
    depends: xr.DataArray
    indicator: Expr
    """Where it depends: can be 1 only for the slack, and is 0 otherwise."""


def find_slack(work: Workspace) -> Slack:
    """Which generator covers the losses of each island, in each year and level."""
    if (known := work.shared.get("slack")) is not None:
        return known
    case, rows = work.case, work.index("generators")
    (firm_lines, any_lines), (firm, possible) = _limits(work, "lines"), _limits(work, "generators")

    def first_choice(lines: xr.DataArray, generators: xr.DataArray) -> xr.DataArray:
        dims: dict[str, Any] = {"input_core_dims": [["line"], ["generator"]], "output_core_dims": [["generator"]]}
        return xr.apply_ufunc(lambda *rows: is_first_choice(case, *rows), lines, generators, vectorize=True, **dims)

    surely = first_choice(any_lines, possible) & possible
    depends = first_choice(firm_lines, firm) & possible & ~surely
    indicator: Expr = 0
    if depends.any():
        contends = (surely | depends).any(set(depends.dims) - {"generator"}).to_numpy()
        order = slack_order(case)[contends[slack_order(case)]]
        ranks = pd.RangeIndex(len(order), name="rank")
        unit, bus = along(ranks, order), work.where("generators", "bus")
        part = along(work.index("buses"), bus_islands(case, lines=_always(work, "lines")))
        # 1 on every island that holds a unit of this rank or an earlier one.
        taken = _island_variable(work, "slack_taken", [ranks], part, part >= 0, {"lines": True})
        on = pick(work.service["generators"].on, "generator", unit)
        work.require("slack_in_service", pick(taken, "bus", pick(bus, "generator", unit)) >= on)
        earlier = pick(taken, "rank", along(ranks, np.maximum(ranks - 1, 0))) * along(ranks, ranks > 0)
        work.require("slack_in_order", taken >= earlier, part == np.arange(len(part)))
        rank = along(rows, pd.Index(order).get_indexer(np.arange(len(rows))).clip(min=0))
        indicator = (1 - pick(pick(earlier, "rank", rank), "bus", bus)) * depends
    return work.shared.setdefault("slack", Slack(surely, depends, indicator))


def splits_network(work: Workspace, outages: Sequence[Outage]) -> Expr:
    """For the outage of each level, an expression that can reach 1 only if it leaves buses unconnected that were not.

    A failed line splits the network if no path of lines is left between its ends; a DC line, if none of either kind.
    """
    failures = [
        [
            (table, work.index(table).get_loc(name))
            for table, name, _ in sorted(outage.losses)
            if table in POWER_BRANCHES
        ]
        for outage in outages
    ]
    levels, index = work.index("levels"), pd.RangeIndex(max(map(len, failures)), name="failure")
    if index.empty:
        return 0
    shape, times = (len(levels), len(index)), [time for time in work.snapshots if time.name == "year"]

    def by_year(states: xr.DataArray, over: list[pd.Index]) -> np.ndarray:
        values = broadcast(*(along(axis, np.zeros(len(axis))) for axis in (*times, *over)), states)[1][-1]
        return values.reshape(len(times[0]) if times else 1, *map(len, over))

    before, after = (
        {
            table: [by_year(limit, [*extra, work.index(table)]) for limit in _limits(state, table)]
            for table in POWER_BRANCHES
        }
        for state, extra in ((work.intact, []), (work, [levels]))
    )
    years = len(before["lines"][0])
    surely, may = np.zeros((2, years, *shape), dtype=bool)
    part, ends = np.zeros((years, *shape, len(work.index("buses"))), dtype=int), np.zeros((2, *shape), dtype=int)
    failed = {table: np.full(shape, -1) for table in POWER_BRANCHES}
    for year, level, number in np.ndindex(years, *shape):
        if number < len(failures[level]):
            table, row = failures[level][number]
            at, (start, end) = (year, level, number), branch_ends(work.case, table)[:, row]
            failed[table][level, number], ends[:, level, number] = row, (start, end)
            part[at], widest = (
                bus_islands(work.case, **{kind: after[kind][side][year, level] for kind in {"lines", table}})
                for side in (0, 1)
            )
            surely[at] = before[table][0][year, row] and widest[start] != widest[end]
            may[at] = before[table][1][year, row] and part[at][start] != part[at][end]

    def labelled(values: np.ndarray, *more: pd.Index) -> xr.DataArray:
        return xr.DataArray(values if times else values[0], coords=[*times, levels, index, *more])

    split = labelled(surely).sum("failure")
    if not (depends := labelled(may & ~surely.any(axis=-1, keepdims=True))).any():
        return split
    start, end = (xr.DataArray(side, coords=[levels, index]) for side in ends)
    rows = {table: xr.DataArray(row, coords=[levels, index]) for table, row in failed.items()}
    branches: dict[str, xr.DataArray | bool] = {"lines": True, "links": rows["links"] >= 0}
    side = _island_variable(work, "split_side", [index], labelled(part, work.index("buses")), depends, branches)
    parted = work.variable("split", index, 0, 1, depends)
    work.require("split_parts_ends", parted <= pick(side, "bus", start) - pick(side, "bus", end), depends)
    for table in filter(work.has, POWER_BRANCHES):
        service, row = work.intact.service[table], rows[table]
        was_on = pick(service.on, str(service.rows.name), row.clip(min=0))
        work.require(f"split_by_{table}", parted <= was_on, depends & (row >= 0))
    return parted.sum("failure") + split
