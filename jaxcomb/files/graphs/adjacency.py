"""Adjacency matrices: each entry but 0 is an edge from its row's node to its column's."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxcomb.files import limits
from jaxcomb.files.graphs.draft import Draft, Edge
from jaxcomb.files.text import words
from jaxcomb.files.text.layout import Layout
from jaxcomb.files.text.numbers import is_number, rough_value
from jaxcomb.files.text.sheet import Row
from jaxcomb.files.text.source import Source


def from_matrix(source: Source, kind: str, matrix: Any, nodes: Sequence[Hashable]) -> Draft:
    """A symmetric matrix, dense or sparse, is undirected, and any other is directed."""
    from scipy.sparse import coo_array

    if matrix.shape[0] != matrix.shape[1]:
        raise source.error(f"an adjacency matrix must be square, but this is {matrix.shape}.")
    if isinstance(matrix, np.ndarray):
        limits.check(int(np.count_nonzero(matrix)), 2 * limits.EDGES, "entries", source.name)
        matrix = coo_array(matrix.astype(float))
    if not np.isfinite(matrix.data).all():
        raise source.error("the matrix holds NaN or infinity. Write 0 where there is no edge.")
    entries = list(zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), strict=True))
    directed = sorted(entries) != sorted((j, i, weight) for i, j, weight in entries)
    draft = Draft(source, kind, directed or None)
    for node in nodes:
        draft.add_node(node, {})
    limits.check(sum(directed or i <= j for i, j, _ in entries), limits.EDGES, "edges", source.name)
    draft.edges = [Edge(nodes[i], nodes[j], {"weight": weight}) for i, j, weight in entries]
    return draft


def read_adjacency(
    layout: Layout, decimal: str | None, matrix: bool | None, header: int | None
) -> Draft | None:
    """The graph, if the cells are said to be a ``matrix`` or show it; None for an edge list."""
    sheet, (first, *_), width = layout.sheet, layout.columns, layout.columns.stop
    below = itertools.dropwhile(lambda row: row.line < layout.sample[0].line, sheet.rows())
    rows = list(itertools.islice(below, len(layout.columns) + 2))
    for start in (first + 1, first):  # with a column of names, then without
        size = width - start
        if size < 2 or not size <= len(rows) <= size + (layout.names is None):
            continue
        top = rows[0].cells if len(rows) > size else layout.names or []
        body = [row.padded(width) for row in rows[-size:]]
        side = [row.cells[first] for row in body] if start > first else []
        nodes = _nodes([cell for cell in top if cell], side, size, layout.names is not None)
        cells = [[cell or "0" for cell in row.cells[start:]] for row in body]
        if nodes is None or any(row.width > width for row in rows[-size:]):
            continue
        if not (matrix or (top and side) or _is_shown(layout, cells, header)):
            return None
        read, _ = layout.number_readers(range(start, width), decimal)
        values = np.array([read(Row(row.line, [c or "0" for c in row.cells])) for row in body])
        kind = f"adjacency matrix in {sheet.kind}"
        return from_matrix(sheet.source, kind, values, nodes)
    if matrix:
        raise sheet.source.error("an adjacency matrix has a row and a column for each node.")
    return None


def _nodes(top: list[str], side: list[str], size: int, is_header: bool) -> Sequence[Any] | None:
    """The names along the top and down the side, or None if they cannot be a matrix's."""
    if top and side:
        has_corner = len(top) > size and not is_header and (size < 3 or is_number(top[0]))
        return side if top[-size:] == side and not has_corner else None
    if side:
        return side if len(set(side)) == size and not all(map(is_number, side)) else None
    if not top:
        return range(size)
    counts = top in ([str(i + start) for i in range(size)] for start in (0, 1))
    worded = words.find_ends(top) or any(words.fold(name) in words.VALUES for name in top)
    return top if len(top) == size and (counts or (is_header and not worded)) else None


def _is_shown(layout: Layout, cells: list[list[str]], header: int | None) -> bool:
    """Square numbers may also be an edge list. A matrix has zeros on its diagonal."""
    if len(cells) < 3 or not all(map(is_number, cells[0] + cells[-1])):
        return False
    if header is not None and not layout.names:
        return False  # header=False has always meant that each line is an edge
    doubt = "this may be an adjacency matrix or an edge list. Give matrix=True or matrix=False."
    if any(rough_value(row[i]) for i, row in enumerate(cells)):
        if len(cells) > 3 or all(rough_value(cell) in (0, 1) for row in cells for cell in row):
            layout.sheet.source.warn(f"{doubt} It was read as an edge list.")
        return False
    if len(cells) == 3 and cells != [list(column) for column in zip(*cells, strict=True)]:
        raise layout.sheet.source.error(doubt)
    return True
