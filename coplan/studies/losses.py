"""Catch losses that a DC model or a two-way branch invents, as it may wherever burning power pays."""

import itertools
from dataclasses import replace

import xarray as xr

from coplan.case.schema import POWER_LINKS, TABLES
from coplan.case.survey import listing
from coplan.model.corrections import Branch
from coplan.studies.study import Study

_INVENTED_MW = 1e-3
_MOST_BINARIES = 5000


def inventing(operation: xr.Dataset) -> frozenset[Branch]:
    """The lines, links and compressors whose losses are above what their flow explains, each with the level."""
    caught = set()
    for table in (*POWER_LINKS, "compressors"):
        if (invented := operation.get(f"{TABLES[table].dim}_invented_loss_mw")) is not None:
            worst = invented.max(set(invented.dims) - {"level", TABLES[table].dim}).to_series()
            caught |= {(level, table, name) for level, name in worst.index[worst > _INVENTED_MW]}
    return frozenset(caught)


def with_true_losses(study: Study, caught: frozenset[Branch], snapshots_each: int) -> Study | None:
    """The study with binaries that tie the losses `caught` to their flows; None if those would be too many."""
    known = study.corrections.ordered
    # Invention tends to move on to the next line, so a level that is caught twice has all of them tied.
    twice = {level for level, _, _ in known} & {level for level, _, _ in caught}
    lossy = study.case.lines.query("r_pu > 0").index
    for ordered in (known | caught | set(itertools.product(twice, ["lines"], lossy)), known | caught):
        if len(ordered) * snapshots_each * (study.settings.tangents + 1) <= _MOST_BINARIES:
            return replace(study, corrections=replace(study.corrections, ordered=ordered))
    return None


def with_one_way_flows(study: Study, operation: xr.Dataset) -> Study | None:
    """The study with binaries on the links and compressors that burn energy in `operation`; None if none is new."""
    caught = frozenset(branch for branch in inventing(operation) if branch[1] != "lines") - study.corrections.ordered
    each = operation.operating_cost_per_h.isel(level=0).size
    return with_true_losses(study, caught, each) if caught and study.deadline.left else None


def invention_notices(caught: frozenset[Branch]) -> tuple[str, ...]:
    """What a planner must be told of losses that are left invented."""
    places = listing(f"{name} ({level})" for level, _, name in sorted(caught))
    return (f"the model invents losses on {places}, and so may understate the cost",) if caught else ()
