"""A table of numbers that remembers where each came from."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcomb.files.tables.names import match_names, row_names, sides
from jaxcomb.files.text.source import some
from jaxcomb.files.text.words import MEANS, fold


@dataclass(frozen=True)
class Origin:
    """Where a table's cells stand in their file."""

    file: str
    kind: str  # the format, and which line and columns hold the names
    columns: Sequence[str]  # as messages name them
    lines: Sequence[int] | None = None  # an npy file has none
    remark: Sequence[str] | None = None  # a comment that may name the columns
    keys: dict[str, list[str]] = field(default_factory=dict)  # columns that may name pairs


@dataclass(frozen=True, eq=False)
class Table:
    """What `read_table` returns. ``numpy.asarray(table)`` gives its values.

    Attributes:
        values: ``[rows, columns]``: finite float64 numbers.
        columns: The header's names for the columns of `values`, or None.
        rows: The names or dates of the rows, as the file spells them, or None.
    """

    values: np.ndarray
    columns: tuple[str, ...] | None
    rows: tuple[str, ...] | None
    _origin: Origin = field(repr=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        rows, columns = self.values.shape
        return f"<Table of {rows:,} rows and {columns:,} columns from {self._origin.file}>"

    @property
    def reading(self) -> str:
        """How the file was read, in a line."""
        names = f" ({some(self.columns)})" if self.columns else ""
        return "{}; {:,} × {:,} numbers{}".format(self._origin.kind, *self.values.shape, names)

    def where(self, row: int, column: int) -> str:
        """Name the file, line and column of ``values[row, column]``, for a message."""
        origin, row = self._origin, range(len(self.values))[row]
        line = f"row {row + 1}" if origin.lines is None else f"line {origin.lines[row]}"
        return f"{origin.file}, {line}, {origin.columns[column]}"

    def check_range(self, low: float, high: float) -> "Table":
        """Return the table, or refuse its first number outside [low, high], naming the cell."""
        good = np.isfinite(self.values) & (self.values >= low) & (self.values <= high)
        if good.all():
            return self
        row, column = divmod(int(good.argmin()), good.shape[1])
        value = float(self.values[row, column])
        cause = f"is outside [{low:g}, {high:g}]" if np.isfinite(value) else "is not finite"
        raise ValueError(
            f"{self.where(row, column)}: {value} {cause}. Mend the value, or rescale the table."
        )

    def vector(self, items: Sequence[object], *, by_name: bool = True) -> np.ndarray:
        """Return one number for each of `items`, an arm set's labels, in their order.

        The numbers come from the only column, the column called theta, the only row, or an n × k
        table for n × k pairs. If the file names them, they are matched to the items by name, unless
        `by_name` is false.
        """
        means = [i for i, name in enumerate(self.columns or ()) if fold(name) in MEANS]
        origin, (rows, columns) = self._origin, self.values.shape
        if columns == 1 or len(means) == 1:
            values = self.values[:, means[0] if means else 0]
            names = row_names(self.rows, origin.keys, items, origin.file) if by_name else None
            return values[self._order(names, rows, "rows", items)]
        if rows == 1:
            return self.matrix(items, by_name=by_name)[0]
        if rows * columns == len(items) and not by_name:
            return self.values.ravel()
        if (grid := sides(items)) and tuple(map(len, grid)) == (rows, columns):
            cells = self.matrix(grid[1])[self._order(self.rows, rows, "rows", grid[0])].ravel()
            pairs = ["-".join(pair) for pair in itertools.product(*grid)]
            return cells[self._order(pairs, len(pairs), "cells", items)]
        shown = f" ({some(self.columns)})" if self.columns else ""
        raise ValueError(
            f"{origin.file}: {len(items)} items need one row or one column of numbers, but "
            f"there are {rows} rows and {columns} columns{shown}. Choose one with column=."
        )

    def matrix(self, items: Sequence[object], *, by_name: bool = True) -> np.ndarray:
        """Return the table as ``[rows, items]``, with a column for each of `items` in their order.

        If the file names its columns, they are matched by name, unless `by_name` is false.
        """
        names = self.columns if by_name else None
        if by_name and names is None and self._origin.remark:
            with contextlib.suppress(ValueError):  # if they don't match, it was only a comment
                match_names(self._origin.remark, items, self._origin.file)
                names = tuple(self._origin.remark)
        return self.values[:, self._order(names, self.values.shape[1], "columns", items)]

    def _order(
        self, names: Sequence[str] | None, count: int, axis: str, items: Sequence[object]
    ) -> list[int] | slice:
        order = None if names is None else match_names(names, items, self._origin.file)
        if count != len(items):
            raise ValueError(
                f"{self._origin.file}: there are {count} {axis} of numbers, but {len(items)} "
                "items. Give one for each item."
            )
        return slice(None) if order is None else order
