"""GasPowerModels' three files: a matgas network, a MATPOWER network and the links between them."""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from coplan.case.delimited import read_text
from coplan.case.words import listing
from coplan.errors import InputError, warn
from coplan.io.matgas import gas_frames, gas_parts
from coplan.io.matgas_file import Matgas
from coplan.io.matpower_in import power_parts
from coplan.io.mfile import MFile

_LINK = {"delivery": {"id": None}, "gen": {"id": None}, "heat_rate_curve_coefficients": None, "status": None}
_READ = {"it": {"dep": {"delivery_gen": {"*": _LINK}}}}
"""The keys of a link file that are read, nested as there; * stands for any."""
_HARMLESS = ("name", "description", "comment", "index", "source_id", "multiinfrastructure")


def coupled_parts(gas_file: MFile, power_file: MFile, links_path: Path) -> dict[str, Any]:
    """The parts of one case, in which each linked generator burns gas where its delivery was."""
    gas, power = Matgas(gas_file), power_parts(power_file)
    frames, deliveries = gas_frames(gas), gas.connected("delivery").drop_duplicates("name").set_index("name")
    generators = power["generators"].frame.assign(gas_node="", efficiency=np.nan)
    row_of = dict(zip(generators.name, generators.index, strict=True))
    problems, curved = [], []
    burnt: dict[str, float] = {}
    for key, delivery, generator, (square, linear, constant) in _links(links_path):
        if delivery not in deliveries.index or generator not in row_of:
            missing = f"generator {generator[1:]}" if delivery in deliveries.index else delivery
            problems.append(f"{links_path.name}, link {key}: there is no {missing}; correct its id")
            continue
        row = row_of[generator]
        if generators.gas_node[row]:
            warn(f"{links_path.name}, link {key}: {generator} has a delivery already, so this link is left out")
            continue
        top = np.nan_to_num(generators.p_max_mw[row])
        if square or constant:
            curved.append(generator)
        # Heat rates are in J/s for an output in MW.
        fuel_per_mw = (linear + (square * top + constant / top if top else 0)) / 1e6
        burnt[delivery] = burnt.get(delivery, 0.0) + fuel_per_mw * top
        if not 0 <= fuel_per_mw < np.inf:
            problems.append(
                f"{links_path.name}, link {key}: its heat rate is negative or not a finite number; "
                "correct heat_rate_curve_coefficients"
            )
        elif fuel_per_mw > 0:
            generators.loc[row, ["gas_node", "efficiency"]] = deliveries.node[delivery], 1 / fuel_per_mw
    if problems:
        raise InputError(problems)
    if curved:
        warn(
            f"{links_path.name}: the heat rate of {listing(curved)} is taken as constant, at its value for full output"
        )
    linked = deliveries.loc[list(burnt)]
    limited = (linked.withdrawal_max * gas.mw < list(burnt.values())) | (linked.withdrawal_min > 0)
    if (limited := limited | ~(linked.is_dispatchable > 0)).any():
        warn(f"{links_path.name}: the flow limits of {listing(linked.index[limited])} are left out")
    for which, what in ((linked.bid_price.fillna(0) != 0, "bid_price"), (linked.on == 0, "status of 0")):
        if which.any():
            warn(
                f"{links_path.name}: the {what} of {listing(linked.index[which])} is left out, as it fuels a generator"
            )
    for table in ("wells", "gas_loads"):
        frames[table] = frames[table][~frames[table].name.isin(burnt)]
    power["generators"].frame = generators
    parts = {**gas_parts(gas, frames), **power}
    return {**parts, "name": f"{gas_file.name.removesuffix('.m')}+{power['name']}"}


def _links(path: Path) -> list[tuple[str, str, str, list[float]]]:
    try:
        content = json.loads(read_text(path), object_pairs_hook=_without_repeats)
        links = [
            (
                key,
                f"delivery {link['delivery']['id']}",
                f"G{link['gen']['id']}",
                [float(x) for x in link["heat_rate_curve_coefficients"]],
            )
            for key, link in content["it"]["dep"]["delivery_gen"].items()
            if float(link.get("status", 1))
        ]
        if any(len(link[3]) != 3 for link in links):
            raise ValueError("a heat rate needs three coefficients")
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path.name}: is not a GasPowerModels link file ({error}); under it.dep.delivery_gen, each link needs "
            "delivery.id, gen.id and heat_rate_curve_coefficients"
        ) from None
    if unread := list(dict.fromkeys(_unread(content, _READ))):
        warn(f"{path.name}: {', '.join(unread)} is not read")
    return links


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if repeated := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise ValueError(f"the key {listing(repeated)} is repeated")
    return dict(pairs)


def _unread(content: Any, read: dict[str, Any], path: str = "") -> Iterator[str]:
    """The path of each key that is neither read nor harmless."""
    for key, value in content.items() if isinstance(content, dict) else ():
        known = "*" if "*" in read else key
        if known in read:
            yield from _unread(value, read[known] or {}, f"{path}{known}.")
        elif key not in _HARMLESS and value not in ({}, []) and not (key.endswith("_weight") and value == 1):
            yield path + key
