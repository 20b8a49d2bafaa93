"""For how long linepack and stores carry the load after an outage of a stated length."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from coplan.case.derived import year_index
from coplan.case.outages import Outage, outages_of
from coplan.physics.program import Rules
from coplan.planning.exact_check import exact_rules
from coplan.planning.exact_outages import NOTICEABLE_EXACT_MW, exact_load_lost_mw
from coplan.planning.screening import NOTICEABLE_MW, Screen
from coplan.planning.study import Study
from coplan.planning.to_result import builds_of
from coplan.result import Result
from coplan.solve.deadline import OutOfTime

_SHORTEST_HOURS, _LONGEST_HOURS = 0.01, 8760.0
_PRECISION = 1.01
_MOST_EXACT_SNAPSHOTS = 500


def with_endurance(study: Study, result: Result) -> Result:
    """`result` with `duration_hours`, `endurance_hours` and `exact_endurance_hours` in its contingency table."""
    if (table := result.contingencies) is None:
        return result
    stated = {o.name: o for o in outages_of(study.case, study.settings) if o.hours and o.name in set(table.outage)}
    if not stated:
        return result
    study = replace(study, scenarios=result.scenarios)
    screen, columns = Screen(study, builds_of(result), result.operation), {}
    ways = {"endurance_hours": partial(_survives, screen)}
    if result.exact is not None and result.exact.solved.size <= _MOST_EXACT_SNAPSHOTS:
        ways["exact_endurance_hours"] = partial(_survives_exactly, study, result)
    with contextlib.suppress(OutOfTime):
        for column, survives in ways.items():
            columns[column] = table.outage.map({name: _longest(outage, survives) for name, outage in stated.items()})
    durations = table.outage.map({name: outage.hours for name, outage in stated.items()})
    return replace(result, tables={**result.tables, "contingencies": table.assign(duration_hours=durations, **columns)})


def _longest(outage: Outage, survives: Callable[[Outage], bool]) -> float:
    """By bisection, to 1% and rounded down. It is infinite if a year would do, and 0 if the load is lost at once."""
    low, high, stated = _SHORTEST_HOURS, _LONGEST_HOURS, float(outage.hours or 1)
    if survives(replace(outage, hours=stated)):
        low = stated
        if survives(replace(outage, hours=high)):
            return np.inf
    elif not survives(replace(outage, hours=low)):
        return 0.0
    else:
        high = stated
    while high > low * _PRECISION:
        middle = np.sqrt(low * high)
        low, high = (middle, high) if survives(replace(outage, hours=middle)) else (low, middle)
    return float(np.floor(low * 100 + 1e-9) / 100)


def _survives(screen: Screen, outage: Outage) -> bool:
    found = pd.concat(finding.snapshots for finding in screen.run([outage], list(screen.case.levels.index)))
    return bool((found.lost_mw + found.unbalanced_mva).max() <= NOTICEABLE_MW)


def _survives_exactly(study: Study, result: Result, outage: Outage) -> bool:
    rules = Rules(exact_rules(study).ac, dc_losses=study.settings.has_losses)
    years = list(year_index(study.case)) or [None]
    return all(
        (exact_load_lost_mw(study, result, outage, year, {}, rules) <= NOTICEABLE_EXACT_MW).all() for year in years
    )
