"""How figures look: each curve has its own dashes and marker, so colour is never needed."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxcomb.report.labels import literal

PANEL_INCHES = (4.6, 3.3)
MOST_PANELS = 12

# Okabe and Ito's colours. The three lists' lengths share no factor, so styles seldom repeat.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_DASHES = ("-", (0, (5, 2)), (0, (6, 2, 1, 2)), (0, (2, 1.5)), (0, (8, 2, 1, 2, 1, 2)))
_MARKERS = "os^Dv<>PX*hp"


def line_style(number: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "markersize": 4.5,
        "markerfacecolor": "white",
        "linewidth": 1.4,
    }


def panels(figure: Figure, count: int) -> np.ndarray:
    """Size the figure for `count` panels, and return them."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    scale = 1.3 if count == 1 else 1.0
    figure.set_size_inches(scale * PANEL_INCHES[0] * columns, scale * PANEL_INCHES[1] * rows)
    figure.set_layout_engine("constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)])


def finish(ax: Any, xlabel: str, ylabel: str, title: str = "") -> None:
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    if title:
        ax.set_title("\n".join(map(literal, textwrap.wrap(title, 48))), fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.5)


def legend(ax: Any) -> None:
    # Given outright, since matplotlib would skip a label that starts with an underscore.
    lines = ax.get_lines()
    if lines:
        labels = [line.get_label() for line in lines]
        columns = 1 + len(lines) // 13
        ax.legend(lines, labels, frameon=False, fontsize="small", handlelength=3.5, ncols=columns)
