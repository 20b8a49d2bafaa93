"""Operate a plan on many draws, each as if it were alone. Draws share a model only where that changes nothing."""

from collections.abc import Iterator
from dataclasses import replace

import xarray as xr

from coplan.case.outages import outages_of
from coplan.case.schema import GAS_BRANCHES
from coplan.case.years import Builds
from coplan.errors import InputError
from coplan.planning.derive import co2_cap_t, co2_emitted_t, over_scenarios, with_co2_cap, with_settings
from coplan.planning.loop import first_plan, verified_result
from coplan.planning.repair import may_free_directions
from coplan.planning.screening import NOTICEABLE_MW, Screen
from coplan.planning.size import MOST_COMPONENT_SNAPSHOTS, batches, component_count
from coplan.planning.study import Solved, Study
from coplan.planning.user_constraints import treats_scenarios_alike
from coplan.result import Result
from coplan.studies.questions.common import failed_outages, restarted


def operate_draws(study: Study, builds: Builds) -> list[Result]:
    """Results that together hold each of the study's scenarios once. All those in one fail the same outages.

    They share a cap on expected CO2, which holds for their mean, and gas directions if the settings say so.
    """
    study = with_settings(study, risk_weight=0.0)
    case, draws, count = study.case, study.scenarios, study.scenarios.sizes["scenario"]
    # Switches, repairs and some constraints are common to all the scenarios of a model.
    common = [name for name in ("switching", "verify") if getattr(study.settings, name)]
    if not treats_scenarios_alike(over_scenarios(study, draws.isel(scenario=[0, 1]))):
        common.append("constraints")
    parts = [slice(n, n + 1) for n in range(count)] if common else batches(case, count, len(case.levels))
    uncapped, settings = with_co2_cap(study, None), study.settings
    directed = settings.gas == "weymouth" and any(len(getattr(case, table)) for table in GAS_BRANCHES)
    directed = directed and settings.directions == "snapshot"
    # A small MILP for each snapshot is far quicker than one with all their gas directions.
    uncapped = replace(uncapped, separable=directed and not common)
    results = [result for part in parts for result in _operate(uncapped, builds, draws.isel(scenario=part))]
    emitted = xr.concat([co2_emitted_t(result.operation) for result in results], "scenario").mean("scenario")
    if (emitted <= co2_cap_t(case) * (1 + 1e-9)).all():
        return results
    linked = "[carbon] cap_t: binds on the mean of the draws, which puts them all in one model"
    if common:
        raise InputError(f"{linked}, but with {common[0]} each needs its own; leave out one of the two")
    most = MOST_COMPONENT_SNAPSHOTS // (component_count(case) * len(case.levels) * max(len(case.years), 1))
    if count > most:
        raise InputError(f"{linked}; use at most {most:,} draws, or a price on CO2 in place of the cap")
    shared = with_settings(study, directions="level")
    if not directed or may_free_directions(shared):
        return list(_operate(study, builds, draws))
    notice = f"{linked}, where they share their gas flow directions; their cost may be overstated"
    return [replace(result, notices=(*result.notices, notice)) for result in _operate(shared, builds, draws)]


def _operate(study: Study, builds: Builds, draws: xr.Dataset) -> Iterator[Result]:
    """One model gives up an outage for all its scenarios or for none, so draws that differ in that are parted."""
    names, count = draws.indexes["scenario"], draws.sizes["scenario"]
    task = f"draws {names[0]} to {names[-1]}" if count > 1 else f"draw {names[0]}"
    solved = first_plan(restarted(over_scenarios(study, draws), task), builds)
    failed, groups = failed_outages(solved.contingencies), []
    if count > 1 and (failed or solved.notices):
        by_outages: dict[frozenset[str], list[int]] = {}
        for number, outages in enumerate(_infeasible_outages(solved)):
            by_outages.setdefault(outages, []).append(number)
        if len(by_outages) > 1:
            groups = list(by_outages.values())
        elif not (shared := next(iter(by_outages))) or not failed <= shared:
            # Some draw has no one dispatch for all its outages. Bisection finds it.
            groups = [list(range(count // 2)), list(range(count // 2, count))]
    if not groups:
        yield verified_result(solved, builds)
    for group in groups:
        yield from _operate(study, builds, draws.isel(scenario=group))


def _infeasible_outages(solved: Solved) -> list[frozenset[str]]:
    """For each scenario, the outages that it fails whatever its dispatch."""
    study, screen = solved.study, Screen(solved.study, solved.builds, solved.operation)
    outages = screen.possible(outages_of(study.case, study.settings))
    corrective = [replace(outage, preventive=False) for outage in outages if outage.probability != 0]
    failing: dict[str, set[str]] = {name: set() for name in study.scenarios.indexes["scenario"]}
    for finding in screen.run(corrective, list(study.case.levels.index)) if corrective else ():
        harm = finding.snapshots.forbidden_mw + finding.snapshots.unbalanced_mva
        for name in harm.index[harm > NOTICEABLE_MW].get_level_values("scenario"):
            failing[name].add(finding.contingency.outage.name)
    return [frozenset(names) for names in failing.values()]
