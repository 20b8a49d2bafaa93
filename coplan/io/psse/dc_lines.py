"""The DC lines of a RAW file, as links.

They are worked out here because powerio passes over VSC lines, and gives the others no loss or reactive power.
"""

import numpy as np
import pandas as pd

from coplan.errors import InputError
from coplan.io.extras import warn_about
from coplan.io.mfile import identifiers
from coplan.io.psse.records import RawFile

_WIDEST_ANGLE_DEG = 60.0
"""Files often allow a firing angle of 90°, at which a converter would draw any amount of reactive power."""


def link_rows(file: RawFile) -> pd.DataFrame:
    """A row for each two-terminal and each VSC line."""
    others = file.table("multi-terminal DC line")
    warn_about(f"{file.name}: multi-terminal DC line", others.NAME, "is not read; add its flows as links or loads")
    kinds = {"two-terminal DC line": _line_commutated, "VSC DC line": _voltage_source}
    return pd.concat([read(file) for section, read in kinds.items() if file.records[section]] or [pd.DataFrame()])


def _current_ka(power_mw: pd.Series, kv: pd.Series, ohms: pd.Series) -> pd.Series:
    """The current at which (kv + ohms * current) * current is this power; NaN if there is none."""
    square = kv**2 + 4 * ohms * power_mw
    return 2 * power_mw / (kv + square.where(square >= 0) ** 0.5)


def _line_commutated(file: RawFile) -> pd.DataFrame:
    line, rectifier, inverter = file.tables["two-terminal DC line"]
    # VSCHD is the inverter's voltage plus RCOMP times the current. A negative SETVL is the power at the inverter.
    order, by_current = line.SETVL.abs(), line.MDC == 2
    current = _current_ka(order, line.VSCHD, line.RDC.where(line.SETVL > 0, 0.0) - line.RCOMP)
    current = current.mask(by_current, order / 1000)
    inverter_kv = line.VSCHD - line.RCOMP * current
    rectifier_kv = inverter_kv + line.RDC * current
    what = "this DC line's VSCHD cannot carry its SETVL; check both, and RDC and RCOMP"
    if problems := file.faults(~(inverter_kv > 0) & (line.MDC > 0), what):
        raise InputError(problems)
    links = pd.DataFrame(
        {
            "name": line.NAME,
            "from_bus": identifiers(rectifier.IBUS),
            "to_bus": identifiers(inverter.IBUS),
            "existing": (line.MDC > 0) * 1,
            "p_min_mw": 0.0,
            "p_max_mw": (rectifier_kv * current).fillna(order),
            "loss_fraction": 1 - inverter_kv / rectifier_kv,
        }
    )
    for end, converter, kv in (("from", rectifier, rectifier_kv), ("to", inverter, inverter_kv)):
        overlap_kv = 3 / np.pi * converter.NB * converter.XC * current
        for bound, angle in (("min", np.maximum(converter.ANMX, converter.ANMN)), ("max", converter.ANMN)):
            power_factor = np.cos(np.deg2rad(angle.clip(0, _WIDEST_ANGLE_DEG))) * kv / (kv + overlap_kv)
            links[f"q_{end}_{bound}_mvar"] = -kv * current * np.tan(np.arccos(power_factor.clip(upper=1)))
    what = (
        "has no rating, so it carries up to its scheduled power, one way; its loss is in proportion to that at the "
        "schedule, and its converters draw reactive power as they do there"
    )
    warn_about(f"{file.name}: two-terminal DC line", links.name[links.existing > 0], what)
    return links


def _voltage_source(file: RawFile) -> pd.DataFrame:
    line, first, second = file.tables["VSC DC line"]
    live = (line.MDC > 0) & (first.TYPE > 0) & (second.TYPE > 0)
    kv = first.DCSET.where(first.TYPE == 1, second.DCSET.where(second.TYPE == 1))
    order = first.DCSET.where(first.TYPE == 2, second.DCSET.where(second.TYPE == 2)).abs()
    what = "this VSC line needs one converter of TYPE 1, with a positive DCSET, and one of TYPE 2; correct them"
    if problems := file.faults(live & ~((kv > 0) & order.notna()), what):
        raise InputError(problems)
    kv, base_kv = kv.where(kv > 0), file.table("bus").set_index("I").BASKV
    links = pd.DataFrame({"name": line.NAME, "existing": live * 1})
    sizes = []
    for end, converter in (("from", first), ("to", second)):
        by_current = 3**0.5 * converter.IBUS.map(base_kv) * converter.IMAX / 1000
        size = np.fmin(converter.SMAX.where(converter.SMAX > 0), by_current.where(by_current > 0))
        at_power_factor = order * np.tan(np.arccos(converter.ACSET.abs().clip(0.01, 1)))
        links[f"{end}_bus"] = identifiers(converter.IBUS)
        for bound, limit, sign in (("min", converter.MINQ, -1), ("max", converter.MAXQ, 1)):
            limit = limit.where(converter.MODE == 1, sign * at_power_factor)
            links[f"q_{end}_{bound}_mvar"] = limit.clip(-size, size)
        sizes.append(size)
    rating = np.fmin(*sizes)
    # ALOSS is in kW and BLOSS in kW for each ampere, which over the kV is a share of the power.
    links["loss_mw"] = (first.ALOSS + second.ALOSS) / 1000
    links["loss_fraction"] = (first.BLOSS + second.BLOSS) / kv + line.RDC * order.fillna(0.0) / kv**2
    links["p_max_mw"] = rating.fillna(order).fillna(0.0)
    links["p_min_mw"] = -links.p_max_mw
    floored = (first.MINLOSS > first.ALOSS) | (second.MINLOSS > second.ALOSS)
    for found, what in (
        (live, "its active and reactive power are limited apart, and the cable's loss is in proportion to the flow"),
        (live & rating.isna(), "has no SMAX or IMAX, so it carries up to its scheduled power, either way"),
        (live & ((first.MODE == 2) | (second.MODE == 2)), "its fixed power factor is taken as a reactive range"),
        (live & floored, "the least loss, MINLOSS, is not read"),
        (~live & (line.MDC > 0) & (first.TYPE + second.TYPE > 0), "one converter is off, so both are taken as off"),
    ):
        warn_about(f"{file.name}: VSC DC line", links.name[found], what)
    return links
