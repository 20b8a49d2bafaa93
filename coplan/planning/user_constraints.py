"""Whether a planner's own constraints still mean the same over other scenarios."""

from dataclasses import replace

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from coplan.errors import InputError
from coplan.planning.derive import over_scenarios
from coplan.planning.size import batches
from coplan.planning.study import Study
from coplan.uncertainty.draws import factors_of, with_factors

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


def holds_in_any_draw(study: Study, draws: xr.Dataset | None = None) -> bool:
    """Whether the planner's constraints link no scenarios, and are the same in each, whatever its name.

    They are tried under the names of the study's scenarios, under those of a table's `draws`, and under new ones.
    """
    if study.hook is None:
        return True
    own = study.scenarios.indexes["scenario"]
    listed = draws.indexes["scenario"] if draws is not None and len(study.case.scenarios) else own[:0]
    new = pd.Index([f"probe {n}" for n in range(3 if len(own) == 2 else 2)], dtype=object)
    parts = batches(study.case, len(listed), len(study.case.levels)) if len(listed) else []

    def named(names: pd.Index) -> Study:
        equal = with_factors(study.scenarios, factors_of(study.scenarios)[np.zeros(len(names), dtype=int)])
        return over_scenarios(replace(study, contingencies=()), equal.assign_coords(scenario=names.rename(None)))

    try:
        trials = (named(names.append(new[:1])) for names in (own, *(listed[part] for part in parts)))
        return treats_scenarios_alike(named(new)) and all(
            treats_scenarios_alike(trial) and _is_symmetric(trial.network(None).model) for trial in trials
        )
    except Exception:  # The planner's function may fail in any way on a model that it was not written for.
        return False


def _is_symmetric(model: linopy.Model) -> bool:
    """Whether a model has the same variables, rows and numbers in every scenario."""
    objective, size = model.objective.expression, max(int(v.labels.max()) for _, v in model.variables.items()) + 2
    cost = np.bincount(objective.vars.to_numpy().ravel() % size, np.nan_to_num(objective.coeffs).ravel(), size)
    cost[-1] = 0
    arrays = []
    for _, variable in model.variables.items():
        labels = variable.labels
        arrays += [labels >= 0, variable.lower, variable.upper, labels.copy(data=cost[labels.to_numpy()])]
    for _, rows in model.constraints.items():
        arrays += [rows.labels >= 0, rows.rhs, rows.sign == "<=", rows.sign == ">=", rows.coeffs.where(rows.vars >= 0)]
    by_scenario = (array.transpose("scenario", ...).to_numpy() for array in arrays if "scenario" in array.dims)
    return all(np.allclose(values, values[0], rtol=1e-9, atol=0, equal_nan=True) for values in by_scenario)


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
