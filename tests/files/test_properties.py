"""Seeded properties: what is written reads back, and any bytes give a result or a ValueError."""

import csv
import io
import json
import warnings
from collections import Counter

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxcomb.files import read_graph, read_table
from jaxcomb.files.text.numbers import Numbers
from jaxcomb.files.toml import read_toml

seeded = settings(max_examples=200, suppress_health_check=list(HealthCheck))
NAMES = st.sampled_from(
    ["a", "x1", "Zürich", "New York", "Perth,+AU", "Route 66", "p;q", 'The "Hub"', "東京", "a-b"]
)
NUMBERS = st.sampled_from([0.0, 1.0, 0.5, 0.125]) | st.floats(-1e6, 1e6).filter(lambda x: x % 1)


@st.composite
def written(draw, header, rows):
    """The rows as some person or program might save them, and their separator."""
    separator = draw(st.sampled_from(",;\t "))
    mark = draw(st.sampled_from(".,"))

    def spell(cell):
        if isinstance(cell, str):
            return cell
        text = repr(cell).removesuffix(".0")
        # A fourth decimal keeps 1.125 from being a thousand and something.
        return (text + "0" * (text[-4:-3] == "." and "e" not in text)).replace(".", mark)

    stream = io.StringIO()
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer = csv.writer(stream, delimiter=separator, quoting=quoting, lineterminator="\n")
    if header:
        stream.write(draw(st.sampled_from(["", "Results\n", "My results, May 2024\n\n"])))
        writer.writerow(header)
    for row in rows:
        stream.write(draw(st.sampled_from(["", "", "\n", "# a, b; 3\n", separator * 2 + "\n"])))
        writer.writerow(map(spell, row))
    text = stream.getvalue().replace("\n", draw(st.sampled_from(["\n", "\r\n", " \n", "\r"])))
    return text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))), separator


def read_back(read, save, content, separator, has_header, **options):
    """With no header, ``Route 66,0`` splits in two ways, and the reader must ask which."""
    try:
        return read(save(content), **options)
    except ValueError as error:
        if has_header or "may split at commas or at spaces" not in str(error):
            raise
    return read(save(content), separator=separator, **options)


@seeded
@given(data=st.data(), width=st.integers(1, 4), has_header=st.booleans())
def test_a_table_reads_back(save, data, width, has_header):
    numbers = st.lists(NUMBERS, min_size=width, max_size=width)
    rows = data.draw(st.lists(st.tuples(NAMES, numbers), min_size=1, max_size=5))
    columns = tuple("pqrs"[:width]) if has_header else None
    header = ["name", *columns] if columns else None
    file = data.draw(written(header, [[name, *row] for name, row in rows]))
    table = read_back(read_table, save, *file, has_header)
    assert table.values.tolist() == [row for _, row in rows]
    assert (table.rows, table.columns) == (tuple(name for name, _ in rows), columns)


def edge_counts(edges, directed):
    return Counter(((tuple if directed else frozenset)((u, v)), w) for u, v, w in edges)


EDGES = st.lists(st.tuples(NAMES, NAMES, NUMBERS), min_size=1, max_size=6)


@seeded
@given(data=st.data(), edges=EDGES, header=st.sampled_from([None, ["From", "To", "Weight"]]))
def test_an_edge_list_reads_back_in_order(save, data, edges, header):
    graph = read_back(read_graph, save, *data.draw(written(header, edges)), header, directed=True)
    found = sorted(graph.edges(data=True), key=lambda edge: edge[2]["item"])
    assert [(u, v, attributes["weight"]) for u, v, attributes in found] == edges


@seeded
@given(edges=EDGES, random=st.randoms(use_true_random=False))
def test_links_given_both_ways_in_any_order_count_once(save, edges, random):
    both = edges + [(v, u, weight) for u, v, weight in edges if u != v]
    random.shuffle(both)
    graph = read_graph(save("".join(f"{u}\t{v}\t{weight}\n" for u, v, weight in both)))
    assert edge_counts(graph.edges(data="weight"), False) == edge_counts(edges, False)


WRITERS = {
    "gml": lambda graph: "\n".join(nx.generate_gml(graph)),
    "graphml": lambda graph: "\n".join(nx.generate_graphml(graph)),
    "json": lambda graph: json.dumps(nx.node_link_data(graph, edges="edges")),
}


@seeded
@given(edges=EDGES, directed=st.booleans(), form=st.sampled_from(list(WRITERS)))
def test_what_networkx_writes_reads_back(save, edges, directed, form):
    graph = nx.MultiDiGraph() if directed else nx.MultiGraph()
    graph.add_weighted_edges_from(edges)
    graph.add_node("alone & <far>")
    found = read_graph(save(WRITERS[form](graph)))
    assert (list(found), found.is_directed()) == (list(graph), directed)
    assert edge_counts(found.edges(data="weight"), directed) == edge_counts(edges, directed)


@seeded
@given(
    cells=st.lists(st.text("0125.,e+-|", min_size=1, max_size=6) | st.just("1.250"), max_size=3),
    decimal=st.sampled_from([None, ".", ","]),
)
def test_the_fast_reading_of_numbers_agrees_with_the_careful_one(cells, decimal):
    numbers = Numbers(decimal, lambda: [cells], ".")
    fast = numbers.read_plain(cells)
    assert fast is None or fast == [numbers.read(cell) for cell in cells]


def samples():
    graph = nx.path_graph("abc")
    nx.set_edge_attributes(graph, 0.5, "weight")
    array, sheet, book = io.BytesIO(), io.BytesIO(), openpyxl.Workbook()
    np.save(array, np.eye(2))
    book.active.append(["a", 0.5])
    book.save(sheet)
    texts = [
        'Title\n\ndate,a,b\n2024-01-02,0.5,"1"\n2024-01-03,25%,0\nTotal,0.75,1\n',
        "item;theta\nx;0,5\ny;1.250\n",
        "from to cost\na b 1\nb a 1\nb c 2\n",
        "a b {'weight': 1}\nb c {}\n",
        "c path\np edge 3 2\ne 1 2\ne 2 3\n",
        'seeds = 2\n[env]\ntheta = { best = 0,7, rest = [50%, 1] }\nfile = "a\\b.csv"\n',
        ",a,b,c\na,0,1,2\nb,1,0,0\nc,2,0,0\n",
        "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 0.5\n3 2 1\n",
        "%%MatrixMarket matrix array real general\n2 2\n0\n1\n0.5\n0\n",
        "p sp 2 1\na 1 2 5\n",
        "<NUMBER OF LINKS> 2\n~\tinit\tterm\tb\t;\n1\t2\t5\t;\n2\t3\t1\t;\n",
        *(write(graph) for write in WRITERS.values()),
    ]
    frame = pd.DataFrame({"from": ["a"], "to": ["b"], "p": [0.5]}).to_parquet(store_schema=False)
    return [text.encode() for text in texts] + [array.getvalue(), sheet.getvalue(), frame]


SAMPLES = samples()
PIECES = [bytes([byte]) for byte in b"\0\n\r\t ,;\"'#%[]{}<>=-.019ae\xe9\xff"] + [
    b"",
    "²٣".encode(),
]


def damaged(random):
    """A valid file with a few stretches replaced, or else noise."""
    if random.random() < 0.2:
        return b"".join(PIECES[i] for i in random.integers(len(PIECES), size=random.integers(20)))
    if random.random() < 0.1:
        return random.bytes(random.integers(60))
    data = SAMPLES[random.integers(len(SAMPLES))]
    for _ in range(random.integers(1, 5)):
        start = random.integers(len(data) + 1)
        piece = PIECES[random.integers(len(PIECES))]
        data = data[:start] + piece + data[start + random.choice([0, 1, 1, 4, 12]) :]
    return data


@pytest.mark.parametrize("read", [read_table, read_graph, read_toml])
def test_any_bytes_give_a_result_or_an_error_that_names_the_file(save, read):
    random, refusals = np.random.default_rng(0), []
    warnings.simplefilter("ignore", UserWarning)
    for _ in range(1500):
        path = save(damaged(random))
        try:
            read(path)
        except ValueError as error:
            refusals.append((str(error), path.read_bytes()))
    assert 0 < len(refusals) < 1500
    assert [pair for pair in refusals if not pair[0].startswith(str(path))] == []
