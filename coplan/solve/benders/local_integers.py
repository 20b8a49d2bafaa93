"""Local integers: those that appear in one family of subproblems alone, such as a level's gas flow directions.

They enlarge the master's tree, and seldom change the plan. So the master relaxes them at first, and they are solved
for each plan afterwards, one family at a time.
"""

import contextlib
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from coplan.solve.benders.master import MASTER_MILP_OPTIONS, Master
from coplan.solve.benders.partition import cost_of, make_group
from coplan.solve.benders.snapshots import cut_snapshots_near, evaluate
from coplan.solve.benders.state import EMBEDDED_ROWS, BendersState, Incumbent, violates_rows
from coplan.solve.deadline import OutOfTime
from coplan.solve.highs import SolverFailure
from coplan.solve.matrix import rows_of_entries
from coplan.solve.twostage.subproblem import SubproblemResult

_MOST_TO_ENUMERATE = 7
_MOST_ROUNDS_ON_CUTS = 10
"""A cut may rule out little more than one choice of hundreds of binaries, so later masters embed the groups' means."""
_VIOLATED = 5e-7


def find_local_integers(state: BendersState) -> np.ndarray:
    """For each first-stage column that is a free integer of one family alone, that family; else -1."""
    first, width = state.first, len(state.first.cost)
    if not (first.integer & (first.low < first.high)).any():
        return np.full(width, -1)
    users, owner = np.zeros(width, dtype=int), np.full(width, -1)
    for number in state.families.tolist():
        used = state.problem.used_by(number)
        users[used] += 1
        owner[used] = number
    local = np.where((users == 1) & first.integer & (first.cost == 0) & (first.low < first.high), owner, -1)
    # A row that ties them to a cost, or to another family, makes them part of the plan.
    movable = sparse.csr_array(abs(first.rows) @ sparse.diags_array(1.0 * (first.low < first.high)))
    movable.eliminate_zeros()
    tied = csgraph.connected_components(movable.T @ movable, directed=False)[1]
    lowest, highest = np.full(width, len(state.problem.families)), np.full(width, -1)
    np.minimum.at(lowest, tied, local)
    np.maximum.at(highest, tied, local)
    return np.where(lowest[tied] == highest[tied], local, -1)


def round_local_integers(
    state: BendersState, local: np.ndarray, z: np.ndarray, means: list[SubproblemResult]
) -> np.ndarray:
    """`z` with good whole numbers for its `local` integers. `means` are the groups' results at `z`."""
    families = np.unique(local[local >= 0]).tolist()
    x = np.where(local >= 0, z.round() if state.best is None else state.best.x, z)
    tried, tolerance = state.solve_means(x), state.tolerance / (2 * len(state.problem.families))

    def cost(family: int, results: list[SubproblemResult]) -> float:
        return cost_of([result for group, result in zip(state.groups, results, strict=True) if group.family == family])

    def choose(family: int) -> np.ndarray:
        free, first = local == family, state.first
        low, high = (np.where(local < 0, z, limit) for limit in (first.low, first.high))
        group = make_group(state.problem, family, state.problem.families[family])
        master = Master(
            state.problem,
            replace(first, low=low, high=high, integer=free),
            [group],
            [group],
            state.floors,
            state.unit,
        )
        master.highs.set(mip_rel_gap=0.0, mip_abs_gap=tolerance / state.unit / 2, **MASTER_MILP_OPTIONS)
        master.highs.stop_when(lambda *_: state.deadline.interrupted)
        with contextlib.suppress(SolverFailure):
            if master.highs.run(state.deadline, retry=False) and (values := master.highs.values) is not None:
                return master.first_stage(values)[free]
        return x[free]

    broken = violates_rows(state.first, x)
    doubtful = [family for family in families if broken or not cost(family, tried) <= cost(family, means) + tolerance]
    if not doubtful:
        return x
    chosen = x.copy()
    for family, values in zip(doubtful, state.pool.map(choose, doubtful), strict=True):
        chosen[local == family] = values
    results = state.solve_means(chosen)
    worse = [family for family in doubtful if not broken and cost(family, results) > cost(family, tried)]
    return np.where(np.isin(local, worse), x, chosen)


def solve_local_integers(
    state: BendersState, local: np.ndarray, z: np.ndarray, cutoff: float
) -> tuple[float, Incumbent | None]:
    """Fix the plan in `z`, and solve its local integers to optimality, unless its cost reaches the `cutoff`.

    Returns a lower bound on its cost, and the best solution if it was found.
    """
    first = state.first
    low, high = (np.where((local < 0) & first.integer, z, limit) for limit in (first.low, first.high))
    enumerates, rounds = _can_enumerate(state, local), 0
    fits = sum(group.rows for group in state.groups) <= EMBEDDED_ROWS
    evaluated: dict[bytes, Incumbent | None] = {}
    seen: set[tuple[int, bytes]] = set()
    while True:
        state.deadline.check()
        state.report(unless_within=10)
        rounds, known = rounds + 1, len(state.cuts)
        embeds = fits and rounds > _MOST_ROUNDS_ON_CUTS
        bound, x = _by_enumeration(state, local, low, high) if enumerates else _by_milp(state, low, high, embeds)
        if x is None or bound >= cutoff or (key := x[first.integer].tobytes()) in evaluated:
            return bound, min(filter(None, evaluated.values()), key=lambda found: found.cost, default=None)
        state.cut_near(x, cutoff)
        if len(state.cuts) > known:
            continue
        # Most plans are ruled out by the snapshots of a family or two, whose cuts rule out similar plans too.
        unseen = [(f, x[local == f].tobytes()) for f in state.families[np.argsort(-state.jensen_gaps[state.families])]]
        unseen = [each for each in unseen if each not in seen and state.jensen_gaps[each[0]] > state.tolerance / 4]
        if unseen and state.is_separable:
            seen.update(unseen := unseen[: state.request.workers])
            cut_snapshots_near(
                state, x, np.array([family for family, _ in unseen]), cutoff - bound + 2 * state.tolerance
            )
        elif not state.cut(x, means := state.solve_means(x)):
            evaluated[key] = evaluate(state, x, means, cutoff + 2 * state.tolerance)


def _by_milp(state: BendersState, low: np.ndarray, high: np.ndarray, embeds: bool) -> tuple[float, np.ndarray | None]:
    """The least cost within bounds that the cuts allow, and a first stage that has it."""
    first, cuts = replace(state.first, low=low, high=high), state.cuts.within(low, high)
    master = state.master(first, state.groups if embeds else False, cuts)
    master.highs.set(mip_rel_gap=state.gap / 10, mip_abs_gap=0.0, **MASTER_MILP_OPTIONS)
    if not master.highs.run(state.deadline):
        return np.inf, None
    if (values := master.highs.values) is None:
        raise OutOfTime
    return master.highs.bound * state.unit, master.first_stage(values)


def _can_enumerate(state: BendersState, local: np.ndarray) -> bool:
    first, free = state.first, (local >= 0) & (state.first.low < state.first.high)
    few = np.bincount(local[free]).max(initial=0) <= _MOST_TO_ENUMERATE
    return state.is_separable and few and bool((first.high - first.low == 1)[free].all())


def _by_enumeration(
    state: BendersState, local: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[float, np.ndarray | None]:
    """As `_by_milp`. The families are independent, so each one's binaries run through their values side by side."""
    first, cuts, free = state.first, state.cuts, np.flatnonzero(low < high)
    bit = np.tril(local[free][:, None] == local[free], -1).sum(axis=1)
    trials = np.tile(low[:, None], 2 ** (bit.max(initial=-1) + 1))
    trials[free] += np.arange(trials.shape[1]) >> bit[:, None] & 1
    subjects = [cuts.number_of(group.members) for group in state.groups]
    values, highest = (
        cuts.constants[:, None] + cuts.slopes @ trials,
        np.full((len(cuts.subjects), trials.shape[1]), -np.inf),
    )
    np.maximum.at(highest, cuts.subject, values)
    # The last row stands for no family.
    costs = np.zeros((len(state.problem.families) + 1, trials.shape[1]))
    for group, subject in zip(state.groups, subjects, strict=True):
        costs[group.family] += np.maximum(highest[subject], state.floors[group.members].sum())
    rows, feasibility = first.rows @ trials, cuts.subject == 0
    for matrix, violated in (
        (
            first.rows,
            np.maximum(first.row_low[:, None] - rows, rows - first.row_high[:, None]) > 1e-6 * np.maximum(1, abs(rows)),
        ),
        (cuts.slopes[feasibility], values[feasibility] > _VIOLATED),
    ):
        family, (row, trial) = np.full(matrix.shape[0], -1), violated.nonzero()
        np.maximum.at(family, rows_of_entries(matrix), np.where(low < high, local, -1)[matrix.indices])
        costs[family[row], trial] = np.inf
    if np.isposinf(least := costs.min(axis=1)).any():
        return np.inf, None
    x = low.copy()
    x[free] = trials[free, costs.argmin(axis=1)[local[free]]]
    return first.cost @ x + least.sum(), x
