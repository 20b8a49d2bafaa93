"""The `Case`: networks, candidates and demand, checked once and never changed."""

import functools
import html
import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pandas as pd

import coplan
from coplan.case.checks import check_across
from coplan.case.delimited import read_profile_file
from coplan.case.fields import suggestion
from coplan.case.plausibility import warn_of_units
from coplan.case.profile_table import read_profiles
from coplan.case.raw import RawTable
from coplan.case.schema import ASSETS, CARRIERS, HOURS_PER_YEAR, TABLES
from coplan.case.settings import HEADER, SECTIONS, check_section, with_defaults
from coplan.case.tables import tidy
from coplan.errors import InputError

_Function = TypeVar("_Function", bound=Callable[..., Any])
_WHOLE_YEAR = {"name": ["year"], "hours": [HOURS_PER_YEAR]}


class Case:
    """A planning problem: tables of components, and settings.

    Pass each table (`buses`, `lines`, `generators`, ...) as a DataFrame with a `name` column or index,
    `name`, `base_mva` and the like as values, and each section (`budgets`, `lost_load`, `study`, ...) as
    a dict. The case reference lists every column with its unit. Each is read back as an attribute,
    which is a copy: use `edit` or `replace` to derive a changed case. `profiles` may be the path of a CSV file.

    Raises `InputError`, listing every problem.
    """

    __slots__ = ("_derived", "_settings", "_tables")
    _derived: dict[tuple, Any]
    _settings: dict[str, Any]
    _tables: dict[str, pd.DataFrame]

    # For editors and type checkers. `_part` serves them all, and a test keeps this list in step with the schema.
    name: str
    base_mva: float
    discount_rate: float
    horizon_end: str
    time_zone: str
    buses: pd.DataFrame
    lines: pd.DataFrame
    shifters: pd.DataFrame
    upratings: pd.DataFrame
    links: pd.DataFrame
    generators: pd.DataFrame
    cost_points: pd.DataFrame
    loads: pd.DataFrame
    gases: pd.DataFrame
    nodes: pd.DataFrame
    pipes: pd.DataFrame
    compressors: pd.DataFrame
    valves: pd.DataFrame
    wells: pd.DataFrame
    gas_loads: pd.DataFrame
    heat_loads: pd.DataFrame
    heaters: pd.DataFrame
    points: pd.DataFrame
    sources: pd.DataFrame
    point_loads: pd.DataFrame
    converters: pd.DataFrame
    stores: pd.DataFrame
    reservoirs: pd.DataFrame
    shares: pd.DataFrame
    limits: pd.DataFrame
    limit_terms: pd.DataFrame
    contingencies: pd.DataFrame
    maintenance: pd.DataFrame
    levels: pd.DataFrame
    profiles: pd.DataFrame
    sequence: pd.DataFrame
    years: pd.DataFrame
    scenarios: pd.DataFrame
    budgets: dict[str, float]
    lost_load: dict[str, float]
    carbon: dict[str, float]
    reserve: dict[str, float]
    scheduling: dict[str, Any]
    uncertainty: dict[str, Any]
    study: dict[str, Any]

    def __init__(self, **parts: Any) -> None:
        self._assemble({}, parts, "", [])

    def _assemble(
        self, checked: Mapping[str, pd.DataFrame], parts: Mapping[str, Any], file: str, problems: list[str]
    ) -> None:
        """Check `parts` and take them, beside tables that are `checked` already."""
        known = [*TABLES, *SECTIONS, *(field.name for field in HEADER)]
        problems += [f"{file}{key}: unknown; {suggestion(key, known)}" for key in parts if key not in known]
        header = {field.name: parts.get(field.name) for field in HEADER}
        settings = with_defaults(check_section(header, HEADER, file.strip() or "case", problems), HEADER)
        for section, fields in SECTIONS.items():
            values = {} if parts.get(section) is None else parts[section]
            settings[section] = check_section(values, fields, f"{file}[{section}]", problems)

        tables, sources, unread = {}, {}, set()
        checked, parts = dict(checked), dict(parts)
        for name, table in TABLES.items():
            if name == "levels" and "profiles" not in checked:
                _take_profiles(checked, parts, settings["time_zone"], problems)
            if name in checked:
                tables[name], sources[name] = checked[name].copy(deep=False), RawTable(checked[name], name)
                continue
            sources[name] = _as_raw(name, parts.get(name), problems)
            tables[name] = sources[name].frame if name == "profiles" else tidy(sources[name], table, problems)
            if (tables[name].index == "").any():
                unread.add(name)
        if "lines" not in checked:
            tables["lines"]["tap"] = tables["lines"].tap.replace(0.0, 1.0)
        check_across(tables, sources, unread, tables.keys() - checked.keys(), problems)
        if not problems and all(tables[places].empty for places in ("buses", "nodes", "points")):
            problems.append("the case has no network; add a table of buses, of nodes, or both")
        if problems:
            raise InputError(problems)
        for name, frame in tables.items():
            if name not in checked:
                warn_of_units(name, frame, sources[name], is_calendar=len(tables["maintenance"]) > 0)
        self.__setstate__((settings, tables))

    def _part(self, key: str) -> Any:
        if key in TABLES:
            return self._tables[key].copy()
        if key in SECTIONS:
            return dict(self._settings[key])
        if any(key == field.name for field in HEADER):
            return self._settings[key]
        raise AttributeError(f"a case has no {key!r}; {suggestion(key, [*TABLES, *SECTIONS])}")

    if not TYPE_CHECKING:  # so that a checker reports a misspelt table
        __getattr__ = _part

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._tables, *self._settings]

    def __setattr__(self, key: str, value: Any) -> None:
        raise AttributeError(f"a case is never changed in place; use case.replace({key}=...)")

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        return self._settings, self._tables

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, pd.DataFrame]]) -> None:
        object.__setattr__(self, "_settings", state[0])
        object.__setattr__(self, "_tables", state[1])
        object.__setattr__(self, "_derived", {})

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Case):
            return NotImplemented
        return self._settings == other._settings and all(
            frame.equals(other._tables[name]) for name, frame in self._tables.items()
        )

    def replace(self, **parts: Any) -> "Case":
        """A copy with some tables or settings changed, given as to `Case`.

        A table is replaced whole. A section's dict is merged into the present one, where a value of None
        removes that entry. None in place of a table or section empties it.
        """
        merged = {**self._settings, **parts}
        for section in SECTIONS:
            if isinstance(parts.get(section), Mapping):
                merged[section] = {**self._settings[section], **parts[section]}
        kept = {
            name: frame for name, frame in self._tables.items() if name not in parts or _both_empty(frame, parts[name])
        }
        derived = Case.__new__(Case)
        derived._assemble(kept, merged, "", [])
        return derived

    def edit(self, table: str, rows: str | int | Iterable[str | int], /, **cells: Any) -> "Case":
        """A copy with some cells changed: `case.edit("lines", "L1", rating_mva=120)`.

        `rows` is a name, or several. Each keyword is a column, in its own unit, with one value for all those rows
        or a list, dict or Series with one for each. None empties a cell. The result is checked like any case.
        """
        if not isinstance(table, str) or table not in TABLES:
            raise InputError(f"edit: {table!r} is not a table; {suggestion(str(table), TABLES)}")
        frame = self._tables[table].astype(object)
        names = [str(name) for name in (rows if isinstance(rows, Iterable) and not isinstance(rows, str) else [rows])]
        problems = [
            f"{table}: has no row {name!r}; {suggestion(name, frame.index)}"
            for name in names
            if name not in frame.index
        ]
        for column, given in cells.items():
            if column not in (*frame, *TABLES[table].profile_fields) and ":" not in column:
                problems.append(f"{table}: has no column {column!r}; {suggestion(column, frame.columns)}")
            elif not problems:
                frame[column] = frame.get(column)
                frame.loc[names, column] = _one_for_each(names, given, f"{table}, column {column}")
        if problems:
            raise InputError(problems)
        return self.replace(**{table: frame})

    def scale_demand(
        self, factor: float = 1.0, *, power: float = 1.0, gas: float = 1.0, heat: float = 1.0, other: float = 1.0
    ) -> "Case":
        """A copy with every demand multiplied by `factor`, and each carrier's by its own factor too.

        The generators' `schedule_mw` scale with the demand for power, as they do with a level's factor.
        """
        scaled = {}
        for carrier, multiple in {"power": power, "gas": gas, "heat": heat, "other": other}.items():
            if not (0 <= factor < math.inf and 0 <= multiple < math.inf):
                raise InputError(f"demand factors must be finite and at least 0; got {factor} and {multiple}")
            frame = getattr(self, CARRIERS[carrier].table)
            frame[frame.columns.intersection([CARRIERS[carrier].column, "q_mvar", "p_min_mw"])] *= factor * multiple
            scaled[CARRIERS[carrier].table] = frame
        if (generators := self.generators).schedule_mw.notna().any():
            scaled["generators"] = generators.assign(schedule_mw=generators.schedule_mw * factor * power)
        return self.replace(**scaled)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the case as a folder, or in the format that a suffix names, as `coplan.save_case` does."""
        coplan.save_case(self, path)

    def _overview(self) -> pd.DataFrame:
        rows = {}
        for name, frame in self._tables.items():
            if len(frame):
                asset = name in ASSETS
                rows[name] = [len(frame), *(frame[c].sum() if asset else "" for c in ("existing", "max_new"))]
        return pd.DataFrame.from_dict(rows, orient="index", columns=["rows", "existing", "candidates"])

    def _peak_demand_mw(self, table: str, column: str) -> float:
        loads, levels, profiles = (self._tables[name] for name in (table, "levels", "profiles"))
        highest = profiles.reindex(levels.index).T.groupby(lambda name: name.partition("@")[0]).max().T
        mw = loads[column].groupby(loads.profile).sum()
        return float((highest.reindex(columns=mw.index).fillna(1.0) @ mw * levels.factor).max())

    def __repr__(self) -> str:
        demand = {name: self._peak_demand_mw(where.table, where.column) for name, where in CARRIERS.items()}
        peaks = ", ".join(f"{name} {mw:,.1f} MW" for name, mw in demand.items() if mw)
        return f"Case {self.name}\n{self._overview().to_string()}\nPeak demand: {peaks or 'none'}"

    def _repr_html_(self) -> str:
        return f"<p><b>Case {html.escape(self.name)}</b></p>{self._overview().to_html()}"


def once_per_case(function: _Function) -> _Function:
    """Remember what a function of a case and some names returns. Callers share that, and must not change it."""

    @functools.wraps(function)
    def remembered(case: Case, *names: Any) -> Any:
        if (key := (function, *names)) not in case._derived:
            case._derived[key] = function(case, *names)
        return case._derived[key]

    return cast(_Function, remembered)


def case_from_files(parts: Mapping[str, Any], settings_file: str, problems: list[str]) -> Case:
    """Make a case whose messages name the settings' file, and include a reader's own `problems`."""
    case = Case.__new__(Case)
    case._assemble({}, parts, f"{settings_file} ", problems)
    return case


def _one_for_each(names: list[str], given: Any, place: str) -> list[Any]:
    if isinstance(given, Mapping | pd.Series):
        by_name = {str(name): value for name, value in given.items()}
        if missing := [name for name in names if name not in by_name]:
            raise InputError(f"{place}: has no value for the row {missing[0]!r}; index it by their names")
        given = [by_name[name] for name in names]
    values = list(given) if pd.api.types.is_list_like(given) else [given] * len(names)
    if len(values) != len(names) or any(map(pd.api.types.is_list_like, values)):
        raise InputError(f"{place}: has {len(values)} values for {len(names)} rows; give one plain value for each")
    return values


def _both_empty(frame: pd.DataFrame, given: Any) -> bool:
    return not len(frame) and (given is None or (isinstance(given, pd.DataFrame) and given.equals(frame)))


def _take_profiles(
    checked: dict[str, pd.DataFrame], parts: dict[str, Any], time_zone: str, problems: list[str]
) -> None:
    """Read the profiles. Their timestamps give the levels, and their years the scenarios, where the case has none."""
    given = parts.get("profiles")
    if isinstance(given, str | os.PathLike):
        given = read_profile_file(Path(given).expanduser(), problems)
    raw, names = _as_raw("profiles", given, problems), None
    if len(raw.frame):
        own = _as_raw("levels", parts.get("levels"), [])
        levels = checked["levels"] if "levels" in checked else tidy(own, TABLES["levels"], [])
        names = None if levels.equals(tidy(_as_raw("levels", None, []), TABLES["levels"], [])) else levels.index
    read = read_profiles(raw, names, time_zone, problems)
    parts["profiles"] = RawTable(read.frame, raw.place)
    if read.levels is not None:
        checked.pop("levels", None)
        parts["levels"] = read.levels
    listed = checked["scenarios"] if "scenarios" in checked else _as_raw("scenarios", parts.get("scenarios"), []).frame
    if read.weather_years and not len(listed):
        checked.pop("scenarios", None)
        parts["scenarios"] = {"name": list(read.weather_years)}


def _as_raw(name: str, given: Any, problems: list[str]) -> RawTable:
    if not isinstance(given, RawTable):
        try:
            given = RawTable(pd.DataFrame(given), name)
        except (TypeError, ValueError):
            problems.append(f"{name}: expected a DataFrame, not {type(given).__name__}")
            given = RawTable(pd.DataFrame(), name)
    if name == "levels" and len(given.frame) == 0:
        return RawTable(pd.DataFrame(_WHOLE_YEAR), name)
    return given
