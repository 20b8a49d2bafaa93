"""Solve a model whose snapshots fall into many independent parts, such as the days of a fixed schedule."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from coplan.solve.blocks import TwoStage
from coplan.solve.decompose import decompose
from coplan.solve.fleet import Fleet, Lane
from coplan.solve.highs import Deadline, Highs, OutOfTime, SolverFailure
from coplan.solve.master import LEAN_SEARCH, Master
from coplan.solve.matrix import Matrix, scaled_cost
from coplan.solve.operator import Outcome
from coplan.solve.partition import Group, make_group
from coplan.solve.progress import Infeasible, Request
from coplan.solve.scaling import price_unit
from coplan.solve.search import Incumbent, Search, breaks_rows


@dataclass(frozen=True)
class Part:
    """Blocks, and the free first-stage columns that they alone depend on."""

    blocks: np.ndarray
    columns: np.ndarray
    """The first stage of `problem`: its own columns, and fixed ones that it uses, which cost it nothing."""
    own: np.ndarray
    problem: TwoStage


def independent_parts(problem: TwoStage, free: np.ndarray) -> list[Part]:
    """The parts that `problem` falls into, when only the `free` first-stage columns tie anything together."""
    first, count = problem.first, len(problem.blocks)
    uses = sparse.vstack([sparse.csr_array(abs(block.coupling).sum(axis=0)[None] * free) for block in problem.blocks])
    rows = sparse.csr_array(abs(first.rows) @ sparse.diags_array(1.0 * free))
    rows.eliminate_zeros()
    graph = sparse.block_array([[None, uses], [uses.T, rows.T @ rows]])
    label = csgraph.connected_components(graph, directed=False)[1]
    of_block, of_column = label[:count], np.where(free, label[count:], -1)
    for members in problem.families:
        # Blocks with nothing to choose stay together, to share a warm solver.
        plain = members[uses.sum(axis=1)[members] == 0]
        of_block[plain] = of_block[plain[:1]]
    # Columns that no block uses are still to be chosen by someone.
    of_column[free & ~np.isin(of_column, of_block)] = of_block[0]
    parts = []
    for number in np.unique(of_block):
        blocks, own = np.flatnonzero(of_block == number), of_column == number
        kept, inside = np.flatnonzero(rows @ own), [problem.blocks[b] for b in blocks]
        couplings = {id(block.coupling): block.coupling for block in inside}
        used = [np.flatnonzero(own), first.rows[kept].indices, *(each.indices for each in couplings.values())]
        columns = np.unique(np.concatenate(used))
        couplings = {key: coupling[:, columns] for key, coupling in couplings.items()}
        limits = (values[columns] for values in (first.cost * own, first.low, first.high, first.integer & own))
        families = [np.flatnonzero(np.isin(blocks, family)) for family in problem.families]
        sub = replace(
            problem,
            first=Matrix(first.rows[kept][:, columns], first.row_low[kept], first.row_high[kept], *limits),
            blocks=[replace(block, coupling=couplings[id(block.coupling)]) for block in inside],
            families=[family for family in families if len(family)],
        )
        parts.append(Part(blocks, columns, own[columns], sub))
    return parts


def solve_apart(problem: TwoStage, fleet: Fleet, request: Request, idle: np.ndarray) -> tuple[Incumbent | None, float]:
    """The best solution, if time allowed one, and a lower bound. Raises `Infeasible`.

    The `idle` columns are left at 0 wherever that costs nothing.
    """
    first = problem.first
    parts = independent_parts(problem, first.low < first.high)
    each = replace(request, workers=max(request.workers // len(parts), 1), report=lambda _: None)

    def solve(part: Part) -> tuple[Incumbent, float]:
        best, bound = _solve_part(part.problem, each)
        if (best.x * idle[part.columns]).any():
            best = without_idle(part.problem, best.x, idle[part.columns])
        return best, bound

    try:
        solved = fleet.map(solve, parts)
    except OutOfTime:
        return None, -np.inf
    fixed = np.where(first.low < first.high, 0, first.low)
    best = joined(problem, fixed, parts, [own for own, _ in solved])
    if breaks_rows(first, best.x):
        raise Infeasible
    return best, first.cost @ fixed + sum(bound for _, bound in solved)


def joined(problem: TwoStage, x: np.ndarray, parts: list[Part], solved: list[Incumbent]) -> Incumbent:
    """The parts' solutions as one. `x` gives the columns that none of them owns."""
    x = x.copy()
    outcomes: dict[int, Outcome] = {}
    for part, best in zip(parts, solved, strict=True):
        x[part.columns[part.own]] = best.x[part.own]
        outcomes |= dict(zip(part.blocks, best.outcomes, strict=True))
    return Incumbent.of(problem.first, x, [outcomes[number] for number in range(len(outcomes))])


def without_idle(problem: TwoStage, x: np.ndarray, idle: np.ndarray) -> Incumbent:
    """`x` operated, after setting to 0, one by one, those of the `idle` columns that gain nothing."""
    first, lane = problem.first, Lane()

    def operated(x: np.ndarray) -> Incumbent:
        return Incumbent.of(first, x, lane.operate(problem.blocks, x, Deadline(), keep=True))

    best, dependent = operated(x), (abs(first.rows).sum(axis=0) > 0) & ~idle & first.integer
    for column in np.tile(np.flatnonzero(idle & (x > 0)), 2):
        if best.x[column]:
            trial = np.where(np.arange(len(x)) == column, 0, best.x)
            if breaks_rows(first, trial):
                low, high = (np.where(dependent, limit, trial) for limit in (first.low, first.high))
                mending = Highs(scaled_cost(replace(first, low=low, high=high))[0])
                trial = np.where(dependent, np.round(mending.values), trial) if mending.run() else best.x  # type: ignore[arg-type]
            if (tried := operated(trial)).cost <= best.cost + 1e-9 * abs(best.cost):
                best = tried
    return best


def _solve_part(problem: TwoStage, request: Request) -> tuple[Incumbent, float]:
    """One part's best solution and lower bound. Raises `Infeasible` or `OutOfTime`."""
    first, weight = problem.first, _weight(problem)
    with contextlib.closing(Fleet(problem, request.workers)) as fleet:

        def operated(x: np.ndarray) -> Incumbent:
            return Incumbent.of(first, x, fleet.operate_all(x, request.deadline))

        if (first.low == first.high).all():
            best = operated(first.low)
            if np.isinf(best.cost):
                raise Infeasible
            return best, best.cost
        # What is best for the mean scenario bounds the cost from below, and is often best for them all.
        means = [make_group(problem, number, members) for number, members in enumerate(problem.families)]
        x, lower = _choose(problem, means, request)
        best = operated(x)
        if best.cost - lower <= request.gap * abs(lower) + request.slack * weight:
            return best, lower
        if problem.is_best_whole:
            singles = [make_group(problem, 0, np.array([number])) for number in range(len(problem.blocks))]
            x, lower = _choose(problem, singles, request)
            best = operated(x)
            if np.isfinite(best.cost):
                return best, lower
            # The MILP's solution holds only within its tolerances. Feasibility cuts settle that.
        search = Search(problem, fleet, request)
        search.offer(best.x, best.outcomes)
        try:
            decompose(search)
        except SolverFailure:
            if search.best is None:
                raise
        if search.best is None:
            raise OutOfTime
        return search.best, max(search.lower, lower)


def _weight(problem: TwoStage) -> float:
    return sum(block.weight for block in problem.blocks)


def written_out(problem: TwoStage, groups: list[Group], request: Request) -> Master:
    """A master that holds `groups` in full, with costs for a weight of one in the `price_unit`."""
    floors = np.full(len(problem.blocks), -np.inf)
    weight = _weight(problem)
    prices = np.concatenate([group.mean.shape.cost for group in groups])
    unit = price_unit(prices if prices.any() else problem.first.cost / weight)
    master = Master(problem, problem.first, [replace(own, explicit=True) for own in groups], floors, weight * unit)
    master.highs.set(mip_rel_gap=request.gap / 2, mip_abs_gap=request.slack / unit / 2, **LEAN_SEARCH)
    master.highs.stop_when(lambda *_: request.deadline.interrupted)
    return master


def _choose(problem: TwoStage, groups: list[Group], request: Request) -> tuple[np.ndarray, float]:
    """The best first stage with `groups` written out, and the bound on their cost."""
    master = written_out(problem, groups, request)
    request.deadline.check()
    if not master.highs.run(request.deadline):
        raise Infeasible
    if (values := master.highs.values) is None:
        raise OutOfTime
    return master.first_stage(values), master.highs.bound * master.unit
