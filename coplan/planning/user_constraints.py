"""Whether a planner's own constraints still mean the same over other scenarios."""

from dataclasses import replace

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from coplan.errors import InputError
from coplan.planning.study import Study

_SHARED, _FIRST_STAGE = -2, -1


def guarded(study: Study, command: str) -> Study:
    """The study, raising `InputError` if its constraints ask for a label or shape that the derived model lacks."""
    if (hook := study.hook) is None:
        return study

    def constraints(model: linopy.Model) -> None:
        try:
            hook(model)
        except InputError:
            raise
        except (LookupError, ValueError) as error:
            raise InputError(
                f"constraints: do not fit a model that {command} derives from the case ({error!r}); "
                "write them so that they name no scenario, and select the components that they limit by name"
            ) from error

    return replace(study, hook=constraints)


def treats_scenarios_alike(study: Study) -> bool:
    """Whether each of the planner's constraints has rows for every scenario, and none that links two of them."""
    if (hook := study.hook) is None or study.scenarios.sizes["scenario"] == 1:
        return True
    model = replace(study, hook=None).network(None).model
    old_variables, old_rows = set(model.variables), set(model.constraints)
    hook(model)
    # For each variable's label, the position of its scenario. The last entry is for the label -1 of an absent term.
    names = study.scenarios.indexes["scenario"]
    scenario_of = np.full(max(int(model.variables[name].labels.max()) for name in model.variables) + 2, _FIRST_STAGE)
    for name in model.variables:
        labels = model.variables[name].labels
        if "scenario" in labels.dims:
            scenario_of[labels.transpose(..., "scenario").to_numpy()] = names.get_indexer(labels.indexes["scenario"])
        elif name not in old_variables:
            scenario_of[labels.to_numpy()] = _SHARED
    scenario_of[-1] = _FIRST_STAGE
    for name in set(model.constraints) - old_rows:
        constraint = model.constraints[name]
        arrays = xr.broadcast(constraint.labels, constraint.vars, constraint.coeffs.fillna(0))
        rows, variables, coefficients = (array.to_numpy().ravel() for array in arrays)
        terms = pd.DataFrame({"row": rows, "scenario": scenario_of[variables]})
        terms = terms[(rows >= 0) & (coefficients != 0) & (terms.scenario != _FIRST_STAGE)].drop_duplicates()
        reached = terms.scenario[terms.scenario >= 0].nunique()
        if terms.row.duplicated().any() or 0 < reached < len(names):
            return False
    return True


def limits_builds_alone(study: Study) -> bool:
    """Whether the planner's constraints leave the operation free: they hold no variable that has snapshots."""
    if (hook := study.hook) is None:
        return True
    model = replace(study, hook=None).network(None).model
    old_rows, objective = set(model.constraints), model.objective.expression.data.copy(deep=True)
    operating = {
        name: variable.data.copy(deep=True) for name, variable in model.variables.items() if "level" in variable.dims
    }
    hook(model)
    if not objective.equals(model.objective.expression.data):
        return False
    if not all(data.equals(model.variables[name].data) for name, data in operating.items()):
        return False
    labels = np.concatenate([data.labels.to_numpy().ravel() for data in operating.values()])
    added = (model.constraints[name].vars.to_numpy() for name in set(model.constraints) - old_rows)
    return not any(np.isin(variables[variables >= 0], labels).any() for variables in added)
