"""powerio's reading of a file's checked records: all in MW, or in p.u. on the system's base."""

import io
import json
import math
from typing import Any

import pandas as pd

from coplan.errors import InputError, import_extra, warn
from coplan.io.psse.layout import layouts
from coplan.io.psse.records import RawFile, as_number

_GIVEN = ("bus", "load", "fixed shunt", "generator", "branch", "transformer")
_WITHHELD = ("COD", "ZCOD")
"""Controls are not modelled, and powerio would refuse some of them."""
_PAIRS = ("1-2", "2-3", "3-1")

Elements = dict[str, dict[int, Any]]
"""For each kind, powerio's elements by the line at which each starts."""


def convert(file: RawFile) -> Elements:
    """The buses, loads, fixed shunts, generators, branches and transformers. Raises `InputError`."""
    powerio = import_extra("powerio", "psse")
    if problems := _transformer_faults(file):
        raise InputError(problems)
    lines = _rewritten(file)
    text = "\n".join(line for _, line in lines)
    try:
        module = powerio.parse(io.StringIO(text), format="psse")
        # Its Python objects lack the parts of loads and the correction tables.
        network = json.loads(powerio.serialize(module).text)["value"]["data"]
    except powerio.PowerIOError as error:
        raise InputError(f"{file.name}: cannot be read ({error}); check that PSS/E takes it") from None
    for found in module.diagnostics:
        # What it only retains is read from the records. A record that is short has all that is needed.
        if not found.code.endswith(("RETAINED_SOURCE_ONLY", "VALUE_DEFAULTED")):
            place = "".join(f", line {lines[text.count(chr(10), 0, span.byte_start)][0]}" for span in found.spans[:1])
            warn(f"{file.name}{place}: {found.message}")
    transformers = file.table("transformer")
    starts = {
        "buses": file.table("bus").index,
        "loads": file.table("load").index,
        "shunts": file.table("fixed shunt").index,
        "generators": file.table("generator").index,
        "branches": [*file.table("branch").index, *transformers.index[transformers.K == 0]],
        "transformers_3w": transformers.index[transformers.K != 0],
    }
    return {
        kind: {line: element.get("value", element) for line, element in zip(lines, network[kind], strict=True)}
        for kind, lines in starts.items()
    }


def _transformer_faults(file: RawFile) -> list[str]:
    """What powerio would replace by a guess."""
    head, impedances, *windings = file.tables["transformer"]
    kv, three = file.table("bus").set_index("I").BASKV, head.K != 0
    problems = file.faults(~three & (head.STAT > 1), "only a three-winding transformer has this STAT; give 1 or 0")
    for pair in _PAIRS:
        r, x, base = (impedances[f"{name}{pair}"] for name in ("R", "X", "SBASE"))
        used = three | (pair == _PAIRS[0])
        needs_base = (head.CZ > 1) | ((head.CM == 2) & (pair == _PAIRS[0]))
        too_lossy = (head.CZ == 3) & (base != 0) & (r / 1e6 / base.fillna(file.base_mva) > x.abs())
        problems += file.faults(used & x.isna(), f"this transformer has no X{pair}; give it")
        problems += file.faults(used & needs_base & (base <= 0), f"SBASE{pair} is not positive; give it in MVA")
        problems += file.faults(used & too_lossy, f"under CZ = 3, the loss R{pair} exceeds the impedance; check both")
    for number, (end, winding) in enumerate(zip("IJK", windings, strict=True), 1):
        needs_kv = (head.CW == 2) | ((head.CW == 3) | ((head.CM == 2) & (end == "I"))) & (winding.NOMV > 0)
        problems += file.faults(needs_kv & (head[end].map(kv) <= 0), f"its codes need BASKV of bus {end}; give that")
        problems += file.faults(winding.WINDV <= 0, f"this transformer's WINDV{number} is not positive; give it")
    return problems


def _rewritten(file: RawFile) -> list[tuple[int, str]]:
    """The file in the form that powerio reads rightly, each line with the number of the record that it came from."""
    head, *others = file.tables["transformer"]
    kv = file.table("bus").set_index("I").BASKV
    for position, end in enumerate("IJK", 1):
        nominal = head[end].map(kv).where(head.CW == 2, 1.0)
        others[position] = others[position].assign(WINDV=others[position].WINDV.fillna(nominal))
    # Codes that need a true BASKV have been refused. In the others it cancels out, but powerio wants one.
    buses = file.table("bus").assign(BASKV=kv.where(kv > 0, 1.0).to_numpy())
    tables, parts = file.tables | {"bus": [buses], "transformer": [head, *others]}, layouts(file.version)
    lines = [(1, f"0, {file.base_mva!r}, {file.version}"), (2, "title"), (3, "title")]
    for section in _GIVEN:
        written = pd.concat(map(_as_lines, tables[section], parts[section]))
        lines += [(0, f"0 / BEGIN {section.upper()} DATA"), *written.sort_index(kind="stable").items()]
    lines.append((0, "0 / BEGIN IMPEDANCE CORRECTION DATA"))
    for record in file.records["impedance correction"]:
        values = [as_number(token or "0") for line in record for token in line.fields]
        if any(map(math.isnan, values)):
            raise InputError(f"{file.name}, line {record[0].number}: this correction table holds text; give numbers")
        lines.append((record[0].number, ",".join(map(repr, values))))
    return [*lines, (0, "0"), (0, "Q")]


def _as_lines(frame: pd.DataFrame, layout: str) -> pd.Series:
    """The numbers of each row at their places in the layout. Text is left out."""
    names = [word.partition("=")[0] for word in layout.split()]
    given = frame.drop(columns=list(_WITHHELD), errors="ignore").reindex(columns=names).to_numpy(float).tolist()
    return pd.Series([",".join(map(repr, row)).replace("nan", "") for row in given], frame.index, dtype=object)
