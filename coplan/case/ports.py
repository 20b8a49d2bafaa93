"""Ports: where a component meets the balance of a carrier. Whatever sums over components reads these."""

from dataclasses import dataclass
from typing import Literal

PLACES = {"power": "buses", "reactive": "buses", "heat": "buses", "gas": "nodes", "other": "points"}
"""Where each carrier is balanced."""
PREFIXES = {"other": "point", "power": "bus", "gas": "node", "heat": "heat"}
"""A cell that may name any kind of place holds `bus:B1` or `heat:B1`: the prefix says which carrier is meant."""


@dataclass(frozen=True)
class Port:
    """One connection of a component. A plant's first port is its output, and a load's is its demand."""

    carrier: str
    place: str
    """The column that names its bus or node. A row that leaves it empty is not connected."""
    direction: Literal["out", "in", "from", "to"]
    """Whether a positive flow comes `out` of the component or goes `in`; for a branch, which end this is."""
    flow: str
    """The name of that flow in the model and in a result, in MW or Mvar."""
    low: str = ""
    """The column with one unit's least flow. If no column is named it is 0, or for a branch `-high`.
    A leading minus negates the column."""
    high: str = ""
    """The column with its largest flow. A port with none shares the flow of the first port."""
    efficiency: str = ""
    """The column with the ratio of what comes out to what goes in: an input takes the flow divided by it, and a
    further output gives the flow times it."""
    unless: str = ""
    """A column that disconnects the port in the rows that fill it in."""
    prefix: str = ""
    """If set, the port is connected only in the rows whose place has this prefix."""


def branch(carrier: str, place: str, flow: str, high: str, low: str = "") -> tuple[Port, Port]:
    """The two ends of a branch, in the columns `from_<place>` and `to_<place>`."""
    return Port(carrier, f"from_{place}", "from", flow, low, high), Port(carrier, f"to_{place}", "to", flow, low, high)


def any_carrier(place: str, direction: Literal["out", "in"], flow: str, **columns: str) -> tuple[Port, ...]:
    """A port for each carrier, of which a row uses the one that its `place` names."""
    return tuple(Port(carrier, place, direction, flow, **columns, prefix=word) for carrier, word in PREFIXES.items())
