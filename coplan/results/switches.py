"""The switch states of an operation, and what they cut off."""

import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.outages import Outage, islanded
from coplan.case.words import listing
from coplan.case.years import Builds, planned_case


def switches_table(case: Case, builds: Builds, operation: xr.Dataset) -> pd.DataFrame:
    """A row for each level: the lines that are `open`, and any buses that those leave `islanded`."""
    rows, state = [], operation[["line_open", "line_units"]].isel(scenario=0, drop=True).round()
    for year in state.indexes.get("year", [None]):
        when = {} if year is None else {"year": year}
        planned, yearly = planned_case(case, builds, year), state.sel(when)
        lines = planned.lines
        for level, opened, units in zip(
            case.levels.index, yearly.line_open.values > 0, yearly.line_units.values, strict=True
        ):
            out, cut = lines.existing - units, []
            if opened.any() and (cut := _parted(planned, out)):
                cut = [bus for bus in cut if bus not in _parted(planned, out * ~opened)]
            rows.append({**when, "level": level, "open": "; ".join(lines.index[opened]), "islanded": ", ".join(cut)})
    return pd.DataFrame(rows)


def _parted(case: Case, out: pd.Series) -> list[str]:
    return islanded(
        case, Outage("", frozenset(("lines", name, units) for name, units in out[out > 0].items()), None, False)
    )


def islanding_notices(switches: pd.DataFrame) -> tuple[str, ...]:
    """What a planner must be told of the switch states."""
    parting = switches[switches.islanded != ""]
    places = listing(f"{row.islanded} at level {row.level}" for row in parting.itertuples())
    return (f"switching cuts off {places}",) if len(parting) else ()
