"""Tiny cases with hours."""

import numpy as np
import pandas as pd

import coplan

ANY_SIZE = {"existing": 0, "max_new": np.inf, "continuous": 1}
DAYS = 365


def rows(*records):
    return pd.DataFrame(list(records), dtype=object)


def day(demand, generators, period="day", **parts):
    """One bus, and a day in equal steps that stands for the year. `profiles` has further columns."""
    names, step = [f"t{number}" for number in range(len(demand))], 24 / len(demand)
    defaults = {
        "buses": {"name": ["B"]},
        "levels": {"name": names, "hours": step * DAYS, "step_hours": step, "period": period},
        "loads": {"name": ["D"], "bus": "B", "p_mw": 1, "profile": "demand"},
        "generators": rows(*({"bus": "B", **generator} for generator in generators)),
        "study": {"power": "dc", "gap": 1e-7},
    }
    profiles = {"name": names, "demand": demand, **parts.pop("profiles", {})}
    return coplan.Case(**{**defaults, **parts}, profiles=profiles)


def plant(name, mw, cost, **more):
    return {"name": name, "p_max_mw": mw, "cost_per_mwh": cost, **more}


def store(**cells):
    return rows({"name": "S", "place": "B", **cells})
