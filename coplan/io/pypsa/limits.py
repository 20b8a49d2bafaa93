"""PyPSA's global constraints and energy sums: as the CO2 cap where that says the same, and else as limits."""

import re
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from coplan.io.extras import warn_about
from coplan.io.pypsa.plants import primary_energy, steady_co2
from coplan.io.pypsa.source import Source
from coplan.io.pypsa.stores import STATE

Homes = Mapping[str, pd.DataFrame]
"""For each of PyPSA's tables: the `table` and the `asset` that hold each row's capacity, and the `size` of a unit."""
_TRANSMISSION = {"transmission_volume_expansion_limit": "length", "transmission_expansion_cost_limit": "capital_cost"}


class Limits:
    """Collects the parts `carbon`, `limits` and `limit_terms` of a case."""

    def __init__(self, source: Source, homes: Homes) -> None:
        self.source, self.homes = source, homes
        self.carbon: dict[str, float] = {}
        self._limits: list[pd.DataFrame] = []
        self._terms: list[pd.DataFrame] = []
        self._hours = source.hours[:, None]

    def parts(self) -> dict[str, Any]:
        """Read them all."""
        source, generators = self.source, self.source.static("generators")
        for name, row in source.static("global_constraints").iterrows():
            self._global_constraint(str(name), row)
        for table in STATE:
            emitting = self._store_weights(table, SimpleNamespace(type="", carrier_attribute="co2_emissions")) != 0
            words = "the CO2 of their fuel counts in the network's own constraints, and not in co2_t or under [carbon]"
            warn_about(f"PyPSA {table}", source.static(table).index[emitting], words)
        for attribute, sense in (("e_sum_min", ">="), ("e_sum_max", "<=")):
            for name in generators.index[np.isfinite(generators[attribute].to_numpy(float))]:
                weight = source.weights("generators") / self._hours / source.span / generators.sign[name]
                terms = [self._energy_terms("generators", pd.Index([name]), weight)]
                self._add(
                    f"{name} {attribute}", sense, source.series("generators", attribute, pd.Index([name])), None, terms
                )
        if not self._limits:
            return {"carbon": self.carbon}
        terms = pd.concat(self._terms, ignore_index=True).rename(index=lambda number: f"term {number + 1}")
        return {"carbon": self.carbon, "limits": pd.concat(self._limits), "limit_terms": terms}

    def _global_constraint(self, name: str, row: Any) -> None:
        source, year = self.source, None if np.isnan(row.investment_period) else int(row.investment_period)
        constant = source.series("global_constraints", "constant", pd.Index([name]))
        if row.type in ("primary_energy", "operational_limit") and (year is None or year in source.years):
            if not self._is_co2_cap(row, float(constant.flat[0])):
                self._add(name, row.sense, constant, year, self._of_energy(name, row, year))
        elif row.type in _TRANSMISSION and (year is None or year in source.years):
            carriers = [re.sub(r"[\[\]()]", "", word.strip()) for word in row.carrier_attribute.split(",")]
            terms = [
                self._capacity_terms(table, carriers, year, _TRANSMISSION[row.type])
                for table in ("lines", "links")
                if table in self.homes
            ]
            self._add(name, row.sense, constant, year, terms)
        elif (
            row.type == "tech_capacity_expansion_limit"
            and year is not None
            and (year in source.years or not source.years)
        ):
            year, bus = year if source.years else None, row.get("bus") or ""
            terms = [self._capacity_terms(table, [row.carrier_attribute], year, bus=bus) for table in self.homes]
            self._add(name, row.sense, constant, year, terms)
        else:
            warn_about("PyPSA global_constraints", [name], "left out, as PyPSA's optimiser leaves it out too")

    def _is_co2_cap(self, row: Any, constant: float) -> bool:
        source, weight = self.source, self.source.weights("generators") / self._hours
        if (row.type, row.carrier_attribute, row.sense) != ("primary_energy", "co2_emissions", "<=") or constant < 0:
            return False
        steady = np.allclose(
            primary_energy(source, "co2_emissions"), steady_co2(source).clip(min=0), rtol=1e-12, atol=0
        )
        stored = any(self._store_weights(table, row).any() for table in STATE)
        if (
            source.years
            or source.scenarios
            or stored
            or not steady
            or not np.allclose(weight, weight.flat[0], rtol=1e-12)
        ):
            return False
        self.carbon["cap_t"] = min(constant / weight.flat[0], self.carbon.get("cap_t", np.inf))
        return True

    def _store_weights(self, table: str, row: Any) -> np.ndarray:
        """What each store's loss of energy counts for. A cyclic one loses none."""
        frame, carriers = self.source.static(table), self.source.static("carriers")
        carrier = frame.carrier
        if row.type == "operational_limit":
            weight = carrier == row.carrier_attribute
        else:
            weight = carrier.map(carriers.get(row.carrier_attribute, {})).fillna(0)
        return weight.to_numpy(float) * ~frame[STATE[table][1]].to_numpy(bool)

    def _of_energy(self, name: str, row: Any, year: int | None) -> list[pd.DataFrame]:
        source, frame = self.source, self.source.static("generators")
        years = source.of_periods("years") / (source.span if year is None else 1) / self._hours
        if row.type == "primary_energy":
            each = primary_energy(source, row.carrier_attribute)
        else:
            each = (frame.carrier == row.carrier_attribute).to_numpy()[None, None, None] / frame.sign.to_numpy(float)
        counted = each.any(axis=(0, 1, 2))
        terms = [
            self._energy_terms(
                "generators", frame.index[counted], each[..., counted] * source.weights("generators") * years
            )
        ]
        for table in STATE:
            each = self._store_weights(table, row)
            if len(rows := source.static(table).index[each != 0]):
                terms.append(self._energy_terms(table, rows, each[each != 0] * source.step[:, None] * years))
                lossy = source.series(table, "standing_loss", rows).any(axis=(0, 1, 2)) | (table == "storage_units")
                source.say(table, rows, lossy, f"counts toward {name} by its net output, and not by its loss of energy")
        return terms

    def _energy_terms(self, table: str, rows: pd.Index, weight: np.ndarray) -> pd.DataFrame:
        if not len(rows):
            return pd.DataFrame()
        return self.homes[table].loc[rows, ["table", "asset"]].assign(**self.source.column(rows, "per_mwh", weight))

    def _capacity_terms(
        self, table: str, carriers: list[str], year: int | None, attribute: str = "", bus: str = ""
    ) -> pd.DataFrame:
        """The extendable capacity of some carriers, each MW times an `attribute`."""
        source, frame, home = self.source, self.source.static(table), self.homes[table]
        if "carrier" not in frame:
            return pd.DataFrame()
        weight, active = home["size"] * (frame[attribute] if attribute else 1), source.is_active(frame)
        if source.years and year is None:
            weight = weight / (source.span.ravel() @ active)
            weight = weight * (source.of_periods("objective").ravel() @ active if attribute == "capital_cost" else 1)
        chosen = frame.carrier.isin(carriers) & frame.filter(like="_extendable").iloc[:, 0].astype(bool)
        chosen &= (frame.get("bus0", frame.get("bus")) == bus) | (not bus)
        chosen &= active[source.years.index(year)] if year else True
        return home[["table", "asset"]].assign(per_unit=weight)[chosen]

    def _add(self, name: str, sense: str, constant: np.ndarray, year: int | None, terms: list[pd.DataFrame]) -> None:
        """PyPSA leaves out a constraint that has no terms."""
        if not (terms := [rows.assign(limit=name) for rows in terms if len(rows)]):
            return
        index = pd.Index([name], dtype=object)
        over = "horizon" if year is None and self.source.years else "year"
        columns: dict[str, Any] = {"in_year": year, "over": over, "holds_for": "each"}
        for column, other in (("min_total", "<="), ("max_total", ">=")):
            columns |= self.source.column(index, column, constant) if sense != other else {}
        self._limits.append(pd.DataFrame(columns, index))
        self._terms += terms
