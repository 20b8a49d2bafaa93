"""Weighted sums of a year's energy, which are CO2 and some of the `limits`, as PyPSA's primary energy constraints.

Those count generators alone, by an attribute of their carrier. So a link draws what it counts for from a bus, which
one generator supplies.
"""

import numpy as np
import pandas as pd

from coplan.case.derived import growth
from coplan.case.schema import PLANTS
from coplan.io.pypsa.write_target import Target, grid

CO2 = "co2_emissions"
_STORES = ("StorageUnit", "Store")


class Accounts:
    """Each sum is known by its attribute in PyPSA's carriers."""

    def __init__(self, target: Target) -> None:
        self.target, limits, terms = target, target.case.limits, target.case.limit_terms
        varying = [(rows.filter(like="_profile") != "").any(axis=1) for rows in (limits, terms)]
        unfit = varying[1] | (terms.per_unit != 0) | ~terms.table.isin(PLANTS.keys() - {"stores"})
        left_out = varying[0] | limits.index.isin(terms.limit[unfit])
        target.say("limits", left_out.to_numpy(), "left out, as they count units, stores or branches, or have profiles")
        self.limits = {f"limit_{number}": name for number, name in enumerate(limits.index[~left_out], 1)}
        self._buses: dict[str, str] = {}

    def weights(self, table: str) -> dict[str, np.ndarray]:
        """What each MWh of each row counts for, in the sums to which a table adds anything."""
        rows, terms = getattr(self.target.case, table), self.target.case.limit_terms
        found = {CO2: rows.co2_t_per_mwh.to_numpy()}
        for attribute, limit in self.limits.items():
            own = terms[(terms.limit == limit) & (terms.table == table)]
            found[attribute] = own.per_mwh.groupby(own.asset).sum().reindex(rows.index, fill_value=0.0).to_numpy()
        return {attribute: weight for attribute, weight in found.items() if weight.any()}

    def port(self, attribute: str, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bus on which links with a `weight` draw, and what they inject there for each MW."""
        if weight.any() and attribute not in self._buses:
            name = self.limits.get(attribute, "co2")
            bus = self._buses[attribute] = self.target.add("Bus", [name], "account", carrier="account")[0]
            supply = {"bus": bus, "carrier": name, "p_nom": np.inf, "p_min_pu": -1.0, attribute: 1.0}
            self.target.add("Generator", [name], "account", **supply)
        return np.where(weight != 0, self._buses.get(attribute, ""), "").astype(object), grid(-weight)

    def add_constraints(self) -> None:
        """Add the CO2 cap and the limits. PyPSA counts an investment period once for each of its years."""
        target, case, several = self.target, self.target.case, self.target.shape[1] > 1
        if (cap := case.carbon.get("cap_t")) is not None:
            self._add("co2 cap", CO2, "<=", cap * grid(growth(case, "carbon_cap")).ravel(), True)
        for attribute, name in self.limits.items():
            limit = case.limits.loc[name]
            chosen = ~(abs(target.years - limit.in_year) > 0) if limit.over == "year" else None
            for sense, bound in ((">=", limit.min_total), ("<=", limit.max_total)):
                if not np.isnan(bound):
                    self._add(name, attribute, sense, bound, chosen)
        on_the_mean = case.limits.index.isin(list(self.limits.values())) & (case.limits.holds_for == "mean").to_numpy()
        target.say("limits", on_the_mean & several, "they hold in each scenario, and not for the mean")

    def _add(self, name: str, attribute: str, sense: str, bound: object, years: np.ndarray | bool | None) -> None:
        """A constraint for each of the chosen `years`; with None, one for their sum."""
        target, shared = self.target, {"type": "primary_energy", "carrier_attribute": attribute, "sense": sense}
        kind = "min" if sense == ">=" else "max"
        if years is None or not len(target.years):
            target.add("GlobalConstraint", [name], kind, constant=bound, **shared)
            return
        names, bounds = [f"{name} {year}" for year in target.years], target.span * bound
        target.add("GlobalConstraint", names, kind, years, constant=bounds, investment_period=target.years, **shared)

    def add_carriers(self) -> None:
        """Move the generators' weights to their carriers, parting those whose rows differ, and add every carrier."""
        static, attributes = self.target.static, [CO2, *self.limits]
        weights = pd.DataFrame(columns=attributes, dtype=float)
        if "Generator" in static:
            generators = pd.concat(static["Generator"])
            own = generators.reindex(columns=attributes).fillna(0.0)
            keys = [generators.carrier, *(own[attribute] for attribute in attributes)]
            first = generators.index.to_series().groupby(keys).transform("first")
            # PyPSA counts the energy that a store loses by the same attribute.
            stored = [word for kind in _STORES for part in static.get(kind, []) for word in part.carrier]
            mixed = (first.groupby(generators.carrier).transform("nunique") > 1) | generators.carrier.isin(stored)
            leaders = first[mixed & own.any(axis=1)].unique()
            words = self.target.claim("Carrier", generators.carrier[leaders] + " " + leaders, "generator")
            carrier = first.map(dict(zip(leaders, words, strict=True))).fillna(generators.carrier)
            static["Generator"] = [generators.drop(columns=attributes, errors="ignore").assign(carrier=carrier)]
            weights = own.groupby(carrier).first()
        used = [word for parts in static.values() for part in parts for word in part.get("carrier", [])]
        static["Carrier"] = [weights.reindex(pd.Index(dict.fromkeys(used), dtype=object), fill_value=0.0)]
