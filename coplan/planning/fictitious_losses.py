"""Fictitious losses: a convex loss model may burn power beyond the true losses wherever that pays.

They are detected after each solve, and removed by binaries only where they were seen.
"""

import contextlib
import itertools
from dataclasses import asdict, replace

import xarray as xr

from coplan.case.outages import timed_outages
from coplan.case.schema import CARRIERS, POWER_BRANCHES, TABLES
from coplan.case.words import listing
from coplan.case.years import Builds
from coplan.errors import StoppedError
from coplan.model.corrections import Branch
from coplan.planning.commitment import commitment_of
from coplan.planning.size import estimated_rows
from coplan.planning.study import Solved, Study
from coplan.results.statistics import running_costs
from coplan.results.storage import charging_at_once
from coplan.solve.deadline import Deadline
from coplan.solve.request import TOLERANCE_OPTION, Infeasible

_FICTITIOUS_MW = 1e-3
_MOST_BINARIES = 5000
_MOST_TO_TIDY = 50_000
"""Rows, up to which waste that costs nothing is worth a second solve."""
_SAME_COST = 1e-7
_FINE_GAP = 1e-11
"""An interior point wastes about as much energy as its duality gap buys, and the price on waste is tiny."""


def fictitious_losses(operation: xr.Dataset) -> frozenset[Branch]:
    """The lines, links and compressors whose losses are above what their flow explains, each with the level."""
    caught = set()
    for table in (*POWER_BRANCHES, "compressors"):
        if (fictitious := operation.get(f"{TABLES[table].dim}_invented_loss_mw")) is not None:
            worst = fictitious.max(set(fictitious.dims) - {"level", TABLES[table].dim}).to_series()
            caught |= {(level, table, name) for level, name in worst.index[worst > _FICTITIOUS_MW]}
    return frozenset(caught)


def with_losses_tied(study: Study, caught: frozenset[Branch], snapshots_each: int) -> Study | None:
    """The study with binaries that tie the losses `caught` to their flows; None if those would be too many."""
    known = study.corrections.ordered
    # Fictitious losses tend to move to the next line, so a level that shows them twice has all its lines tied.
    twice = {level for level, _, _ in known} & {level for level, _, _ in caught}
    lossy = study.case.lines.query("r_pu > 0").index
    for ordered in (known | caught | set(itertools.product(twice, ["lines"], lossy)), known | caught):
        if len(ordered) * snapshots_each * (study.settings.tangents + 1) <= _MOST_BINARIES:
            return replace(study, corrections=replace(study.corrections, ordered=ordered))
    return None


def solve_with_one_way_flows(study: Study, fixed: Builds | None) -> Solved:
    """As `Study.solve`, again and again with binaries on the links and compressors that were seen to burn energy."""
    while True:
        solved = study.solve(fixed)
        study, operation = solved.study, solved.operation
        caught = frozenset(b for b in fictitious_losses(operation) if b[1] != "lines") - study.corrections.ordered
        tied = with_losses_tied(study, caught, operation.operating_cost_per_h.isel(level=0).size)
        if not (caught and tied and study.deadline.left):
            return solved
        study = tied


def fictitious_loss_notices(caught: frozenset[Branch]) -> tuple[str, ...]:
    """A notice of the fictitious losses that remain."""
    places = listing(f"{name} ({level})" for level, _, name in sorted(caught))
    return (f"the model has fictitious losses on {places}, and so may understate the cost",) if caught else ()


def with_least_losses(solved: Solved) -> Solved:
    """Where energy costs nothing, the LP may waste it in lines and stores. Solve again with a tiny price on that.

    Likewise it may leave pipes and stores empty, which would understate how long they carry the load after an outage.
    """
    if fictitious_losses(solved.operation):
        return _operated_as(solved, _at_low_losses(solved))
    study = solved.study
    is_small = estimated_rows(study.case, study.settings) * study.scenarios.sizes["scenario"] <= _MOST_TO_TIDY
    if study.provisional or study.settings.objective != "total" or not is_small:
        return solved
    if not (_may_waste(solved) or (study.settings.security != "none" and timed_outages(study.case))):
        return solved
    with contextlib.suppress(Infeasible, StoppedError):
        tidy, counted = _at_low_losses(solved), asdict(study.settings)
        before, after = (sum(running_costs(each, counted).values()) for each in (solved.operation, tidy))
        if abs(after - before) <= _SAME_COST * max(abs(before), abs(solved.solution.objective)):
            return _operated_as(solved, tidy)
    return solved


def _operated_as(solved: Solved, tidy: xr.Dataset) -> Solved:
    """The first prices stay. They also pay for the continuous capacity, which is given in the second solve."""
    prices = [where.price for where in CARRIERS.values() if where.price in tidy]
    return replace(solved, operation=tidy.assign(solved.operation[prices]))


def _at_low_losses(solved: Solved) -> xr.Dataset:
    study, settings = solved.study.silent(), solved.study.settings
    if settings.solver == "highs" and settings.form == "milp":
        settings = replace(settings, solver_options={TOLERANCE_OPTION: _FINE_GAP, **settings.solver_options})
    study = replace(study, commitment=commitment_of(solved.operation) if study.whole_units else {})
    return replace(study, settings=settings, aim="low_losses", deadline=Deadline()).solve(solved.builds).operation


def _may_waste(solved: Solved) -> bool:
    """Whether a store charges and discharges at once, or lines under linear AC can burn what is curtailed."""
    case, operation = solved.study.case, solved.operation
    curtails = "line_absorbed_mvar" in operation and (case.generators.profile != "").any() and case.lines.r_pu.any()
    return bool(charging_at_once(operation).any() or (curtails and (abs(operation.price_per_mwh) < 1e-6).any()))
