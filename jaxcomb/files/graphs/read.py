"""``read_graph``: tells a graph file's format, and hands it to that format's reader."""

import re

import networkx as nx

from jaxcomb.files import limits
from jaxcomb.files.graphs import dimacs
from jaxcomb.files.graphs.draft import Draft
from jaxcomb.files.graphs.edge_list import read_edge_list
from jaxcomb.files.graphs.gml import read_gml
from jaxcomb.files.graphs.graphml import read_graphml
from jaxcomb.files.graphs.node_link import read_node_link, topohub_path
from jaxcomb.files.text.decoding import Text
from jaxcomb.files.text.sheet import text_sheet
from jaxcomb.files.text.source import ZIP, FilePath, load
from jaxcomb.files.text.workbook import workbook_sheet

_GML = re.compile(r"^[ \t]*graph\s*\[", re.IGNORECASE | re.MULTILINE)
# These would pass for edge lists, and be misread.
_OTHER_FORMATS = {
    "Matrix Market": r"%%MatrixMarket",
    "Pajek": r"\*(?:vertices|network)\s",
    "Graphviz": r"(?:strict )?(?:di)?graph\b[^\n{]{0,100}\s?\{",
    "a DIMACS flow or path problem": r"p (?:sp|max|min|asn) \d+ \d+",
}


def read_graph(
    path: FilePath,
    *,
    directed: bool | None = None,
    merge_names: bool | None = None,
    header: bool | int | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> nx.Graph:
    """Read an edge list, GraphML, GML, node-link JSON or DIMACS .col file, compressed or not.

    Nodes are called by their labels. Each edge has its place in the file as the attribute
    ``item``, which arm sets take as the items' order. Parallel edges give a multigraph.

    Args:
        path: the file, or a network of the topohub package, such as ``"topohub:sndlib/polska"``.
        directed: by default, what the file declares. An edge list is undirected, and a link that
            it gives once in each direction is then one edge.
        merge_names: whether an edge list's ``Bern`` and ``BERN`` are one node. By default such a
            pair is refused.
        header, sheet, separator, decimal, encoding: as for ``read_table``.

    Raises:
        ValueError: naming the file, line and cause, for anything missing or ambiguous.
    """
    for name, value in (("directed", directed), ("merge_names", merge_names)):
        if not isinstance(value, bool | None):
            raise ValueError(f"{name} must be True or False, but is {value!r}.")
    if isinstance(path, str) and path.lower().startswith("topohub:"):
        path = topohub_path(path.partition(":")[2])
    source = load(path, limits.GRAPH_BYTES)
    if source.data.startswith(ZIP):
        cells = workbook_sheet(source, sheet, edges=True)
    else:
        text = Text(source, encoding)
        if draft := _read_declared(text):
            return draft.build(directed)
        cells = text_sheet(text, separator, decimal, edges=True)
    return read_edge_list(cells, header, decimal, merge_names).build(directed)


def _read_declared(text: Text) -> Draft | None:
    """Read any format but an edge list. The content tells which, as files get renamed."""
    source, content = text.source, text.read()
    start = content[:100_000].lstrip()
    if source.suffix == ".graphml" or re.match(r"<(\?xml|!|graphml)", start):
        return read_graphml(source, content)
    if source.suffix == ".json" or re.match(r'\{\s*"', start):
        return read_node_link(source, content)
    if source.suffix == ".gml" or _GML.search(start):
        return read_gml(source, content)
    if source.suffix == ".col" or dimacs.PROBLEM.search(start):
        return dimacs.read_dimacs(text)
    for name, pattern in _OTHER_FORMATS.items():
        if re.search(f"(?im)^{pattern}", start):
            raise source.error(f"the file is {name}. Save it as GraphML or as an edge list.")
    return None
