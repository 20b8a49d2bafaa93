"""Read a linopy model of probing scenarios as a problem over any draws, and solve it."""

import contextlib
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import linopy
import numpy as np
import xarray as xr

from coplan.solve.benders.state import violates_rows
from coplan.solve.checkpoint import fingerprint
from coplan.solve.deadline import Deadline
from coplan.solve.matrix import Labels, first_stage_integers, pinned, read_model, values_by_column
from coplan.solve.request import Infeasible, Request
from coplan.solve.sampled.bounds import DrawBounds
from coplan.solve.sampled.pool import SampledPool
from coplan.solve.sampled.probing import Probes, parametric_lp
from coplan.solve.sampled.problem import ParametricLp, Sample, SampledTwoStage
from coplan.solve.sampled.search import ACCURACY, search_draws
from coplan.solve.twostage.split import TwoStage, snapshot_of_columns, split

Measure = tuple[np.ndarray, np.ndarray]
"""A linear function of each snapshot's variables: their labels, and their coefficients."""


@dataclass(frozen=True)
class SampledSolution:
    """A plan in every draw."""

    integers: dict[str, xr.DataArray]
    """The first stage, by the names of its variables."""
    lower_bound: float
    cost: np.ndarray
    """The objective if each draw comes true. It is a lower bound unless the draw is `solved`."""
    solved: np.ndarray
    measures: np.ndarray
    """Over level, draw and measure; NaN where there is no solution, or none was sought."""


@dataclass(frozen=True)
class SampledModel:
    """A model's first stage, and its levels as parametric LPs."""

    model: linopy.Model
    labels: Labels
    problem: TwoStage
    levels: list[ParametricLp]
    name: str
    """The fingerprint of the model."""

    @classmethod
    def read(
        cls,
        model: linopy.Model,
        weights: xr.DataArray,
        probes: Probes,
        measures: Sequence[Measure],
        request: Request,
    ) -> "SampledModel | None":
        """None if an integer belongs to one scenario, a row links two, or the data are not affine in the draw."""
        matrix, labels = read_model(model)
        matrix = pinned(replace(matrix, options=request.options), model, labels, request.pinned)
        snapshots, count = snapshot_of_columns(model, labels, matrix, weights), weights.shape[-1]
        by_scenario = [v.labels.to_numpy().ravel() for _, v in model.variables.items() if weights.dims[-1] in v.dims]
        if np.isin(labels.columns[snapshots < 0], np.concatenate(by_scenario)).any():
            return None
        problem = split(matrix, snapshots, weights)
        if len(problem.first.cost) > len(problem.first_columns) or len(problem.families) * count > weights.size:
            return None
        if (~problem.first.integer & (problem.first.low < problem.first.high)).any():
            return None
        size = labels.columns.max() + 2
        by_column = np.array([np.bincount(at % size, factor, size)[labels.columns] for at, factor in measures])
        levels = []
        for members in problem.families:
            columns, weight = problem.subproblem_columns[members[0]], problem.weights[members].sum()
            measured = by_column[:, columns] / labels.column_scale[columns]
            if (level := parametric_lp(probes, [problem.subproblems[n] for n in members], weight, measured)) is None:
                return None
            levels.append(level)
        return cls(model, labels, replace(problem, subproblems=[]), levels, fingerprint(matrix))

    def plan(self, sample: Sample, request: Request, share: float = math.inf) -> SampledSolution | None:
        """The best plan over the `sample`, as for `search_draws`. None if time ran out before there was any."""
        problem = SampledTwoStage.of(self.problem, self.levels, sample)
        hint = values_by_column(self.model, self.labels, request.hint)[problem.first_columns]
        name = hashlib.blake2b(
            self.name.encode() + sample.draws.tobytes() + sample.probability.tobytes(), digest_size=16
        )
        with contextlib.closing(self._pool(problem, request)) as pool:
            best, lower, levels = search_draws(problem, pool, request, hint, name.hexdigest(), share)
        return None if best is None else self._solution(best.x, lower, levels)

    def operate(self, sample: Sample, request: Request, budget: Deadline, costliest_first: bool) -> SampledSolution:
        """A pinned plan in the `sample`, as for `SampledPool.solve_draws`. Raises `Infeasible` or `OutOfTime`."""
        problem, first = SampledTwoStage.of(self.problem, self.levels, sample), self.problem.first
        x = first.low
        if (first.low < first.high).any():
            # What is left to choose, such as a gas direction, is chosen for the mean.
            mean = Sample((sample.probability @ sample.draws)[None], np.ones(1), np.zeros(1, dtype=int))
            if (found := self.plan(mean, replace(request, deadline=request.deadline.unlimited()))) is None:
                raise Infeasible
            x = np.nan_to_num(values_by_column(self.model, self.labels, found.integers)[problem.first_columns])
            x = np.where(first.low < first.high, x, first.low)
        if violates_rows(first, x):
            raise Infeasible
        with contextlib.closing(self._pool(problem, request)) as pool:
            deadline = request.deadline.unlimited()
            if costliest_first and math.isfinite(budget.limit):
                pool.evaluate(x, deadline)
            return self._solution(x, -math.inf, pool.solve_draws(x, deadline, budget, costliest_first))

    def _pool(self, problem: SampledTwoStage, request: Request) -> SampledPool:
        return SampledPool(problem, request.workers, request.client, request.gap * ACCURACY)

    def _solution(self, x: np.ndarray, lower: float, levels: list[DrawBounds]) -> SampledSolution:
        by_label = np.full(self.labels.columns.max() + 2, np.nan)
        by_label[self.labels.columns[self.problem.first_columns]] = x
        cost = self.problem.first.cost @ x + sum(np.where(level.infeasible, np.inf, level.cost) for level in levels)
        solved = np.all([level.solved for level in levels], axis=0)
        integers = first_stage_integers(self.model, by_label)
        return SampledSolution(integers, lower, cost, solved, np.array([level.measures for level in levels]))
