"""The paper's genetic search over build years, on pymoo's elitist algorithm."""

from typing import Any

import numpy as np
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.crossover import Crossover
from pymoo.core.duplicate import NoDuplicateElimination
from pymoo.core.mutation import Mutation
from pymoo.core.problem import Problem

from coplan.planning.study import Study
from coplan.solve.request import Progress
from coplan.studies.market.benefit import Benefit
from coplan.uncertainty.scenarios import seed_of

_BUILT_AT_FIRST = 3
"""Units in an average plan of the first generation. Most candidates never pay, so dense plans teach little."""


def evolve(study: Study, benefit: Benefit, population: int, generations: int) -> np.ndarray:
    """The genes of the best plan found. It is never worse than building nothing."""
    seed = seed_of(study.case, study.settings.seed)
    allowed, rng = benefit.genes.allowed, np.random.default_rng(seed)
    if not len(allowed):
        return benefit.nothing
    first = _random_years(allowed, population, rng) * (
        rng.random((population, len(allowed))) < min(_BUILT_AT_FIRST / len(allowed), 0.5)
    )
    first[0] = 0
    search = GA(
        population,
        sampling=first,
        crossover=_OnePointOrArithmetic(rng),
        mutation=_RandomReset(allowed, rng),
        eliminate_duplicates=NoDuplicateElimination(),
    )
    search.survival = _Distinct(search.survival)
    search.setup(_Plans(benefit), termination=("n_gen", generations), seed=seed)
    best, ceiling = benefit.nothing, benefit.ceiling()
    while search.has_next() and study.deadline.left:
        search.next()
        best = search.opt[0].X.astype(int)
        if search.n_gen % 10 == 1 or not search.has_next():
            lower, upper = benefit.base_cost - ceiling, benefit.base_cost - benefit([best])[0]
            study.report(Progress(search.n_gen - 1, lower, upper, study.deadline.elapsed))
    return best


def _random_years(allowed: np.ndarray, plans: int, rng: np.random.Generator) -> np.ndarray:
    """For each gene, one of the years in which it may be built; 0 if there is none."""
    draws = rng.random((plans, *allowed.shape)) * allowed
    draws[..., 0] = 1e-9
    return draws.argmax(axis=-1)


class _Plans(Problem):
    def __init__(self, benefit: Benefit) -> None:
        super().__init__(n_var=len(benefit.genes), n_obj=1, n_ieq_constr=1, xl=0, xu=benefit.genes.years, vtype=int)
        self.benefit = benefit

    def _evaluate(self, plans: np.ndarray, out: dict, *_: Any, **__: Any) -> None:
        plans = plans.astype(int)
        values = self.benefit(list(plans))
        out["F"] = np.where(np.isfinite(values), -values, 0.0)
        out["G"] = np.array([self.benefit.genes.overspent(plan) for plan in plans]) + 1.0 * np.isinf(values)


class _Distinct:
    """Survival without copies of a plan, so that the best does not crowd out all others."""

    def __init__(self, survival: Any) -> None:
        self.survival = survival

    def do(self, problem: Problem, population: Any, *arguments: Any, **options: Any) -> Any:
        distinct = np.sort(np.unique(population.get("X"), axis=0, return_index=True)[1])
        return self.survival.do(problem, population[distinct], *arguments, **options)


class _OnePointOrArithmetic(Crossover):
    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(n_parents=2, n_offsprings=2)
        self.rng = rng

    def _do(self, problem: Problem, parents: np.ndarray, *_: Any, **__: Any) -> np.ndarray:
        _, pairs, size = parents.shape
        cut = np.arange(size) < self.rng.integers(0, size + 1, (pairs, 1))
        share = np.where(self.rng.random((pairs, 1)) < 0.5, cut, self.rng.random((pairs, 1)))
        blended = np.rint(share * parents + (1 - share) * parents[::-1]).astype(int)
        # Never is no year to average with: there, one parent's gene is taken whole.
        return np.where((parents > 0).all(axis=0), blended, np.where(share >= 0.5, parents, parents[::-1]))


class _RandomReset(Mutation):
    def __init__(self, allowed: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__()
        self.allowed, self.rng = allowed, rng

    def _do(self, problem: Problem, plans: np.ndarray, *_: Any, **__: Any) -> np.ndarray:
        built = plans > 0
        # About as many changes fall on the few units that are built as on the many that are not.
        among = np.where(built, built.sum(axis=1, keepdims=True), (~built).sum(axis=1, keepdims=True))
        reset = _random_years(self.allowed, len(plans), self.rng) * (~built | (self.rng.random(plans.shape) < 0.6))
        return np.where(self.rng.random(plans.shape) < 0.6 / among, reset, plans)
