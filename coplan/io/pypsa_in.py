"""Read a PyPSA network as its linear optimiser sees it."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.errors import InputError, import_extra
from coplan.io.extras import warn_about
from coplan.io.pypsa_attributes import warn_of_the_unread

_BASE_MVA = 100.0
_STEPS = 20
"""Units into which a capacity that PyPSA would choose freely is split."""
_MOST_NEW_CIRCUITS = 3
_MOST_UNITS = 10_000
_ENDS = {"bus0": "from_bus", "bus1": "to_bus"}


def from_pypsa(network_or_path: Any) -> Case:
    """The case of a `pypsa.Network`, which is not changed, or of the path of its netCDF file or CSV folder.

    Each snapshot becomes a scenario of one level, whose hours are the sum of the objective weightings.
    Warns of whatever is left out; raises `InputError` for a damaged network. Nothing is fetched.
    """
    pypsa = import_extra("pypsa")
    is_path = isinstance(network_or_path, str | os.PathLike)
    place = str(network_or_path) if is_path else "the network"
    with pypsa.option_context("general.allow_network_requests", False):
        network = _read(Path(network_or_path)) if is_path else network_or_path
        if not isinstance(network, pypsa.Network):
            raise InputError(f"{place}: is not a PyPSA network; give one, its netCDF file or its CSV folder")
        if network.has_scenarios or isinstance(network.snapshots, pd.MultiIndex):
            raise InputError(f"{place}: has investment periods or scenarios; give a network with only one of them")
        if network.buses.empty:
            raise InputError(f"{place}: holds no PyPSA buses; save it with export_to_netcdf or export_to_csv_folder")
        try:
            parts = _Reader(network if is_path else _copy(network), place).parts()
        except InputError:
            raise
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"{place}: cannot be converted ({error!r}); run its consistency_check") from error
    return Case(name=network.name or "case", base_mva=_BASE_MVA, study={"power": "dc"}, **parts)


def _read(path: Path) -> Any:
    if not path.exists():
        raise InputError(f"{path}: does not exist; give a netCDF file or a CSV folder on this computer")
    network = import_extra("pypsa").Network()
    try:
        # An absolute path cannot be taken for a URL.
        (network.import_from_csv_folder if path.is_dir() else network.import_from_netcdf)(path.resolve())
    except Exception as error:  # PyPSA lets through whatever its file libraries raise
        raise InputError(f"{path}: is not a PyPSA network ({error}); export it again") from error
    return network


def _copy(network: Any) -> Any:
    """A copy without the solver's model, which `Network.copy` refuses once it has been solved."""
    shell = object.__new__(type(network))
    shell.__dict__.update(network.__dict__, _model=None)
    return shell.copy(snapshots=network.snapshots)


def _extreme(series: pd.DataFrame) -> pd.Series:
    """The value of each column that is furthest from zero."""
    return series.max().where(series.max() >= -series.min(), series.min())


def _differs(series: pd.DataFrame, other: Any) -> np.ndarray:
    return ~np.isclose(series.to_numpy(float), np.asarray(other, dtype=float), equal_nan=True).all(axis=0)


class _Reader:
    """Builds the tables from a network that it may change."""

    def __init__(self, network: Any, place: str) -> None:
        self.network, self.place = network, place
        weights = network.snapshot_weightings.objective.astype(float)
        if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
            raise InputError(f"{place}, snapshot_weightings: must be 0 or more, and not all 0; correct `objective`")
        warn_about("PyPSA snapshots", weights.index[weights == 0], "left out, having no weight")
        self.weights = weights[weights > 0]
        self.factors: list[pd.DataFrame] = []
        self.peak_mw = 0.0

    def parts(self) -> dict[str, pd.DataFrame]:
        self.check_buses()
        warn_of_the_unread(self.network)
        self.network.calculate_dependent_values()
        parts = {"buses": self.buses(), "loads": self.loads()}  # loads first: they size unlimited candidates
        parts |= {"lines": self.lines(), "generators": self.generators(), "links": self.links()}
        parts["levels"] = pd.DataFrame({"name": ["snapshots"], "hours": [self.weights.sum()]})
        factors = pd.concat(self.factors, axis=1)
        if len(factors.columns):
            scenarios = pd.concat([(self.weights / self.weights.sum()).rename("probability"), factors], axis=1)
            parts["scenarios"] = scenarios.set_axis(scenarios.index.astype(str))
        return {table: frame if "name" in frame else frame.rename_axis("name") for table, frame in parts.items()}

    def check_buses(self) -> None:
        problems = [
            f"{self.place}, {table} {name}, {column}: there is no bus {bus!r}; add it or correct the name"
            for table in ("lines", "transformers", "links", "generators", "loads", "shunt_impedances")
            for column, buses in self.active(table).filter(["bus", *_ENDS]).items()
            for name, bus in buses[~buses.isin(self.network.buses.index)].items()
        ]
        if problems:
            raise InputError(problems)

    def active(self, table: str) -> pd.DataFrame:
        frame = getattr(self.network, table)
        return frame[frame.active.astype(bool)] if "active" in frame else frame

    def series(self, table: str, attribute: str) -> pd.DataFrame:
        """An attribute of the active components, by snapshot, whether or not it varies."""
        dense = self.network.get_switchable_as_dense(self.network.components[table].name, attribute)
        return dense.loc[self.weights.index, self.active(table).index].astype(float)

    def mean(self, table: str, attribute: str) -> pd.Series:
        series = self.series(table, attribute)
        varies = _differs(series, series.iloc[0])
        warn_about(f"PyPSA {table}", series.columns[varies], f"{attribute} varies in time; its mean is taken")
        return series.iloc[0].where(~varies, self.weights @ series / self.weights.sum())

    def capital_cost(self, table: str) -> pd.Series:
        """Cost of one MW over the snapshots; newer versions of PyPSA derive it from an overnight cost."""
        component = self.network.components[table]
        if len(component.static) and hasattr(type(component), "periodized_cost"):
            return component.periodized_cost.to_pandas().reindex(self.active(table).index)
        return self.active(table).capital_cost

    def buses(self) -> pd.DataFrame:
        buses, shunts = self.network.buses, self.active("shunt_impedances")
        other = buses.index[~buses.carrier.isin(["AC", "DC", ""])]
        warn_about("PyPSA buses", other, "the carrier is not AC or DC; read as a power bus all the same")
        placed = (buses.x != 0).any() or (buses.y != 0).any()
        return pd.DataFrame(
            {
                "base_kv": buses.v_nom,
                "v_min_pu": buses.v_mag_pu_min.where(buses.v_mag_pu_min > 0),
                "v_max_pu": buses.v_mag_pu_max.where(np.isfinite(buses.v_mag_pu_max)),
                "shunt_mvar": shunts.b_pu.groupby(shunts.bus).sum().reindex(buses.index),
                "lon": buses.x if placed else np.nan,
                "lat": buses.y if placed else np.nan,
            }
        )

    def loads(self) -> pd.DataFrame:
        loads = self.active("loads")
        power, reactive = self.series("loads", "p_set") * -loads.sign, self.mean("loads", "q_set") * -loads.sign
        warn_about("PyPSA loads", loads.index[power.isna().any()], "p_set has gaps, which are taken as 0")
        power = power.fillna(0.0)
        self.peak_mw = float(power.clip(lower=0).sum(axis=1).max())
        # A factor cannot be negative, so a load that changes sign is split in two.
        mixed = loads.index[(power.min() < 0) & (power.max() > 0)]
        injections = power[mixed].clip(upper=0).add_suffix(" injection")
        power[mixed] = power[mixed].clip(lower=0)
        power = pd.concat([power, injections], axis=1)
        peak = _extreme(power)
        factors = (power / peak).fillna(1.0).abs()
        self.factors.append(factors.loc[:, _differs(factors, 1)].add_prefix("loads:"))
        reactive = reactive.reindex(peak.index) / (self.weights @ factors / self.weights.sum())
        return pd.DataFrame({"bus": [*loads.bus, *loads.bus[mixed]], "p_mw": peak, "q_mvar": reactive})

    def lines(self) -> pd.DataFrame:
        parts = []
        for table in ("lines", "transformers"):
            frame = self.active(table)
            inactive = getattr(self.network, table).index.difference(frame.index)
            warn_about(f"PyPSA {table}", inactive, "inactive, so left out; PyPSA 1.2 would still tie its ends' angles")
            if frame.empty:
                continue
            direct = frame.bus0.map(self.network.buses.carrier) == "DC"  # there, resistance shares out the flow
            tap = frame.tap_ratio.where(frame.tap_side == 0, 1 / frame.tap_ratio) if "tap_ratio" in frame else 1.0
            free = frame.s_nom_extendable.astype(bool)
            present = frame.s_nom.where(~free, np.maximum(frame.s_nom, frame.s_nom_min))
            fresh = frame.s_nom_mod.where(frame.s_nom_mod > 0, frame.s_nom_max.clip(upper=self.peak_mw))
            size = present.where(~free | (present > 0), fresh)
            room = np.floor((frame.s_nom_max - present) / size + 1e-9).clip(0, _MOST_NEW_CIRCUITS)
            what = f"extendable, so up to {_MOST_NEW_CIRCUITS} whole circuits like it are offered, within s_nom_max"
            warn_about(f"PyPSA {table}", frame.index[free], what)
            rating = size * self.mean(table, "s_max_pu")
            part = frame[list(_ENDS)].rename(columns=_ENDS)
            part = part.assign(
                r_pu=frame.r_pu_eff.where(~direct, 0.0) / tap * _BASE_MVA,
                x_pu=frame.x_pu_eff.where(~direct, frame.r_pu_eff) / tap * _BASE_MVA,
                b_pu=frame.b_pu / _BASE_MVA,
                tap=tap,
                rating_mva=rating.where(np.isfinite(rating)),
                length_km=frame.length.where(frame.length > 0) if "length" in frame else np.nan,
                existing=(present > 0).astype(int),
                max_new=room.where(free).fillna(0),
                annual_cost=(self.capital_cost(table) * size).where(free, 0.0),
            )
            if table == "transformers":
                part.index = part.index.where(~part.index.isin(self.network.lines.index), part.index + " transformer")
            warn_about(f"PyPSA {table}", frame.index[rating == 0], "left out, having no capacity; set s_nom")
            parts.append(part[(rating != 0).to_numpy()])
        return pd.concat(parts) if parts else pd.DataFrame()

    def output_range(self, table: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Least and most output by snapshot, as shares of the capacity."""
        frame = self.active(table)
        low, high, given = (self.series(table, attribute) for attribute in ("p_min_pu", "p_max_pu", "p_set"))
        free = frame.p_nom_extendable.astype(bool)
        warn_about(f"PyPSA {table}", frame.index[free & given.notna().any()], "p_set is left out")
        fixed = given / frame.p_nom.where(~free & (frame.p_nom > 0))
        # A unit that PyPSA may switch off must not be made to run.
        low = low.clip(upper=pd.Series(np.where(frame.committable, 0, np.inf), index=frame.index), axis=1)
        return fixed.fillna(low), fixed.fillna(high)

    def units(self, table: str, usable: pd.Series) -> pd.DataFrame:
        """Rows of whole units: their `source` in PyPSA, `size` in MW, and how many exist or may be built.

        `usable` is the mean output of one MW of capacity.
        """
        frame = self.active(table)
        free, least = frame.p_nom_extendable.astype(bool), frame.p_nom_min
        modular = free & (frame.p_nom_mod > 0)
        smooth = free & ~modular
        enough = least + self.peak_mw / usable.where(usable > 0, 1.0)
        unlimited = ~np.isfinite(frame.p_nom_max)
        most = frame.p_nom_max.where(~unlimited, enough)
        size = frame.p_nom.where(~free, frame.p_nom_mod.where(modular, (most - least) / _STEPS))
        existing = np.ceil(least / size - 1e-9).where(modular, ~free * 1.0).abs()
        total = np.floor(most / size + 1e-9).where(~unlimited, np.ceil(most / size))
        new = (total - existing).clip(0, _MOST_UNITS).where(modular, (smooth & (size > 0)) * _STEPS)
        for rows, what in (
            (smooth, f"extendable without p_nom_mod, so offered in {_STEPS} equal units above p_nom_min"),
            (free & unlimited, "has no p_nom_max; enough is offered to meet the peak demand at its mean availability"),
            (free & (frame.p_nom + least > 0), "extendable, so p_nom_min exists at no cost and p_nom is left out"),
        ):
            warn_about(f"PyPSA {table}", frame.index[rows], what)
        cost = (self.capital_cost(table) * size).where(free, 0.0)
        units = pd.DataFrame({"source": frame.index, "size": size, "existing": existing, "max_new": new})
        units["annual_cost"] = cost
        built = units.assign(size=least, existing=1, max_new=0, annual_cost=0.0)[smooth & (least > 0)]
        return pd.concat([units, built.rename(index="{} existing".format)]) if len(built) else units

    def generators(self) -> pd.DataFrame:
        frame = self.active("generators")
        if frame.empty:
            return pd.DataFrame()
        ends = [end * frame.sign for end in self.output_range("generators")]
        low, high = np.minimum(*ends), np.maximum(*ends)
        top = _extreme(high)
        factors = (high / top).fillna(1.0).clip(0, 1)
        # The model lowers the least output to what is available, so a must-run profile is carried exactly.
        follows = ~_differs(factors.mul(top).clip(upper=low.max(), axis=1), low)
        bottom = np.minimum(low.max().where(follows, low.min()), top)
        warn_about("PyPSA generators", frame.index[~follows], "the least output varies in time; its lowest is taken")
        cut = _differs(factors * top, high)
        warn_about("PyPSA generators", frame.index[cut], "p_max_pu changes sign; its smaller side is taken as 0")
        square = self.mean("generators", "marginal_cost_quadratic") / frame.sign**2
        what = "extendable, so the quadratic cost applies to each unit and not to their sum"
        warn_about("PyPSA generators", frame.index[(square != 0) & frame.p_nom_extendable], what)
        units = self.units("generators", self.weights @ high / self.weights.sum())
        source, size = units.pop("source"), units.pop("size")
        factors = factors[source].set_axis(units.index, axis=1)
        self.factors.append(factors.loc[:, _differs(factors, 1)].add_prefix("generators:"))
        return units.assign(
            bus=source.map(frame.bus),
            carrier=source.map(frame.carrier),
            p_min_mw=(source.map(bottom) * size).fillna(0.0),
            p_max_mw=(source.map(top) * size).replace(np.inf, np.nan),
            cost_per_mwh=source.map(self.mean("generators", "marginal_cost") / frame.sign),
            cost_per_mw2h=source.map(square),
        )

    def links(self) -> pd.DataFrame:
        frame = self.active("links")
        if frame.empty:
            return pd.DataFrame()
        further = frame.filter(regex=r"^bus([2-9]|\d\d+)$").isin(self.network.buses.index).any(axis=1)
        warn_about("PyPSA links", frame.index[further], "ports beyond bus1 are left out")
        low, high = self.output_range("links")
        varies = _differs(low, low.iloc[0]) | _differs(high, high.iloc[0])
        warn_about("PyPSA links", frame.index[varies], "limits vary in time; the widest are taken")
        efficiency = self.mean("links", "efficiency")
        units = self.units("links", high.max() * efficiency)
        source, size = units.pop("source"), units.pop("size")
        return units.assign(
            from_bus=source.map(frame.bus0),
            to_bus=source.map(frame.bus1),
            p_min_mw=(source.map(low.min()) * size).fillna(0.0).replace(-np.inf, np.nan),
            p_max_mw=(source.map(high.max()) * size).fillna(0.0).replace(np.inf, np.nan),
            loss_fraction=1 - source.map(efficiency),
            cost_per_mwh=source.map(self.mean("links", "marginal_cost")),
        )
