"""A case's columns in each snapshot, worked out from the manual."""

import itertools

import numpy as np

from coplan.case.schema import CARRIERS, GAS_BRANCHES, TABLES

from .plans import years_of

CONVERTER_OUTPUTS = {"output": "efficiency", **{f"output_{n}": f"efficiency_{n}" for n in (2, 3, 4)}}
PLACES = {"power": ("bus", "buses"), "heat": ("heat", "buses"), "gas": ("node", "nodes"), "other": ("point", "points")}
"""Each carrier's prefix, and the table of its places."""


class Inputs:
    """Arrays that broadcast over year, level, scenario and row."""

    def __init__(self, case, scenarios):
        self.case, self.scenarios = case, scenarios
        self.shape = (max(len(case.years), 1), len(case.levels), scenarios.sizes["scenario"])

    def column(self, table, column, empty=np.nan):
        return getattr(self.case, table)[column].astype(float).fillna(empty).to_numpy()

    def by_year(self, column):
        return self.column("years", column).reshape(-1, 1, 1, 1) if len(self.case.years) else 1.0

    def by_level(self, column):
        return self.column("levels", column).reshape(-1, 1, 1)

    def profile(self, name):
        """Over year, level and scenario. A scenario that is the mean of several has the mean of their profiles."""
        profiles, weather, shares = self.case.profiles.loc[self.case.levels.index], [None], np.ones((self.shape[2], 1))
        if "weather_share" in self.scenarios:
            frame = self.scenarios.weather_share.transpose("scenario", ...).to_pandas()
            weather, shares = list(frame.columns), frame.to_numpy()

        def values(year, own):
            labels = (f"@{year}@{own}", f"@{own}@{year}", f"@{own}", f"@{year}", "")
            return next(profiles[name + label] for label in labels if name + label in profiles)

        return np.array([np.column_stack([values(y, own) for own in weather]) @ shares.T for y in years_of(self.case)])

    def profile_factor(self, table, column):
        rows, holder = getattr(self.case, table), TABLES[table].fields[column].profile
        factor = np.ones((*self.shape, len(rows)))
        for row, name in enumerate(rows.get(holder, ())):
            if name:
                factor[..., row] = self.profile(name)
        return factor

    def varied(self, table, column, empty=np.nan):
        """A column times its profile. Where that is zero, so is a limit that is empty."""
        factor = self.profile_factor(table, column)
        return np.where(factor == 0, 0.0, self.column(table, column, empty) * np.where(factor == 0, 1, factor))

    def own_factor(self, table):
        """The scenarios' factor on each row, times that of its column in the levels."""
        rows, dim = getattr(self.case, table).index, TABLES[table].dim
        levels = self.case.levels.reindex(columns=[f"{table}:{name}" for name in rows]).astype(float).fillna(1.0)
        return levels.to_numpy()[:, None] * self.scenarios[f"{dim}_factor"].transpose("scenario", dim).to_numpy()

    def demand(self, carrier, column=None):
        where = CARRIERS[carrier]
        factor = self.by_year(carrier) * self.by_level("factor") * self.own_factor(where.table)
        factor = factor * self.profile_factor(where.table, where.column)
        return self.column(where.table, column or where.column) * factor

    def firm_demand(self, carrier):
        """What is taken at any price."""
        if carrier != "power":
            return self.demand(carrier)
        return np.where(self.case.loads.bid_per_mwh.notna(), self.demand(carrier, "p_min_mw"), self.demand(carrier))

    def places(self, table, column):
        """1 where a row, first, names a bus or node, second."""
        places = getattr(self.case, TABLES[table].fields[column].refers_to).index
        return 1.0 * (getattr(self.case, table)[column].to_numpy(object)[:, None] == places.to_numpy(object))

    def places_of(self, carrier, table, column):
        """As `places`, for a column that may name a place of any carrier."""
        prefix, places = PLACES[carrier]
        spelt = np.array([f"{prefix}:{name}" for name in getattr(self.case, places).index], dtype=object)
        return 1.0 * (getattr(self.case, table)[column].to_numpy(object)[:, None] == spelt)

    def power_yield(self):
        """For each of a converter's outputs, the MW of power that it gives for each MW of input."""
        for place, efficiency in CONVERTER_OUTPUTS.items():
            at_a_bus = self.places_of("power", "converters", place).sum(axis=1)
            yield self.varied("converters", efficiency, 0.0).clip(min=0) * at_a_bus

    @property
    def passes_power_on(self):
        """The converters whose input is power, and whose output is therefore no generation."""
        return self.places_of("power", "converters", "input").any(axis=1)

    def is_set(self, table, flag):
        rows = getattr(self.case, table)
        return self.column(table, flag) > 0 if flag in rows else np.zeros(len(rows), dtype=bool)

    def unit_range(self, table):
        """The least and the most MW of one unit that runs. NaN is no limit."""
        if table in GAS_BRANCHES:
            most = self.column(table, "max_flow_mw")
            least = np.fmax(self.column(table, "min_flow_mw"), -most)
            least = np.where(getattr(self.case, table).direction == "forward", np.fmax(least, 0), least)
            return np.where(self.is_set(table, "can_close"), np.minimum(least, 0), least), most
        if table == "heaters":
            return 0.0, self.varied(table, "max_mw")
        if table == "stores":
            return -self.varied(table, "charge_mw"), self.varied(table, "discharge_mw")
        prefix = "p_" if table in ("generators", "links") else ""
        growth = {"generators": "power_capacity", "wells": "gas_capacity"}.get(table)
        least, most = (
            self.varied(table, f"{prefix}{end}_mw") * (self.by_year(growth) if growth else 1) for end in ("min", "max")
        )
        if table == "generators":
            most = most * self.own_factor(table)
        # A unit that cannot be switched off gives no more than is available, whatever its least output.
        return np.where((least > most) & ~self.is_set(table, "committable"), most, least), most


def periods_in(case):
    """The positions of each period's levels, by its name. A level that stands alone lends its own."""
    periods = {}
    for position, (name, period) in enumerate(case.levels.period.items()):
        periods.setdefault(period or name, []).append(position)
    return periods


def with_the_one_before(levels):
    """Each of a period's levels, after the one before it. The last comes before the first."""
    return itertools.pairwise([levels[-1], *levels])
