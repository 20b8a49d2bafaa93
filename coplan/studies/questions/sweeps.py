"""Plan a case over a grid of demands, budgets, prices or settings."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.fields import suggestion
from coplan.case.schema import ASSETS, CARRIERS
from coplan.case.settings import SECTIONS
from coplan.errors import InputError
from coplan.studies.expansion import plan
from coplan.studies.questions.common import attempt, row_of
from coplan.studies.study import require_case

_PRICED = {"power_price": "generators", "gas_price": "wells"}
_KEYS = (
    "case",
    "demand",
    *(f"{carrier}_demand" for carrier in CARRIERS),
    *_PRICED,
    *(f"{section}.{field.name}" for section, fields in SECTIONS.items() for field in fields),
)


def sweep(case: Case, over: Mapping[str, Iterable[Any]], **settings: Any) -> xr.Dataset:
    """Plan every combination of the values in `over`, whose keys become the dimensions.

    `demand`, `power_demand`, `gas_demand` and `heat_demand` take factors on demand, and `power_price` and
    `gas_price` factors on the generators' and wells' `cost_per_mwh`. A key such as `budgets.lines`,
    `carbon.price_per_t` or `study.risk_weight` takes values of that entry of case.toml. `case` takes a dict of whole
    cases by label, in place of the one given. `settings` are as for `plan`.

    Returns costs in $/year, `lower_bound`, `status`, `builds` as text, the indices, and `built`, the new units of
    each `asset`. Where there is no plan, the status is `infeasible` and the total cost infinite.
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
    results = [attempt(plan, own, **settings) for own in cases]
    rows = [
        {**row_of(own), **({} if own is None else own.indices), "status": own.status if own else "infeasible"}
        for own in results
    ]
    shape, dims = [len(values) for values in grid.values()], list(grid)
    names = dict.fromkeys(name for row in rows for name in row)
    swept = xr.Dataset(
        {name: (dims, np.reshape([row.get(name, np.nan) for row in rows], shape)) for name in names}, grid
    )
    assets = list(
        dict.fromkeys((t, name) for own in cases for t in ASSETS for name in getattr(own, t).query("max_new > 0").index)
    )
    plans = [own.summary["builds"] if own else None for own in results]
    built = [[np.nan if own is None else own.get(t, {}).get(name, 0) for t, name in assets] for own in plans]
    labels = {"asset": [f"{table}:{name}" for table, name in assets]}
    return swept.assign(built=xr.DataArray(np.reshape(built, (*shape, len(assets))), labels, [*dims, "asset"]))


def _varied(case: Case, point: dict[str, Any], over: Mapping[str, Any]) -> Case:
    if "case" in point:
        require_case(case := over["case"][point.pop("case")])
    for key, value in point.items():
        if key in _PRICED:
            assets = getattr(case, _PRICED[key])
            case = case.replace(**{_PRICED[key]: assets.assign(cost_per_mwh=assets.cost_per_mwh * value)})
        elif key.endswith("demand"):
            case = case.scale_demand(**{"factor" if key == "demand" else key.removesuffix("_demand"): value})
        else:
            section, name = key.split(".")
            case = case.replace(**{section: {name: value}})
    return case
