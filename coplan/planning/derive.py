"""A derived study is the same `Study` with one thing changed, so that it keeps all the rest."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import growth, quietly
from coplan.case.settings import Settings
from coplan.errors import warn
from coplan.planning.study import Study


def with_settings(study: Study, **changes: Any) -> Study:
    """The study with some settings changed. Raises `InputError` if they contradict the others."""
    return replace(study, settings=Settings.resolve(asdict(study.settings), changes))


def over_scenarios(study: Study, scenarios: xr.Dataset) -> Study:
    """The study over these scenarios alone, with their probabilities scaled to sum to 1."""
    scenarios = scenarios.assign(probability=scenarios.probability / scenarios.probability.sum())
    return replace(with_settings(study, scenarios=scenarios.sizes["scenario"]), scenarios=scenarios, draws=None)


def co2_cap_t(case: Case) -> xr.DataArray:
    """The cap on expected CO2 in t/year, by year if that varies; infinite if there is none."""
    if "cap_t" not in case.carbon:
        return xr.DataArray(np.inf)
    return xr.DataArray(case.carbon["cap_t"] * growth(case, "carbon_cap"))


def co2_emitted_t(operation: xr.Dataset) -> xr.DataArray:
    """What each scenario emits in t/year, in each year."""
    rate = operation.get("co2_t_per_h", xr.zeros_like(operation.operating_cost_per_h))
    return (rate * operation.hours).sum("level")


def with_co2_cap(study: Study, tonnes: xr.DataArray | None) -> Study:
    """The study with this cap in t/year, for each year if it has several; or with none."""
    case = study.case
    if tonnes is None or case.years.empty:
        return replace(study, case=quietly(case, carbon={"cap_t": None if tonnes is None else float(tonnes)}))
    years = case.years.assign(carbon_cap=tonnes.to_numpy())
    return replace(study, case=quietly(case, carbon={"cap_t": 1.0}, years=years))


def warn_of_overrides(command: str, case: Case, used: Mapping[str, Any]) -> None:
    """Name each entry of the case's `[study]` in whose place `command` takes the value in `used`."""
    for name, value in case.study.items():
        if name in used and value != used[name]:
            warn(f"[study] {name}: {command} cannot apply {value!r}, and runs with {used[name]!r}")


def warn_of_unused(given: Mapping[str, Any], names: Iterable[str], reason: str) -> None:
    """Name each of these settings that the caller gave, with the `reason` why it has no effect."""
    for name in names:
        if given.get(name) is not None:
            warn(f"setting {name}: has no effect, as {reason}; leave it out")
