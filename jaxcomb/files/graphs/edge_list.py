"""Edge lists: a row for each edge, with its two ends and then its attributes."""

import ast
import itertools
from collections import Counter
from collections.abc import Iterator
from functools import partial

from jaxcomb.files import limits
from jaxcomb.files.graphs.draft import Attributes, Draft, Edge, as_integer
from jaxcomb.files.text import words
from jaxcomb.files.text.layout import Layout, find_layout
from jaxcomb.files.text.numbers import has_fraction, is_number, rough_value
from jaxcomb.files.text.sheet import Row, Sheet
from jaxcomb.files.text.source import Source, parsing, quote


def read_edge_list(
    sheet: Sheet, header: bool | int | None, decimal: str | None, merge_names: bool | None
) -> Draft:
    head = sheet.head()
    uses = Counter(cell for ends in {frozenset(row.cells[:2]) for row in head} for cell in ends)
    layout = find_layout(sheet, head, header, partial(_verdict, uses))
    if header is None:
        _check_is_not_matrix(layout)
    ends = _find_ends(layout)
    if sheet.line_count > limits.EDGES:  # counting the rows is much quicker than reading them
        count = sum(1 for _ in itertools.islice(layout.rows(), limits.EDGES + 1))
        limits.check(count, limits.EDGES, "edges", sheet.source.name)
    draft = Draft(sheet.source)
    for edge in _edges(layout, ends, decimal):
        draft.add_edge(edge)
    names = _node_names(sheet.source, draft.edges, merge_names)
    draft.nodes = {name: {} for name in names.values()}
    draft.edges = [Edge(names[u], names[v], data, line) for u, v, data, line in draft.edges]
    if header is None and layout.names is None:
        _warn_of_odd_first_edge(draft)
    return draft


def _verdict(uses: Counter[str], row: Row) -> bool | None:
    """A node's name comes again further down, while a column's does not."""
    if any(map(is_number, row.cells)):
        return None
    names_ends = words.find_ends(row.cells) is not None
    if names_ends and any(words.fold(cell) in words.VALUES for cell in row.cells):
        return True
    if any(cell and uses[cell] > 1 for cell in row.cells[:2]):
        return False if all(row.cells[:2]) and len(row.cells) > 1 else None
    return names_ends or None


def _check_is_not_matrix(layout: Layout) -> None:
    rows = [row.cells for row in layout.sample]
    if layout.names:
        names = layout.names[1 : len(rows) + 1]
        is_matrix = len(names) > 1 and names == [cells[0] for cells in rows]
    else:
        square = len(rows) == len(rows[0]) > 2 or len(rows[0]) > len(rows) > 20
        is_matrix = square and all(rough_value(cells[i]) == 0 for i, cells in enumerate(rows))
    if is_matrix:
        raise layout.sheet.source.error(
            "this looks like an adjacency matrix. List one edge a line, or give header=True or "
            "header=False if the file does."
        )


def _find_ends(layout: Layout) -> tuple[int, int]:
    named = words.find_ends(layout.names or ())
    if named:
        return named
    others = words.VALUES | words.NOTES | words.INDEXES
    columns = [
        i
        for i in layout.columns
        if not layout.names or (layout.name(i) and words.fold(layout.name(i)) not in others)
    ]
    if len(columns) > 2 and words.is_index(layout.name(columns[0])):
        del columns[0]
    if len(columns) < 2:
        row = layout.sample[0]
        cause = f"an edge needs a source and a target, but this is {quote(' '.join(row.cells))}."
        raise layout.sheet.source.error(cause, row.line)
    for row in layout.sample:
        for i in columns[:2]:
            if i in layout.numeric and has_fraction(row.cells[i]):
                cause = f"{quote(row.cells[i])} is no likely node. If it is one, add a header "
                raise layout.error(cause + "that names the source and target.", row.line, i)
    return columns[0], columns[1]


def _attribute_names(layout: Layout, ends: tuple[int, int]) -> dict[int, str]:
    columns = [i for i in layout.columns if i not in ends]
    names = {i: words.PERCENT.sub("", layout.name(i)).lower() for i in columns}
    if layout.names is None and words.find_ends(layout.sheet.remark) == ends:
        remark = dict(enumerate(layout.sheet.remark))  # a header that was written as a comment
        names = {i: remark.get(i, "").lower() for i in columns}
    third = ends[1] + 1
    if names.get(third) == "" and "weight" not in names.values():
        names[third] = "weight"
    names = {i: name or f"column{i + 1}" for i, name in names.items() if name or i > min(ends)}
    for name, count in Counter(names.values()).items():
        if count > 1:
            raise layout.sheet.source.error(
                f"{count} columns are called {quote(name)}. Rename one."
            )
    return names


def _edges(layout: Layout, ends: tuple[int, int], decimal: str | None) -> Iterator[Edge]:
    names = _attribute_names(layout, ends)
    literal = layout.names is None and layout.sample[0].cells[-1].startswith("{")
    numeric = [
        i
        for i, name in names.items()
        if not literal and (i in layout.numeric or name in words.VALUES)
    ]
    read = layout.number_reader(numeric, decimal)
    for row in layout.rows():
        if row.cells == layout.names:
            raise layout.sheet.source.error("the header is repeated. Remove the line.", row.line)
        for i in ends:
            if not row.cells[i] or words.SPREADSHEET_ERROR.fullmatch(row.cells[i]):
                cause = "the node is missing. Fill it in, or remove the row."
                raise layout.error(cause, row.line, i)
        if literal:
            attributes = _dictionary(layout, row)
        else:
            attributes = {name: row.cells[i] for i, name in names.items()}
            attributes.update(zip((names[i] for i in numeric), read(row), strict=True))
        yield Edge(row.cells[ends[0]], row.cells[ends[1]], attributes, row.line)


def _dictionary(layout: Layout, row: Row) -> Attributes:
    """By default networkx writes ``a b {'weight': 4}``. A literal runs no code."""
    text, where = row.cells[layout.columns[-1]], layout.sheet.source.where(row.line)
    limits.check(len(text), 10_000, "characters of attributes", where)
    with parsing(where, f"a dictionary of plain values ({quote(text)})"):
        return {str(name): value for name, value in ast.literal_eval(text).items()}


def _node_names(source: Source, edges: list[Edge], merge: bool | None) -> dict[object, str]:
    """Map each spelling to its node. ``Bern`` and ``BERN`` may be a slip, or two nodes."""
    names: dict[object, str] = {}
    first: dict[object, tuple[str, int | None]] = {}
    for edge in edges:
        for name in map(str, edge[:2]):
            if name in names:
                continue
            number = as_integer(name)
            key = number if number is not None else name if merge is False else words.fold(name)
            names[name], line = first.setdefault(key, (name, edge.line))
            if names[name] != name and number is None and merge is None:
                raise source.error(
                    f"{quote(name)} is spelled {quote(names[name])} on line {line}. Give "
                    "merge_names=True if they are one node, or merge_names=False if two.",
                    edge.line,
                )
    return names


def _warn_of_odd_first_edge(draft: Draft) -> None:
    """Without a weight, a header in unknown words, or the counts ``n m``, look like an edge."""
    first, *others = draft.edges
    nodes = {end for edge in others for end in edge[:2]}
    if first.attributes or len(others) < 2:
        return
    is_worded = (words.fold(first.source), words.fold(first.target)) == ("source", "target")
    is_apart = nodes.isdisjoint(first[:2]) and len(nodes) < 2 * len(others)
    is_counts = first[:2] == (str(len(nodes)), str(len(others)))
    if is_worded or is_counts or (is_apart and not is_number(str(first.source))):
        draft.source.warn(
            f"{quote(f'{first.source} {first.target}')} was read as an edge, but may be a header. "
            "Give header=True or header=False to settle it.",
            first.line,
        )
