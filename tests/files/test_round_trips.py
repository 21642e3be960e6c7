"""What networkx, pandas, SciPy and NumPy write is read back the same, or not without a word.

The draws come from NumPy's generator, so they stay the same whatever else changes.
"""

import io
import json
import warnings
from collections import Counter

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy

from jaxcomb.files import read_graph, read_table

DRAWS = [10, pytest.param(100, marks=pytest.mark.slow)]
NAMES = ["Bern", "Thun", "Zürich", "a", "b", "x1", "r-2", "東京"]


def numbers(random, shape):
    kind = random.integers(4)
    if kind < 2:
        return random.integers([2, 40][kind], size=shape)
    return random.random(shape) if kind == 2 else random.normal(0, 50, shape).round(2)


def draw_graph(random):
    """Connected, since an edge list holds no isolated node."""
    size = int(random.integers(3, 8))
    pool = [range(size), range(1, size + 1), NAMES][random.integers(3)]
    nodes = [pool[i] for i in random.permutation(size)]
    graph = nx.DiGraph() if random.random() < 0.3 else nx.Graph()
    nx.add_path(graph, nodes)
    graph.add_edges_from([nodes[i] for i in random.permutation(size)[:2]] for _ in range(size // 2))
    weights, is_plain = abs(numbers(random, len(graph.edges))) + 1, random.random() < 0.5
    for (*_, data), weight in zip(graph.edges(data=True), weights, strict=True):
        data.update(weight=float(weight) if is_plain else np.float64(weight), km=7)
    return graph


def edges(graph):
    ends = tuple if graph.is_directed() else frozenset
    return Counter((ends(map(str, pair)), weight) for *pair, weight in graph.edges(data="weight"))


def counted(start):
    return lambda graph: nx.convert_node_labels_to_integers(graph, start)


# Each writer, and how it renames the nodes, if it does.
GRAPH_WRITERS = {
    "edgelist": (nx.write_edgelist, None),
    "edgelist, commas": (lambda g, f: nx.write_edgelist(g, f, delimiter=","), None),
    "edgelist, columns": (lambda g, f: nx.write_edgelist(g, f, data=["weight", "km"]), None),
    "weighted": (lambda g, f: nx.write_weighted_edgelist(g, f, delimiter="\t"), None),
    "gml": (nx.write_gml, None),
    "graphml": (nx.write_graphml, None),
    "json": (lambda g, f: f.write(json.dumps(nx.node_link_data(g, edges="links")).encode()), None),
    "pandas edges": (lambda g, f: nx.to_pandas_edgelist(g).to_csv(f), None),
    "parquet edges": (lambda g, f: nx.to_pandas_edgelist(g).to_parquet(f), None),
    "pandas matrix": (lambda g, f: nx.to_pandas_adjacency(g).to_csv(f), None),
    "bare matrix": (lambda g, f: nx.to_pandas_adjacency(g).to_csv(f, index=False), None),
    "parquet matrix": (lambda g, f: nx.to_pandas_adjacency(g).to_parquet(f), None),
    "savetxt": (lambda g, f: np.savetxt(f, nx.to_numpy_array(g)), counted(0)),
    "npy": (lambda g, f: np.save(f, nx.to_numpy_array(g)), counted(0)),
    "sparse": (lambda g, f: scipy.io.mmwrite(f, nx.to_scipy_sparse_array(g)), counted(1)),
    "dense": (lambda g, f: scipy.io.mmwrite(f, nx.to_numpy_array(g)), counted(1)),
}
TABLE_WRITERS = {
    "csv": lambda frame, f: frame.to_csv(f),
    "no index": lambda frame, f: frame.to_csv(f, index=False),
    "no names": lambda frame, f: frame.to_csv(f, index=False, header=False),
    "european": lambda frame, f: frame.to_csv(f, sep=";", decimal=","),
    "tabs": lambda frame, f: frame.to_csv(f, sep="\t", quoting=2),
    "levels": lambda frame, f: pd.concat({"Close": frame}, axis=1).rename_axis("Date").to_csv(f),
    "xlsx": lambda frame, f: frame.to_excel(f),
    "parquet": lambda frame, f: frame.to_parquet(f),
    "savetxt": lambda frame, f: np.savetxt(f, frame),
    "savetxt, commas": lambda frame, f: np.savetxt(f, frame, "%.17g", ",", header="made today"),
    "npz": lambda frame, f: np.savez(f, frame),
    "dense": lambda frame, f: scipy.io.mmwrite(f, frame.to_numpy()),
    "sparse": lambda frame, f: scipy.io.mmwrite(f, scipy.sparse.coo_array(frame.to_numpy())),
}


def written(save, write, value):
    stream = io.BytesIO()
    write(value, stream)
    return save(stream.getvalue())


def quietly(read, path, **options):
    """What was read, or None after a refusal or a warning."""
    with warnings.catch_warnings(action="error", category=UserWarning):
        try:
            return read(path, **options)
        except (ValueError, UserWarning):
            return None


@pytest.mark.parametrize("draws", DRAWS)
@pytest.mark.parametrize("form", GRAPH_WRITERS)
def test_graphs(save, form, draws):
    random, (write, rename), read = np.random.default_rng(0), GRAPH_WRITERS[form], 0
    for _ in range(draws):
        graph = draw_graph(random)
        path = written(save, write, graph)
        if found := quietly(read_graph, path, directed=graph.is_directed() or None):
            assert edges(found) == edges(rename(graph) if rename else graph), path.read_bytes()
            read += 1
    assert read >= 0.7 * draws


@pytest.mark.parametrize("draws", DRAWS)
@pytest.mark.parametrize("form", TABLE_WRITERS)
def test_tables(save, form, draws):
    random, read = np.random.default_rng(0), 0
    for _ in range(draws):
        rows, columns = random.integers(1, 7, 2)
        index = [None, pd.date_range("2024-01-30", periods=rows), NAMES[:rows]][random.integers(3)]
        names = [NAMES[:columns], range(columns), range(1, columns + 1)][random.integers(3)]
        if form == "no index" and (columns < 3 or names[0] == 1):
            names = NAMES[:columns]  # nothing tells such numbers from a first row of data
        frame = pd.DataFrame(numbers(random, (rows, columns)), index, names)
        path = written(save, TABLE_WRITERS[form], frame)
        if table := quietly(read_table, path):
            np.testing.assert_allclose(table, frame, 1e-14, err_msg=str(path.read_bytes()[:300]))
            read += 1
    assert read >= 0.6 * draws
