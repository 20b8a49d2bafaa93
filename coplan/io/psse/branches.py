"""The branches, switching devices and transformers of a RAW file, as lines."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from coplan.io.extras import rated_voltage_pu, warn_about, with_emergency_ratings, with_reactances
from coplan.io.psse.convert import Elements
from coplan.io.psse.layout import ratings
from coplan.io.psse.records import RawFile

_WINDING_OUT = {4: 0, 2: 1, 3: 2}
"""The position of the one winding that each STAT takes out of service."""
_ROUNDING_PU = 1e-12
_DEFAULTS = {"z": 0j, "b_pu": 0.0, "tap": 1.0, "shift_deg": 0.0, "from_y": 0j, "to_y": 0j, "note": ""}
_DEFAULTS |= {"COD": 0.0, "by_current": False, "uncorrected": False}


def branch_rows(file: RawFile, elements: Elements) -> pd.DataFrame:
    """A row for each line, with its ratings as the file has them, and the admittances at its ends in p.u."""
    rows = [*_branches(file, elements), *_switches(file), *_transformers(file, elements), *_bypasses(file)]
    columns = ["line", "name", "from_bus", "to_bus", "existing", *_DEFAULTS, *ratings(file.version)]
    return pd.DataFrame([_DEFAULTS | row for row in rows], columns=columns).set_index("line")


def star_buses(file: RawFile) -> pd.DataFrame:
    """The star point of each three-winding transformer. It is no place, so its voltage has no limit that matters."""
    three = _records(file.table("transformer").query("K != 0"))
    names = pd.Series({line: f"{_name('T', record)} star" for line, record in three.items()}, dtype=object)
    kv = file.table("transformer").I.map(file.table("bus").set_index("I").BASKV)
    return pd.DataFrame({"name": names, "base_kv": kv[names.index], "v_min_pu": 0.0, "v_max_pu": 2.0})


def end_shunts(file: RawFile, rows: pd.DataFrame) -> pd.Series:
    """The admittance that lines in service put at each bus, as MW + j Mvar at 1 p.u."""
    what = "its shunt at one end, or magnetising admittance, is put on the bus, where it does not switch with the line"
    warn_about(f"{file.name}: branch", rows.name[(rows.from_y != 0) | (rows.to_y != 0)], what)
    live = rows[rows.existing > 0]
    return pd.concat([live.set_index(f"{end}_bus")[f"{end}_y"] for end in ("from", "to")]) * file.base_mva


def as_lines(file: RawFile, rows: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    """The rows in the columns of a case. Where ratings differ, each is kept as a remark for the user to choose from."""
    place, z = f"{file.name}: branch", rows.z.to_numpy(complex)
    rates = rows[ratings(file.version)].astype(float).fillna(0.0)
    by_current = rows.by_current.astype(bool) & (rates != 0).any(axis=1)
    voltage = rated_voltage_pu(rows, buses.set_index("name")).to_numpy()
    rates = rates.mul(np.where(by_current, voltage, 1.0), axis=0)
    lines = rows.assign(r_pu=z.real, x_pu=np.where(abs(z.imag) < _ROUNDING_PU, 0.0, z.imag), rate_b=rates.RATE2)
    lines = lines.assign(rate_c=rates.RATE3, rating_mva=rates.RATE1.where(rates.RATE1 != 0)).reset_index()
    lines = with_reactances(file.name, with_emergency_ratings(file.name, lines)).set_index("line")
    unused = rates.ne(0) & rates.ne(lines.rating_mva, axis=0) & rates.ne(lines.emergency_mva, axis=0)
    if rates.ne(0).mul(rates.ne(rates.RATE1, axis=0)).any(axis=None):
        for label, column in zip([*"abc", *range(4, 13)], rates, strict=False):
            if rates[column].any():
                lines[f"note_rate_{label}"] = [f"{mva:.10g}" if mva else "" for mva in rates[column]]
    control = rows.COD.astype(float)
    for found, what in (
        (by_current, "the limit on current is taken as one on MVA, at 1 p.u. or an end's highest voltage if lower"),
        (unused.any(axis=1), "only rating A and, after an outage, C or else B apply; the others are in note_rate_*"),
        (control.isin([1, 2, 4]), "the tap changer is held at its present ratio"),
        (control.isin([3, 5]), "the phase shift is held at its present angle; to free it, add a row to shifters"),
        (rows.uncorrected.astype(bool), "the correction of impedances between buses (ZCOD = 1) is not applied"),
    ):
        warn_about(place, rows.name[found.to_numpy()], what)
    return lines


def _records(frame: pd.DataFrame) -> dict[int, dict[str, Any]]:
    return frame.to_dict("index")


def _name(prefix: str, record: dict[str, Any]) -> str:
    buses = [f"{record[end]:.0f}" for end in "IJK" if record.get(end)]
    return prefix + "-".join([*buses, record["CKT"]])


def _between(prefix: str, line: int, record: dict[str, Any]) -> dict[str, Any]:
    ends = {"from_bus": f"{record['I']:.0f}", "to_bus": f"{record['J']:.0f}"}
    own = {"name": _name(prefix, record), "note": record.get("NAME", ""), "existing": int(record["STAT"] != 0)}
    return record | ends | own | {"line": line}


def _branches(file: RawFile, elements: Elements) -> Iterator[dict[str, Any]]:
    for line, record in _records(file.table("branch")).items():
        branch = elements["branches"][line]
        # What both ends have alike is charging, which switches with the line.
        common = sorted([record["BI"], record["BJ"], 0.0])[1]
        yield _between("L", line, record) | {
            "z": complex(branch["r"], branch["x"]),
            "b_pu": record["B"] + 2 * common,
            "from_y": complex(record["GI"], record["BI"] - common),
            "to_y": complex(record["GJ"], record["BJ"] - common),
            "by_current": file.branches_by_current,
        }


def _switches(file: RawFile) -> Iterator[dict[str, Any]]:
    for line, record in _records(file.table("system switching device")).items():
        yield _between("S", line, record) | {"z": 1j * record["X"], "by_current": file.branches_by_current}


def _bypasses(file: RawFile) -> Iterator[dict[str, Any]]:
    series = file.table("FACTS device").query("J != 0")
    what = "its series element is taken as bypassed, so it does not control the flow"
    warn_about(f"{file.name}: FACTS device", series.NAME[series.MODE != 0], what)
    for line, record in _records(series).items():
        yield _between("", line, record | {"CKT": "", "STAT": record["MODE"]}) | {"name": record["NAME"], "note": ""}


def _transformers(file: RawFile, elements: Elements) -> Iterator[dict[str, Any]]:
    heads, _, *windings = map(_records, file.tables["transformer"])
    for line, head in heads.items():
        common = _between("T", line, head) | {"by_current": file.transformers_by_current}
        if head["K"]:
            yield from _star(common, [winding[line] for winding in windings], elements["transformers_3w"][line])
            continue
        branch = elements["branches"][line]
        tap, shift, charging = branch["tap"], branch["shift"], branch["charging"]
        factor = _correction(branch["extras"].get("impedance_correction"), tap, shift)
        # powerio puts the magnetising admittance behind the tap; in PSS/E it is at the bus.
        magnetising = complex(charging["g_fr"], charging["b_fr"]) / tap**2
        z = complex(branch["r"], branch["x"]) * factor
        yield common | windings[0][line] | {"z": z, "tap": tap, "shift_deg": shift, "from_y": magnetising}


def _star(common: dict[str, Any], records: list[dict[str, Any]], transformer: Any) -> Iterator[dict[str, Any]]:
    """A line from each winding's bus to the star point."""
    pairs = [complex(z["r"], z["x"]) for z in transformer["z"]]
    tables = transformer["extras"].get("impedance_correction") or [None] * 3
    for position, (record, winding, table) in enumerate(zip(records, transformer["windings"], tables, strict=True)):
        tap, shift, between_buses = winding["tap"], winding["shift"], bool(common.get("ZCOD"))
        z = sum(pairs) / 2 - pairs[(position + 1) % 3]  # less the pair that this winding has no part in
        own = {
            "name": f"{common['name']} winding {position + 1}",
            "from_bus": str(winding["bus"]),
            "to_bus": f"{common['name']} star",
            "existing": common["existing"] * (_WINDING_OUT.get(common["STAT"]) != position),
            "z": z if between_buses else z * _correction(table, tap, shift),
            "uncorrected": between_buses and table is not None,
            "from_y": 0j if position else complex(transformer["mag_g"], transformer["mag_b"]),
        }
        yield common | record | own | {"tap": tap, "shift_deg": shift}


def _correction(table: Any, tap: float, shift_deg: float) -> complex:
    """The factor on an impedance at the present ratio or angle."""
    if not table or not table["points"]:
        return 1
    points = sorted(table["points"], key=lambda point: point["value"])
    factors = [complex(point["factor_re"], point["factor_im"]) for point in points]
    at = tap if table["variable"] == "ratio" else shift_deg
    return complex(np.interp(at, [point["value"] for point in points], factors))
