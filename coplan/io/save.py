"""Write a case, or the network that a result planned, in any format."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from coplan.case.case import Case
from coplan.case.folder import save_folder
from coplan.errors import InputError
from coplan.io.matpower_out import write_matpower

if TYPE_CHECKING:
    from coplan.result import Result


def save_case(source: "Case | Result", path: str | os.PathLike[str]) -> None:
    """Write a case as a workbook (.xlsx), MATPOWER (.m), pandapower (.json) or else a folder.

    A result is written as its `planned_case`. What a format cannot hold is named in a `CoplanWarning`.
    """
    case, target = _as_case(source), Path(path).expanduser()
    suffix = target.suffix.lower()
    if suffix == ".xlsx":
        from coplan.io.workbook import write_workbook

        write_workbook(case, target)
    elif suffix == ".json":
        from coplan.io.pandapower_out import write_pandapower

        write_pandapower(case, target)
    elif suffix == ".m":
        write_matpower(case, target)
    elif suffix in (".xls", ".xlsm", ".nc", ".csv", ".toml", ".mat"):
        raise InputError(f"{path}: coplan does not write {suffix}; name a folder, or a .xlsx, .m or .json file")
    else:
        save_folder(case, target)


def to_pandapower(source: "Case | Result") -> Any:
    """The power side of a case, or of the network that a result planned, as a pandapower network."""
    from coplan.io import pandapower_out

    return pandapower_out.to_pandapower(_as_case(source))


def _as_case(source: Any) -> Case:
    case = getattr(source, "planned_case", source)
    if not isinstance(case, Case):
        raise InputError(f"expected a Case or a Result, not {type(source).__name__}")
    return case
