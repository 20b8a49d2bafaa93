"""Plan a case over a grid of demands, budgets, prices or settings."""

import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.fields import suggestion
from coplan.case.keywords import QuestionSettings
from coplan.case.schema import ASSETS, CARRIERS
from coplan.case.settings import SECTIONS
from coplan.errors import InfeasibleError, InputError, warn
from coplan.planning.derive import warn_of_unused
from coplan.planning.loop import plan
from coplan.planning.progress import Display
from coplan.planning.study import require_case
from coplan.result import Result
from coplan.studies.questions.common import row_of, unchecked

_PRICED = {
    "power_price": {"generators": "cost_per_mwh", "cost_points": "cost_per_h"},
    "gas_price": {"wells": "cost_per_mwh"},
}
_OVERRIDDEN = {"uncertainty.seed": "seed", "uncertainty.scenarios": "scenarios"}
"""The entries of `[uncertainty]` that a setting overrides."""
_NOT_FOR_PLAN = ("scheduling.", "uncertainty.offer_std")
_FOR_SAMPLING = ("load_std", "load_correlation", "wind_std", "samples", "scenarios", "weighting")
_KEYS = (
    "case",
    "demand",
    *(f"{carrier}_demand" for carrier in CARRIERS),
    *_PRICED,
    *(f"{section}.{field.name}" for section, fields in SECTIONS.items() for field in fields),
)


def sweep(case: Case, over: Mapping[str, Iterable[Any]], **settings: Unpack[QuestionSettings]) -> xr.Dataset:
    """Plan every combination of the values in `over`, whose keys become the dimensions.

    `demand`, `power_demand`, `gas_demand` and `heat_demand` take factors on demand, and `power_price` and
    `gas_price` factors on the generators' `cost_per_mwh` and cost points, and on the wells' `cost_per_mwh`. A key such
    as `budgets.lines`, `carbon.price_per_t` or `study.risk_weight` takes values of that entry of case.toml. `case`
    takes a dict of whole cases by label, in place of the one given. `settings` are as for `plan`; a swept value
    overrides them.

    Returns costs in $/year, `lower_bound`, `status`, `builds` as text, the indices, and `built`, the new units of
    each `asset`. Where there is no plan, the status is `infeasible` and the total cost infinite.
    With `certify`, `exact_cost` and `exact_lower_bound` are added; on fewer hours, unless `full_year` is off,
    `full_year_cost` and `full_year_unserved_mwh`.
    """
    require_case(case)
    if not isinstance(over, Mapping) or not over:
        raise InputError('sweep: expected values by what they vary, such as {"demand": [1, 1.1]}')
    for key, values in over.items():
        if key not in _KEYS:
            raise InputError(f"sweep {key}: unknown; {suggestion(key, _KEYS)}")
        if isinstance(values, str) or not isinstance(values, Mapping if key == "case" else Iterable):
            raise InputError(f"sweep {key}: expected {'a dict of cases' if key == 'case' else 'a list of values'}")
    grid = {key: list(values) for key, values in over.items()}
    # Every case is made first, so that a bad value costs no solve.
    cases = [_varied(case, dict(zip(grid, point, strict=True)), over) for point in itertools.product(*grid.values())]
    kept = _beneath(grid, dict(settings), cases)
    display, results = Display.of(kept.get("progress")), list[Result | None]()
    for varied, point in zip(cases, itertools.product(*grid.values()), strict=True):
        values = ", ".join(f"{key} = {value}" for key, value in zip(grid, point, strict=True))
        display.begin(f"{values}, {len(results) + 1} of {len(cases)}")
        results.append(_planned(varied, {**kept, "progress": display}))
    rows = [
        {
            **row_of(result),
            **({} if result is None else result.indices),
            "status": result.status if result else "infeasible",
        }
        for result in results
    ]
    shape, dims = [len(values) for values in grid.values()], list(grid)
    names = dict.fromkeys(name for row in rows for name in row)
    swept = xr.Dataset(
        {name: (dims, np.reshape([row.get(name, np.nan) for row in rows], shape)) for name in names}, grid
    )
    assets = list(
        dict.fromkeys(
            (t, name) for varied in cases for t in ASSETS for name in getattr(varied, t).query("max_new > 0").index
        )
    )
    plans = [result.summary["builds"] if result else None for result in results]
    built = [[np.nan if plan is None else plan.get(t, {}).get(name, 0) for t, name in assets] for plan in plans]
    labels = {"asset": [f"{table}:{name}" for table, name in assets]}
    return swept.assign(built=xr.DataArray(np.reshape(built, (*shape, len(assets))), labels, [*dims, "asset"]))


def _beneath(keys: Collection[str], settings: dict[str, Any], cases: list[Case]) -> dict[str, Any]:
    """The settings, less those that would override a swept key. Names any key that can have no effect."""
    kept = {**max((unchecked(settings, case) for case in cases), key=lambda each: each["verify"]), **settings}
    for key in keys:
        section, _, name = key.partition(".")
        if key in _OVERRIDDEN and f"study.{name}" in keys:
            raise InputError(f"sweep {key}: is overridden by study.{name}; sweep one of the two")
        if key in _OVERRIDDEN or section == "study":
            warn_of_unused(settings, [name], f"{key} is swept")
            kept.pop(name, None)
        if key.startswith(_NOT_FOR_PLAN):
            warn(f"sweep {key}: has no effect, as plan does not use it; leave it out")
        elif section == "uncertainty" and name in _FOR_SAMPLING and any(len(case.scenarios) for case in cases):
            warn(f"sweep {key}: has no effect on a case with a scenarios table; take that table out")
    return kept


def _planned(case: Case, settings: dict[str, Any]) -> Result | None:
    try:
        return plan(case, **settings)
    except InfeasibleError:
        return None


def _varied(case: Case, point: dict[str, Any], over: Mapping[str, Any]) -> Case:
    if "case" in point:
        require_case(case := over["case"][point.pop("case")])
    for key, value in point.items():
        if key in _PRICED:
            tables = {table: getattr(case, table) for table in _PRICED[key]}
            for table, column in _PRICED[key].items():
                tables[table][column] *= value
            case = case.replace(**tables)
        elif key.endswith("demand"):
            case = case.scale_demand(**{"factor" if key == "demand" else key.removesuffix("_demand"): value})
        else:
            section, name = key.split(".")
            case = case.replace(**{section: {name: value}})
            if key in _OVERRIDDEN:
                case = case.replace(study={_OVERRIDDEN[key]: None})
    return case
