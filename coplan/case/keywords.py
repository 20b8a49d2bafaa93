"""The keyword arguments of each study, as types that an editor can complete and check.

`settings.py` gives their meanings, units, ranges and defaults; a test keeps the two alike. None is the default.
"""

import os
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict


class _Solving(TypedDict, total=False):
    scenarios: int | None
    gap: float | None
    time_limit: float | None
    seed: int | None
    workers: int | None
    tangents: int | None
    solver_options: Mapping[str, bool | int | float | str] | None


class _Check(TypedDict, total=False):
    verify: bool | None


class _Formulation(TypedDict, total=False):
    power: Literal["linear-ac", "dc", "dc-losses", "transport"] | None
    gas: Literal["weymouth", "transport"] | None


class _Operation(TypedDict, total=False):
    switching: bool | None
    max_open: int | None
    sides: int | None
    directions: Literal["level", "snapshot", "relaxed"] | None


class _Hours(TypedDict, total=False):
    commitment: Literal["auto", "whole", "relaxed"] | None
    days: int | None
    weeks: int | None
    segments: int | None
    full_year: bool | None


class _Planning(_Solving, _Operation, _Hours, total=False):
    security: Literal["none", "lines", "all", "listed"] | None
    corrective: bool | None
    dispatch: Literal["free", "scheduled"] | None
    loss_price: float | None
    risk_weight: float | None
    risk_level: float | None
    form: Literal["milp", "minlp", "nlp"] | None
    method: Literal["auto", "direct", "decompose"] | None
    solver: str | None
    repairs: int | None


class _Running(TypedDict, total=False):
    constraints: Callable[[Any], object] | None
    progress: Callable[[Any], object] | bool | None
    scheduler: Any
    checkpoint: str | os.PathLike[str] | None
    resume: bool


class PlanSettings(_Planning, _Formulation, _Check, total=False):
    """The settings of `plan`, `evaluate` and `build_model`."""

    objective: Literal["total", "investment"] | None
    linepack: bool | None
    all_draws: bool | None
    certify: bool | None


class QuestionSettings(PlanSettings, _Running, total=False):
    """Those of a question, such as `explain` or `sweep`: every keyword of `plan`."""


class ComparisonSettings(_Planning, _Running, total=False):
    """Those of `compare_models`, which chooses the formulations itself."""


class _Evolving(_Solving, _Check, total=False):
    population: int | None
    generations: int | None
    solver: str | None


class MarketSettings(_Evolving, _Formulation, _Hours, total=False):
    """Those of `market`."""

    method: Literal["auto", "direct", "decompose", "genetic"] | None
    clearing: Literal["auto", "exact", "linear"] | None


class ParetoSettings(_Evolving, _Formulation, _Hours, total=False):
    """Those of `pareto`."""

    method: Literal["auto", "evolution", "nsga2", "exact"] | None
    alpha: float | None
    salvage: float | None
    min_return: float | None
    against: Literal["congestion", "unserved", "co2"] | None
    objective: Literal["investment", "total"] | None
    points: int | None
    sides: int | None


class MaintainSettings(_Solving, _Formulation, _Operation, _Check, total=False):
    """Those of `maintain`."""

    method: Literal["joint", "alternate"] | None
    reserve_margin: float | None
    max_tasks: int | None
    repairs: int | None
