"""Searches for the front: the paper's multi-objective differential evolution, and pymoo's NSGA-II beside it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.mutation import Mutation
from pymoo.core.problem import Problem
from pymoo.operators.crossover.ux import UniformCrossover
from pymoo.operators.survival.rank_and_crowding.metrics import get_crowding_function
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

from coplan.studies.pareto.objectives import Evaluator

_HIGH, _LOW = 0.95, 0.25
_REDRAWS = 3


def non_dominated(values: np.ndarray) -> np.ndarray:
    """The positions of the rows that no other dominates, with one for each distinct row."""
    distinct = np.sort(np.unique(values, axis=0, return_index=True)[1])
    return (
        distinct[NonDominatedSorting().do(values[distinct], only_non_dominated_front=True)] if len(values) else distinct
    )


def _archive(plans: np.ndarray, values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The feasible, non-dominated plans, thinned where they are most crowded."""
    feasible = np.flatnonzero(values[:, 3] == 0)
    kept = feasible[non_dominated(values[feasible, :3])]
    if len(kept) > size:
        crowding = get_crowding_function("pcd").do(values[kept, :3], n_remove=len(kept) - size)
        kept = kept[np.argsort(-crowding, kind="stable")[:size]]
    return plans[kept], values[kept]


def _dominates(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Row by row. Any feasible plan dominates an infeasible one, and of two such the less violating."""
    better = (first[:, :3] <= second[:, :3]).all(axis=1) & (first[:, :3] < second[:, :3]).any(axis=1)
    return np.where((first[:, 3] == 0) & (second[:, 3] == 0), better, first[:, 3] < second[:, 3])


def _first_population(most: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Points whose whole parts are plans, from building nothing to building everything."""
    density = np.linspace(0, 1, size)[:, None] ** 2
    return rng.binomial(most, density) + rng.random((size, len(most)))


def differential_evolution(evaluate: Evaluator, size: int, generations: int, seed: int) -> Iterator[np.ndarray]:
    """Yields the archive's plans after each generation."""
    rng, top = np.random.default_rng(seed), evaluate.most + 1
    x, everyone = _first_population(evaluate.most, size, rng), np.arange(size)
    values = evaluate(x)
    archive, archived = _archive(x, values, size)
    yield archive.astype(int)
    for generation in range(1, generations):
        falling = _HIGH + (_LOW - _HIGH) * generation / (generations - 1)
        rising = _HIGH + _LOW - falling
        best = x[values[:, 3].argmin()]
        if len(archive):
            crowding = get_crowding_function("cd").do(archived[:, :3])
            # The extremes have no neighbour on one side, and count as twice the loneliest of the rest.
            crowding = np.minimum(crowding, 2 * crowding[np.isfinite(crowding)].max(initial=1e-9)) + 1e-12
            best = archive[rng.choice(len(archive), size, p=crowding / crowding.sum())]
        others = (everyone[:, None] + 1 + rng.random((size, size - 1)).argsort(axis=1)[:, :2]) % size
        mutant = x + rising * (best - x) + falling * (x[others[:, 0]] - x[others[:, 1]])
        crossed = rng.random(x.shape) < falling
        crossed[everyone, rng.integers(len(top), size=size)] = True
        child = np.where(crossed, mutant, x).clip(0, top - 1e-9)
        for _ in range(_REDRAWS):
            # A plan that is known teaches nothing, so one of its genes is drawn afresh.
            stale = np.flatnonzero([plan.tobytes() in evaluate.known for plan in child.astype(int)])
            gene = rng.integers(len(top), size=len(stale))
            child[stale, gene] = (child[stale, gene] + rng.integers(1, top[gene])) % top[gene]
        found = evaluate(child)
        replaced = _dominates(found, values) | (~_dominates(values, found) & (rng.random(size) < 0.5))
        x[replaced], values[replaced] = child[replaced], found[replaced]
        archive, archived = _archive(np.vstack([archive, child]), np.vstack([archived, found]), size)
        yield archive.astype(int)


def nsga2(evaluate: Evaluator, size: int, generations: int, seed: int) -> Iterator[np.ndarray]:
    """Yields the non-dominated plans of each generation."""
    rng = np.random.default_rng(seed)
    first = _first_population(evaluate.most, size, rng).astype(int)
    search = NSGA2(size, sampling=first, crossover=UniformCrossover(), mutation=_Redraw(rng))
    search.setup(_Plans(evaluate), termination=("n_gen", generations), seed=seed)
    while search.has_next():
        search.next()
        plans = search.pop.get("X").astype(int)
        yield _archive(plans, evaluate(plans), size)[0]


class _Plans(Problem):
    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(n_var=len(evaluator.most), n_obj=3, n_ieq_constr=1, xl=0, xu=evaluator.most, vtype=int)
        self.evaluator = evaluator

    def _evaluate(self, plans: np.ndarray, out: dict, *_: Any, **__: Any) -> None:
        out["F"], out["G"] = np.hsplit(self.evaluator(plans), [3])


class _Redraw(Mutation):
    """Changes one gene of each plan, on average."""

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__()
        self.rng = rng

    def _do(self, problem: Problem, plans: np.ndarray, *_: Any, **__: Any) -> np.ndarray:
        top = problem.xu.astype(int) + 1
        return (plans + (self.rng.random(plans.shape) < 1 / len(top)) * self.rng.integers(1, top, plans.shape)) % top
