"""Contingency filtering: which of those that a plan violates go into the model, and in what form."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coplan.case.components import is_on_gas_side
from coplan.case.derived import highest_level_factor
from coplan.case.outages import Contingency, Outage
from coplan.case.periods import holds_reserve
from coplan.case.schema import ASSETS
from coplan.case.years import Builds
from coplan.planning.screening import Finding, Screen
from coplan.planning.size import component_count, size_of_a_scenario
from coplan.planning.study import Solved, Study

_ADDED_AT_ONCE = 6
_FEW = 1000
"""Outages times components, up to which a level that fails one outage takes in all. It saves rounds."""
_ONE_MILP = 250
"""Components times snapshots, up to which a round is one MILP, which each contingency would slow."""
_MOST_ADDED_AT_ONCE = 24


def with_contingencies(study: Study, added: list[Contingency], failing: list[Contingency]) -> Study:
    """The study with more contingencies, and with pressures in more of them. `failing` has the worst first.

    After an outage on the power side the gas network has much the same to carry, whichever line it was. So the worst
    contingency of a level has pressures, and the others only once a plan that was made for them has failed them.
    """
    settings, relaxed = study.settings, set(study.by_transport)
    if len(study.case.nodes) and settings.gas == "weymouth" and not settings.linepack and study.hook is None:
        on_gas_side = [table for table in ASSETS if is_on_gas_side(table)]
        relaxed |= {each for each in added if each.outage.probability is None and not each.outage.touches(*on_gas_side)}
    with_pressures = {each.level for each in study.contingencies if each not in relaxed}
    worst = {each.level: each for each in reversed(failing) if each.level not in with_pressures}
    again = [each for each in failing if each in study.by_transport and each.level in with_pressures]
    relaxed -= {*worst.values(), *again[: max(len(study.contingencies) - len(study.by_transport), 2)]}
    return replace(study, contingencies=(*study.contingencies, *added), by_transport=frozenset(relaxed))


def violated(
    screen: Screen, outages: Sequence[Outage], given_up: set[Outage], fixed: Builds | None, peak_alone: bool
) -> tuple[list[Finding], list[Contingency]]:
    """The screening's findings, and the contingencies to add.

    If there are none, the findings cover every level, unless the `peak_alone` is asked for.
    """
    case, known, outages = screen.case, set(screen.study.contingencies), screen.possible(outages)
    reserve = holds_reserve(case, screen.study.settings.linepack)

    def counts(contingency: Contingency) -> bool:
        # With the plan given, an outage with redispatch changes nothing unless it has a price, or needs a reserve.
        outage = contingency.outage
        changes = fixed is None or outage.preventive or bool(outage.probability) or reserve
        return changes and outage.probability != 0 and contingency not in known and outage not in given_up

    def unmodelled(findings: list[Finding]) -> list[Finding]:
        return [finding for finding in findings if finding.matters and counts(finding.contingency)]

    # Most failures show at the peak, and curing them there cures the other levels too.
    demand = highest_level_factor(case, "power").to_numpy() @ case.loads.p_mw.to_numpy().clip(min=0)
    peak, *others = case.levels.index[np.lexsort([-case.levels.factor.to_numpy(), -demand])]
    few = (
        len(outages) * component_count(case) <= _FEW
        and fixed is None
        and size_of_a_scenario(case) * screen.operation.sizes["scenario"] > _ONE_MILP
    )
    findings = screen.run(outages, [peak], estimate_only=True)
    if not (peak_alone or any(finding.contingency.outage.probability is None for finding in unmodelled(findings))):
        findings += screen.run(outages, others, estimate_only=True)
    worst = sorted(unmodelled(findings), key=lambda finding: -finding.violation)
    if few:
        failed = [finding.contingency for finding in worst if finding.fails]
        # An economic dispatch ignores security in every level alike.
        levels = [peak, *others] if any(c.outage.preventive for c in failed) else [c.level for c in failed]
        more = filter(counts, (Contingency(outage, level) for level in levels for outage in outages))
        return findings, list(dict.fromkeys([*(finding.contingency for finding in worst), *more]))
    most = _ADDED_AT_ONCE + len(known) // 2 if screen.factors_are_exact else _MOST_ADDED_AT_ONCE
    chosen = list(dict.fromkeys(finding.contingency.outage for finding in worst))[:most]
    added = [finding.contingency for finding in worst if finding.contingency.outage in chosen or not finding.fails]
    return findings, added


def infeasible_outages(solved: Solved | None, outages: Sequence[Outage], given_up: set[Outage]) -> set[Outage]:
    """The outages that a plan fails even with corrective redispatch."""
    if solved is None:
        return set()
    screen = Screen(solved.study, solved.builds, solved.operation)
    freed = {replace(outage, preventive=False): outage for outage in screen.possible(outages) if outage not in given_up}
    findings = screen.run(list(freed), list(solved.study.case.levels.index))
    return {freed[finding.contingency.outage] for finding in findings if finding.fails}
