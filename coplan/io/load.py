"""`load_case`: one door for every source of a case."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from coplan.case.case import Case, case_from_files
from coplan.case.delimited import PROFILES
from coplan.case.fields import suggestion
from coplan.case.folder import SETTINGS_FILE, read_folder, table_files
from coplan.case.raw import RawTable
from coplan.errors import InputError
from coplan.io.added_tables import WORKBOOK_SUFFIXES, holds_tables, priced_generators, read_added, with_tables
from coplan.io.bundled import bundled_cases
from coplan.io.gas_power import coupled_parts
from coplan.io.matgas import gas_frames, gas_parts
from coplan.io.matgas_file import Matgas
from coplan.io.matpower_in import power_parts
from coplan.io.mcode import read_mfile
from coplan.io.mfile import MFile
from coplan.io.psse.read import from_raw, warn_of_missing_costs
from coplan.io.workbook_in import read_workbook, sheet_titles

_RAW_SUFFIX = ".raw"
_PYPSA_COLUMNS = {"lines": b"bus0", "links": b"bus0", "generators": b"p_nom", "loads": b"p_set"}
_FORMATS = (
    "a case folder, a workbook (.xlsx), MATPOWER or matgas (.m), PSS/E (.raw), pandapower (.json) "
    "or PyPSA (.nc, or CSV folder)"
)


def load_case(source: Any, *more: str | os.PathLike[str]) -> Case:
    """Open a case.

    `source` is a bundled case's name; the path of a case folder, workbook, MATPOWER, matgas or PSS/E RAW file,
    pandapower JSON or workbook, or PyPSA netCDF or CSV folder; or a pandapower or PyPSA network. GasPowerModels' gas
    file, power file and link file are given together, in any order.

    `more` may also be tables to lay over the case, such as costs and candidates: CSV files named for their tables,
    workbooks, or folders. Their filled cells change the rows of the same name, and their other rows are added. A CSV
    file of any name that has timestamps and no column `name` holds the case's profiles.

    Raises `InputError`, listing every problem. What a reader leaves out is named in a `CoplanWarning`.
    """
    if not all(isinstance(path, str | os.PathLike) for path in more):
        raise InputError("further sources must be paths; to change a case from Python, use its edit or replace")
    paths = [Path(path).expanduser() for path in more]
    first = _path_of(source) if isinstance(source, str | os.PathLike) else None
    networks = [path for path in paths if not holds_tables(path)]
    added = read_added([path for path in paths if holds_tables(path)])
    tables = [part for part in added if len(part.raw.frame)]
    series = [part for part in tables if part.table == PROFILES]
    has_levels = any(part.table == "levels" for part in tables)
    if networks:
        case = _coupled([first or Path(), *networks])
    elif first and series and not has_levels and (read := _reader_of_tables(first)):
        # Its rows may name these profiles, and then it is no valid case without them.
        case, added = read(first, series[0].raw), [part for part in added if part is not series[0]]
    else:
        case = _from_source(source)
    case = with_tables(case, added)
    if first and first.is_file() and first.suffix.lower() == _RAW_SUFFIX:
        warn_of_missing_costs(first.name, case, priced_generators(case, added))
    return case


def _from_source(source: Any) -> Case:
    if isinstance(source, str | os.PathLike):
        return _from_path(os.fspath(source))
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if "pandapower" in libraries:
        return _from_pandapower(source)
    if "pypsa" in libraries:
        return _from_pypsa(source)
    if isinstance(source, Case):
        return source
    raise InputError(f"cannot make a case from a {type(source).__name__}; give a network, or the path of {_FORMATS}")


def _path_of(source: str | os.PathLike[str]) -> Path:
    """A case folder may be named by its settings file."""
    path = Path(source).expanduser()
    return path.parent if path.name == SETTINGS_FILE and path.is_file() else path


def _from_path(source: str) -> Case:
    path = _path_of(source)
    if read := _reader_of_tables(path):
        return read(path, None)
    if path.is_dir() and _is_pypsa_folder(path):
        return _from_pypsa(path)
    bundled, suffix = bundled_cases(), path.suffix.lower()
    if source in bundled:
        return read_folder(bundled[source])
    if not path.exists():
        raise InputError(f"{source}: no such file, folder or bundled case; {suggestion(source, bundled)}")
    if path.is_file() and suffix in WORKBOOK_SUFFIXES:
        return _from_pandapower(path)
    readers: dict[str, Callable[[Path], Case]] = {
        ".m": _from_mfile,
        _RAW_SUFFIX: from_raw,
        ".json": _from_pandapower,
        ".nc": _from_pypsa,
    }
    if path.is_file() and suffix in readers:
        return readers[suffix](path)
    if suffix in (".sav", ".rawx"):
        raise InputError(f"{source}: is not read; save it from PSS/E as a RAW file, of version 32 to 35")
    if (path / "case" / SETTINGS_FILE).exists():
        raise InputError(f"{source}: is a result; the case that it planned is {path / 'case'}")
    raise InputError(f"{source}: is not a case; give {_FORMATS}")


def _is_pypsa_folder(folder: Path) -> bool:
    """Whether it has a file or a column that only PyPSA has. One that is written by hand may lack network.csv."""
    if any((folder / name).is_file() for name in ("network.csv", "snapshots.csv")):
        return True
    for table, column in _PYPSA_COLUMNS.items():
        with contextlib.suppress(OSError), (folder / f"{table}.csv").open("rb") as file:
            if column in file.readline(10_000).strip().split(b","):
                return True
    return False


def _reader_of_tables(path: Path) -> Callable[[Path, RawTable | None], Case] | None:
    """What reads a folder or a workbook of coplan's own tables; None for any other source."""
    if path.is_dir():
        if (path / SETTINGS_FILE).exists():
            return read_folder
        return (
            read_folder
            if not _is_pypsa_folder(path) and {"buses", "nodes", "points"} & table_files(path).keys()
            else None
        )
    if not path.is_file() or path.suffix.lower() not in WORKBOOK_SUFFIXES:
        return None
    titles = set(sheet_titles(path))
    if {"bus", "parameters"} <= titles and "buses" not in titles:
        return None
    if {"network", "snapshots", "buses"} <= titles:
        raise InputError(f"{path.name}: is PyPSA's workbook; open it in PyPSA, and save it with export_to_netcdf")
    return read_workbook


def _from_pandapower(source: Any) -> Case:
    from coplan.io.pandapower_in import from_pandapower

    return from_pandapower(source)


def _from_pypsa(source: Any) -> Case:
    from coplan.io.pypsa.read import from_pypsa

    return from_pypsa(source)


def _kind(file: MFile) -> str:
    if not file.table("bus").rows and not file.table("junction").rows:
        raise InputError(
            f"{file.name}: has neither mpc.bus (MATPOWER, format 2) nor mgc.junction (matgas); check the file"
        )
    return "power" if file.table("bus").rows else "gas"


def _from_mfile(path: Path) -> Case:
    file = read_mfile(path)
    if _kind(file) == "power":
        return case_from_files(power_parts(file), file.name, [])
    gas = Matgas(file)
    return case_from_files(gas_parts(gas, gas_frames(gas)), file.name, [])


def _coupled(paths: list[Path]) -> Case:
    links = [path for path in paths if path.suffix.lower() == ".json"]
    files = {_kind(file): file for file in (read_mfile(path) for path in paths if path.suffix.lower() == ".m")}
    if (len(paths), len(links), len(files)) != (3, 1, 2):
        raise InputError(
            "several sources must be a matgas file (.m), a MATPOWER file (.m) and a link file (.json); "
            "or first a case, and then tables to add to it (.csv, .xlsx or a folder)"
        )
    return case_from_files(coupled_parts(files["gas"], files["power"], links[0]), links[0].name, [])
