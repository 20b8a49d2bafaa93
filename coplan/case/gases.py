"""The gas at each node, and the constants of a pipe that follow from it."""

import numpy as np
import pandas as pd

from coplan.case.case import Case, once_per_case
from coplan.case.schema import NATURAL_GAS

_AIR_G_PER_MOL, _GAS_CONSTANT = 28.9647, 8.314462618
_NORMAL_MOL_PER_M3 = 101_325 / (_GAS_CONSTANT * 273.15)
_NATURAL_G_PER_MOL = 0.616 * _AIR_G_PER_MOL
_BUILT_IN = pd.DataFrame(
    [
        # As in De Wolf and Smeers (2000): 40 MJ in a normal cubic metre.
        [40e3 / (_NATURAL_G_PER_MOL * _NORMAL_MOL_PER_M3), _NATURAL_G_PER_MOL, 0.8, 281.15],
        [120.0, 2.016, 1.03, 281.15],
    ],
    [NATURAL_GAS, "hydrogen"],
    ["heating_value_mj_per_kg", "molar_mass_g_per_mol", "compressibility", "temperature_k"],
)
_ROUGHNESS_MM = 0.05
_FLOW_CONSTANT = 96.074830e-15
"""For flow in million normal m³ a day, diameter in mm, length in km and pressure in bar."""


@once_per_case
def gas_of_nodes(case: Case) -> pd.Series:
    """The name of each node's gas, in lower case."""
    return case.nodes.gas.replace("", NATURAL_GAS).str.lower()


def _gas_factors(case: Case) -> pd.DataFrame:
    """For the gas of each pipe: its `k` for a unit of geometry, and the MWh that a cubic metre holds for each `bar`."""
    own = case.gases.rename(index=str.lower)
    gases = pd.concat([_BUILT_IN.drop(own.index, errors="ignore"), *([own] if len(own) else [])])
    gas = gases.loc[gas_of_nodes(case)[case.pipes.from_node]].set_axis(case.pipes.index)
    mj_per_mol, warmth = (
        gas.heating_value_mj_per_kg * gas.molar_mass_g_per_mol / 1e3,
        gas.compressibility * gas.temperature_k,
    )
    million_m3_a_day = np.sqrt(_FLOW_CONSTANT / (warmth * gas.molar_mass_g_per_mol / _AIR_G_PER_MOL))
    k = million_m3_a_day * mj_per_mol * _NORMAL_MOL_PER_M3 * 1e6 / 86_400
    return pd.DataFrame({"k": k, "bar": 1e5 / (_GAS_CONSTANT * warmth) * mj_per_mol / 3600}, dtype=float)


def _given_or_derived(case: Case, column: str, geometry: pd.Series, factor: str) -> pd.Series:
    """A pipe's own value; else from its own size; else that of the pipe that it converts, for its own gas."""
    pipes, factors = case.pipes, _gas_factors(case)[factor]
    own = pipes[column].fillna(geometry * factors)
    return own.fillna((own / factors).reindex(pipes.converts).to_numpy() * factors)


@once_per_case
def weymouth_constant(case: Case) -> pd.Series:
    """Each pipe's k in MW/bar."""
    pipes = case.pipes
    friction = (2 * np.log10(3.7 * pipes.diameter_mm / _ROUGHNESS_MM)) ** -2
    return _given_or_derived(case, "k_mw_per_bar", np.sqrt(pipes.diameter_mm**5 / (friction * pipes.length_km)), "k")


def has_pressures(case: Case) -> bool:
    """Whether flow follows from pressure. If not, the pipes have capacities alone, as the transport model takes."""
    return bool(weymouth_constant(case).notna().all())


@once_per_case
def linepack_constant(case: Case) -> pd.Series:
    """The MWh that one unit of each pipe holds for each bar of its mean pressure; NaN if its size is unknown."""
    pipes = case.pipes
    return _given_or_derived(
        case, "linepack_mwh_per_bar", np.pi / 4 * pipes.diameter_mm**2 * pipes.length_km / 1e3, "bar"
    )


@once_per_case
def conversions(case: Case) -> np.ndarray:
    """1 where a new unit of the first pipe takes the place of an existing one of the second, over (pipe, pipe)."""
    return 1 * (case.pipes.converts.to_numpy()[:, None] == case.pipes.index.to_numpy())
