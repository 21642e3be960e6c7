"""A Parquet file as rows of text, so that its columns get their roles as those of CSV do."""

import io
from collections.abc import Iterator

from jaxcomb.files import limits
from jaxcomb.files.text.sheet import Row, Sheet
from jaxcomb.files.text.source import Source, parsing
from jaxcomb.files.text.workbook import as_text


def parquet_sheet(source: Source, *, edges: bool) -> Sheet:
    """Line 1 holds the names, with pandas's index first, as ``to_csv`` would write them."""
    try:
        from pyarrow import parquet
    except ImportError:
        raise source.error("Parquet needs an extra: pip install 'jaxcomb[parquet]'.") from None
    most = limits.GRAPH_BYTES if edges else limits.TABLE_BYTES
    most_cells = limits.WORKBOOK_CELLS if edges else limits.CELLS  # a graph's are all held as text
    with parsing(source.name, "Parquet"):
        about = parquet.read_metadata(io.BytesIO(source.data))
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        count, size = sum(g.num_rows for g in groups), sum(g.total_byte_size for g in groups)
        limits.check(size, most, "bytes once unpacked", source.name)
        limits.check(count, limits.LINES, "lines", source.name)
        limits.check(about.num_columns, limits.ITEMS, "columns", source.name)
        limits.check(count * about.num_columns, most_cells, "cells", source.name)
        schema = about.schema.to_arrow_schema()
        if nested := [field.name for field in schema if field.type.num_fields]:
            raise source.error(f"the column {nested[0]!r} holds lists. Give each cell one value.")
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        order = sorted(range(len(schema)), key=lambda i: schema[i].name not in index)
        # An index that counts in even steps is stored as a rule, and not as a column.
        rules = [(x["name"] or "", x["start"], x["step"]) for x in index if isinstance(x, dict)]
        rules = [rule for rule in rules if rule != ("", 0, 1)]

    def rows() -> Iterator[Row]:
        names = ["" if "__index_level_" in schema[i].name else schema[i].name for i in order]
        yield Row(1, [str(name) for name, _, _ in rules] + names)
        line, size = 1, 0
        with parsing(source.name, "Parquet"):
            # A repeated text is stored once, and stays so until it has been counted.
            file = parquet.ParquetFile(io.BytesIO(source.data), read_dictionary=schema.names)
            for batch in file.iter_batches(max(50_000 // len(order), 1), use_threads=False):
                for values in zip(*(batch[i] for i in order), strict=True):
                    line, cells = line + 1, [as_text(value.as_py()) for value in values]
                    size += sum(len(cell) for cell in cells if type(cell) is str)
                    limits.check(size, most, "bytes once unpacked", source.name)
                    yield Row(
                        line, [str(start + (line - 2) * step) for _, start, step in rules] + cells
                    )

    return Sheet(source, "Parquet", rows, count + 1, edges, header=1)
