"""Checks of the nodes' gases, and of pipes that are converted from one to another."""

from collections.abc import Iterator

import numpy as np

from coplan.case.fields import suggestion
from coplan.case.operation_checks import Fault, Tables
from coplan.case.schema import GAS_BRANCHES, NATURAL_GAS


def gas_faults(tables: Tables, changed: set[str]) -> Iterator[Fault]:
    """What is wrong, if any of the gas network has `changed`. Respells each gas as it is declared."""
    nodes, pipes = tables["nodes"], tables["pipes"]
    if not changed & {"nodes", "gases", *GAS_BRANCHES} or nodes.empty or not nodes.index.is_unique:
        return
    known = {name.lower(): name for name in (NATURAL_GAS, "hydrogen", *tables["gases"].index)}
    if (nodes.gas != "").any():
        nodes["gas"] = nodes.gas.map(lambda word: known.get(word.lower(), word)).astype(object)
    gas = nodes.gas.replace("", known[NATURAL_GAS])
    yield "gases", "name", tables["gases"].index.str.lower().duplicated(), "differs from another in its capitals alone"
    for word in set(gas) - set(known.values()):
        yield "nodes", "gas", gas == word, f"{word!r} is not in gases; {suggestion(word, known.values())}"
    for table in GAS_BRANCHES if gas.nunique() > 1 else ():
        start, end = (tables[table][column].map(gas) for column in ("from_node", "to_node"))
        reason = "has another gas than from_node, and coplan does not blend gases; join the two by a converter"
        yield table, "to_node", (start != end) & start.notna() & end.notna(), reason
    if pipes.index.is_unique and (converting := pipes.converts.isin(pipes.index)).any():
        source = pipes.reindex(pipes.converts).set_axis(pipes.index)
        for column, wrong, reason in (
            (
                "existing",
                pipes.existing > 0,
                "must be 0 for a conversion; enter what is converted already as a plain pipe",
            ),
            ("length_km", pipes.length_km.isna() & pipes.diameter_mm.notna(), "is needed with a diameter_mm; give it"),
            ("diameter_mm", pipes.diameter_mm.isna() & pipes.length_km.notna(), "is needed with a length_km; give it"),
            ("converts", source.converts != "", "is a conversion itself; name the pipe that exists"),
            ("converts", ~(source.existing > 0), "has no existing unit, and only those can be converted"),
            ("converts", source.from_node.map(gas) == pipes.from_node.map(gas), "carries the same gas already"),
            (
                "earliest_year",
                source.start_year > pipes.earliest_year.fillna(-np.inf),
                "is before that pipe's start_year",
            ),
        ):
            yield "pipes", column, converting & wrong, reason
