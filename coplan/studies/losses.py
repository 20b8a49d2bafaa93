"""Catch losses that a DC model invents, as it may wherever burning power pays."""

import itertools
from dataclasses import replace

import xarray as xr

from coplan.case.survey import listing
from coplan.studies.study import Study

_INVENTED_MW = 1e-3
_MOST_BINARIES = 5000


def inventing(operation: xr.Dataset) -> frozenset[tuple[str, str]]:
    """The levels and lines whose losses are above what their flow explains."""
    if "line_invented_loss_mw" not in operation:
        return frozenset()
    invented = operation.line_invented_loss_mw
    worst = invented.max(set(invented.dims) - {"level", "line"}).to_series()
    return frozenset(worst.index[worst > _INVENTED_MW])


def with_true_losses(study: Study, caught: frozenset[tuple[str, str]], snapshots_each: int) -> Study | None:
    """The study with binaries that tie the losses `caught` to their flows; None if those would be too many."""
    known = study.corrections.ordered
    # Invention tends to move on to the next line, so a level that is caught twice has all of them tied.
    twice = {level for level, _ in known} & {level for level, _ in caught}
    lossy = study.case.lines.query("r_pu > 0").index
    for ordered in (known | caught | set(itertools.product(twice, lossy)), known | caught):
        if len(ordered) * snapshots_each * (study.settings.tangents + 1) <= _MOST_BINARIES:
            return replace(study, corrections=replace(study.corrections, ordered=ordered))
    return None


def invention_notices(caught: frozenset[tuple[str, str]]) -> tuple[str, ...]:
    """What a planner must be told of losses that are left invented."""
    places = listing(f"{line} ({level})" for level, line in sorted(caught))
    return (f"the model invents losses on {places}, and so may understate the cost",) if caught else ()
