"""Plan with committable units: in one MILP, or with commitment relaxed and then with whole units for the plan found.

The relaxation's bound holds for whole units too, so the gap that is reported is a true one.
"""

import contextlib
import math
from dataclasses import replace
from typing import Any

import xarray as xr

from coplan.case.features import has_continuous_candidates, whole_builds, yearly_rules
from coplan.case.periods import periods_of
from coplan.case.schema import COMMITTABLE, TABLES
from coplan.errors import StoppedError
from coplan.model.investment import build_variables
from coplan.model.network import Network
from coplan.planning.partition import partition
from coplan.solve.request import ROUNDING, Infeasible, Progress, relative_gap
from coplan.solve.rounding import rounded

MOST_FOR_ONE_MILP = 2000
"""Committable rows times snapshots, up to which `commitment = auto` plans with whole units."""
_MOST_ROWS_OF_A_MILP = 30_000
_OF_STORES = ("store_mwh", "store_charge_mw", "store_discharge_mw", "store_spill_mw")


def commitment_count(network: Network) -> int:
    """How many numbers of running units a model decides."""
    names = (name for name in network.work.commitments if name.endswith("_on"))
    return sum(int((network.model.variables[name].labels >= 0).sum()) for name in names)


def commitment_of(operation: xr.Dataset) -> dict[str, xr.DataArray]:
    """The units that run and start in an operation, as `Study.commitment` takes them."""
    names = (f"{TABLES[table].dim}_{name}" for table in COMMITTABLE for name in ("on", "starts"))
    return {name: operation[name].round() for name in names if name in operation}


def solve_committed(study: Any, network: Network) -> Any:
    """As `Study.solve_model`, for a `study` whose model has committable units. Returns its `Solved`."""
    settings, work = study.settings, network.work
    relaxing = {"relaxed": tuple(work.commitments)}
    if study.commitment or not study.whole_units:
        return study.solve_model(network, **relaxing)
    linked = (
        yearly_rules(study.case) or (study.case.stores.cycle != "period").any() or settings.risk_weight or study.hook
    )
    by_period: dict[str, Any] = {"method": "direct"} if linked else {"separable": True}
    if _is_too_large_for_a_milp(study, network, bool(linked)) and (found := _by_rounding(study, network)):
        return found
    builds = (variable for name, variable in network.model.variables.items() if name.endswith("_built"))
    if not any((built.lower < built.upper).any() for built in builds):
        return study.solve_model(network, **by_period)
    whole = settings.commitment == "whole" or (
        settings.commitment == "auto" and commitment_count(network) <= MOST_FOR_ONE_MILP
    )
    if whole and settings.method != "decompose":
        return study.solve_model(network, method="direct")

    planned, best = _relaxation(study, network, work.commitments), None
    lower, plan = planned.solution.lower_bound, build_variables(planned.builds)
    with contextlib.suppress(Infeasible):
        best = study.silent().solve_model(network, pinned=plan, gap=settings.gap / 2, **by_period)

    if best is not None and not _is_closed(study, lower, best) and has_continuous_candidates(study.case):
        # Continuous capacity was sized for fractions of units. With the units as they run now, that is an LP.
        decided = {name: best.solution.value(network.model.variables[name]).round() for name in work.commitments}
        units = build_variables(whole_builds(study.case, best.builds))
        with contextlib.suppress(Infeasible, StoppedError):
            resized = study.silent().solve_model(network, pinned={**decided, **units}, **relaxing)
            best = resized if resized.solution.objective < best.solution.objective else best
    if best is None or (whole and not _is_closed(study, lower, best) and study.deadline.left):
        with contextlib.nullcontext() if best is None else contextlib.suppress(StoppedError):
            again = study.solve_model(network, method="direct", hint=plan, floor=max(lower, study.floor))
            best = again if best is None or again.solution.objective < best.solution.objective else best
            lower = max(lower, again.solution.lower_bound)
    return _with_bound(study, planned, best, lower, whole)


def _relaxation(study: Any, network: Network, relaxed: list[str]) -> Any:
    """Its cost is that of no plan, so only its bound is reported. It leaves half the time for whole units."""

    def report(progress: Progress) -> None:
        study.report(replace(progress, upper_bound=math.inf))

    return study.solve_model(network, relaxed=tuple(relaxed), deadline=study.deadline.share(0.5), report=report)


def _is_too_large_for_a_milp(study: Any, network: Network, as_a_whole: bool) -> bool:
    """Whether to round, where a MILP would hold one period, or the model `as_a_whole`."""
    settings, case = study.settings, study.case
    parts = 1 if as_a_whole else network.work.hours.size // len(case.levels) * len(periods_of(case).names)
    is_large = network.model.ncons > _MOST_ROWS_OF_A_MILP * parts and commitment_count(network) > MOST_FOR_ONE_MILP
    return is_large and settings.commitment != "whole" and (settings.solver, settings.form) == ("highs", "milp")


def _by_rounding(study: Any, network: Network) -> Any:
    """A plan with the commitment of its relaxation, rounded; None if that cannot be operated."""
    running = tuple(network.work.commitments)
    dims = [name.removesuffix("_on") for name in running if name.endswith("_on")]
    # These rows tie all hours of a period together, which takes most of the time of an interior point method.
    least_times = [f"{dim}_min_{way}" for dim in dims for way in ("up", "down")]
    planned = _relaxation(study, network, [*running, *least_times])
    parts, chosen = partition(network, for_benders=False, unlinked=True), [*running, *(f"{dim}_stops" for dim in dims)]
    with study.tracker.stage("commitment", study.deadline, "rounding to whole units"):
        how = parts.weights, parts.joined, planned.solution, chosen, _OF_STORES, study.request()
        if (whole := rounded(network.model, *how)) is None:
            return None
        decided = {
            **{name: whole[name] for name in running},
            **build_variables(whole_builds(study.case, planned.builds)),
        }
        try:
            best = study.silent().solve_model(network, pinned=decided, relaxed=running)
        except Infeasible:
            return None
    return _with_bound(study, planned, best, planned.solution.lower_bound, whole=False)


def _is_closed(study: Any, lower: float, best: Any) -> bool:
    upper = math.inf if best is None else best.solution.objective
    return relative_gap(lower, upper) <= study.settings.gap + 100 * ROUNDING


def _with_bound(study: Any, planned: Any, best: Any, lower: float, whole: bool) -> Any:
    """The `best` with whole units, and the status that a `lower` bound gives it."""
    status, notices = "optimal", tuple[str, ...]()
    if not _is_closed(study, lower, best):
        status = "heuristic" if study.deadline.left else "interrupted" if study.deadline.interrupted else "time_limit"
    if status == "heuristic" and not whole:
        notices = ("the plan was made with commitment relaxed, which leaves this gap; commitment = whole closes it",)
    lower = min(lower, best.solution.objective)
    study.report(Progress(1, lower, best.solution.objective, study.deadline.elapsed))
    solution = replace(best.solution, status=status, method=planned.solution.method, lower_bound=lower)
    found = best.study
    study = replace(study, **{name: getattr(found, name) for name in ("integers", "co2_shadow_price", "rule_duals")})
    return replace(best, study=study, solution=solution, notices=notices)
