"""What every picture shares."""

import io
from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure

POWER, GAS, NEW, BAD, QUIET, OTHER = "#2a6fb0", "#d98a1f", "#12a06a", "#c8372d", "#8a929b", "#7b5ea7"
MOST_LABELS = 40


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


def plain(name: object) -> str:
    """A user's name as a label: never mathematics, and never too long to draw."""
    text = "".join(char if char.isprintable() else " " for char in str(name))
    return (text if len(text) <= 28 else text[:27] + "…").replace("$", r"\$")


def name_ticks(axis: Any, names: Iterable[object]) -> None:
    """Label an axis whose positions are 0, 1, 2, ..., leaving out names where there are too many."""
    labels = [plain(name) for name in names]
    step = -(-len(labels) // MOST_LABELS) or 1
    upright = axis.axis_name == "x" and sum(map(len, labels[::step])) > 40
    axis.set_ticks(range(len(labels))[::step], labels[::step], fontsize=8, rotation=90 * upright)


def money_scale(largest: float) -> tuple[float, str]:
    """A divisor for amounts of this size, and its unit."""
    return (1e6, r"M\$") if abs(largest) >= 1e6 else (1e3, r"k\$") if abs(largest) >= 1e4 else (1.0, r"\$")
