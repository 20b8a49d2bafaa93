"""Plan for all the draws, and keep the operation of a few that stand for them.

decomposition  Benders decomposition over every draw (`solve/sampled`), wherever each is an LP of its own.
one model      Every draw is a scenario. This is for few draws, and for `all_draws` where the first does not apply.
refitting      Plan for the kept scenarios, try the plan on the other draws, take in those that matter, and repeat.

The first two prove their bound over all the draws, and the last over its scenarios alone.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.features import has_continuous_candidates, yearly_rules
from coplan.case.periods import what_links_levels
from coplan.case.profiles import has_weather
from coplan.case.schema import ASSETS
from coplan.case.years import Builds
from coplan.errors import InputError, StoppedError, Unbounded
from coplan.planning.derive import over_scenarios
from coplan.planning.draw_model import DrawModel
from coplan.planning.draw_trials import Trial, exceeds_cap, time_share
from coplan.planning.fictitious_losses import fictitious_losses
from coplan.planning.security import solve_securely
from coplan.planning.size import MOST_COMPONENT_SNAPSHOTS, size_of_a_scenario
from coplan.planning.study import WIDENING, Solved, Study
from coplan.planning.user_constraints import holds_in_any_draw
from coplan.results.builds import builds_table, every_candidate, investment_cost
from coplan.results.outcomes import counted_weights, failing, means, outcomes_of
from coplan.solve.deadline import OutOfTime
from coplan.solve.driver import status_of, stopped
from coplan.solve.highs import SolverFailure
from coplan.solve.request import Infeasible, relative_gap
from coplan.uncertainty.draws import factors_of
from coplan.uncertainty.representative import representative

_SMALL = 4000
"""Components times snapshots of all the draws, up to which one model of them is quickest."""
_MOST_REFITS = 3
_LEAST_SECONDS = 40.0
"""A secure study that is planned again may take this long, or as long as the run so far."""
_MATERIAL = 0.002
"""The scenarios are chosen again if they miss the cost over the draws by this share, and by more than the gap."""


def solve_study(study: Study, fixed: Builds | None) -> Solved:
    """As `solve_securely`, over all the study's draws where that can be done, and else over its scenarios."""
    if (draws := study.draws) is None:
        return solve_securely(study, fixed)
    settings, small, obstacle = study.settings, _are_few(study, draws), _obstacle(study)
    if not obstacle and (not small or settings.method == "decompose"):
        if (solved := _by_decomposition(study, draws, fixed, exactly=small or settings.all_draws)) is not None:
            return solved
        obstacle = "bids, least outputs of wind, or flows that lose energy in either direction"
    if (whole := over_all_draws(study, f"with {obstacle}")) is study:
        return solve_securely(study, fixed)
    return _in_one_model(study, solve_securely(whole, fixed), draws)


def over_all_draws(study: Study, reason: str) -> Study:
    """The study with every draw as a scenario, if they are few or it has `all_draws`; else the study itself."""
    if (draws := study.draws) is None or not (study.settings.all_draws or _are_few(study, draws)):
        return study
    if draws.sizes["scenario"] > (most := MOST_COMPONENT_SNAPSHOTS // size_of_a_scenario(study.case)):
        raise InputError(
            f"setting all_draws: {reason} all the draws go into one model, which can hold {most:,} of them; "
            "set [uncertainty] samples to that or less, or leave out all_draws"
        )
    return over_scenarios(study, draws)


def _are_few(study: Study, draws: xr.Dataset) -> bool:
    count = draws.sizes["scenario"]
    size = count * size_of_a_scenario(study.case)
    return size <= _SMALL or (count <= 2 * study.scenarios.sizes["scenario"] and size <= MOST_COMPONENT_SNAPSHOTS)


def _obstacle(study: Study) -> str:
    """What keeps the draws from being LPs of their own, as far as the settings show."""
    settings, known = study.settings, study.corrections
    obstacles = {
        "security": settings.security != "none",
        "switching": settings.switching,
        "a risk_weight": settings.risk_weight > 0,
        **dict.fromkeys([*yearly_rules(study.case), *what_links_levels(study.case, settings.linepack)], True),
        "weather that differs by scenario": has_weather(study.case),
        "continuous capacity": has_continuous_candidates(study.case),
        "a gas direction for each snapshot": settings.directions == "snapshot" and len(study.case.nodes) > 0,
        "binaries in each snapshot": bool(known.ordered or known.breaks),
        f"the form {settings.form}": settings.form != "milp",
        "the method direct": settings.method == "direct",
        f"the solver {settings.solver}": settings.solver != "highs",
    }
    return next((name for name, applies in obstacles.items() if applies), "")


def _in_one_model(study: Study, whole: Solved, draws: xr.Dataset) -> Solved:
    """The solution over all the `draws`, with the operation of the kept ones alone."""
    outcomes = outcomes_of(whole.operation, study.settings.objective, _investment(whole))
    table, names = whole.contingencies, draws.indexes["scenario"]
    # The exact check tries the tightest outages in their worst scenarios.
    tightest = [] if table is None or table.empty else names.get_indexer(table.scenario[table.secure.astype(bool)])
    kept, scenarios = _keep(study, draws, [outcomes], tightest)
    operation = whole.operation.isel(scenario=kept).assign_coords(scenario=scenarios.indexes["scenario"])
    if table is not None and len(table):
        table = table.assign(
            scenario=table.scenario.replace(dict(zip(names[kept], scenarios.scenario.data, strict=True)))
        )
    return replace(
        whole,
        study=replace(over_scenarios(whole.study, scenarios), settings=study.settings, draws=draws),
        operation=operation.assign(probability=scenarios.probability),
        contingencies=table,
        outcomes=_marked(outcomes, kept, scenarios),
    )


def _by_decomposition(study: Study, draws: xr.Dataset, fixed: Builds | None, exactly: bool) -> Solved | None:
    """None if it does not apply. Unless `exactly`, only the kept draws are searched for fictitious losses."""
    if (model := DrawModel.build(study, fixed, [draws])) is None:
        return None
    if (
        exactly
        and not study.provisional
        and any(name.endswith("_invented_loss_mw") for name in model.network.work.outputs)
    ):
        return None
    share = 0.0 if study.provisional else math.inf if study.settings.all_draws else time_share(study, draws)
    request = study.request()
    try:
        found = model.model.plan(model.sample(draws), request, share)
    except Infeasible:
        if study.corrections.widening > 1 or not model.network.has_stand_ins:
            raise
        return _by_decomposition(study.widened(WIDENING**2), draws, fixed, exactly)
    except (SolverFailure, Unbounded):
        return None
    if found is None:
        raise stopped(request)
    outcomes, builds = model.outcomes(draws, found), dict(every_candidate(study.case))
    for table in filter(model.network.work.has, ASSETS):
        if fixed is not None:
            builds[table] = fixed[table]
        elif (built := found.integers.get(f"{table}_built", found.integers.get(f"{table}_built_whole"))) is not None:
            builds[table] = builds[table].copy(data=built.fillna(builds[table]).to_numpy().round().astype(int))
    kept, scenarios = _keep(study, draws, [outcomes])
    study.tracker.announce("draws", study.deadline, f"operating the {len(kept)} that are kept")
    operated = _operated(replace(model.study, scenarios=scenarios), fixed, builds, found.integers)
    known = operated.study.corrections
    study = replace(study, scenarios=scenarios, corrections=replace(known, extremes=None), integers=found.integers)
    if known.widening > model.study.corrections.widening or known.ordered:
        return solve_study(replace(study, floor=-math.inf), fixed)
    cost = means(outcomes).total_cost
    status = status_of(request, found.lower_bound, cost, model.model.problem.negligible)
    solution = replace(
        operated.solution, status=status, method="decompose", objective=cost, lower_bound=found.lower_bound
    )
    return replace(operated, study=study, solution=solution, outcomes=_marked(outcomes, kept, scenarios))


def _operated(study: Study, fixed: Builds | None, builds: Builds, integers: dict[str, xr.DataArray]) -> Solved:
    """A plan in the kept scenarios. If that reaches a stand-in limit or burns energy, the model is corrected."""
    study = replace(study.silent(), deadline=study.deadline.unlimited(interruptible=False), draws=None)
    with contextlib.suppress(Infeasible, StoppedError):
        solved = study.solve_model(study.network(fixed), pinned=integers, separable=True)
        if not solved.reaches_stand_in and (study.provisional or not fictitious_losses(solved.operation)):
            return solved
    try:
        return solve_securely(study, builds)
    except SolverFailure as failure:
        plan = builds_table(study.case, builds).filter(["table", "name", "year", "count"]).to_csv(index=False)
        raise StoppedError(f"{failure}. The best plan found, to give to evaluate as a CSV:\n{plan}") from failure


def refitted(solved: Solved, fixed: Builds | None) -> Solved:
    """A plan for the kept scenarios, made again for others while those misjudge its cost over the draws."""
    if (draws := solved.study.draws) is None or solved.outcomes is not None:
        return solved
    tried: list[tuple[Solved, pd.DataFrame]] = []
    deadline = solved.study.deadline

    def rank(attempt: tuple[Solved, pd.DataFrame]) -> tuple[int, bool, float]:
        study, outcomes = attempt[0].study, attempt[1]
        cost, margin = _counted_cost(study, outcomes), _MATERIAL * (attempt is tried[-1])
        return failing(study.case, outcomes).sum(), exceeds_cap(study, outcomes), cost - margin * abs(cost)

    with contextlib.suppress(Infeasible, StoppedError, OutOfTime):
        while True:
            study = solved.study
            study.deadline.check()
            stated = outcomes_of(solved.operation, study.settings.objective, _investment(solved))
            with study.tracker.stage(
                "draws", study.deadline, f"operating the plan in {draws.sizes['scenario']:,} draws"
            ):
                trial = Trial(study, solved.builds, means(stated).total_cost, [draws])
                tried.append((solved, outcomes := trial.outcomes(draws, costliest_first=True)))
            ends = sorted([_counted_cost(study, stated), _counted_cost(study, outcomes)])
            misjudged = relative_gap(*ends) > max(_MATERIAL, study.settings.gap) or exceeds_cap(study, outcomes)
            if len(tried) > _MOST_REFITS or not (misjudged or failing(study.case, outcomes).any()):
                break
            known = np.all([each.operated for _, each in tried], axis=0)
            scenarios = _keep(study, draws, [each for _, each in tried], known=known)[1]
            study = replace(study, scenarios=scenarios, warm_start={} if fixed else solved.builds, floor=-math.inf)
            if fixed is None and study.contingencies and rank(best := min(tried, key=rank))[:2] == (0, False):
                # The rare draws that are now among the scenarios must be secure too, which can cost far more.
                cost = _counted_cost(study, best[1])
                cutoff = cost + (_MATERIAL + study.settings.gap) * abs(cost)
                study = replace(study, cutoff=cutoff, deadline=deadline.at_most(max(deadline.elapsed, _LEAST_SECONDS)))
            with study.tracker.stage("draws", study.deadline, "planning for those that matter", holds=True):
                solved = solve_securely(study, fixed)
            if deadline.left and not study.deadline.left and solved.solution.status != "optimal":
                break
            solved = replace(solved, study=replace(solved.study, deadline=deadline))
    if not tried:
        return solved

    best, outcomes = min(reversed(tried), key=rank)
    best.study.tracker.settle(best.study.deadline, best.solution.lower_bound, best.solution.objective)
    return replace(best, trial=outcomes)


def _counted_cost(study: Study, outcomes: pd.DataFrame) -> float:
    return means(outcomes, counted_weights(outcomes, asdict(study.settings))).total_cost


def _investment(solved: Solved) -> float:
    return investment_cost(builds_table(solved.study.case, solved.builds))


def _keep(
    study: Study,
    draws: xr.Dataset,
    outcomes: Sequence[pd.DataFrame],
    wanted: Sequence[int] = (),
    known: np.ndarray | None = None,
) -> tuple[np.ndarray, xr.Dataset]:
    """The draws that stand for the `outcomes` of some plans: their positions, and as scenarios."""
    costs = np.stack([each.total_cost.to_numpy() for each in outcomes], axis=1)
    others = outcomes[-1].filter(regex="^(lost_load_cost|unserved_|loss_of_load|co2_t)").to_numpy(float)
    if study.settings.risk_weight:
        # The same weight, and the same cost, beyond the value at risk give the same CVaR.
        in_tail = counted_weights(outcomes[-1], asdict(study.settings)) > outcomes[-1].probability.to_numpy()
        others = np.column_stack([others, in_tail, in_tail * np.nan_to_num(costs[:, -1], posinf=0)])
    count, weights = study.scenarios.sizes["scenario"], draws.probability.to_numpy()
    kept, probability = representative(costs, others, factors_of(draws), weights, count, wanted, known)
    scenarios = (
        draws.isel(scenario=kept)
        .assign(probability=("scenario", probability))
        .assign_attrs(distance_mw=np.nan, reduction="adaptive")
    )
    if draws.attrs["source"] == "sampled":
        scenarios = scenarios.assign_coords(scenario=pd.Index([f"S{n + 1}" for n in range(count)], dtype=object))
    return kept, scenarios


def _marked(outcomes: pd.DataFrame, kept: np.ndarray, scenarios: xr.Dataset) -> pd.DataFrame:
    """With the name of the `scenario` that each kept draw became."""
    return outcomes.assign(
        scenario=pd.Series(scenarios.indexes["scenario"], kept).reindex(outcomes.index, fill_value="")
    )


def with_draws(study: Study, draws: xr.Dataset | None) -> Study:
    """The study, to be planned for these draws if its reduction and its constraints allow that."""
    everything = study.settings.all_draws
    if everything and draws is None and study.scenarios.attrs["source"] == "mean" and study.is_uncertain:
        raise InputError("setting all_draws: contradicts scenarios = 1, which plans for the mean; keep two or more")
    if (
        draws is None
        or study.settings.linepack
        or not (everything or study.case.uncertainty.get("reduction", "adaptive") == "adaptive")
    ):
        return study
    if holds_in_any_draw(study, draws):
        return replace(study, draws=draws)
    if everything:
        raise InputError(
            "setting all_draws: your constraints name scenarios or link them, and so say nothing of other draws; "
            "write them for every scenario by itself, or leave out all_draws"
        )
    return study
