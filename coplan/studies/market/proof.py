"""The plan of greatest net benefit, with a proof: a MILP on tangents that are drawn at exact clearings."""

import warnings
from dataclasses import replace
from functools import partial

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.years import old_units
from coplan.errors import CoplanWarning, StoppedError
from coplan.model.algebra import along
from coplan.planning.study import Study
from coplan.solve.request import Progress
from coplan.studies.market.benefit import Benefit
from coplan.studies.market.clearing import cleared_operation

_OUTPUTS = {"generators": "generator_mw", "loads": "load_bought_mw"}
_AROUND = (-0.12, -0.04, -0.012, 0.0, 0.012, 0.04, 0.12)
"""Where tangents are drawn beside a good plan's clearing, in shares of each user's range."""


def prove(study: Study, benefit: Benefit) -> tuple[np.ndarray, float]:
    """The best plan's genes, and a bound on any plan's net benefit.

    Tangents understate every cost, so each MILP's bound holds for the exact market. They are exact at the plans
    already cleared, so no plan can mislead it twice.
    """
    best, bound = benefit.climb(benefit.nothing, study.deadline), benefit.ceiling()
    points, tried = [_clearing_of(study, benefit, best)], set[bytes]()
    while True:
        value = benefit([best])[0]
        base = benefit.base_cost
        study.report(Progress(len(tried), base - max(bound, value), base - value, study.deadline.elapsed))
        if bound - value <= study.settings.gap * benefit.scale(value) or not study.deadline.left:
            return best, bound
        steps = pd.RangeIndex(len(_AROUND) + len(points) - 1, name="added_tangent")
        order = along(steps, [0] * len(_AROUND) + list(range(1, len(points))))
        cleared = xr.concat(points, "plan").isel(plan=order)
        offsets = along(steps, [*_AROUND, *[0.0] * (len(points) - 1)])
        added = {table: (cleared[name], offsets) for table, name in _OUTPUTS.items() if name in cleared}
        # With about the cost of building nothing taken off, the solver's gap is one on the net benefit.
        shift = base - value + benefit.scale(value)
        model = replace(
            study.silent(),
            corrections=replace(study.corrections, cost_points=added),
            settings=replace(study.settings, gap=study.settings.gap * 0.7),
            warm_start=benefit.genes.builds(best),
            hook=partial(_lower_objective, amount=shift),
        )
        try:
            with warnings.catch_warnings():
                # This model's gap is of a shifted objective. The market's own is judged on the exact clearing.
                warnings.filterwarnings("ignore", "numerical trouble stopped the search", CoplanWarning)
                solved = model.solve(None)
        except StoppedError:
            return best, bound
        bound, genes = min(bound, base - shift - solved.solution.lower_bound), benefit.genes.of(solved.builds)
        best = max(best, benefit.climb(genes, study.deadline), key=lambda plan: benefit([plan])[0])
        if genes.tobytes() in tried:
            return best, bound
        tried.add(genes.tobytes())
        points += [
            _clearing_of(study, benefit, plan) for plan in {plan.tobytes(): plan for plan in (genes, best)}.values()
        ]


def _lower_objective(model: linopy.Model, amount: float) -> None:
    model.objective = model.objective.expression - model.variables["one"] * amount


def _clearing_of(study: Study, benefit: Benefit, genes: np.ndarray) -> xr.Dataset:
    """What one unit of each user gives or takes under a plan."""
    builds = benefit.genes.builds(genes if np.isfinite(benefit([genes])[0]) else benefit.nothing)
    operation = cleared_operation(benefit.clearing, study.scenarios, builds)
    assert operation is not None
    points = operation[[name for name in _OUTPUTS.values() if name in operation]]
    if "generator_mw" in points:
        points["generator_mw"] = points.generator_mw / old_units(study.case, "generators").clip(min=1)
    return points
