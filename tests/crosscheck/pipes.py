"""A pipe's constants for its own gas, worked out from the gas law."""

import math

import pandas as pd

from coplan.case.schema import NATURAL_GAS

_GAS_CONSTANT = 8.314462618
_NORMAL_M3_PER_KMOL = _GAS_CONSTANT * 273.15 / 101.325
_NATURAL_KG_PER_KMOL = 0.616 * 28.9647
_BUILT_IN = {
    NATURAL_GAS: (40 * _NORMAL_M3_PER_KMOL / _NATURAL_KG_PER_KMOL, _NATURAL_KG_PER_KMOL, 0.8, 281.15),
    "hydrogen": (120, 2.016, 1.03, 281.15),
}
_PROPERTIES = ["heating_value_mj_per_kg", "molar_mass_g_per_mol", "compressibility", "temperature_k"]


def _gas_in(case, pipe):
    """Its MJ/kg, and its kg/m³ for each bar."""
    name = case.nodes.gas[pipe.from_node] or NATURAL_GAS
    heat, mass, z, kelvin = case.gases.loc[name, _PROPERTIES] if name in case.gases.index else _BUILT_IN[name]
    return heat, 100 * mass / (z * _GAS_CONSTANT * kelvin)


def _mwh_per_bar(case, pipe):
    heat, density = _gas_in(case, pipe)
    if not math.isnan(pipe.linepack_mwh_per_bar):
        return pipe.linepack_mwh_per_bar
    volume = math.pi * (pipe.diameter_mm / 2000) ** 2 * pipe.length_km * 1000
    if math.isnan(volume) and pipe.converts:
        source = case.pipes.loc[pipe.converts]
        volume = _mwh_per_bar(case, source) * 3600 / math.prod(_gas_in(case, source))
    return volume * density * heat / 3600


def mwh_per_bar(case):
    """What one unit of each pipe holds."""
    return pd.Series({name: _mwh_per_bar(case, pipe) for name, pipe in case.pipes.iterrows()}, dtype=float)


def with_own_constants(case):
    """The pipes, of which none inherits any more. The flow of mass goes with the root of the density."""
    pipes = case.pipes.assign(linepack_mwh_per_bar=mwh_per_bar(case))
    for name, pipe in case.pipes.query("converts != '' and k_mw_per_bar.isna() and length_km.isna()").iterrows():
        source = case.pipes.loc[pipe.converts]
        (heat, density), (old_heat, old_density) = _gas_in(case, pipe), _gas_in(case, source)
        pipes.loc[name, "k_mw_per_bar"] = source.k_mw_per_bar * heat / old_heat * math.sqrt(density / old_density)
        pipes.loc[name, ["length_km", "diameter_mm"]] = source[["length_km", "diameter_mm"]].to_numpy(float)
    return pipes
