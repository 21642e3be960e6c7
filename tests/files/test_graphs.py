"""``read_graph``: edge lists and the declared formats."""

import itertools
import json

import networkx as nx
import pandas as pd
import pytest

import jaxcomb as jc
from jaxcomb.files import read_graph


def links(graph, attribute="weight"):
    """Each edge's ends and attribute, in the items' order."""
    edges = sorted(graph.edges(data=True), key=lambda edge: edge[2]["item"])
    assert [data["item"] for _, _, data in edges] == list(range(len(edges)))
    ends = tuple if graph.is_directed() else set
    return [(ends((u, v)), data.get(attribute)) for u, v, data in edges]


@pytest.mark.parametrize(
    "text",
    [
        "b c 2.5\na b 4\nb c 1",
        "b,c,2.5\na,b,4\nb,c,1",
        "b;c;2,5\na;b;4\nb;c;1",
        "b c 2,5\na b 4\nb c 1",
        "b\tc  2.5\n\n% note\na\tb 4 # note\nb\tc\t1",
        "b c 2.5\nc b 2.5\na b 4\nb c 1\nb a 4\nc b 1",
        "Links of 2024\n\nSource, Target, WEIGHT\nb, c, 250%\na, b, 4\nb, c, 1",
        "weight\tto\tfrom\tnote\n2.5\tc\tb\tx\n4\tb\ta\t\n1\tc\tb\ty",
        ",city,neighbour,weight\n0,b,c,2.5\n1,a,b,4\n2,b,c,1",
        "id,node1,node2,weight\n1,b,c,2.5\n2,c,b,2.5\n3,a,b,4\n4,b,c,1",
        "b c {'weight': 2.5, 'kind': 'x, y'}\na b {'weight': 4}\nb c {'weight': 1}",
    ],
)
def test_one_edge_list_in_many_spellings(save, text):
    assert links(read_graph(save(text))) == [({"b", "c"}, 2.5), ({"a", "b"}, 4), ({"b", "c"}, 1)]


@pytest.mark.parametrize(
    ("text", "nodes"),
    [
        ("Perth,+AU1 Darwin,+AU2 15\nDarwin,+AU2 Perth,+AU1 15", ["Perth,+AU1", "Darwin,+AU2"]),
        ("Perth,+AU1 Darwin,+AU2", ["Perth,+AU1", "Darwin,+AU2"]),
        ("New York,San Jose,3", ["New York", "San Jose"]),
        ('"New York" "Rome, NY" 3', ["New York", "Rome, NY"]),
        ("My results, May 2024\n\nFrom,To,Weight" + "\na,p;q,0" * 3, ["a", "p;q"]),
        ("x y\n0 1\n1 2", [0, 1, 2]),
        ("1.0 2.000000e+00 0.5\n2 3 0.1", [1, 2, 3]),
        ("007 7\n7 8", ["007", "7", "8"]),
        ("s t\ns 1\n1 2\n2 3\n3 t", ["s", "t", "1", "2", "3"]),
        ("u v\nu w\nv w", ["u", "v", "w"]),
        ("My map\nFromNodeId ToNodeId\nNA None", ["NA", "None"]),
    ],
)
def test_node_names(save, text, nodes):
    assert list(read_graph(save(text))) == nodes


def test_an_edge_list_in_a_workbook(tmp_path):
    path = tmp_path / "links.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"]}).to_excel(book, sheet_name="Links")
        pd.DataFrame({"year": [2024]}).to_excel(book, sheet_name="About")
    assert list(read_graph(path, sheet="Links").edges) == [("a", "b"), ("b", "c")]
    with pytest.raises(ValueError, match="unclear which sheet"):
        read_graph(path)


def test_parallel_edges_stay_items(save):
    graph = read_graph(save("a b 4\na b 1\nb c 2\nc c 0\nc c 0"))
    assert graph.number_of_edges() == 5
    assert nx.minimum_spanning_tree(graph).size("weight") == 3


def test_a_directed_list_keeps_both_ways(save):
    graph = read_graph(save("a b 4\nb a 1"), directed=True)
    assert type(graph) is nx.DiGraph
    assert links(graph) == [(("a", "b"), 4), (("b", "a"), 1)]


def test_attributes_take_their_names_from_the_header_or_a_comment(save):
    for text in ("u,v,Delay,kind\na,b,3,fibre", "# u v delay kind\na b 3 fibre"):
        assert read_graph(save(text)).edges["a", "b"] == {"delay": 3, "kind": "fibre", "item": 0}


def test_names_that_differ_only_in_case(save):
    path = save("Bern Thun 1\nBERN Biel 2")
    with pytest.raises(
        ValueError, match=r"line 2: 'BERN' is spelled 'Bern' on line 1.*merge_names"
    ):
        read_graph(path)
    assert list(read_graph(path, merge_names=True)) == ["Bern", "Thun", "Biel"]
    assert list(read_graph(path, merge_names=False)) == ["Bern", "Thun", "BERN", "Biel"]


@pytest.mark.parametrize("text", ["city,neighbour\na,b\nb,c\nc,a", "3 3\n1 2\n2 3\n3 1"])
def test_a_first_edge_that_may_be_a_header_is_announced(save, text):
    with pytest.warns(UserWarning, match="line 1: .* may be a header"):
        assert read_graph(save(text)).number_of_edges() == 4
    assert read_graph(save(text), header=False).number_of_edges() == 4
    assert read_graph(save(text), header=True).number_of_edges() == 3


# The same network in each format: undeclared parallel edges, a repeated label, an isolated node,
# and edges in an order that networkx would not keep.
GML = """Creator "hand"
graph [ name "net"  # a comment
  node [ id 0 label "Cork" ] node [ id 1 label "Tr&#225;" graphics [ x 1.5 ] ]
  node [ id 2 label "Cork" ] node [ id 3 label "Far [away]" ]
  edge [ source 2 target 1 weight 1e-05 ]
  edge [ source 0 target 1 weight 2 ]
  edge [ source 1 target 2 weight 1e-05 ]
]"""
GRAPHML = """
<?xml version="1.0"?><!DOCTYPE graphml SYSTEM "graphml.dtd">
<graphml><key id="l" for="node" attr.name="label"/>
<key id="w" for="edge" attr.name="weight" attr.type="double"><default>1e-05</default></key>
<graph edgedefault="undirected">
  <node id="0"><data key="l">Cork</data></node><node id="1"><data key="l">Tr&#225;</data></node>
  <node id="2"><data key="l">Cork</data></node><node id="3"><data key="l">Far [away]</data></node>
  <edge id="e" source="2" target="1"/>
  <edge source="0" target="1"><data key="w">2</data></edge>
  <edge id="e" source="1" target="2"/>
</graph></graphml>"""
JSON = json.dumps(
    {
        "multigraph": False,
        "nodes": [{"name": name} for name in ("Cork", "Trá", "Cork", "Far [away]")],
        "links": [
            {"source": 2, "target": 1, "weight": 1e-5},
            {"source": 0, "target": "Trá", "weight": 2},
            {"source": 1, "target": 2, "weight": 1e-5},
        ],
    }
)


@pytest.mark.parametrize("text", [GML, GRAPHML, JSON], ids=["gml", "graphml", "json"])
def test_declared_formats_keep_everything(save, text):
    graph = read_graph(save(text))
    assert list(graph) == ["Cork", "Trá", "Cork#2", "Far [away]"]
    assert links(graph) == [
        ({"Cork#2", "Trá"}, 1e-5),
        ({"Cork", "Trá"}, 2),
        ({"Cork#2", "Trá"}, 1e-5),
    ]
    arcs = [ends for ends, _ in links(read_graph(save(text), directed=True))]
    assert arcs == [("Cork#2", "Trá"), ("Cork", "Trá"), ("Trá", "Cork#2")]


def test_graphml_obeys_its_declared_encoding(save):
    text = '<?xml version="1.0" encoding="ISO-8859-2"?><graphml><graph><node id="Łódź"/>'
    assert list(read_graph(save(f"{text}</graph></graphml>".encode("latin2")))) == ["Łódź"]


def test_a_saved_graph_keeps_its_items_order(save, tmp_path):
    graph = read_graph(save("a b 1\nc d 2\na c 3"))
    nx.write_graphml(graph, tmp_path / "again.graphml")
    assert links(read_graph(tmp_path / "again.graphml")) == links(graph)


def test_json_of_a_grid_has_pairs_for_nodes(save):
    grid = nx.grid_2d_graph(2, 3)
    graph = read_graph(save(json.dumps(nx.node_link_data(grid, edges="edges"))))
    assert (list(graph), list(graph.edges)) == (list(grid), list(grid.edges))


@pytest.mark.parametrize("promised", [2, 4])
def test_dimacs_lists_links_twice_and_keeps_isolated_nodes(save, promised):
    graph = read_graph(save(f"c a path\np edge 4 {promised}\ne 2 3\ne 1 2\nE 2 1\n\ne 3 2\n"))
    assert list(graph) == [1, 2, 3, 4]
    assert links(graph) == [({2, 3}, None), ({1, 2}, None)]


def test_the_queens_graph_has_its_known_colourings(save):
    squares = list(itertools.product(range(5), repeat=2))
    lines = [
        f"e {i} {j}"
        for (i, (a, b)), (j, (c, d)) in itertools.permutations(enumerate(squares, 1), 2)
        if a == c or b == d or abs(a - c) == abs(b - d)
    ]
    graph = read_graph(save("\n".join(["p edge 25 320", *lines]), "queens.col"))
    assert (graph.number_of_edges(), jc.arms.Colorings(graph, 5).size) == (160, 240)
    with pytest.raises(ValueError, match="4 colo"):
        jc.arms.Colorings(graph, 4)


@pytest.mark.parametrize(
    ("name", "edges", "length"), [("sndlib/polska", 18, 1570.3), ("SNDlib/Germany50", 88, 3584.74)]
)
def test_topohub(name, edges, length):
    graph = read_graph(f"topohub:{name}")
    assert len(links(graph)) == edges
    assert all(isinstance(node, str) for node in graph)
    assert nx.minimum_spanning_tree(graph, "dist").size("dist") == pytest.approx(length)


@pytest.mark.parametrize("name", ["polska", "sndlib/polsca", "../data/sndlib/polska"])
def test_an_unknown_topohub_name_gets_a_suggestion(name):
    with pytest.raises(ValueError, match="Try sndlib/polska"):
        read_graph(f"topohub:{name}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b 4\nc d 1\nb a 1", "line 3: .* other way on line 1, .* directed=True"),
        ("a b 1\nb c\nc d 3", "line 2: a value is missing"),
        ("a b\nb c 2\nc d 3", "line 1: a value is missing"),
        ("My net\na b 1\nb c 2", "line 1: a value is missing"),
        ("from to km\nNew York Rome 7", "line 2: there are too many values"),
        ("a b x\nb c 2", "line 1, column 3: 'x' is not a finite number"),
        ("a,b,1\nb,,2", "line 2, column 2: the node is missing"),
        ("from,to,cost\na,b,1\nb,c,NaN", r"line 3, column 3 \('cost'\): the value is missing"),
        ("from,to\na,b\nfrom,to\nc,d", "line 3: the header is repeated"),
        ("from,to,cost,Cost\na,b,1,2", "2 columns are called 'cost'"),
        ("target,weight\na,1\nb,2", "line 2: an edge needs a source and a target"),
        ("0.5,0.25\n0.1,0.3", "line 1, column 1: '0.5' is no likely node"),
        ("0 1 1\n2 0 1\n1 2 0", "adjacency matrix or an edge list"),
        ("a b {'weight': f(1)}", "line 1: cannot be read as a dictionary"),
        ("%%MatrixMarket matrix coordinate\n2 2 1\n1 2 5", "Matrix Market's first line"),
        ("digraph G {\na -> b\n}", "is Graphviz"),
        ("graph [\nnode [ id 0 ]\nnode [ id 0 ] ]", "line 3: two nodes have the id '0'"),
        ("graph [\nnode [ id 0 ]\nedge [ source 0 target 1 ] ]", "line 3: an edge ends at '1'"),
        ("graph [\nnode [ id 0 ]\nedge [ source 0 ] ]", "line 3: this edge needs one target"),
        ("graph [\nnode [ id 0", r"line 2: this '\[' is never closed"),
        ('graph [\nnode [ id 0 label "a ] ]', "line 2: expected a GML key"),
        ("graph [ ]", "no nodes"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml>&a;</graphml>', "entities are not expanded"),
        ("<graphml>\n<graph></graphml>", "mismatched tag: line 2"),
        ('<graphml><graph><node id="a"><graph/></node></graph></graphml>', "none nested"),
        ('<graphml><graph><edge directed="true"/><edge/></graph></graphml>', "some edges are dir"),
        ('{"nodes": [],\n"edges": [}', "line 2: this is not valid JSON"),
        ('{"nodes": [1]}', 'needs "nodes", and "edges"'),
        ('{"nodes": [{}], "edges": [{"source": 0}]}', 'edge 1 needs a "source" and a "target"'),
        ("p edge 3 3\ne 1 2", "promises 3 edges, but 1 follow"),
        ("p edge 3 1\ne 0 1", "line 2: an edge ends at '0'"),
        ("p edge 3 1\ne 1", "line 2: expected 'e NODE NODE'"),
    ],
)
def test_a_bad_graph_is_refused_with_its_place(save, text, message):
    with pytest.raises(ValueError, match=f"data.txt.*{message}"):
        read_graph(save(text))
