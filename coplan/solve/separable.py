"""Solve a block-separable model, such as the levels of a fixed plan with switching, one independent part at a time.

The parts are the connected components of the graph of subproblems and free first-stage columns. Each is solved for
its mean scenario first; if that leaves a gap, by its extensive form or by Benders decomposition.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from coplan.solve.benders.algorithm import decompose
from coplan.solve.benders.master import MASTER_MILP_OPTIONS, Master
from coplan.solve.benders.partition import Group, make_group
from coplan.solve.benders.state import BendersState, Incumbent, violates_rows
from coplan.solve.deadline import Deadline, OutOfTime
from coplan.solve.highs import Highs, SolverFailure
from coplan.solve.matrix import Matrix, scaled_cost
from coplan.solve.parallel.threads import Worker, WorkerPool
from coplan.solve.request import Infeasible, Request
from coplan.solve.scaling import price_unit
from coplan.solve.twostage.split import TwoStage
from coplan.solve.twostage.subproblem import Evaluation, SubproblemResult

_RUNS_A_WORKER = 3


@dataclass(frozen=True)
class Part:
    """Subproblems, and the free first-stage columns that they alone depend on."""

    subproblems: np.ndarray
    columns: np.ndarray
    """The first stage of `problem`: the columns that it `decides`, and the fixed ones it uses, with cost zero."""
    decides: np.ndarray
    problem: TwoStage


def independent_parts(problem: TwoStage, free: np.ndarray) -> list[Part]:
    """The parts that `problem` falls into, when only the `free` first-stage columns tie anything together."""
    first, count = problem.first, len(problem.subproblems)
    uses = sparse.vstack(
        [sparse.csr_array(abs(subproblem.coupling).sum(axis=0)[None] * free) for subproblem in problem.subproblems]
    )
    rows = sparse.csr_array(abs(first.rows) @ sparse.diags_array(1.0 * free))
    rows.eliminate_zeros()
    graph = sparse.block_array([[None, uses], [uses.T, rows.T @ rows]])
    label = csgraph.connected_components(graph, directed=False)[1]
    of_subproblem, of_column = label[:count], np.where(free, label[count:], -1)
    for members in problem.families:
        # Subproblems with nothing to choose stay together, to share a warm solver.
        plain = members[uses.sum(axis=1)[members] == 0]
        of_subproblem[plain] = of_subproblem[plain[:1]]
    # Columns that no subproblem uses go to the first part.
    of_column[free & ~np.isin(of_column, of_subproblem)] = of_subproblem[0]
    family_of = np.empty(count, dtype=int)
    for number, members in enumerate(problem.families):
        family_of[members] = number
    parts = []
    for number in np.unique(of_subproblem):
        subproblems, decided = np.flatnonzero(of_subproblem == number), of_column == number
        kept, inside = np.flatnonzero(rows @ decided), [problem.subproblems[b] for b in subproblems]
        couplings = {id(subproblem.coupling): subproblem.coupling for subproblem in inside}
        used = [np.flatnonzero(decided), first.rows[kept].indices, *(each.indices for each in couplings.values())]
        columns = np.unique(np.concatenate(used))
        couplings = {key: coupling[:, columns] for key, coupling in couplings.items()}
        cost, low, high, integer = (
            values[columns] for values in (first.cost * decided, first.low, first.high, first.integer & decided)
        )
        families = [np.flatnonzero(family_of[subproblems] == family) for family in np.unique(family_of[subproblems])]
        sub = replace(
            problem,
            first=Matrix(
                first.rows[kept][:, columns],
                first.row_low[kept],
                first.row_high[kept],
                cost,
                low,
                high,
                integer,
                first.options,
            ),
            subproblems=[replace(subproblem, coupling=couplings[id(subproblem.coupling)]) for subproblem in inside],
            families=families,
        )
        parts.append(Part(subproblems, columns, decided[columns], sub))
    return parts


def solve_separable(
    problem: TwoStage, pool: WorkerPool, request: Request, idle: np.ndarray
) -> tuple[Incumbent | None, float]:
    """The best solution, if time allowed one, and a lower bound. Raises `Infeasible`.

    The `idle` columns are left at 0 wherever that costs nothing.
    """
    first = problem.first
    if (first.low == first.high).all():
        return _with_nothing_to_choose(problem, pool, request.deadline)
    parts = independent_parts(problem, first.low < first.high)
    each = replace(request, workers=max(request.workers // len(parts), 1), report=lambda _: None)

    def solve_run(run: Sequence[Part]) -> list[tuple[Incumbent, float]]:
        worker, found, choices = Worker(), [], np.zeros(0)
        for part in run:
            guessed = _try_choices(part, choices, worker, each) if len(run) > 1 else None
            best, bound = guessed or _solve_part(part.problem, each)
            if (best.x * idle[part.columns]).any():
                best = close_idle_switches(part.problem, best.x, idle[part.columns])
            found.append((best, bound))
            choices = best.x[part.decides]
        return found

    count = min(len(parts), request.workers * _RUNS_A_WORKER)
    try:
        runs = [parts[len(parts) * run // count : len(parts) * (run + 1) // count] for run in range(count)]
        solved = [found for run in pool.map(solve_run, runs) for found in run]
    except OutOfTime:
        return None, -np.inf
    fixed = np.where(first.low < first.high, 0, first.low)
    best = join_parts(problem, fixed, parts, [incumbent for incumbent, _ in solved])
    if violates_rows(first, best.x):
        raise Infeasible
    return best, first.cost @ fixed + sum(bound for _, bound in solved)


def _with_nothing_to_choose(problem: TwoStage, pool: WorkerPool, deadline: Deadline) -> tuple[Incumbent | None, float]:
    first = problem.first
    try:
        best = Incumbent.of(first, first.low, pool.solve_all(first.low, deadline))
    except OutOfTime:
        return None, -np.inf
    if np.isinf(best.cost) or violates_rows(first, best.x):
        raise Infeasible
    return best, best.cost


def _try_choices(part: Part, choices: np.ndarray, worker: Worker, request: Request) -> tuple[Incumbent, float] | None:
    """The part with the `choices` of the one before it, from that one's basis, if a Benders cut shows them optimal."""
    problem, x = part.problem, part.problem.first.low.copy()
    if part.decides.any():
        if part.decides.sum() != len(choices):
            return None
        x[part.decides] = choices
    first = problem.first
    if (
        (x < first.low).any()
        or (x > first.high).any()
        or (x != x.round())[first.integer].any()
        or violates_rows(first, x)
    ):
        return None
    best = Incumbent.of(first, x, worker.solve(problem.subproblems, x, request.deadline, keep=True))
    slope = first.cost + sum(result.slope for result in best.results)
    if best.cost <= request.good_enough * _weight(problem):
        return best, 0.0
    saving = float(slope[slope > 0] @ (x - first.low)[slope > 0] + slope[slope < 0] @ (x - first.high)[slope < 0])
    enough = request.gap / 2 * abs(best.cost) + request.slack * _weight(problem)
    return (best, best.cost - saving) if np.isfinite(best.cost) and saving <= enough else None


def join_parts(problem: TwoStage, x: np.ndarray, parts: list[Part], solved: list[Incumbent]) -> Incumbent:
    """The parts' solutions as one. `x` gives the columns that none of them decides."""
    x = x.copy()
    results: dict[int, SubproblemResult] = {}
    for part, best in zip(parts, solved, strict=True):
        x[part.columns[part.decides]] = best.x[part.decides]
        results |= dict(zip(part.subproblems, best.results, strict=True))
    return Incumbent.of(problem.first, x, [results[number] for number in range(len(results))])


def close_idle_switches(problem: TwoStage, x: np.ndarray, idle: np.ndarray) -> Incumbent:
    """`x` evaluated, after setting to 0, one by one, those of the `idle` columns that gain nothing."""
    first, worker = problem.first, Worker()

    def evaluated(x: np.ndarray) -> Incumbent:
        return Incumbent.of(first, x, worker.solve(problem.subproblems, x, Deadline(), keep=True))

    best, dependent = evaluated(x), (abs(first.rows).sum(axis=0) > 0) & ~idle & first.integer
    for column in np.tile(np.flatnonzero(idle & (x > 0)), 2):
        if best.x[column]:
            trial = np.where(np.arange(len(x)) == column, 0, best.x)
            if violates_rows(first, trial):
                low, high = (np.where(dependent, limit, trial) for limit in (first.low, first.high))
                repair = Highs(scaled_cost(replace(first, low=low, high=high))[0])
                trial = np.where(dependent, np.round(repair.values), trial) if repair.run() else best.x  # type: ignore[arg-type]
            if (tried := evaluated(trial)).cost <= best.cost + 1e-9 * abs(best.cost):
                best = tried
    return best


def _solve_part(problem: TwoStage, request: Request) -> tuple[Incumbent, float]:
    """One part's best solution and lower bound. Raises `Infeasible` or `OutOfTime`."""
    first, weight = problem.first, _weight(problem)
    with contextlib.closing(WorkerPool(problem, request.workers)) as pool:

        def evaluated(x: np.ndarray) -> Incumbent:
            return Incumbent.of(first, x, pool.solve_all(x, request.deadline))

        if (first.low == first.high).all():
            best = evaluated(first.low)
            if np.isinf(best.cost):
                raise Infeasible
            return best, best.cost
        # What is best for the mean scenario bounds the cost from below, and is often best for them all.
        means = [make_group(problem, number, members) for number, members in enumerate(problem.families)]
        x, lower = _solve_extensive_form(problem, means, request)
        best = evaluated(x)
        if best.cost <= max(lower + request.gap * abs(lower) + request.slack * weight, request.good_enough * weight):
            return best, lower
        if problem.suits_one_milp:
            singles = [make_group(problem, 0, np.array([number])) for number in range(len(problem.subproblems))]
            x, lower = _solve_extensive_form(problem, singles, request)
            best = evaluated(x)
            if np.isfinite(best.cost):
                return best, lower
            # The MILP's solution holds only within its tolerances. Feasibility cuts settle that.
        state = BendersState(problem, pool, request)
        state.offer(best.x, Evaluation(best.results))
        try:
            decompose(state)
        except SolverFailure:
            if state.best is None:
                raise
        if state.best is None:
            raise OutOfTime
        return state.best, max(state.lower, lower)


def _weight(problem: TwoStage) -> float:
    return sum(subproblem.weight for subproblem in problem.subproblems)


def extensive_form(problem: TwoStage, groups: list[Group], request: Request) -> Master:
    """A master that holds `groups` in full, with costs for a weight of one in the `price_unit`."""
    floors = np.full(len(problem.subproblems), -np.inf)
    weight = _weight(problem)
    prices = np.concatenate([group.mean.recourse.cost for group in groups])
    unit = price_unit(prices if prices.any() else problem.first.cost / weight)
    master = Master(problem, problem.first, groups, groups, floors, weight * unit)
    master.highs.set(mip_rel_gap=request.gap / 2, mip_abs_gap=request.slack / unit / 2, **MASTER_MILP_OPTIONS)
    master.highs.stop_when(lambda *_: request.deadline.interrupted)
    return master


def _solve_extensive_form(problem: TwoStage, groups: list[Group], request: Request) -> tuple[np.ndarray, float]:
    """The best first stage with `groups` written out, and the bound on their cost."""
    master = extensive_form(problem, groups, request)
    request.deadline.check()
    if not master.highs.run(request.deadline):
        raise Infeasible
    if (values := master.highs.values) is None:
        raise OutOfTime
    return master.first_stage(values), master.highs.bound * master.unit
