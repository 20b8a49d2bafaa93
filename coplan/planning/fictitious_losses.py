"""Fictitious losses: a convex loss model may burn power beyond the true losses wherever that pays.

They are detected after each solve, and removed by binaries only where they were seen.
"""

import itertools
from dataclasses import replace

import xarray as xr

from coplan.case.schema import POWER_BRANCHES, TABLES
from coplan.case.survey import listing
from coplan.case.years import Builds
from coplan.model.corrections import Branch
from coplan.planning.study import Solved, Study

_FICTITIOUS_MW = 1e-3
_MOST_BINARIES = 5000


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
