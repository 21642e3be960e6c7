"""GraphML: networkx decodes the attributes, and this keeps what its reader would lose."""

import re
import warnings
from typing import Any
from xml.etree import ElementTree

import networkx as nx

from jaxcomb.files import limits
from jaxcomb.files.graphs.draft import Draft, Edge
from jaxcomb.files.text.decoding import Text
from jaxcomb.files.text.source import Source, parsing

_NAMESPACE = "{http://graphml.graphdrawing.org/xmlns}"
_DOCTYPE = re.compile(r"<!DOCTYPE[^>\[]*+>")


class _Builder(ElementTree.TreeBuilder):
    """Bounds the depth, and supplies the namespace that hand-written files leave out."""

    def __init__(self, source: Source) -> None:
        super().__init__()
        self._source, self._depth = source, 0

    def start(self, tag: str, attrs: Any, /) -> ElementTree.Element:
        self._depth += 1
        limits.check(self._depth, limits.NESTING, "levels of nesting", self._source.name)
        return super().start(tag if tag.startswith("{") else _NAMESPACE + tag, attrs)

    def end(self, tag: str, /) -> ElementTree.Element:
        self._depth -= 1
        return super().end(tag if tag.startswith("{") else _NAMESPACE + tag)


def read_graphml(text: Text) -> Draft:
    source, root = text.source, _parse(text.source, text.read())
    graphs = list(root.iter(_NAMESPACE + "graph"))
    if len(graphs) != 1:
        raise source.error(
            f"expected one GraphML <graph>, with none nested, but found {len(graphs)}."
        )
    edges = graphs[0].findall(_NAMESPACE + "edge")
    draft = Draft(source, "GraphML", _is_directed(source, graphs[0], edges))
    # networkx keys parallel edges by their ids, and so would merge those that share one.
    ids = [edge.attrib.pop("id", None) for edge in edges]
    for position, edge in enumerate(edges):
        edge.set("id", str(position))
    with parsing(source.name, "GraphML"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about ports, and keys with no type
        reader = nx.GraphMLReader(force_multigraph=True)
        keys, defaults = reader.find_graphml_keys(root)
        graph = reader.make_graph(graphs[0], keys, defaults)
    node_default, edge_default = (
        {keys[key]["name"]: value for key, value in defaults.items() if keys[key]["for"] in kinds}
        for kinds in (("node", "all", None), ("edge", "all", None))
    )
    draft.attributes = {k: v for k, v in graph.graph.items() if not k.endswith("_default")}
    for node in graphs[0].findall(_NAMESPACE + "node"):
        name = _required(source, node, "id")
        draft.add_node(name, node_default | graph.nodes[name])
    for position, edge in enumerate(edges):
        ends = _required(source, edge, "source"), _required(source, edge, "target")
        own_id = {} if ids[position] is None else {"id": ids[position]}
        draft.add_edge(Edge(*ends, own_id | edge_default | graph.edges[*ends, position]))
    return draft


def _parse(source: Source, text: str) -> ElementTree.Element:
    text = _DOCTYPE.sub("", text, count=1)  # one with no declarations only points to a schema
    if (start := text.find("<!DOCTYPE")) >= 0:
        line = text.count("\n", 0, start) + 1
        raise source.error("XML entities are not expanded. Remove the <!DOCTYPE ...>.", line)
    limits.check(text.count("<node "), limits.NODES, "nodes", source.name)
    limits.check(text.count("<edge "), limits.EDGES, "edges", source.name)
    # The text is decoded already, and a blank line before the declaration would be an error.
    text = re.sub(r"^(\s*)<\?xml[^>]*>", r"\1", text, count=1)
    with parsing(source.name, "XML"):
        # In pieces, because expat reads on to the end of its input after a refusal.
        pieces = [text[start : start + 2**16] for start in range(0, len(text), 2**16)]
        return ElementTree.fromstringlist(pieces, ElementTree.XMLParser(target=_Builder(source)))


def _is_directed(source: Source, graph: ElementTree.Element, edges: list[Any]) -> bool:
    default = graph.attrib.pop("edgedefault", "").lower() == "directed"
    kinds = {edge.attrib.pop("directed", str(default)).lower() in ("true", "1") for edge in edges}
    if len(kinds) > 1:
        raise source.error("some edges are directed and some are not. Make them all one kind.")
    return kinds.pop() if kinds else default


def _required(source: Source, element: ElementTree.Element, key: str) -> str:
    if key not in element.attrib:
        raise source.error(f"a <{element.tag.removeprefix(_NAMESPACE)}> has no {key}.")
    return element.attrib[key]
