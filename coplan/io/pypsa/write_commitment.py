"""Ramps and commitment, for PyPSA, which counts in snapshots, does not weight a start, and has no cyclic state."""

from typing import Any

import numpy as np
import pandas as pd

from coplan.case.flows import ramps_of
from coplan.case.periods import has_ramps, periods_of
from coplan.io.pypsa.write_capacity import Blocks
from coplan.io.pypsa.write_target import EVERYWHERE, Target, differs, ever, grid, varies

_ROUNDING_HOURS = 1e-6


def is_timed(rows: pd.DataFrame) -> np.ndarray:
    """The committable rows for which it matters whether a unit ran in the level before."""
    timing = rows[["start_cost", "stop_cost", "min_up_hours", "min_down_hours"]].any(axis=1) | has_ramps(rows)
    return (timing & (rows.committable > 0)).to_numpy()


def commitment(
    target: Target, blocks: Blocks, scale: np.ndarray, size: np.ndarray, limits: tuple[np.ndarray, np.ndarray]
) -> dict[str, Any]:
    """The attributes of the blocks, given PyPSA's MW for each MW of flow, and one unit's `size` and `limits`."""
    table, row, periods = blocks.table, blocks.row, periods_of(target.case)
    rows = getattr(target.case, table).iloc[row]
    switched, initial = (rows.committable > 0).to_numpy(), rows.initial_hours.to_numpy()
    # A cyclic level that stands alone follows itself, so that nothing starts or ramps.
    linked = ~(np.isnan(initial) & periods.is_first.all())
    timed, ramped = is_timed(rows) & linked, has_ramps(rows).to_numpy() & linked
    # PyPSA would have to build a module in order to stop it.
    was_on = ~(initial <= 0) & ~(blocks.is_new & (blocks.least == 0))
    attributes = {"committable": switched, "up_time_before": 1 * (was_on | ~switched)}

    def say(where: np.ndarray, what: str) -> None:
        target.say(table, row[where], what)

    say((timed | ramped) & np.isnan(initial), "the first level does not follow the last; set initial_hours")
    say(timed & ~was_on & (initial > 0), "new units are off before the first level")
    if len(periods.names) > 1:
        say(timed | ramped, "ramps and commitment run through all the periods, as PyPSA has one chronology")
    if target.shape[0] > 1:
        started = timed | (ramped & ((initial <= 0) | rows.initial_mw.notna().to_numpy()))
        say(started, "only the first year begins from the initial state")
    weight = target.worth.reshape(-1, 1, 1, 1) * (target.hours / target.step)[:, None]
    for attribute, column in (("start_up_cost", "start_cost"), ("shut_down_cost", "stop_cost")):
        cost = target.column(table, column)[..., row] * weight * timed
        say(varies(cost), f"{column} times the weight of a level varies; its mean is written")
        attributes[attribute] = cost.mean(axis=EVERYWHERE)
    for way, before in (("up", was_on), ("down", ~was_on)):
        hours = target.column(table, f"min_{way}_hours")[..., row] * timed
        past = np.where(initial * (1 if way == "up" else -1) > 0, abs(initial), np.inf)
        least, served, inexact = _in_snapshots(target.step, hours, past)
        say(inexact, f"min_{way}_hours is no fixed number of levels; that from the first level is written")
        attributes[f"min_{way}_time"] = least
        attributes[f"{way}_time_before"] = np.where(switched, served * before, way == "up")
    if ramped.any():
        attributes |= _ramps(target, blocks, ramped, scale / size, limits)
        attributes["p_init"] = attributes["p_init"] * scale
    return attributes


def _in_snapshots(step: np.ndarray, hours: np.ndarray, past: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A least time in snapshots, how many count as served after `past` hours, and the rows where that is inexact."""
    count, level = len(step), np.arange(len(step))[:, None]
    clock = np.cumsum(np.concatenate([[0.0], step, np.full(count, step[-1])]))
    spans = np.maximum(np.searchsorted(clock, clock[level] + hours - _ROUNDING_HOURS) - level, 0)
    least, left = spans[0, 0, 0], np.searchsorted(clock[:count], hours[:, :, :1] - past - _ROUNDING_HOURS)
    served = np.maximum(least - left[0, 0, 0], 1)
    # A time of one level binds no more than none.
    inexact = differs(np.clip(spans, 1, count - level), np.clip(least, 1, count - level))
    return least, served, inexact | differs(left, np.clip(least - served, 0, count))


def _ramps(
    target: Target, blocks: Blocks, ramped: np.ndarray, per_mw: np.ndarray, limits: tuple[np.ndarray, np.ndarray]
) -> dict[str, np.ndarray]:
    """The ramp limits, given the share of a unit's capacity that 1 MW is, and `p_init` in MW of the case's flow."""
    table, row, previous = blocks.table, blocks.row, periods_of(target.case).previous
    every = getattr(target.case, table)
    rows, ramps = every.iloc[row], ramps_of(target.case, target.scenarios, table, previous)
    switched, initial = (rows.committable > 0).to_numpy(), rows.initial_hours.to_numpy()
    now = [np.broadcast_to(limit, (*target.shape, len(row))) for limit in limits]
    before = [limit[:, :, previous] for limit in now]
    opening = (np.arange(target.shape[2]) == 0)[:, None] & ~switched & (initial < 0)

    def of_blocks(name: str) -> np.ndarray:
        return grid(getattr(ramps, name))[..., row]

    attributes, inexact = {}, np.zeros(len(row), dtype=bool)
    for way, applies, event, edge, floor, at_edge, at_floor in (
        ("up", "rises", "start_up", "start_max", "stop_min", now, before),
        ("down", "falls", "shut_down", "stop_max", "start_min", before, now),
    ):
        limited, ramp, most = ever(of_blocks(applies) > 0) & ramped, of_blocks(way), of_blocks(edge)
        written = most.max(axis=EVERYWHERE)
        # PyPSA's row for a rise also keeps a unit above this before a stop, and that for a fall after a start.
        implied = differs(np.maximum(written - ramp, at_floor[0]), np.maximum(of_blocks(floor), at_floor[0]))
        inexact |= limited & switched & (implied | differs(*(np.minimum(mw, at_edge[1]) for mw in (written, most))))
        # A unit that is never switched off starts by a ramp from zero.
        start = of_blocks("start_max") if way == "up" else -of_blocks("start_min")
        inexact |= limited & ever(opening & (start < 0) & (-start > now[0]))
        ramp = np.where(opening, start.clip(min=0), ramp)
        attributes[f"ramp_limit_{way}"] = np.where(limited, ramp * per_mw, np.nan)
        attributes[f"ramp_limit_{event}"] = np.where(limited & switched, written * per_mw, np.nan)
    what = (
        "PyPSA's limits at a start and a stop differ: each is fixed, and less the ramp is a least output at the other"
    )
    target.say(table, row[inexact], what)

    several = blocks.count(len(every))[row] > 1
    target.say(table, row[ramped & switched & several], "each unit keeps to its own ramps, where the case sums them")
    given = np.where(initial <= 0, rows.initial_mw.fillna(0.0), rows.initial_mw.where(initial > 0))
    shared = ramped & several & (np.nan_to_num(given) != 0)
    target.say(table, row[shared], "initial_mw is left out, as the units are apart")
    return attributes | {"p_init": np.where(ramped & ~shared, given, np.nan)}
