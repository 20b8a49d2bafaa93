"""Branches that lose a share of their flow in either direction: DC links, and compressors under gas transport.

An LP may send both ways at once, which burns energy. That pays only where energy is worth nothing or less, so it is
measured, and forbidden by a binary only on the branches and in the levels where it was seen.
"""

from typing import Any

import xarray as xr

from coplan.model.algebra import Expr
from coplan.model.workspace import Workspace


def keep_to_one_way(
    work: Workspace, table: str, flow: Expr, backward: Expr, most: tuple[Any, Any], lost: xr.DataArray
) -> None:
    """Add `<component>_invented_loss_mw`, and the binaries that the corrections ask for.

    `backward` is at least 0 and at least `-flow`. `most` are one unit's MW forward and backward, and `lost` the MW
    lost for each MW that is sent there and back.
    """
    service = work.service[table]
    dim = service.rows.name
    if (tied := work.corrections.tied(table, work.index("levels"), service.rows)).any():
        reverse = work.binary(f"{dim}_runs_backward", [service.rows], tied)
        ahead, back = (work.of_all_units(table, limit) for limit in most)
        work.require(f"{dim}_only_forward", flow + backward <= (1 - reverse) * ahead, tied)
        work.require(f"{dim}_only_backward", backward <= reverse * back, tied)
    work.rates["burnt"].append((backward * lost).sum(dim))
    work.outputs[f"{dim}_invented_loss_mw"] = lambda value: (value(backward) + value(flow).clip(max=0)) * lost
