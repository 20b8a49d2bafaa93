"""Solve the snapshots themselves at a first stage, for its true cost, for their cuts, and to refine the partition."""

from dataclasses import replace

import numpy as np

from coplan.solve.benders.cuts import CutPool, cut_from, summed_cut
from coplan.solve.benders.partition import cost_of, costliest, jensen_gap, split_group
from coplan.solve.benders.state import IN_OUT_STEP, BendersState, Incumbent
from coplan.solve.twostage.subproblem import Evaluation, SubproblemResult

_ROWS_OF_ALL_EMBEDDED = 1200
"""Beyond the first, mean subproblems are embedded as far as so many rows allow."""
_LEAST_GAP_TO_SPLIT = 0.1
"""Of the Jensen gaps of all the groups."""
_MOST_GROUPS_EACH = 12
_MOST_CONTINUOUS_ROUNDS = 60


def evaluate(state: BendersState, x: np.ndarray, means: list[SubproblemResult], cutoff: float) -> Incumbent | None:
    """Solve every subproblem at `x`, update the incumbent, and refine the partition.

    Returns the plan with its cost; None if it has none, or if that is over the `cutoff` and may not be complete.
    """
    if state.allocator is not None:
        shared = refine_at(state, x, cutoff)
        if shared is None:
            return None
        found = state.offer(shared, evaluation := state.pool.evaluate(shared, state.deadline, families=state.families))
        if found is not None and found is state.best:
            embed(state, evaluation)
        return found
    evaluation = state.pool.evaluate(x, state.deadline, cutoff - state.first.cost @ x, state.families)
    found = state.offer(x, evaluation) if evaluation.is_complete else None
    if state.has_continuous:
        _optimise_continuous(state, x, evaluation)
    refine(state, x, evaluation, means)
    return found


def refine_at(state: BendersState, x: np.ndarray, cutoff: float = np.inf) -> np.ndarray | None:
    """`refine` at any first stage. With priced budgets, returns it with the best, unless it is over `cutoff`."""
    if state.allocator is None:
        refine(state, x, state.pool.evaluate(x, state.deadline), state.solve_means(x))
        return None

    def solve(x: np.ndarray, prices: np.ndarray | None) -> list[SubproblemResult]:
        return state.pool.solve_all(x, state.deadline, state.families, prices)

    found = state.allocator.allocate(x, state.problem.subproblems, solve, cutoff, state.tolerance / 10)
    refine(state, x, Evaluation(found.results), state.solve_means(x, state.groups))
    return found.x


def cut_snapshots_near(state: BendersState, z: np.ndarray, families: np.ndarray, enough: float) -> None:
    """As `cut_near`, from the snapshots of some `families`; or as many as cost `enough` more than their means."""
    nudged = state.near(z)
    means = state.solve_means(nudged, [group for group in state.groups if group.family in families])
    evaluation = state.pool.evaluate(nudged, state.deadline, cost_of(means) + enough, families, roughly=True)
    _cut_and_split(state, nudged, evaluation, means, families, z)


def _optimise_continuous(state: BendersState, x: np.ndarray, evaluation: Evaluation) -> None:
    """With the integers fixed, optimise the rest of the first stage, above all the budget variables."""
    low, high = (np.where(state.first.integer, x, limit) for limit in (state.first.low, state.first.high))
    master = state.master(replace(state.first, low=low, high=high, integer=np.zeros_like(state.first.integer)))
    gathered = CutPool(len(x))
    centre, least, step = x, np.inf, 1.0
    for _ in range(_MOST_CONTINUOUS_ROUNDS):
        cuts = [cut_from(np.array([number]), result, x) for number, result in enumerate(evaluation.results)]
        master.add(fresh := CutPool(len(x), cuts))
        gathered.extend([fresh])
        # In-out stabilisation: each trial goes part of the way from the best point to the master's.
        if (cost := state.first.cost @ x + evaluation.cost()) < least:
            centre, least, step = x, cost, min(2 * step, 1.0)
        elif np.isfinite(least):
            step = max(step / 2, IN_OUT_STEP)
        if not master.highs.run(state.deadline):
            state.cuts.extend([gathered])
            return
        values = master.highs.values
        assert values is not None
        if state.gap_between(master.highs.objective * state.unit, state.upper) <= state.gap / 4:
            break
        x = np.where(state.first.integer, centre, centre + step * (master.first_stage(values) - centre))
        evaluation = state.pool.evaluate(x, state.deadline)
        state.offer(x, evaluation)
        state.report(unless_within=10)
    assert values is not None
    state.cuts.extend([gathered.select(master.slack(values, gathered) <= state.tolerance / len(cuts))])


def _cut_and_split(
    state: BendersState,
    x: np.ndarray,
    evaluation: Evaluation,
    means: list[SubproblemResult],
    families: np.ndarray,
    at: np.ndarray,
    cost_weights: np.ndarray | None = None,
) -> None:
    """Split the groups of some `families` that have the largest Jensen gap, and add cuts violated `at` x."""
    cost_weights = np.ones(len(evaluation.values)) if cost_weights is None else cost_weights
    gaps = {
        group: jensen_gap(state.problem, group, mean, evaluation, cost_weights)
        for group, mean in zip([group for group in state.groups if group.family in families], means, strict=True)
    }
    for _ in families:
        crowded = np.bincount([group.family for group in state.groups]) >= _MOST_GROUPS_EACH
        divisible = [group for group in gaps if len(group.members) > 1 and not crowded[group.family]]
        if sum(gaps[group] for group in divisible) <= state.tolerance / 2:
            break
        worst = max(divisible, key=gaps.__getitem__)
        if gaps[worst] < _LEAST_GAP_TO_SPLIT * max(sum(gaps.values()), state.jensen_gaps[state.families].sum()):
            break
        del gaps[worst]
        halves = list(split_group(state.problem, worst, evaluation, cost_weights))
        # The others keep their places, so that a master's basis still fits.
        state.groups = [halves[0] if group is worst else group for group in state.groups] + halves[1:]
        for half, mean in zip(halves, state.solve_means(x, halves), strict=True):
            gaps[half] = jensen_gap(state.problem, half, mean, evaluation, cost_weights)
            earlier = [(point, old) for point, old, covered in state.evaluated if half.family in covered]
            state.cuts.add([summed_cut(half.members, old, point) for point, old in earlier])
    state.evaluated.append((x, evaluation.for_cuts(), families))
    state.keep([summed_cut(group.members, evaluation, x) for group in gaps], at)
    found = np.bincount([group.family for group in gaps], np.clip(list(gaps.values()), 0, 1e3 * state.unit))
    state.jensen_gaps[families] = (state.jensen_gaps[families] + found[families]) / 2


def refine(state: BendersState, x: np.ndarray, evaluation: Evaluation, means: list[SubproblemResult]) -> None:
    """Split groups, add cuts, and choose the groups to embed in the master."""
    budgeted, count = state.with_budgets(x, evaluation), len(evaluation.values)
    cost_weights = budgeted[1].round(6) if budgeted else np.ones(count)
    _cut_and_split(state, x, evaluation, means, state.families, x, cost_weights)
    if state.budget_solver and evaluation.feasible.all():
        # Snapshots of equal cost weight can share a cut, and the master is then exact at this plan.
        classes = cost_weights if budgeted else np.arange(count)
        alike = (
            family[classes[family] == weight]
            for family in state.problem.families
            for weight in np.unique(classes[family])
        )
        state.cuts.add([summed_cut(members, evaluation, x) for members in alike])
    if state.best is None or state.best.results is evaluation.results:
        embed(state, evaluation)


def embed(state: BendersState, evaluation: Evaluation) -> None:
    """Cuts approximate the cost poorly where load shedding begins, so the costliest snapshots are embedded."""
    wanted = costliest(state.problem, state.groups, evaluation, _ROWS_OF_ALL_EMBEDDED) if state.is_small else []
    # A change spoils the bases that the tree has kept.
    shared = (
        len(np.intersect1d(a.members, b.members)) / len(np.union1d(a.members, b.members))
        for a, b in zip(wanted, state.embedded, strict=False)
    )
    if len(wanted) != len(state.embedded) or min(shared, default=1) < 0.5:
        state.embedded = wanted
