"""The first phase of a decomposition: gather cuts with the integers relaxed."""

from dataclasses import replace

import numpy as np

from coplan.solve.operator import Outcome
from coplan.solve.progress import Infeasible
from coplan.solve.search import Search, middle

_STEP = 0.35
"""How far each trial goes from the best point toward the master's. A whole step would swing between extremes."""


def solve_relaxation(search: Search) -> None:
    """Bound the continuous relaxation of the groups' means, and leave `search.core` near its optimum."""
    first, deadline = search.first, search.deadline
    reserve = deadline.left * 2 / 3  # For the whole-number phase.
    means = search.operate_means(search.core)
    best = search.estimate(search.core, means)
    search.rescale(_size(search, means))
    search.cut(search.core, means)
    relaxed = replace(first, integer=np.zeros_like(first.integer))
    master, step = search.master(relaxed), _STEP
    for _ in range(50 + len(search.core)):
        if not master.highs.run(deadline):
            raise Infeasible
        values = master.highs.values
        assert values is not None
        search.lower, z = master.highs.objective * search.unit, master.first_stage(values)
        if search.gap_between(search.lower, best) <= max(search.gap, 1e-3) or deadline.left < reserve:
            break
        x = search.core + step * (z - search.core)
        means = search.operate_means(x)
        cuts = search.cut(x, means, at=z)
        if _size(search, means) > 1e6 * search.unit:
            # The first points were infeasible, and said nothing of the size of costs.
            search.rescale(_size(search, means))
            master = search.master(relaxed)
        else:
            master.add(cuts)
        step = _STEP if cuts and np.isfinite(best) else min(2 * step, 1.0)
        if (cost := search.estimate(x, means)) < best:
            search.core, best = x, cost
        search.report(unless_within=10)

    # Early cuts far below the optimum would only slow every later master.
    if not master.highs.run(deadline):
        raise Infeasible
    values = master.highs.values
    assert values is not None
    slack = np.array([master.slack(values, cut) if len(cut.members) else 0.0 for cut in search.cuts])
    limit = max(np.quantile(slack, 0.6), search.tolerance) if len(slack) else 0.0
    search.cuts = [cut for cut, own in zip(search.cuts, slack, strict=True) if own <= limit]
    search.rescale(max(min(abs(best), abs(search.lower) * 10), np.abs(first.cost).max()))
    search.core = 0.98 * search.core + 0.02 * middle(first)
    search.report()
    if search.is_small:
        search.refine(z, search.fleet.operate_all(z, deadline), search.operate_means(z))


def _size(search: Search, means: list[Outcome]) -> float:
    return np.abs(search.first.cost) @ np.abs(search.core) + sum(abs(mean.value) for mean in means if mean.feasible)
