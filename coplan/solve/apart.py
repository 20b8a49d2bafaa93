"""Solve a model whose snapshots fall into many independent parts, such as the days of a fixed schedule."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from coplan.solve.blocks import TwoStage
from coplan.solve.decompose import decompose
from coplan.solve.fleet import Fleet
from coplan.solve.highs import OutOfTime
from coplan.solve.master import LEAN_SEARCH, Master
from coplan.solve.operator import Outcome
from coplan.solve.partition import Group, cost_of, make_group
from coplan.solve.progress import Infeasible, Request
from coplan.solve.search import Incumbent, Search, breaks_rows

_DIRECT_UP_TO_ROWS = 6000


@dataclass(frozen=True)
class Part:
    """Blocks, and the free first-stage columns that they alone depend on."""

    blocks: np.ndarray
    columns: np.ndarray
    problem: TwoStage
    """Its first stage keeps every column; those of other parts are fixed and cost nothing."""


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
        kept = np.flatnonzero(rows @ own)
        stage = replace(
            first,
            rows=first.rows[kept],
            row_low=first.row_low[kept],
            row_high=first.row_high[kept],
            cost=first.cost * own,
            low=np.where(free & ~own, 0, first.low),
            high=np.where(free & ~own, 0, first.high),
        )
        families = [np.flatnonzero(np.isin(blocks, members)) for members in problem.families]
        sub = replace(
            problem, first=stage, blocks=[problem.blocks[b] for b in blocks], families=[f for f in families if len(f)]
        )
        parts.append(Part(blocks, own, sub))
    return parts


def solve_apart(problem: TwoStage, fleet: Fleet, request: Request) -> tuple[Incumbent | None, float]:
    """The best solution, if time allowed one, and a lower bound. Raises `Infeasible`."""
    first = problem.first
    parts = independent_parts(problem, first.low < first.high)
    each = replace(request, workers=max(request.workers // len(parts), 1), report=lambda _: None)
    try:
        solved = fleet.map(lambda part: solve_part(part.problem, each), parts)
    except OutOfTime:
        return None, -np.inf
    x, outcomes = np.where(first.low < first.high, 0, first.low), {}
    lower = first.cost @ x + sum(bound for _, bound in solved)
    for part, (best, _) in zip(parts, solved, strict=True):
        x[part.columns] = best.x[part.columns]
        outcomes |= dict(zip(part.blocks, best.outcomes, strict=True))
    if breaks_rows(first, x):
        raise Infeasible
    ordered = [outcomes[number] for number in range(len(outcomes))]
    return Incumbent(x, first.cost @ x + cost_of(ordered), ordered), lower


def solve_part(problem: TwoStage, request: Request) -> tuple[Incumbent, float]:
    """One part's best solution and lower bound. Raises `Infeasible` or `OutOfTime`."""
    first, weight = problem.first, sum(block.weight for block in problem.blocks)
    with contextlib.closing(Fleet(problem, request.workers)) as fleet:

        def operated(x: np.ndarray) -> Incumbent:
            outcomes: list[Outcome] = fleet.operate_all(x, request.deadline)
            return Incumbent(x, first.cost @ x + cost_of(outcomes), outcomes)

        if (first.low == first.high).all():
            best = operated(first.low)
            if np.isinf(best.cost):
                raise Infeasible
            return best, best.cost
        # What is best for the mean scenario bounds the cost from below, and is often best for them all.
        means = [make_group(problem, number, members) for number, members in enumerate(problem.families)]
        x, lower = _choose(problem, means, weight, request)
        best = operated(x)
        if best.cost - lower <= request.gap * abs(lower) + request.slack * weight:
            return best, lower
        if sum(len(block.row_low) for block in problem.blocks) <= _DIRECT_UP_TO_ROWS or len(problem.blocks) == 1:
            singles = [make_group(problem, 0, np.array([number])) for number in range(len(problem.blocks))]
            x, lower = _choose(problem, singles, weight, request)
            best = operated(x)
            if np.isinf(best.cost):
                raise Infeasible
            return best, lower
        search = Search(problem, fleet, request)
        search.offer(best.x, best.outcomes)
        decompose(search)
        if search.best is None:
            raise OutOfTime
        return search.best, max(search.lower, lower)


def _choose(problem: TwoStage, groups: list[Group], unit: float, request: Request) -> tuple[np.ndarray, float]:
    """The best first stage with `groups` written out, and the bound on their cost."""
    floors = np.full(len(problem.blocks), -np.inf)
    master = Master(problem, problem.first, [replace(group, explicit=True) for group in groups], floors, unit)
    master.highs.set(mip_rel_gap=request.gap / 2, mip_abs_gap=request.slack / 2, **LEAN_SEARCH)
    master.highs.stop_when(lambda *_: request.deadline.interrupted)
    request.deadline.check()
    if not master.highs.run(request.deadline):
        raise Infeasible
    if (values := master.highs.values) is None:
        raise OutOfTime
    return master.first_stage(values), master.highs.bound * unit
