"""Readers for users' graphs, tables and experiment files."""

from jaxcomb.files.graphs.read import read_graph
from jaxcomb.files.tables.labelled import Table
from jaxcomb.files.tables.read import read_table

__all__ = ["Table", "read_graph", "read_table"]
