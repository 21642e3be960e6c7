"""Graphs, with one format a file."""
