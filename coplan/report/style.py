"""What every picture shares."""

import io
import itertools
import re
from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure

from coplan.results.series import SHEDDING_WORDS

POWER, GAS, NEW, BAD, QUIET, OTHER = "#2a6fb0", "#d98a1f", "#12a06a", "#c8372d", "#8a929b", "#7b5ea7"
MOST_LABELS = 40
_USUAL_COLOURS = {
    SHEDDING_WORDS: (BAD, "#8f241c"),
    "^demand$": ("#1d2530",),
    "all others": ("#c3c9d0",),
    "losses": (QUIET,),
    "wind": ("#6db6e3", "#2f7fc1", "#a9d6f2"),
    r"solar|\bpv\b": ("#f5ce3e", "#e3b010", "#fbe695"),
    r"hydrogen|\bh2\b|electroly": ("#d977c0", "#a84d92", "#efb3e0"),
    "hydro|river": ("#2aa39a", "#17716b", "#7fd0c9"),
    "nuclear": (OTHER,),
    "coal|lignite": ("#6f6f6f", "#7a6a58"),
    r"\boil|diesel": ("#8c5a3c", "#5e3a24"),
    "batter": ("#7cc46a", "#4a9440"),
    "gas|ccgt|ocgt|combined|lng": (GAS, "#9c5314", "#f3c489", "#6b4a2a", "#d9632f", "#c9a227"),
    "linepack": ("#3d4f7c",),
    "^power$": (POWER,),
}
"""The colours that planners expect, by a word in the name of a kind of plant."""
_FURTHER_COLOURS = ("#4e79a7", "#59a14f", "#b07aa1", "#9c755f", "#76b7b2", "#ff9da7", "#b6992d", "#5d6f9c", "#a0cbe8")


class Picture(Figure):
    """A matplotlib figure that needs no screen, and shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(columns: int = 1, height: float = 3.4, **options: Any) -> tuple[Picture, list[Any]]:
    """A figure with so many axes side by side."""
    figure = Picture(figsize=(10, height), layout="constrained")
    axes = list(figure.subplots(1, columns, squeeze=False, **options)[0])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def kind_colours(kinds: Iterable[str]) -> dict[str, str]:
    """A colour for each kind of plant: the usual one if its name says what it is and that is still free."""
    free, further = {words: list(shades) for words, shades in _USUAL_COLOURS.items()}, itertools.cycle(_FURTHER_COLOURS)
    colours = {}
    for kind in dict.fromkeys(kinds):
        shades = next((shades for words, shades in free.items() if re.search(words, kind, re.IGNORECASE)), [])
        colours[kind] = shades.pop(0) if shades else next(further)
    return colours


def plain(name: object, most: int = 28) -> str:
    """A user's name as a label: never mathematics, and never too long to draw."""
    text = "".join(char if char.isprintable() else " " for char in str(name))
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def name_ticks(axis: Any, names: Iterable[object], most: int = MOST_LABELS) -> None:
    """Label an axis whose positions are 0, 1, 2, ..., leaving out names where there are too many."""
    labels = [plain(name) for name in names]
    step = -(-len(labels) // most) or 1
    upright = axis.axis_name == "x" and sum(map(len, labels[::step])) > 40
    axis.set_ticks(range(len(labels))[::step], labels[::step], fontsize=8, rotation=90 * upright)


def money_scale(largest: float) -> tuple[float, str]:
    """A divisor for amounts of this size, and its unit."""
    return (1e6, r"M\$") if abs(largest) >= 1e6 else (1e3, r"k\$") if abs(largest) >= 1e4 else (1.0, r"\$")
