"""Write a case, or the network that a result planned, in any format."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from coplan.case.case import Case
from coplan.case.derived import quietly
from coplan.case.folder import save_folder
from coplan.case.schema import ASSETS
from coplan.case.settings import FEWER_HOURS
from coplan.errors import InputError, warn
from coplan.io.matpower_out import write_matpower

if TYPE_CHECKING:
    from coplan.result import Result


def save_case(source: "Case | Result", path: str | os.PathLike[str]) -> None:
    """Write a case as a workbook (.xlsx), MATPOWER (.m), pandapower (.json), PyPSA (.nc) or else a folder.

    A result is written as its `planned_case`. What a format cannot hold is named in a `CoplanWarning`.
    """
    case, target = _as_case(source), Path(path).expanduser()
    suffix = target.suffix.lower()
    if suffix == ".xlsx":
        from coplan.io.workbook_out import write_workbook
        from coplan.io.workbook_template import is_template, write_template

        (write_template if is_template(target) else write_workbook)(case, target)
    elif suffix == ".json":
        from coplan.io.pandapower_out import write_pandapower

        write_pandapower(case, target)
    elif suffix == ".m":
        write_matpower(case, target)
    elif suffix == ".nc":
        from coplan.io.pypsa.write import write_netcdf

        write_netcdf(to_pypsa(source), target)
    elif suffix in (".xls", ".xlsm", ".csv", ".toml", ".mat", ".raw", ".rawx", ".sav", ".tsv", ".ods"):
        raise InputError(f"{path}: coplan does not write {suffix}; name a folder, or a .xlsx, .m, .json or .nc file")
    else:
        save_folder(case, target)


def save_template(source: "Case | Result | None", path: Path) -> None:
    """Write a workbook to fill in, in place of any file at `path`: empty, or with the rows of a case or result."""
    from coplan.io.workbook_template import write_template

    write_template(None if source is None else _as_case(source), path, force=True)


def to_pandapower(source: "Case | Result") -> Any:
    """The power side of a case, or of the network that a result planned, as a pandapower network."""
    from coplan.io import pandapower_out

    return pandapower_out.to_pandapower(_as_case(source))


def to_pypsa(source: "Case | Result") -> Any:
    """A case as a `pypsa.Network`, with its candidates extendable; or the network that a result planned, with none.

    PyPSA's `objective + objective_constant` is the `total_cost` under `power="dc"` and `gas="transport"`, or for a
    result its running cost. What PyPSA cannot express is named in a `CoplanWarning`. Nothing is fetched.
    """
    from coplan.io.pypsa import write

    case = _as_case(source)
    if isinstance(source, Case):
        return write.to_pypsa(case)
    if source.constraints is not None:
        warn("for PyPSA, the result's own constraints are left out")
    built = {table: rows.assign(max_new=0, min_new=0) for table in ASSETS if len(rows := getattr(case, table))}
    case = quietly(case, **built, budgets=None, reserve=None)
    return write.to_pypsa(case, source.settings, source.scenarios)


def _as_case(source: Any) -> Case:
    case = getattr(source, "planned_case", source)
    if not isinstance(case, Case):
        raise InputError(f"expected a Case or a Result, not {type(source).__name__}")
    if case is not source and any(source.settings.get(kind) for kind in FEWER_HOURS):
        warn("the result is on fewer hours; to write all the levels, evaluate its plan on the whole case first")
    return case
