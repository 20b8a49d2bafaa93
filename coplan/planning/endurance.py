"""For how long linepack and stores carry the load after an outage of a stated length."""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from coplan.case.derived import year_index
from coplan.case.outages import Outage, outages_of
from coplan.case.periods import periods_of
from coplan.physics.program import Rules
from coplan.planning.exact_check import exact_rules
from coplan.planning.exact_outages import NOTICEABLE_EXACT_MW, exact_load_lost_mw
from coplan.planning.screening import NOTICEABLE_MW, Screen
from coplan.planning.study import Study
from coplan.planning.to_result import builds_of
from coplan.result import Result
from coplan.solve.deadline import OutOfTime

_SHORTEST_HOURS, _LONGEST_HOURS = 0.01, 8760.0
_LONGEST_IN_STEPS = 4.0
"""An outage that is followed level by level is tried for up to so many times its stated length."""
_PRECISION = 1.01
_MOST_EXACT_SNAPSHOTS = 500
_Failing = Callable[[Outage, list[str]], list[str]]
"""Gives those of some levels in which an outage cannot begin without a loss of load."""


def with_endurance(study: Study, result: Result) -> Result:
    """`result` with the stated, the longest tried and the endured length of each outage in its contingency table."""
    if (table := result.contingencies) is None:
        return result
    stated = {o.name: o for o in outages_of(study.case, study.settings) if o.hours and o.name in set(table.outage)}
    if not stated:
        return result
    study = replace(study, scenarios=result.scenarios)
    study.tracker.announce("outages", study.deadline, "finding for how long they can last")
    screen, columns = Screen(study, builds_of(result), result.operation), {}
    ways: dict[str, _Failing] = {"endurance_hours": partial(_failing, screen)}
    if result.exact is not None and result.exact.solved.size <= _MOST_EXACT_SNAPSHOTS:
        ways["exact_endurance_hours"] = partial(_failing_exactly, study, result)
    levels, limits = list(study.case.levels.index), {name: _longest_tried(study, o) for name, o in stated.items()}
    with contextlib.suppress(OutOfTime):
        for column, failing in ways.items():
            hours = {name: _longest(outage, levels, limits[name], failing) for name, outage in stated.items()}
            columns[column] = table.outage.map(hours)
    durations = table.outage.map({name: outage.hours for name, outage in stated.items()})
    table = table.assign(duration_hours=durations, longest_tried_hours=table.outage.map(limits), **columns)
    return replace(result, tables={**result.tables, "contingencies": table})


def _longest_tried(study: Study, outage: Outage) -> float:
    case, hours = study.case, float(outage.hours or 1)
    in_steps = (study.settings.linepack or len(case.stores)) and len(periods_of(case).names) < len(case.levels)
    return _LONGEST_IN_STEPS * hours if in_steps else max(_LONGEST_HOURS, hours)


def _longest(outage: Outage, levels: list[str], high: float, failing: _Failing) -> float:
    """By bisection, to 1% and rounded down. Only the levels in which a longer outage fails need be tried again."""
    low, stated = 0.0, float(outage.hours or 1)
    for hours in (stated, high):
        if failed := failing(replace(outage, hours=hours), levels):
            levels, high = failed, hours
            break
        low = hours
    while not low:
        # Downward, since pressures cannot follow a very short step: it may fail where a longer one does not.
        if high < _SHORTEST_HOURS:
            return 0.0
        low, high = (0.0, high / 4) if failing(replace(outage, hours=high / 4), levels) else (high / 4, high)
    while high > low * _PRECISION:
        middle = np.sqrt(low * high)
        failed = failing(replace(outage, hours=middle), levels)
        low, high, levels = (low, middle, failed) if failed else (middle, high, levels)
    return float(np.floor(low * 100 + 1e-9) / 100)


def _failing(screen: Screen, outage: Outage, levels: list[str]) -> list[str]:
    harm = {
        f.contingency.level: (f.snapshots.lost_mw + f.snapshots.unbalanced_mva) for f in screen.run([outage], levels)
    }
    return [level for level in levels if harm[level].max() > NOTICEABLE_MW]


def _failing_exactly(study: Study, result: Result, outage: Outage, levels: list[str]) -> list[str]:
    rules, failed = Rules(exact_rules(study).ac, dc_losses=study.settings.has_losses), set[str]()
    for year in list(year_index(study.case)) or [None]:
        served = exact_load_lost_mw(study, result, outage, year, levels, rules) <= NOTICEABLE_EXACT_MW
        failed |= set(itertools.compress(levels, ~served.all("scenario").to_numpy()))
    return [level for level in levels if level in failed]
