"""Every line and column gets a role that the file gives evidence for, or is refused or named."""

import json

import networkx as nx
import pandas as pd
import pytest

import jaxcomb as jc
from jaxcomb.files import read_graph, read_table
from tests.files.test_graphs import links
from tests.files.test_tables import saved, workbook

TRIANGLE = [({"a", "b"}, 5), ({"b", "c"}, 4), ({"a", "c"}, 6)]
CYCLE = [(("a", "b"), 5), (("b", "c"), 4), (("c", "a"), 6)]


def lines(template, header=""):
    return header + "".join(template.format(*ends, weight) + "\n" for ends, weight in CYCLE)


@pytest.mark.parametrize(
    "text",
    [
        lines("{} {} {{'weight': {}, 'loss': 0.1}}"),
        lines("{} {} {{'cap': 2, 'weight': {}, 'loss': 0.1}}"),
        lines("{},{},{{'weight': {}, 'kind': 'x; y'}}"),
        lines("{}\t{}\t{{'weight': np.float64({}), 'up': np.True_, 'n': np.int64(3)}}"),
        lines("{} -- {} {}"),
        lines("XA,{},{},{}", "airline,source airport,destination airport,weight\n"),
        lines("2024,1,{1},{0},{2}", "year,month,DestCity,OriginCity,weight\n"),
        lines("{},{},{}", "userId,movieId,weight\n"),
        lines("{},{},Undirected,,{}", "Source,Target,Type,Label,Weight\n"),
    ],
)
def test_the_nodes_are_found_among_other_columns(save, text):
    assert links(read_graph(save(text))) == TRIANGLE


@pytest.mark.parametrize(
    "text",
    [
        lines("{} -> {} {}"),
        lines("{},{},Directed,{}", "Source,Target,Type,Weight\n"),
        lines("{};{};{};TRUE", "from;to;weight;directed\n"),
    ],
)
def test_a_declared_direction_is_honoured(save, text):
    assert links(read_graph(save(text))) == CYCLE
    assert jc.arms.Paths(read_graph(save(text)), "a", "c").size == 1
    assert links(read_graph(save(text), directed=False)) == TRIANGLE


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5 4 2\n1 2 30\n2 3 46\n3 5 12\n4 1 28", "line 1: '5 4' .* may be a header"),
        ("4 4 2\n1 2 0.5\n3 4 0.25", "line 1: '4 4' .* may be a header"),
        ("source,target\nann,#jax\n#jax,bo\nann,bo", "line 3: this was left out as a comment"),
        (lines("XA,{},{},{}", "airline,dep,arr,km\n"), r"but column 2 \('dep'\) and column 3"),
        (lines("{} {} {}", "# Directed graph\n"), "line 1: .* may declare a direction"),
        ("a b 5 c\nb c 4 a", "column 4, with 'c', has no name"),
        ("e 1 2\ne 2 3\ne 3 1", "were read as the nodes, but only one holds numbers"),
        ("shop,client,src_port,dst_port\na,x,80,443", r"but column 3 \('src_port'\) and"),
        ("1 2 0 1 1\n3 4 1 0 0", "column 5, with '1', has no name"),
    ],
)
def test_what_is_left_over_is_named(save, text, message):
    with pytest.warns(UserWarning, match=message):
        read_graph(save(text))


def test_a_line_of_counts_can_be_given_as_the_header(save):
    graph = read_graph(save("3 2 1\n1 2 30\n2 3 46"), header=True)
    assert links(graph) == [({1, 2}, 30), ({2, 3}, 46)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a->b 5\nb->c 4", "line 1, column 1: 'a->b' is no likely node"),
        ("a <- b\nb <- c", "'<-' is no likely node"),
        ("1: 2 3\n2: 1 3", "'1:' is no likely node"),
        ("(0, 0) (0, 1) {}", "is no likely node"),
        ("r1 @Aa,+Xland\t(1) -> <2>\nr2 @Bb,+Xland\t(1) -> <1>", "is no likely node"),
        ("1 @Aa,+Xland + bb\t(1) -> <2>  =r1.example r0", "is a Rocketfuel router map"),
        ("from,to,type\na,b,directed\nb,c,undirected", "only some edges are directed"),
    ],
)
def test_a_line_that_is_no_edge_is_refused(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_graph(save(text))


def test_a_gap_in_an_attribute_blocks_only_its_use(save):
    with pytest.warns(UserWarning, match=r"line 3, column 4 \('speed'\): .* has no 'speed'"):
        graph = read_graph(save("from,to,km,speed\na,b,5,10\nb,c,4,NaN"))
    arms = jc.arms.SpanningTrees(graph)
    assert arms.attribute("km").tolist() == [5, 4]
    with pytest.raises(ValueError, match="edge b-c has no attribute 'speed'"):
        arms.attribute("speed")


def test_gml_with_numpy_numbers(save):
    text = "graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 w NP.FLOAT64(0.25) ] ]"
    assert links(read_graph(save(text)), "w") == [({0, 1}, 0.25)]


def test_json_may_give_the_ends_by_position(save):
    def read(*ids):
        data = {"nodes": [{"id": id} for id in ids], "links": [{"source": 0, "target": 1}]}
        return list(read_graph(save(json.dumps(data))).edges)

    assert read("p", "q") == [("p", "q")]
    with pytest.warns(UserWarning, match="read as positions"):
        assert read(1, 2) == [(1, 2)]


def pairs(header, template="{},{},{}", start=0):
    cells = [(0, 0, 0.9), (0, 1, 0.1), (1, 1, 0.8), (1, 0, 0.2)]
    rows = (template.format(i + start, j + start, v, n) for n, (i, j, v) in enumerate(cells))
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (pairs("user,channel,theta"), {}),
        (pairs("i,j,mean", start=1), {}),
        (pairs("user_id,channel_id,p", start=1), {}),
        (pairs("theta,channel,user", "{2},{1},{0}"), {}),
        (pairs(",a,b,theta,pulls", "{3},{0},{1},{2},7"), {}),
        (pairs("a,b,rate"), {"column": "rate"}),
        (pairs(""), {"column": 2}),
        (pairs("pair,theta", "u{}-c{},{}", start=1), {}),
    ],
)
def test_columns_that_name_pairs_are_matched(save, text, options):
    theta = read_table(save(text), **options).vector(jc.arms.Matchings(2).items)
    assert theta.tolist() == [0.9, 0.1, 0.2, 0.8]


@pytest.mark.parametrize("header", ["from,to,theta", "a,b,theta"])
@pytest.mark.parametrize("nodes", [(10, 20, 30), (1, 2, 3)])
def test_edges_of_another_graph_are_refused(save, header, nodes):
    table = read_table(save(header + "\n{1},{2},0.3\n{0},{1},0.1\n{0},{2},0.2".format(*nodes)))
    items = jc.arms.SpanningTrees(3).items
    with pytest.raises(ValueError, match=r"do not (match|name) the items.*by_name=False"):
        table.vector(items)
    assert table.vector(items, by_name=False).tolist() == [0.3, 0.1, 0.2]


@pytest.mark.parametrize(
    ("text", "message", "theta"),
    [
        (
            "ann x 0.9\nbo x 0.2\nann y 0.1\nbo y 0.8",
            "were taken for '0', '1'",
            [0.9, 0.1, 0.2, 0.8],
        ),
        (
            "pulls,wins,theta\n9,1,0.1\n9,2,0.2\n9,3,0.3\n9,4,0.4",
            "do not name",
            [0.1, 0.2, 0.3, 0.4],
        ),
        ("a-w,0.1\nb-x,0.2\nc-y,0.3\nd-z,0.4", "were taken for '0-0'", [0.1, 0.2, 0.3, 0.4]),
    ],
)
def test_names_that_the_items_lack_are_announced(save, text, message, theta):
    with pytest.warns(UserWarning, match=message):
        assert read_table(save(text)).vector(jc.arms.Matchings(2).items).tolist() == theta


@pytest.mark.parametrize("name", ["itemId", "ItemID", "itemid", "arm no.", "id_film", "movie.id"])
def test_an_id_in_any_spelling_names_the_rows(save, name):
    table = read_table(save(f"{name},mean\n2,0.9\n0,0.1\n1,0.5"))
    assert table.vector(range(3)).tolist() == [0.1, 0.5, 0.9]
    table = read_table(save(f"{name},f1,f2\n11,0.5,1.5\n31,-0.25,2.5"))
    assert (table.rows, table.columns) == (("11", "31"), ("f1", "f2"))


def test_an_id_in_unknown_words_is_announced(save):
    for text in ("machine,theta\n2,0.9\n0,0.1\n1,0.5", "theta,machine\n0.9,3\n0.1,1\n0.5,2"):
        with pytest.warns(UserWarning, match="'machine'.* read as the items' numbers"):
            assert read_table(save(text)).vector(range(3)).tolist() == [0.1, 0.5, 0.9]
    with pytest.warns(UserWarning, match="'11', '31' were taken for 'a', 'b'"):
        read_table(save("id,theta\n11,0.9\n31,0.1")).vector("ab")
    with pytest.warns(UserWarning, match="'film'.* read as values"):
        assert read_table(save("film,x\n11,1.5\n31,2.5\n12,0.5")).columns == ("film", "x")


ROUNDS = "\n2024-01-02,0.5,0,0.25\n2024-01-03,0.75,1,0.5"


@pytest.mark.parametrize(
    ("top", "header", "columns"),
    [
        (",1,2,3", None, ("1", "2", "3")),
        (",30,10,20", None, ("30", "10", "20")),
        *[
            ("Price,Close,Close,Close\nTicker,A,B,C\nDate,,,", h, tuple("ABC"))
            for h in (None, 2, 3)
        ],
    ],
)
def test_headers_that_pandas_writes(save, top, header, columns):
    table = read_table(save(top + ROUNDS), header=header)
    assert (table.columns, table.values.tolist()) == (columns, [[0.5, 0, 0.25], [0.75, 1, 0.5]])


@pytest.mark.parametrize("top", ["when,1,2,3", ",0.1,0.2,0.5"])
def test_a_header_that_may_be_data_is_announced(save, top):
    with pytest.warns(UserWarning, match="line 1: .* read as a header"):
        assert read_table(save(top + ROUNDS)).values.shape == (2, 3)


@pytest.mark.parametrize("text", ["2 2\n0.5 0.1\n0.2 0.3", "0,1,2\n25,10,48", "x,17,40\ny,0.5,1"])
def test_a_first_row_that_stands_out_is_announced(save, text):
    with pytest.warns(UserWarning, match="line 1: .* read as data"):
        assert len(read_table(save(text)).values) == text.count("\n") + 1


def test_a_workbooks_text_shows_its_decimal_mark(save):
    rows = [
        ["item", "p", "clicks", "q"],
        ["a", "0,62", "1.250", 0.5],
        ["b", "0,35", "12.000", 1.125],
    ]
    table = read_table(save(saved(workbook(Data=rows))))
    assert table.values.tolist() == [[0.62, 1250, 0.5], [0.35, 12000, 1.125]]


def test_bars_with_decimal_commas(save):
    assert read_table(save("0,5|0,18\n0,6|0,25")).values.tolist() == [[0.5, 0.18], [0.6, 0.25]]


def gml(labels, edges):
    nodes = "".join(f'node [ id {i} label "{label}" ]\n' for i, label in enumerate(labels))
    return f"graph [\n{nodes}{''.join(f'edge [ source {u} target {v} ]' for u, v in edges)}]"


CORKS = gml(["Cork", "Cork", "Sligo (W)"], [(1, 2), (0, 2), (0, 1)])


@pytest.mark.parametrize(
    "text",
    [
        "from,to,theta\nCork,Sligo (W),0.1\nCork#2,Sligo (W),0.9\nCork,Cork#2,0.5",
        "from,to,theta\nSligo (W),Cork,0.1\nSligo (W),Cork#2,0.9\nCork#2,Cork,0.5",
        "Cork-Cork,0.5\nCork-Sligo (W),0.9\nCork-Sligo (W)#2,0.1",  # as release 0.1 called them
    ],
)
def test_items_take_the_nodes_own_names(save, text):
    items = jc.arms.SpanningTrees(read_graph(save(CORKS))).items
    assert items == ("Cork#2-Sligo (W)", "Cork-Sligo (W)", "Cork-Cork#2")
    assert read_table(save(text)).vector(items).tolist() == [0.9, 0.1, 0.5]


def test_a_second_node_is_told_from_a_second_edge(save):
    graph = read_graph(save(gml("abb", [(0, 1), (0, 1), (0, 2)])))
    items = jc.arms.SpanningTrees(graph).items
    assert items == ("a-b", "a-b#3", "a-b#2")
    assert read_table(save("b#2 a 0.3\na b 0.1\na b 0.2")).vector(items).tolist() == [0.1, 0.2, 0.3]


def test_names_that_release_0_1_gave_to_other_items_are_announced(save):
    items = jc.arms.SpanningTrees(read_graph(save(gml("abb", [(0, 2), (0, 1)])))).items
    assert read_table(save("a-b#2,0.1\na-b,0.2")).vector(items).tolist() == [0.1, 0.2]
    with pytest.warns(UserWarning, match="read as the second edge between a and b"):
        assert read_table(save("a-b,0.1\na-b#2,0.2")).vector(items).tolist() == [0.1, 0.2]


def test_a_graph_from_python_is_still_named_by_its_labels():
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, dict(enumerate("xyx")), "label")
    assert jc.arms.SpanningTrees(graph).items == ("x-y", "y-x#2")


@pytest.mark.parametrize("header", ["target,source", "to,from", "band,user", "j,i"])
def test_a_pair_of_columns_is_put_in_order_by_its_names(save, header):
    table = read_table(save(f"{header},theta\n0,0,0.1\n1,0,0.2\n0,1,0.3\n1,1,0.4\n"))
    assert table.vector(jc.arms.Matchings(2).items).tolist() == [0.1, 0.2, 0.3, 0.4]


def test_a_matrix_with_numbers_down_the_side_only(save):
    graph = read_graph(save("0,0,2,0\n1,2,0,3\n2,0,3,0\n"))
    assert links(graph) == [({0, 1}, 2), ({1, 2}, 3)]


@pytest.mark.parametrize("name", [None, "item"])
def test_parquet_keeps_an_index_that_it_stores_as_a_rule(tmp_path, name):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"theta": [0.3, 0.2, 0.1]}, pd.RangeIndex(2, -1, -1, name=name))
    frame.to_parquet(tmp_path / "theta.parquet")
    assert read_table(tmp_path / "theta.parquet").vector(["0", "1", "2"]).tolist() == [
        0.1,
        0.2,
        0.3,
    ]


def test_an_edge_lists_own_item_column_sets_the_order(tmp_path):
    (tmp_path / "g.csv").write_text("source,target,item\na,b,2\nb,c,0\nc,a,1\n")
    graph = jc.read_graph(tmp_path / "g.csv")
    assert [graph.edges[edge]["item"] for edge in ("ab", "bc", "ca")] == [2, 0, 1]
