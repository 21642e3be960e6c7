"""Each limit admits an input at the limit and refuses one past it."""

import gzip
import io
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxcomb.files import limits, read_graph, read_table
from jaxcomb.files.toml import read_toml


def npy(count):
    stream = io.BytesIO()
    np.save(stream, np.ones(count))
    return stream.getvalue()


def xlsx(count):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active.append([0.5] * count)
    book.save(stream)
    return stream.getvalue()


def node_link(nodes, edges):
    return json.dumps({"nodes": [{}] * nodes, "edges": [{"source": 0, "target": 0}] * edges})


def graphml(body):
    return f'<graphml><graph><node id="a"/>{body}</graph></graphml>'


def parquet(**columns):
    return pd.DataFrame(columns).to_parquet()


def market(rows, columns, entries):
    size = f"{rows} {columns} {entries}\n"
    return "%%MatrixMarket matrix coordinate pattern general\n" + size + "1 1\n" * entries


def adjacency(edges):
    """Ten nodes, and this many arcs."""
    matrix = np.zeros((10, 10), int)
    matrix.flat[np.flatnonzero(1 - np.eye(10))[:edges]] = 1
    return "\n".join(" ".join(map(str, row)) for row in matrix)


@pytest.mark.parametrize(
    ("limit", "read", "content"),
    [
        ("TABLE_BYTES", read_table, lambda n: "1".ljust(n)),
        ("TABLE_BYTES", read_table, lambda n: gzip.compress(b"1".ljust(n))),
        ("GRAPH_BYTES", read_graph, lambda n: "a b".ljust(n)),
        ("EXPERIMENT_BYTES", read_toml, lambda n: "a = 1".ljust(n)),
        ("LINES", read_table, lambda n: "1\n" * n),
        ("CELLS", read_table, lambda n: "1\n" * n),
        ("CELLS", read_table, npy),
        ("WORKBOOK_CELLS", read_table, xlsx),
        ("ITEMS", read_table, lambda n: "1 " * n),
        ("EDGES", read_graph, lambda n: "a b\n" * n),
        ("EDGES", read_graph, lambda n: node_link(1, n)),
        ("EDGES", read_graph, lambda n: graphml('<edge source="a" target="a"/>' * n)),
        ("EDGES", read_graph, lambda n: f"graph [ node [id 0] {'edge [source 0 target 0]' * n} ]"),
        ("CELLS", read_table, lambda n: parquet(a=[0.5] * n)),
        ("LINES", read_table, lambda n: parquet(a=[0.5] * n)),
        ("ITEMS", read_table, lambda n: parquet(**{f"a{i}": [0.5] for i in range(n)})),
        ("EDGES", read_graph, lambda n: parquet(source=["a"] * n, target=["b"] * n)),
        ("CELLS", read_table, lambda n: market(n, 1, 0)),
        ("NODES", read_graph, lambda n: market(n, n, 0)),
        ("EDGES", read_graph, lambda n: market(1, 1, n)),
        ("EDGES", read_graph, adjacency),
        ("EDGES", read_graph, lambda n: f"p sp 2 {n}\n" + "a 1 2 5\n" * n),
        ("EDGES", read_graph, lambda n: f"<NUMBER OF LINKS> {n}\n" + "1 2 5 ;\n" * n),
        ("NODES", read_graph, lambda n: node_link(n, 0)),
        ("JSON_CONTAINERS", read_graph, lambda n: node_link(n - 3, 0)),
        ("NODES", read_graph, lambda n: f"p edge {n} 0"),
        ("NESTING", read_toml, lambda n: "a = " + "[" * n + "]" * n),
        ("NESTING", read_toml, lambda n: ".".join("a" * n) + " = 1"),
        ("NESTING", read_graph, lambda n: "graph [ node [ id 0 ]" + "a [" * (n - 1) + "]" * n),
        ("NESTING", read_graph, lambda n: graphml("<a>" * (n - 2) + "</a>" * (n - 2))),
        (
            "NESTING",
            read_graph,
            lambda n: node_link(1, 0)[:-1] + f', "a": {"[" * (n - 1)}{"]" * (n - 1)}}}',
        ),
    ],
)
def test_limit(save, monkeypatch, limit, read, content):
    size = limits.NESTING  # small enough to stand in for every limit
    monkeypatch.setattr(limits, limit, size)
    read(save(content(size)))
    with pytest.raises(ValueError, match=f"data.txt.*: more than {size} .*, which is the limit"):
        read(save(content(size + 1)))


def test_an_array_is_refused_by_its_header_alone(save):
    content = npy(1).replace(b"(1,), }" + b" " * 12, b"(1000000000000,), }")
    with pytest.raises(ValueError, match="more than 50,000,000 cells"):
        read_table(save(content))


def test_a_text_that_parquet_stores_once_counts_each_time(save, monkeypatch):
    path = save(parquet(name=["x" * 1000] * 100, p=[0.5] * 100))
    monkeypatch.setattr(limits, "TABLE_BYTES", 50_000)
    with pytest.raises(ValueError, match="more than 50,000 bytes once unpacked"):
        read_table(path)


def test_a_workbook_expands_no_entities(save):
    original, stream = zipfile.ZipFile(io.BytesIO(xlsx(1))), io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name in original.namelist():
            data = original.read(name).replace(b"<v>0.5", b"<v>&half;")
            doctype = b'<!DOCTYPE w [<!ENTITY half "0.5">]><worksheet'
            archive.writestr(name, data.replace(b"<worksheet", doctype))
    with pytest.raises(ValueError, match="entities, which are not expanded"):
        read_table(save(stream.getvalue()))
