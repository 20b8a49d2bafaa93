"""Stores that charge and discharge at once. A linear model lets them, and so they can burn energy."""

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import places_at
from coplan.case.profiles import column_range
from coplan.case.schema import CARRIERS, COMMITTABLE, TABLES
from coplan.case.words import counted, listing

_NOTICEABLE_MW = 1e-3
_NEGATIVE_PRICE = -1e-4


def charging_at_once(operation: xr.Dataset) -> xr.DataArray:
    """Where and when a store does."""
    if "store_mw" not in operation:
        return xr.DataArray(False)
    return (operation.store_charge_mw > _NOTICEABLE_MW) & (operation.store_discharge_mw > _NOTICEABLE_MW)


def simultaneous_charging(case: Case, operation: xr.Dataset) -> tuple[str, ...]:
    """A notice if any store does, which says whether that lowers the cost."""
    if not (both := charging_at_once(operation)).any():
        return ()
    # A store with no limit on its power burns so much that a negative price rises to zero.
    subsidised = any((column_range(case, table, "cost_per_mwh")[0] < 0).any() for table in COMMITTABLE)
    pays, harmless = False, _NEGATIVE_PRICE * (-1 if subsidised else 1)
    for port in TABLES["stores"].ports:
        if port.carrier in CARRIERS and (rows := np.flatnonzero(places := places_at(case, "stores", port))).size:
            where = CARRIERS[port.carrier]
            price = operation[where.price].sel({where.place: places[rows]}).transpose(*both.dims[:-1], ...).to_numpy()
            pays |= bool((both.to_numpy()[..., rows] & ~(price > harmless)).any())
    names = listing(case.stores.index[both.any(both.dims[:-1]).to_numpy()])
    snapshots = counted(int(both.any("store").sum()), "snapshot")
    effect = (
        "lowers the cost, by burning energy that is paid for"
        if pays
        else "only wastes energy that is worth nothing then"
    )
    return (f"{names}: charging and discharging at once in {snapshots}, which {effect}",)
