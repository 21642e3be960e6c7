"""Short tables, for a notebook to show."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

_MOST_ROWS = 10


def html_table(caption: str, columns: dict[str, Any]) -> str:
    """A row for each entry of arrays that share a shape, or for the first few."""
    arrays = dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))
    shape, size = next((array.shape, array.size) for array in arrays.values())
    lines = [_row("th", ["batch"] * bool(shape) + list(arrays))]
    for number in range(min(size, _MOST_ROWS)):
        index = list(map(int, np.unravel_index(number, shape)))
        values = (array[tuple(index)].item() for array in arrays.values())
        cells = [f"{value:,.5g}" if isinstance(value, float) else str(value) for value in values]
        lines.append(_row("td", [str(index)] * bool(shape) + cells))
    caption += f" (the first {_MOST_ROWS} of {size:,})" if size > _MOST_ROWS else ""
    return f"<table><caption>{escape(caption)}</caption>{''.join(lines)}</table>"


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
