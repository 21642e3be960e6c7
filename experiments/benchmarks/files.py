"""The file readers' cost: how it grows with ten times the input, and what a refusal takes.

Each reading runs in a process of its own, which reports its CPU time and peak memory.
"""

import argparse
import gzip
import json
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcomb.files import limits, read_graph, read_table
from jaxcomb.files.toml import read_toml


def repeat(template, count):
    return "".join(template.format(i, i + 1) for i in range(count))


def gml(count):
    nodes = repeat("node [ id {0} ]\n", count + 1)
    return f"graph [\n{nodes}{repeat('edge [ source {0} target {1} w 0.5 ]', count)}]"


def graphml(count):
    edges = repeat('<edge source="{0}" target="{1}"/>\n', count)
    nodes = repeat('<node id="{0}"/>\n', count + 1)
    return f"<graphml><graph>{nodes}{edges}</graph></graphml>"


def node_link(count):
    edges = [{"source": i, "target": i + 1} for i in range(count)]
    return json.dumps({"nodes": [{}] * (count + 1), "edges": edges})


def market(size, entries=""):
    return f"%%MatrixMarket matrix coordinate real general\n{size}\n{entries}"


def adjacency(size, full=False):
    """The matrix of a ring, or of the complete graph."""
    rows = (["1" if full or j == (i + 1) % size else "0" for j in range(size)] for i in range(size))
    return "".join(
        ",".join([*cells[:i], "0", *cells[i + 1 :]]) + "\n" for i, cells in enumerate(rows)
    )


def parquet(rows, columns):
    return pd.DataFrame(np.full((rows, columns), 0.25, np.float32)).to_parquet()


def packed(piece, count):
    """Members of a gzip file follow one another, so a large one is cheap to make."""
    return gzip.compress(piece) * count


GROWTH = {
    "rewards, 25 columns": (read_table, lambda n: repeat("d{0}" + ",0.25" * 25 + "\n", n)),
    "decimal commas": (read_table, lambda n: repeat("d{0}" + ";0,25" * 25 + "\n", n)),
    "one row": (read_table, lambda n: ",".join(["0.25"] * n)),
    "edge list": (read_graph, lambda n: repeat("n{0} n{1} 0.5\n", n)),
    "GML": (read_graph, gml),
    "GraphML": (read_graph, graphml),
    "JSON": (read_graph, node_link),
    "DIMACS": (read_graph, lambda n: f"p edge {n + 1} {n}\n" + repeat("e {1} 1\n", n)),
    "Matrix Market": (read_graph, lambda n: market(f"{n} {n} {n}", repeat("{1} 1 0.5\n", n))),
    "TNTP": (read_graph, lambda n: f"<NUMBER OF LINKS> {n}\n" + repeat("{0} {1} 0.5 ;\n", n)),
    "adjacency, 25n cells": (read_graph, lambda n: adjacency(round(5 * n**0.5))),
    "Parquet, 25 columns": (read_table, lambda n: parquet(n, 25)),
    "experiment": (read_toml, lambda n: repeat("key{0} = 0.5\n", n)),
}
REFUSALS = {
    "4 GB of gzip": (read_table, lambda: packed(b"0.5," * 2**18, 4096)),
    "lines": (read_table, lambda: packed(b"\n" * 2**20, 255)),
    "one long line": (read_table, lambda: packed("0.5,🙂".encode() * 2**17, 255)),
    "columns": (read_table, lambda: packed(b"10," * 2**18, 40)),
    "cells": (read_table, lambda: packed((b"0," * 511 + b"1\n") * 1024, 255)),
    "edge list": (read_graph, lambda: repeat("{0} {1} 1\n", limits.EDGES + 1)),
    "GML edges": (read_graph, lambda: "graph [" + "edge [ ]" * (limits.EDGES + 1)),
    "DIMACS nodes": (read_graph, lambda: f"p edge {10**12} 0"),
    "DIMACS edges": (read_graph, lambda: "p edge 2 1\n" + "e 1 2\n" * (limits.EDGES + 1)),
    "Matrix Market cells": (read_table, lambda: market("999999 999999 0")),
    "Matrix Market edges": (read_graph, lambda: market(f"2 2 {10**12}")),
    "TNTP edges": (read_graph, lambda: "<NUMBER OF LINKS> 1\n" + "1 2 5 ;\n" * 4_000_000),
    "adjacency edges": (read_graph, lambda: adjacency(4000, full=True)),
    "Parquet cells": (read_table, lambda: parquet(limits.CELLS // 10 + 1, 10)),
    "JSON nodes": (read_graph, lambda: json.dumps({"nodes": [{}] * 8_000_000, "edges": []})),
    "JSON nesting": (read_graph, lambda: '{"a":' + "[" * 30_000_000),
    "XML nesting": (read_graph, lambda: "<graphml>" + "<a>" * 10_000_000),
    "GML nesting": (read_graph, lambda: "graph [" + "a [" * 10_000_000),
    "TOML nesting": (read_toml, lambda: "a = " + "[" * 4_000_000),
    "TOML key": (read_toml, lambda: "a." * 2_000_000 + "a = 1"),
}


def peak_megabytes():
    """On Linux. Unlike getrusage's figure, this one is not inherited from the parent."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def read_once(reader, path):
    memory, start, refusal = peak_megabytes(), time.process_time(), None
    try:
        reader(path)
    except ValueError as error:
        refusal = str(error).rpartition(": ")[2]
    return time.process_time() - start, peak_megabytes() - memory, peak_megabytes(), refusal


def measure(reader, content):
    context = multiprocessing.get_context("forkserver")  # a fresh process that has the imports
    context.set_forkserver_preload(["jaxcomb.files"])
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as pool:
        path = Path(folder, "input")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return pool.submit(read_once, reader, path).result()


def report(count, growth, refusals):
    yield f"{count:,} rows or edges, then ten times as many: CPU seconds; MB added"
    for name in growth:
        reader, content = GROWTH[name]
        small, large = (measure(reader, content(n)) for n in (count, 10 * count))
        if large[3]:
            raise RuntimeError(f"{name}: {large[3]}")
        yield (
            f"  {name:20} {small[0]:5.2f} {large[0]:5.2f} (x{large[0] / small[0]:4.1f});"
            f" {small[1]:4.0f} {large[1]:4.0f}"
        )
    yield "Past a limit: CPU seconds; peak MB"
    for name in refusals:
        reader, content = REFUSALS[name]
        seconds, _, memory, refusal = measure(reader, content())
        yield f"  {name:20} {seconds:5.2f}; {memory:4.0f}  {refusal}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="one small case of each kind")
    parser.add_argument("--out", type=Path, help="a folder for files.txt")
    options = parser.parse_args()
    cases = (100, ["edge list"], ["DIMACS nodes"]) if options.short else (4_000, GROWTH, REFUSALS)
    lines = []
    for line in report(*cases):
        print(line, flush=True)
        lines.append(line)
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
        (options.out / "files.txt").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
