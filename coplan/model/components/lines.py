"""Lines, with their phase shifters, in the study's formulation of power flow."""

from coplan.model.power.dc import add_dc, add_transport
from coplan.model.power.linear_ac import add_linear_ac
from coplan.model.power.soc import add_soc
from coplan.model.workspace import Workspace


def add(work: Workspace, table: str) -> None:
    """Add `line_mw`, and whatever else the formulation knows of a line."""
    if work.settings.has_voltages:
        (add_soc if work.settings.power == "soc" else add_linear_ac)(work, work.scales, work.shared["voltage_squared"])
    else:
        (add_transport if work.settings.power == "transport" else add_dc)(work, work.scales)
