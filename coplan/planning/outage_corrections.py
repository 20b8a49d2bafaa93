"""Correct the linear model in the contingencies that lose load under exact physics alone."""

from dataclasses import replace

import xarray as xr

from coplan.case.outages import Contingency, outages_of
from coplan.model.corrections import UNCORRECTED, Corrections
from coplan.physics.program import Rules
from coplan.planning.corrections import outage_line_factors, with_tangents_at
from coplan.planning.exact_outages import operate_after_outages, years_of
from coplan.planning.study import Study
from coplan.result import Result


def corrected_after_outages(known: Corrections, study: Study, result: Result, ac: bool, sides: int) -> Corrections:
    """`known`, corrected in the contingencies that fail under exact physics alone."""
    if not (failing := result.figures.get("exact_outages", {}).get("failing")):
        return known
    outages = {outage.name: outage for outage in outages_of(study.case, study.settings)}
    contingencies = [Contingency(outages[name], level) for name, levels in failing.items() for level in levels]
    rules, names, parts = Rules(ac, dc_losses=study.settings.has_losses), list(result.operation.indexes["scenario"]), []
    for year in years_of(study):
        for alike, operated in operate_after_outages(study, result, contingencies, year, names, rules):
            if not all(contingency.outage.preventive for contingency in alike):
                known = with_tangents_at(known, operated.case, operated.exact)
            if "line_mva" in operated.exact:
                factors = outage_line_factors(operated.case, operated.exact, sides, study.repairs)
                parts.append(factors.expand_dims(year=[year]) if len(study.case.years) else factors)
    for part in parts:
        lines = part if known.outage_lines is None else _overlaid(part, known.outage_lines)
        known = replace(known, outage_lines=lines)
    if parts and len(study.case.years) and known.outage_lines is not None:
        known = replace(known, outage_lines=known.outage_lines.reindex(year=years_of(study), fill_value=UNCORRECTED))
    return known


def _overlaid(new: xr.Dataset, old: xr.Dataset) -> xr.Dataset:
    marked, old = xr.align(
        new.assign(is_new=new.pinned | True), old, join="outer", fill_value={**UNCORRECTED, "is_new": False}
    )
    return marked.drop_vars("is_new").where(marked.is_new, old)
