"""``read_table``: which of a file's columns are labels, and the numbers in the others."""

import io
import math
from array import array
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxcomb.files import limits
from jaxcomb.files.tables.columns import Column, Columns, assign_columns, find_columns
from jaxcomb.files.tables.labelled import Origin, Table
from jaxcomb.files.text import words
from jaxcomb.files.text.decoding import Text
from jaxcomb.files.text.layout import Layout, find_layout
from jaxcomb.files.text.numbers import are_probabilities, is_number
from jaxcomb.files.text.sheet import Row, Sheet, text_sheet
from jaxcomb.files.text.source import ZIP, FilePath, Source, load, parsing, quote
from jaxcomb.files.text.workbook import workbook_sheet


def read_table(
    path: FilePath,
    *,
    column: Columns | None = None,
    labels: Column | None = None,
    header: bool | int | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read θ, rewards, arms or features from a CSV, TSV, xlsx or npy file, compressed or not.

    The layout is detected. The options settle what a file leaves open, and a message says when
    one is needed.

    Args:
        path: the file.
        column: the column to read, or a list of them, by name or by position in the file from 0.
            By default, every column of numbers.
        labels: the column that names the rows, or False if no column of numbers does.
        header: whether a row names the columns, or the number of that line.
        sheet: the name of a workbook's sheet.
        separator: the character between cells; ``" "`` is any run of spaces and tabs.
        decimal: the decimal mark, ``"."`` or ``","``.
        encoding: that of a file with no byte-order mark, such as ``"cp1250"``.

    Raises:
        ValueError: naming the file, line and cause, for anything missing or ambiguous.
    """
    source = load(path, limits.TABLE_BYTES)
    if source.data.startswith(b"\x93NUMPY"):
        return _read_npy(source, column)
    if source.data.startswith(ZIP):
        cells = workbook_sheet(source, sheet, edges=False)
    else:
        cells = text_sheet(Text(source, encoding), separator, decimal, edges=False)
    layout = _find_layout(cells, header)
    return _read_body(layout, *assign_columns(layout, column, labels), decimal)


def _read_npy(source: Source, column: Columns | None) -> Table:
    stream, npy = io.BytesIO(source.data), np.lib.format
    with parsing(source.name, "an npy file"):
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        if dtype.kind not in "biuf" or len(shape) not in (1, 2) or min(shape) < 1:
            raise source.error(
                f"the array has type {dtype} and shape {shape}. "
                "Save a vector or matrix of real numbers, with at least one in it."
            )
        limits.check(math.prod(shape), limits.CELLS, "cells", source.name)
        values = np.load(io.BytesIO(source.data), allow_pickle=False).reshape(shape[0], -1)
    width = values.shape[1]
    limits.check(width, limits.ITEMS, "columns", source.name)
    chosen: Sequence[int] = range(width)
    if column is not None:
        chosen = find_columns(source, None, width, column)
        values = values[:, chosen]
    origin = Origin(source.name, [f"column {i + 1}" for i in chosen])
    table = Table(values.astype(float, copy=False), None, None, origin)
    return table.check_range(-math.inf, math.inf)


def _find_layout(sheet: Sheet, header: bool | int | None) -> Layout:
    head = sheet.head()
    verdict = partial(_verdict, any(row.cells[0] for row in head))
    layout = find_layout(sheet, head, header, verdict)
    if header is None and layout.names is None and _starts_with_positions(layout):
        first = layout.sample[0]
        is_header = len(layout.columns) > 2  # "0,1" is also a likely pair of rewards
        sheet.source.warn(
            f"this line counts the columns, and was read as {'a header' if is_header else 'data'}. "
            "Give header=True or header=False to settle it.",
            first.line,
        )
        return find_layout(sheet, head, first.line, verdict) if is_header else layout
    return layout


def _verdict(has_first_column: bool, row: Row) -> bool | None:
    """``date,a,b``, ``round,1,2,3`` and pandas's ``,0,1,2`` are headers."""
    numbers = [cell for cell in row.cells if is_number(cell)]
    if not numbers:
        filled = [cell for cell in row.cells if not words.is_missing(cell)]
        is_caption = any(words.DATE.match(cell) or cell.endswith(":") for cell in filled)
        named = len(filled) > 1 and any(map(words.is_index, filled))
        return True if named and not is_caption else None
    if not all(cell.isdigit() for cell in numbers) or len(set(numbers)) < len(numbers):
        return None
    if not row.cells[0]:
        counts = all(cell == str(i) for i, cell in enumerate(row.cells[1:]))
        return True if has_first_column and counts else None
    corner = words.is_index(row.cells[0]) or words.fold(row.cells[0]) in words.CLOCKS
    return True if corner and len(numbers) > 1 + (len(row.cells[0]) == 1) else None


def _starts_with_positions(layout: Layout) -> bool:
    """Whether the first row is 0, 1, 2, ... or 1, 2, 3, ..., unlike the rows below it."""
    first, *others = (row.cells[layout.columns.start :] for row in layout.sample)
    counts = [[str(i + start) for i in range(len(first))] for start in (0, 1)]
    if len(first) < 2 or first not in counts or not others:
        return False
    cells = [cell for row in others for cell in row]
    fractions = not any(cell.isdigit() for cell in cells)
    return fractions or (first[-1] != "1" and are_probabilities(cells))


def _read_body(layout: Layout, labels: list[int], columns: list[int], decimal: str | None) -> Table:
    source = layout.sheet.source
    count = (layout.sheet.line_count - layout.sample[0].line) * len(layout.columns)
    limits.check(min(count, len(source.data) // 2), limits.CELLS, "cells", source.name)
    read = layout.number_reader(columns, decimal)
    values, lines, names = array("d"), array("i"), []
    for row in layout.rows():
        values.extend(read(row))
        lines.append(row.line)
        if labels:
            names.append("-".join([row.cells[i] for i in labels]))
    header = layout.likely_names
    titles = tuple(words.PERCENT.sub("", header[i]) for i in columns) if header else None
    table = Table(
        np.frombuffer(values).reshape(len(lines), len(columns)),
        titles if layout.names else None,
        tuple(names) if labels else None,
        Origin(source.name, [layout.title(i) for i in columns], lines, titles),
    )
    return _without_total(source, table, lines[-1])


def _without_total(source: Source, table: Table, line: int) -> Table:
    """Drop a last row of sums or means. Its numbers must agree, as "Total" may be a name."""
    if (
        not table.rows
        or len(table.rows) < 2
        or words.fold(table.rows[-1]).rstrip(":-") not in words.TOTALS
    ):
        return table
    above, last = table.values[:-1], table.values[-1]
    with np.errstate(all="ignore"):
        summaries = (above.sum(axis=0), above.mean(axis=0))
        agrees = any(np.allclose(last, summary, rtol=0.01, atol=0) for summary in summaries)
    verdict = "sums up the others and was left out" if agrees else "is no sum or mean, and was kept"
    source.warn(f"the row {quote(table.rows[-1])} {verdict}.", line)
    return replace(table, values=above, rows=table.rows[:-1]) if agrees else table
