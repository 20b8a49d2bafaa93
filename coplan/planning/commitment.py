"""Plan with committable units: in one MILP, or with commitment relaxed and then with whole units for the plan found.

The relaxation's bound holds for whole units too, so the gap that is reported is a true one.
"""

import contextlib
import math
from dataclasses import replace
from typing import Any

from coplan.case.features import has_continuous_candidates, whole_builds, yearly_rules
from coplan.errors import StoppedError
from coplan.model.investment import build_variables
from coplan.model.network import Network
from coplan.solve.request import ROUNDING, Infeasible, relative_gap

MOST_FOR_ONE_MILP = 2000
"""Committable rows times snapshots, up to which `commitment = auto` plans with whole units."""


def commitment_count(network: Network) -> int:
    """How many numbers of running units a model decides."""
    names = (name for name in network.work.commitments if name.endswith("_on"))
    return sum(int((network.model.variables[name].labels >= 0).sum()) for name in names)


def solve_committed(study: Any, network: Network) -> Any:
    """As `Study.solve_model`, for a `study` whose model has committable units. Returns its `Solved`."""
    settings, work = study.settings, network.work
    relaxing = {"relaxed": tuple(work.commitments)}
    if not study.whole_units:
        return study.solve_model(network, **relaxing)
    linked = (
        yearly_rules(study.case) or (study.case.stores.cycle != "period").any() or settings.risk_weight or study.hook
    )
    by_period: dict[str, Any] = {"method": "direct"} if linked else {"separable": True}
    builds = (variable for name, variable in network.model.variables.items() if name.endswith("_built"))
    if not any((built.lower < built.upper).any() for built in builds):
        return study.solve_model(network, **by_period)
    whole = settings.commitment == "whole" or (
        settings.commitment == "auto" and commitment_count(network) <= MOST_FOR_ONE_MILP
    )
    if whole and settings.method != "decompose":
        return study.solve_model(network, method="direct")

    planned, best = study.solve_model(network, **relaxing, deadline=study.deadline.share(0.5)), None
    lower, plan = planned.solution.lower_bound, build_variables(planned.builds)
    with contextlib.suppress(Infeasible):
        best = study.silent().solve_model(network, pinned=plan, gap=settings.gap / 2, **by_period)

    def is_closed() -> bool:
        return (
            relative_gap(lower, math.inf if best is None else best.solution.objective) <= settings.gap + 100 * ROUNDING
        )

    if best is not None and not is_closed() and has_continuous_candidates(study.case):
        # Continuous capacity was sized for fractions of units. With the units as they run now, that is an LP.
        decided = {name: best.solution.value(network.model.variables[name]).round() for name in work.commitments}
        units = build_variables(whole_builds(study.case, best.builds))
        with contextlib.suppress(Infeasible, StoppedError):
            resized = study.silent().solve_model(network, pinned={**decided, **units}, **relaxing)
            best = resized if resized.solution.objective < best.solution.objective else best
    if best is None or (whole and not is_closed() and study.deadline.left):
        with contextlib.nullcontext() if best is None else contextlib.suppress(StoppedError):
            again = study.solve_model(network, method="direct", hint=plan, floor=max(lower, study.floor))
            best = again if best is None or again.solution.objective < best.solution.objective else best
            lower = max(lower, again.solution.lower_bound)
    assert best is not None
    status, notices = "optimal", tuple[str, ...]()
    if not is_closed():
        status = "heuristic" if study.deadline.left else "interrupted" if study.deadline.interrupted else "time_limit"
    if status == "heuristic" and not whole:
        notices = ("the plan was made with commitment relaxed, which leaves this gap; commitment = whole closes it",)
    lower = min(lower, best.solution.objective)
    solution = replace(best.solution, status=status, method=planned.solution.method, lower_bound=lower)
    found = best.study
    study = replace(study, integers=found.integers, co2_shadow_price=found.co2_shadow_price)
    return replace(best, study=study, solution=solution, notices=notices)
