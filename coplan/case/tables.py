"""Turn a table as it was given into one with the schema's columns, types and defaults."""

import math
import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from coplan.case import cells
from coplan.case.fields import Field, closest, number, suggestion
from coplan.case.plausibility import unit_hint
from coplan.case.raw import RawTable
from coplan.case.schema import UNCERTAIN_TABLES, UNIT_COUNTS, Table
from coplan.errors import warn

_NOTE = re.compile(r"#.*|(notes?|comments?|remarks?|description|source|توضیحات|یادداشت)(_.*|\d*)")
_REMARK = "A remark."
_AS_A_REMARK = "(To keep it as a remark, start its name with note_.)"
_OTHER_WORDS = {
    "from": ("from_bus", "from_node"),
    "to": ("to_bus", "to_node"),
    **dict.fromkeys(
        ("capacity", "capacity_mw", "size_mw", "rating_mw"), ("p_max_mw", "max_mw", "rating_mva", "max_flow_mw")
    ),
}
_IF_MISSING = {"x_pu": ", as ohms × base_mva / kV²; under power = transport any value will do"}
_LARGEST_NUMBER = 1e14
"""Beyond this a solver's arithmetic means nothing."""


def header_key(header: Hashable) -> str:
    """A header as the schema would spell it: "From Bus" and "Rating (MVA)" become from_bus and rating_mva."""
    return re.sub(r"[\s\-_()\[\]]+", "_", cells.text(header).casefold().replace("p.u.", "pu")).strip("_")


def is_remark(key: str) -> bool:
    """Whether a `header_key` says that what it heads is for people to read."""
    return bool(_NOTE.fullmatch(key))


def read_columns(raw: RawTable, table: Table, problems: list[str]) -> dict[str, np.ndarray]:
    """Every column of the schema, and any remarks, in their types. Faults are added to `problems`."""
    given, fields = match_columns(raw, table, problems)
    size = len(raw.frame)
    columns: dict[str, Any] = {}
    continuous = np.zeros(size, dtype=bool)
    if "continuous" in given:
        continuous = _read_numbers(given["continuous"], size, table.name, fields["continuous"], raw, []) == 1
    for key, declared in fields.items():
        if key not in given and declared.required and size:
            problems.append(f"{raw.place}: column {key} is missing; add it{_IF_MISSING.get(key, '')}")
        if key in UNIT_COUNTS and continuous.any():
            columns[key] = _read_units(
                given.get(key, pd.Series([None] * size)), continuous, table.name, declared, raw, problems
            )
        elif declared.kind in ("number", "count"):
            columns[key] = _read_numbers(given.get(key), size, table.name, declared, raw, problems)
        else:
            columns[key] = _read_words(given.get(key), size, declared, raw, problems)
    if "existing" in given:
        blank = np.array([not cells.text(cell) for cell in given["existing"]], dtype=bool) & (columns["max_new"] > 0)
        for position in np.flatnonzero(blank)[:1]:
            warn(f"{raw.at(position, 'existing')}: is empty beside a max_new, and so counts as 1; for none, write 0")
    return columns


def tidy(raw: RawTable, table: Table, problems: list[str]) -> pd.DataFrame:
    """The columns as a frame indexed by name. Faults are added to `problems`."""
    columns = read_columns(raw, table, problems)
    names = pd.Index(columns.pop("name"), name="name", dtype=object)
    for position in np.flatnonzero(names.duplicated() & (names != "")):
        problems.append(f"{raw.at(position, 'name')}: {names[position]!r} is repeated; give each row its own name")
    # Told nothing, pandas 3 would give text a type of its own.
    texts = {key: pd.Series(values, names, dtype=object) for key, values in columns.items() if values.dtype == object}
    frame = pd.DataFrame(columns | texts, index=names)
    for low, high in table.ordered:
        for position in np.flatnonzero(columns[low] > columns[high]):
            problems.append(
                f"{raw.at(position, low)}: {frame[low].iloc[position]:g} is above {high} "
                f"({frame[high].iloc[position]:g}); lower it, or raise {high}"
                + unit_hint(table.name, table.fields[low], frame[low].iloc[position])
            )
    return frame


def match_columns(raw: RawTable, table: Table, problems: list[str]) -> tuple[dict[str, pd.Series], dict[str, Field]]:
    """The given columns under the schema's names, and the declaration of every column to keep."""
    frame, fields = raw.frame, table.fields
    optional = table.profile_fields
    joined = {key.replace("_", ""): key for key in (*fields, *optional)}
    if "profile" in optional:
        (main,) = (field.name for field in table.columns if field.profile == "profile")
        joined[f"{main}profile".replace("_", "")] = "profile"
    joined |= {"year": "name"} if table.name == "years" else {}
    given: dict[str, pd.Series] = {}
    for position, header in enumerate(frame.columns):
        values, key = frame.iloc[:, position], header_key(header)
        key = joined.get(key.replace("_", ""), key)
        extra = _scenario_column(cells.text(header)) if table.name in ("scenarios", "levels") else None
        if extra:
            key, fields[extra.name] = extra.name, extra
        elif key in optional and key not in fields:
            if not any(map(cells.text, values)):
                continue
            fields[key] = optional[key]
        elif key not in fields:
            if key.endswith("_profile") and key.removesuffix("_profile") in fields:
                can = ", ".join(field.name for field in table.columns if field.profile) or "none"
                problems.append(f"{raw.place}, column {key}: that column cannot vary in time; those that can: {can}")
                continue
            if not key and not any(map(cells.text, values)):
                continue
            if not is_remark(key):
                meant = [name for name in _OTHER_WORDS.get(key, ()) if name in table.fields]
                if meant and not any(header_key(other) == meant[0] for other in frame.columns):
                    remedy = f"did you mean {meant[0]!r}? {_AS_A_REMARK}"
                    problems.append(f"{raw.place}, column {cells.text(header)}: unknown column; {remedy}")
                    continue
                if closest(key, [*table.fields, *optional], cutoff=0.7) or _holds_numbers(values):
                    problems.append(
                        f"{raw.place}, column {cells.text(header) or position + 1}: unknown column; "
                        f"{suggestion(key, [*table.fields, *optional])} {_AS_A_REMARK}"
                    )
                    continue
                warn(f"{raw.place}, column {header}: not a column of {table.name}; kept as a remark")
                key = f"note_{key or position + 1}"
            fields[key] = Field(key, "text", _REMARK)
        if key in given:
            problems.append(f"{raw.place}, column {key}: appears twice; remove one")
        given[key] = values
    index = frame.index
    if "name" not in given and (index.name is not None or not pd.api.types.is_integer_dtype(index)):
        given["name"] = pd.Series(index.to_flat_index())
    # Without rows a table is not saved, so it keeps no columns of its own either.
    return given, fields if len(frame) else table.fields


def _holds_numbers(values: pd.Series) -> bool:
    """Whether a column looks like data rather than remarks."""
    filled = [cell for cell in values if cells.text(cell)]
    for cell in filled:
        try:
            cells.number(cell, ",")
        except ValueError:
            if cells.flag(cell) is None:
                return False
    return bool(filled)


def _read_words(values: pd.Series | None, size: int, declared: Field, raw: RawTable, problems: list[str]) -> np.ndarray:
    read = cells.name if declared.kind in ("name", "place") else cells.text
    words = np.array([""] * size if values is None else [read(cell) for cell in values], dtype=object)
    if values is not None and declared.meaning != _REMARK:
        for row, cell in enumerate(values):
            if isinstance(cell, cells.Unusable):
                problems.append(f"{raw.at(row, declared.name)}: {cell.reason}")
    if declared.required and values is not None:
        for position in np.flatnonzero(words == ""):
            problems.append(f"{raw.at(position, declared.name)}: is empty; fill it in")
    if declared.choices:
        words = np.array([word.lower() or declared.default for word in words], dtype=object)
        for position in np.flatnonzero(~np.isin(words, declared.choices)):
            problems.append(
                f"{raw.at(position, declared.name)}: {words[position]!r} is unknown; use one of {declared.range}"
            )
    return words


def _read_units(
    values: pd.Series, continuous: np.ndarray, table: str, declared: Field, raw: RawTable, problems: list[str]
) -> np.ndarray:
    """Numbers of units, which in the `continuous` rows may be fractions. `max_new` may be infinite there."""
    size, given = len(values), values.to_numpy(object)
    whole = _read_numbers(pd.Series(np.where(continuous, None, given)), size, table, declared, raw, problems)
    unlimited = continuous & (declared.name == "max_new") & np.array([cells.is_infinite(cell) for cell in given])
    divisible = replace(declared, kind="number", high=math.inf)
    parts = _read_numbers(
        pd.Series(np.where(continuous & ~unlimited, given, None)), size, table, divisible, raw, problems
    )
    return np.where(unlimited, np.inf, np.where(continuous, np.nan_to_num(parts, nan=1.0), whole))


def _read_numbers(
    values: pd.Series | None, size: int, table: str, declared: Field, raw: RawTable, problems: list[str]
) -> np.ndarray:
    faults: dict[int, str] = {}
    if values is None:
        numbers = np.full(size, math.nan)
    elif pd.api.types.is_numeric_dtype(values):
        numbers = values.to_numpy(dtype=float, na_value=math.nan, copy=True)
    else:
        numbers = np.full(size, math.nan)
        for position, cell in enumerate(values):
            word = cells.flag(cell) if declared.kind == "count" else None
            try:
                numbers[position] = cells.number(cell, raw.decimal) if word is None else word
            except ValueError as fault:
                faults[position] = str(fault)
    if declared.default is None and not declared.required:
        # An infinite limit is no limit, as long as it lies on the open side.
        numbers[numbers == (-math.inf if "min" in declared.name.split("_") else math.inf)] = math.nan
    empty = np.isnan(numbers)
    checks = [
        (
            np.abs(numbers) > _LARGEST_NUMBER,
            "is too large to compute with; for no limit, leave the cell empty",
        ),
        (declared.out_of_range(numbers), f"is out of range; it must be {declared.range}"),
        (~empty & (np.round(numbers) != numbers) & (declared.kind == "count"), "is not a whole number"),
    ]
    for wrong, reason in checks:
        for position in np.flatnonzero(wrong).tolist():
            value = float(numbers[position])
            faults.setdefault(position, f"{value:g} {reason}{unit_hint(table, declared, value)}")
    if declared.required and values is not None:
        for position in np.flatnonzero(empty).tolist():
            faults.setdefault(position, "is empty; fill it in")
    problems.extend(f"{raw.at(position, declared.name)}: {faults[position]}" for position in sorted(faults))
    if declared.default is not None:
        numbers[empty] = declared.default
    # A stand-in for faulty cells keeps later checks from blaming the same cell again.
    numbers[empty & (declared.kind == "count") & (declared.default is None)] = 1
    numbers[list(faults)] = 1 if declared.kind == "count" else math.nan
    return numbers.astype(int) if declared.kind == "count" else numbers


def _scenario_column(header: str) -> Field | None:
    """The declaration of a `table:name` column of scenarios or levels, if `header` is one."""
    table, colon, name = header.partition(":")
    table = table.strip().lower().replace(" ", "_")
    if not colon or table not in UNCERTAIN_TABLES:
        return None
    high = 1 if table == "generators" else float("inf")
    return number(f"{table}:{name.strip()}", "", "One component's factor.", low=0, high=high)
