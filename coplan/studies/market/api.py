"""The market study."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any, Unpack

import pandas as pd

from coplan.case.case import Case
from coplan.case.checks import overfilled
from coplan.case.derived import quietly
from coplan.case.fields import suggestion
from coplan.case.keywords import MarketSettings
from coplan.case.periods import what_links_levels
from coplan.case.settings import FEWER_HOURS, MARKET, split_settings
from coplan.case.years import Builds
from coplan.errors import InfeasibleError, InputError
from coplan.planning.cost_reduction import with_cost_reduction
from coplan.planning.derive import warn_of_overrides, warn_of_unused
from coplan.planning.exact_check import with_exact_check
from coplan.planning.loop import as_given
from coplan.planning.progress import Listener
from coplan.planning.study import Study, require_case
from coplan.result import Result
from coplan.results.builds import builds_table, investment_cost, read_builds
from coplan.results.statistics import expected, running_costs
from coplan.studies.market.benefit import Benefit
from coplan.studies.market.clearing import (
    CLEARED,
    beyond_exact_clearing,
    cleared_operation,
    market_case,
    warn_of_contingencies,
    warn_of_offer_std,
)
from coplan.studies.market.gains import gains_table
from coplan.studies.market.linear import linear_market
from coplan.studies.market.proof import prove

_GENETIC_ONLY = ("population", "generations")
_MILP_ONLY = ("solver", "tangents")
_LINEAR_ONLY = ("power", "gas", "commitment", *FEWER_HOURS, "full_year")


def market(
    case: Case,
    builds: Any = None,
    *,
    patterns: Iterable[str] | str | None = None,
    progress: Listener | None = None,
    scheduler: Any = None,
    **settings: Unpack[MarketSettings],
) -> Result:
    """Choose what to build, and when, for the greatest discounted gain in welfare net of investment.

    A DC power market is cleared exactly, and chooses among the network's candidates. Any other case, or any with
    `clearing="linear"`, is cleared by the planning model, and chooses among all candidates.

    Given `builds` (as for `evaluate`, with a column `year`), it values that plan instead. `patterns` names the
    levels to clear, which then share the whole year. `settings` are method (auto, direct, decompose or genetic),
    clearing, population, generations, scenarios, gap, time_limit (s), seed, workers, solver, tangents and verify;
    and for the planning model power, gas, commitment, days, weeks, segments and full_year.

    The result's `operation` is the clearing, and `gains` says who gains. Its summary has `net_benefit`,
    `welfare_gain` and `congestion_rent_change`, in $ of the first year. `progress` reports on the total cost.
    """
    asked, (options, shared) = settings, split_settings(settings, MARKET)
    require_case(case)
    options["clearing"] = _clearing(case, options, shared)
    if options["clearing"] == "linear":
        study = _linear_study(case, patterns, asked, shared, progress)
        given = None if builds is None else read_builds(case, builds)
        with study.running(scheduler) as study:
            result = linear_market(with_cost_reduction(study), given, {"clearing": "linear"})
        return result if given is None else as_given(result)
    command = "the genetic search of market" if options["method"] == "genetic" else "market"
    case = market_case(case, command, "clearing = linear, with any method but genetic, takes that")
    if (over := overfilled(case.levels)).any():
        raise InputError(
            f"levels, row {over.argmax() + 1}, column hours: brings the sum above a year's; lower the hours"
        )
    case = _with_patterns(case, patterns)
    if asked.get("method") is None:
        options["method"] = case.study.get("method", "auto")
    genetic = options["method"] == "genetic"
    shared["method"] = "direct" if options["method"] in ("auto", "genetic") else options["method"]
    if builds is not None:
        warn_of_unused(asked, ("method", *_GENETIC_ONLY, *_MILP_ONLY), "a given plan is cleared with no search")
    else:
        warn_of_unused(asked, _MILP_ONLY if genetic else _GENETIC_ONLY, f"the method is {options['method']}")
    warn_of_offer_std("market", case)
    given = None if builds is None else read_builds(case, builds)
    with Study.prepare(case, shared, None, progress).running(scheduler) as study:
        study = with_cost_reduction(study)
        with contextlib.closing(Benefit(study)) as benefit:
            if given is not None:
                chosen, bound = given, None
            elif genetic:
                from coplan.studies.market.genetic import evolve

                genes, bound = evolve(study, benefit, options["population"], options["generations"]), benefit.ceiling()
                chosen = benefit.genes.builds(genes)
            else:
                genes, bound = prove(study, benefit)
                chosen = benefit.genes.builds(genes)
        result = _result(study, benefit, chosen, bound, options)
        result = replace(with_exact_check(study, result), seconds=study.deadline.elapsed)
    return result if given is None else as_given(result)


def _clearing(case: Case, options: dict[str, Any], shared: dict[str, Any]) -> str:
    """How the market is cleared. A setting that only the planning model has asks for that."""
    clearing, genetic = options["clearing"], options["method"] == "genetic"
    own = [name for name in _LINEAR_ONLY if name in shared]
    if genetic and clearing == "linear":
        raise InputError("setting method: the genetic search needs the exact clearing; leave out one of the two")
    if clearing != "exact" and not genetic:
        return "linear" if clearing == "linear" or own or beyond_exact_clearing(case) else "exact"
    if own:
        raise InputError(f"setting {own[0]}: is for clearing = linear, with any method but genetic; leave it out")
    return "exact"


def _linear_study(
    case: Case, patterns: Any, asked: Mapping[str, Any], shared: dict[str, Any], progress: Listener | None
) -> Study:
    """The study of `plan`, of the intact network at expected cost."""
    fixed = {name: value for name, value in CLEARED.items() if name not in FEWER_HOURS}
    if patterns is not None:
        hours = [name for name in FEWER_HOURS if shared.get(name)]
        if linked := [*what_links_levels(case, False), *hours]:
            raise InputError(f"patterns: clears each level by itself, which {linked[0]} cannot; leave it out")
        fixed = CLEARED
    warn_of_overrides("market", case, fixed)
    warn_of_contingencies("market", case)
    warn_of_offer_std("market", case)
    warn_of_unused(asked, _GENETIC_ONLY, "the planning model clears this market")
    settings = {**shared, **fixed, "method": asked.get("method")}
    return Study.prepare(_with_patterns(case, patterns), settings, None, progress)


def _with_patterns(case: Case, patterns: Iterable[str] | str | None) -> Case:
    levels = case.levels
    if patterns is None:
        return case
    names = list(dict.fromkeys(map(str, [patterns] if isinstance(patterns, str | int) else patterns)))
    for name in names or [""]:
        if name not in levels.index:
            raise InputError(f"patterns: {name!r} is not in levels; {suggestion(name, levels.index)}")
    chosen = levels.loc[names]
    chosen = chosen.assign(hours=chosen.hours * levels.hours.sum() / chosen.hours.sum())
    return quietly(case, levels=chosen, maintenance=None, sequence=None)


def _result(study: Study, benefit: Benefit, builds: Builds, bound: float | None, options: dict[str, Any]) -> Result:
    case = study.case
    planned, without = (
        cleared_operation(benefit.clearing, study.scenarios, plan)
        for plan in (builds, benefit.genes.builds(benefit.nothing))
    )
    if planned is None or without is None:
        raise InfeasibleError(
            "with this plan the least demand cannot be served; price it with [lost_load] power_per_mwh"
        )
    table, running = builds_table(case, builds), running_costs(planned, {"objective": "total"})
    investment, gain = investment_cost(table), benefit.base_cost - sum(running.values())
    net = gain - investment
    searched, bound = bound is not None, net if bound is None else max(bound, net)
    status = "optimal"
    if bound - net > study.settings.gap * benefit.scale(net):
        cut_short = "interrupted" if study.deadline.interrupted else "time_limit"
        status = "heuristic" if study.deadline.left else cut_short
    rents = [expected(operation, "congestion_rent_per_h") for operation in (planned, without)]
    return Result(
        study="market",
        case=case,
        settings={**asdict(study.settings), **options},
        status=status,
        builds=table,
        costs=pd.Series({"investment_cost": investment, **running}),
        lower_bound=benefit.base_cost - bound,
        seconds=study.deadline.elapsed,
        operation=planned,
        scenarios=study.scenarios,
        history=study.tracker.table(),
        tables={"gains": gains_table(case, without, planned, investment)},
        figures={
            "net_benefit": net,
            "net_benefit_bound": bound if searched else None,
            "welfare_gain": gain,
            "congestion_rent": rents[0],
            "congestion_rent_change": rents[0] - rents[1],
            **({} if len(case.years) else {"build_years": {}}),
            "gap_base": benefit.scale(net),
            "lower_bound_model": "the exact DC market" if searched else "this plan's clearing; no other plan was tried",
        },
    )
