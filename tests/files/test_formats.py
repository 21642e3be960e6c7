"""Adjacency matrices, Matrix Market, DIMACS .gr, TNTP and Parquet; and formats that are refused."""

import io
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy

from jaxcomb.files import read_graph, read_table
from tests.files.test_graphs import links
from tests.files.test_tables import npy

ROWS = ["0,4,0,9", "4,0,0,8", "0,0,0,3", "9,8,3,0"]
NAMED = [f"{name},{row}" for name, row in zip("ABCD", ROWS, strict=True)]


@pytest.mark.parametrize(
    ("rows", "nodes"),
    [
        (["A,B,C,D", *ROWS], "ABCD"),
        (["Roads", "", ",A,B,C,D", *NAMED], "ABCD"),
        (["town,a,b,c,d", *(row.replace("0", "") for row in NAMED)], "ABCD"),
        ([",B,A,C,D", "A,4,0,0,9", "B,0,4,0,8", "C,0,0,0,3", "D,8,9,3,0"], "ABCD"),
        (['"A" "B" "C" "D"', *(row.replace(",", " ") for row in NAMED)], "ABCD"),
        (NAMED, "ABCD"),
        (ROWS, range(4)),
        (["1,2,3,4", *ROWS], range(1, 5)),
    ],
)
def test_one_matrix_in_many_spellings(save, rows, nodes):
    a, b, c, d = nodes
    graph = read_graph(save("\n".join(rows)))
    assert list(graph) == list(nodes)
    assert links(graph) == [({a, b}, 4), ({a, d}, 9), ({b, d}, 8), ({c, d}, 3)]


def test_a_matrix_that_is_not_symmetric_is_directed(save):
    assert links(read_graph(save(",s,t\ns,0,2\nt,0,0"))) == [(("s", "t"), 2)]
    with pytest.warns(UserWarning, match="empty cells were read as 0"):
        assert read_graph(save(",s,t\ns,0,\nt,2,0")).is_directed()


def test_the_option_tells_a_matrix_from_an_edge_list(save):
    path = save("0 1 5\n2 0 7\n1 2 0")
    with pytest.raises(ValueError, match="matrix=True or matrix=False"):
        read_graph(path)
    assert read_graph(path, matrix=True).number_of_edges() == 6
    for options in ({"matrix": False}, {"header": False}):
        assert links(read_graph(path, **options)) == [({0, 1}, 5), ({0, 2}, 7), ({1, 2}, 0)]
    with pytest.warns(UserWarning, match="It was read as an edge list"):
        read_graph(save("1 1 0\n1 1 1\n0 0 1"))


def market(kind, body):
    return f"%%MatrixMarket matrix {kind}\n% a comment\n{body}\n"


def test_matrix_market_keeps_the_order_and_isolated_nodes(save):
    text = market("coordinate real symmetric", "4 4 2\n3 2 0.25\n2 1 0.5")
    for content in (text, text[1:], text.upper()):
        graph = read_graph(save(content))
        assert (list(graph), links(graph)) == ([1, 2, 3, 4], [({2, 3}, 0.25), ({1, 2}, 0.5)])
    text = market("coordinate pattern general", "2 2 1\n2 1")
    assert links(read_graph(save(text))) == [((2, 1), 1)]
    assert read_table(save(text)).values.tolist() == [[0, 0], [1, 0]]


TNTP = "<NUMBER OF NODES> 3\n<NUMBER OF LINKS> 2\t\n<END OF METADATA>\n\n{}\n{}"


@pytest.mark.parametrize(
    ("text", "attribute"),
    [
        ("c roads\np sp 3 2\na 2 1 6\na 1 2 4", "weight"),
        (TNTP.format("~\tinit_node\tterm_node\tb\t;", "\t2\t1\t6\t;\n\t1\t2\t4\t;"), "b"),
        (TNTP.format("~ \tInit node \tTerm node \tFree Time\t;", "2 1 6;\n1 2 4;"), "free_time"),
        (TNTP.format("~ roads", "2 1 9 6 1 1 1 0 0 1 ;\n1 2 9 4 1 1 1 0 0 1 ;"), "length"),
    ],
)
def test_road_networks_are_directed(save, text, attribute):
    assert links(read_graph(save(text)), attribute) == [((2, 1), 6), ((1, 2), 4)]


def parquet(frame, **options):
    return pd.DataFrame(frame).to_parquet(**options)


def test_parquet_columns_get_their_roles_as_in_csv(save):
    frame = pd.DataFrame({"to": ["c", "b"], "from": ["b", "a"], "theta": [1.125, 0.5]}, [7, 3])
    path = save(parquet(frame))
    assert read_table(path).vector(["a-b", "b-c"]).tolist() == [0.5, 1.125]
    assert links(read_graph(path), "theta") == [({"b", "c"}, 1.125), ({"a", "b"}, 0.5)]


def test_parquet_names_its_extra(save, monkeypatch):
    path = save(parquet({"a": [0.5]}))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"jaxcomb\[parquet\]"):
        read_table(path)


def written(write, *arguments):
    stream = io.BytesIO()
    write(*arguments, stream)
    return stream.getvalue()


PATH = nx.path_graph(3)


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (read_graph, ",a,b\na,0,1\nb,1,0\nTotal,1,1", "a row and a column for each node"),
        (read_graph, "A,B,C,D\n0,NaN,0,9\n" + "\n".join(ROWS[1:]), "line 2, column 2 .* missing"),
        (read_graph, npy(np.zeros((4, 2))), "must be square"),
        (read_graph, npy(np.ones((3, 3))), "may be an edge list"),
        (read_graph, npy([[0, np.inf], [1, 0]]), "NaN or infinity"),
        (read_graph, market("coordinate real general", "2 2 1\n1 2 0,5"), "line 4: '1 2 0,5'"),
        (read_graph, market("coordinate pattern general", "2 2 1\n1 2 5"), "line 4"),
        (read_graph, market("coordinate real general", "2 2 2\n1 2 5"), "promises 2 entries"),
        (read_graph, market("coordinate real general", "2 2 1\n1 3 5"), "out of bounds"),
        (read_graph, market("coordinate complex general", "1 1 0"), "real numbers"),
        (read_table, market("coordinate real general", "2 2 2\n1 2 5\n1 2 5"), "given twice"),
        (read_table, market("array real symmetric", "2 1\n1\n2"), "fits no symmetric matrix"),
        (read_table, market("array real symmetric", "2 2\n1\n2"), "promises 3 entries"),
        (read_graph, "p sp 2 2\na 1 2 5", "promises 2 edges, but 1 follow"),
        (read_graph, "p sp 2 1\ne 1 2", "line 2: expected 'a NODE NODE'"),
        (read_graph, TNTP.format("", "1 2 6 ;"), "promises 2 edges, but 1 follow"),
        (read_graph, TNTP.format("", "1 2 6 ;\n2 3 ;"), "line 7: a value is missing"),
        (read_graph, "<NUMBER OF ZONES> 2\nOrigin 1\n2 : 5.0;", "no <NUMBER OF LINKS>"),
        (read_table, parquet({"a": [0.5, None]}), "line 3, column 1 .* missing"),
        (read_table, parquet({"a": [[0.5]]}), "holds lists"),
        (read_table, parquet({"a": [0.5]})[:-9], "cannot be read as Parquet"),
        (read_table, written(nx.write_gml, PATH), "is GML, and is not read as a table"),
        (read_table, '[{"theta": 0.5},\n{"theta": 0.25}]', "is JSON"),
        (read_table, "@relation x\n@data\n0.5,1", "is ARFF"),
        (read_table, written(pd.DataFrame({"a": [0.5]}).to_feather), "is Feather"),
        (read_table, written(lambda file: scipy.io.savemat(file, {"a": 1})), "is MATLAB"),
        (read_graph, written(nx.write_gexf, PATH), "is GEXF"),
        (read_graph, written(nx.write_pajek, PATH), "is Pajek"),
        (read_graph, written(nx.write_graph6, PATH), "is graph6"),
        (read_graph, written(nx.write_multiline_adjlist, PATH), "is a networkx adjacency list"),
        (read_graph, written(lambda f: scipy.sparse.save_npz(f, scipy.sparse.eye(2))), "SciPy"),
        (read_graph, "p tw 3 2\n1 2\n2 3", "PACE"),
        (read_graph, "NAME: x\nNODE_COORD_SECTION\n1 5 7\n2 6 9", "is TSPLIB"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_refusal_names_the_cause(save, read, content, message):
    with pytest.raises(ValueError, match=f"data.txt.*{message}"):
        read(save(content))
