"""The tables of a matgas file, under the format's column names, and its units."""

import pandas as pd

from coplan.errors import InputError, warn
from coplan.io.matgas_columns import FIELDS_READ, HARMLESS_FIELDS, LABELS, LAYOUTS, Layout
from coplan.io.mfile import MFile, MTable, as_number, identifiers

PA_PER_BAR = 1e5
_AIR_KG_M3 = 1.225
_HEATING_VALUE_MJ_M3 = 40.0


class Matgas:
    """A file's tables. `bar`, `kg_s`, `metre` and `mw` are what one of its units of each kind comes to."""

    def __init__(self, file: MFile) -> None:
        self.file = file
        file.warn_of_other_fields([*FIELDS_READ, *HARMLESS_FIELDS])
        if file.scalar("units", "si").lower() != "si":
            raise InputError(f"{file.name}, units: {file.scalar('units')!r} is not read; convert the file to 'si'")
        if as_number(file.scalar("economic_weighting", "1")) != 1:
            warn(f"{file.name}: left out: the economic_weighting of the compressors' power against the cost of gas")
        self.sound_m_s = self._sound_speed()
        pascal = self.kg_s = self.metre = 1.0
        if any(as_number(file.scalar(flag, "0")) != 0 for flag in ("is_per_unit", "per_unit")):
            pascal, self.metre = file.positive("base_pressure"), file.positive("base_length")
            self.kg_s = file.positive("base_flow", pascal / self.sound_m_s)  # GasModels' own default
        self.bar = pascal / PA_PER_BAR
        density = file.positive("standard_density", _AIR_KG_M3 * file.positive("gas_specific_gravity", 0.6))
        if file.scalar("energy_factor"):
            self.mj_kg = 1e-6 / (file.positive("energy_factor") * density * self.kg_s)
        else:
            self.mj_kg = _HEATING_VALUE_MJ_M3 / density
            warn(f"{file.name}: has no energy_factor, so gas is taken to hold {self.mj_kg:.4g} MJ/kg (40 MJ/m³)")
        self.mw = self.kg_s * self.mj_kg
        self.tables = {name: self._table(name) for name in LAYOUTS}
        self.junctions = self.tables["junction"]

    def _sound_speed(self) -> float:
        file = self.file
        if file.scalar("sound_speed"):
            return file.positive("sound_speed")
        molar_mass = file.positive("gas_molar_mass", 0.02896 * file.positive("gas_specific_gravity", 0.6))
        speed = (file.positive("R", 8.314) * file.positive("temperature") / molar_mass) ** 0.5
        if file.positive("compressibility_factor", 1.0) != 1:
            warn(
                f"{file.name}: has no sound_speed, so as in GasModels that of an ideal gas is taken, {speed:.4g} m/s, "
                "and compressibility_factor is left out"
            )
        return speed

    def _table(self, name: str) -> pd.DataFrame:
        """A table with every column that is read, including those of its `_data` extension."""
        layout, table, extension = LAYOUTS[name], self.file.table(name), self.file.table(f"{name}_data")
        names, needed = _names(table, layout), layout.needed.split()
        if missing := [column for column in needed if column not in names]:
            raise InputError(f"{table.place}: its %column_names% line has no {', '.join(missing)}; add it")
        frame = _read(table, names, max(map(names.index, needed)) + 1, layout)
        if extension.rows:
            if len(extension.rows) != len(frame) or not extension.declared:
                raise InputError(f"{extension.place}: needs a %column_names% line, and one row for each {name}")
            extra = _read(extension, extension.names, 0, layout)
            frame = frame.assign(**{column: extra[column].to_numpy() for column in extra.columns})
        frame = frame.reindex(columns=layout.read)
        return frame.assign(name=identifiers(frame.id, f"{name} "), on=(frame.status.fillna(1) > 0) * 1)

    def connected(self, name: str) -> pd.DataFrame:
        """A table with its nodes named, less the elements on junctions that are out of service."""
        frame = self.tables[name]
        ends = {"fr_junction": "from_node", "to_junction": "to_node", "junction_id": "node"}
        ends = {theirs: ours for theirs, ours in ends.items() if theirs in frame}
        frame = frame[~frame[list(ends)].isin(list(self.junctions.id[self.junctions.on == 0])).any(axis=1)]
        return frame.assign(**{ours: identifiers(frame[theirs]) for theirs, ours in ends.items()})

    def per_mwh(self, price: pd.Series) -> pd.Series:
        """A price for each of the file's units of mass, in $/MWh."""
        return price * 3600 / self.mw


def _names(table: MTable, layout: Layout) -> list[str]:
    """As in GasModels, columns go by position unless a %column_names% line names them."""
    if table.declared and table.rows:
        return table.names
    order = layout.order
    if not set(layout.needed.split()) <= set(table.names):
        return order  # the comment above it is prose
    said = table.names[: table.width]
    differing = [
        f"{theirs} as {ours}"
        for theirs, ours in zip(said, order, strict=False)
        if theirs != ours and not {theirs, ours}.isdisjoint(layout.read) and not {theirs, ours} <= set(LABELS)
    ]
    if differing:
        warn(
            f"{table.place}: as in GasModels, columns are read by position, which takes {', '.join(differing)}; "
            "to read them by name, begin the comment above the table with %column_names%"
        )
    return order + [name for name in said[len(order) :] if name not in order]


def _read(table: MTable, names: list[str], needed: int, layout: Layout) -> pd.DataFrame:
    numeric = [name for name in layout.read if name in names and name not in LABELS]
    frame = table.read(names, needed, [name for name in names if name not in numeric])
    table.warn_of_other_columns(names, [*layout.read, *layout.order, *LABELS])
    return frame[numeric]
