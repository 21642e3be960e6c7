"""A sheet of an xlsx workbook as rows of text, so that it is read by the same rules as CSV."""

import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from dataclasses import replace
from decimal import Decimal
from typing import Any

from jaxcomb.files import limits
from jaxcomb.files.text.numbers import Stored, is_doubtful, is_number
from jaxcomb.files.text.sheet import COMMENT, Row, Sheet
from jaxcomb.files.text.source import Source, parsing
from jaxcomb.files.text.words import fold

_UNCALCULATED = re.compile(rb'<c r="(\w+)"[^>]*+><f>[^<]*+</f>(?:<v ?/>|<v></v>)?</c>')
_EXCEL_ROWS = 2**20


def workbook_sheet(source: Source, *, edges: bool) -> Sheet:
    """The sheet that the user named, or else the only visible one with data."""
    try:
        import openpyxl
    except ImportError:
        raise source.error("workbooks need an extra: pip install 'jaxcomb[xlsx]'.") from None
    with parsing(source.name, "an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
        _check_parts(source)
        book = openpyxl.load_workbook(
            io.BytesIO(source.data), read_only=True, data_only=True, keep_links=False
        )
        page = _choose(source, book.worksheets, source.options.sheet, edges)
        source = replace(source, name=f"{source.name}, sheet {page.title!r}")
        rows, comments = _rows(source, page, _EXCEL_ROWS)
    if not rows:
        raise source.error("the sheet is empty.")
    return Sheet(source, "xlsx", rows.__iter__, rows[-1].line, edges, comments=comments.items)


def _check_parts(source: Source) -> None:
    """Check the limits on the raw XML, since parsing it is a hundred times slower."""
    archive = zipfile.ZipFile(io.BytesIO(source.data))
    size = sum(part.file_size for part in archive.infolist())
    limits.check(size, limits.TABLE_BYTES, "bytes once unpacked", source.name)
    cells = 0
    for part in archive.infolist():
        if not part.filename.endswith((".xml", ".rels")):
            continue
        with archive.open(part) as stream:
            data = stream.read(part.file_size)
        if b"<!DOCTYPE" in data[:2000].replace(b"\0", b"") or b"<!ENTITY" in data:
            raise source.error("the workbook declares XML entities, which are not expanded.")
        if "worksheets/" in part.filename:
            cells += data.count(b"<c ") + data.count(b"<c>")
            limits.check(cells, limits.WORKBOOK_CELLS, "cells", source.name)
            formula = _UNCALCULATED.search(data)
            if formula and b't="str"' not in formula[0]:
                raise source.error(
                    f"the formula in cell {formula[1].decode()} has no stored value. "
                    "Open the workbook in a spreadsheet program and save it again."
                )


def _choose(source: Source, pages: list[Any], name: str | None, edges: bool) -> Any:
    if name is not None:
        found = [page for page in pages if fold(page.title) == fold(name)]
    else:
        found = [page for page in pages if page.sheet_state == "visible"]
        if len(found) > 1:
            heads = {page: _rows(source, page, 200)[0] for page in found}
            filled = [page for page in found if heads[page]]
            found = [page for page in filled if edges or _has_numbers(heads[page])] or filled
    if len(found) != 1:
        titles = ", ".join(repr(page.title) for page in pages[:20])
        cause = "it is unclear which sheet to read" if name is None else f"no sheet is {name!r}"
        raise source.error(f"{cause}. Give sheet= one of {titles}.")
    return found[0]


def _has_numbers(rows: list[Row]) -> bool:
    return any(is_number(cell) for row in rows for cell in row.cells)


def _rows(source: Source, page: Any, count: int) -> tuple[list[Row], dict[int, str]]:
    """The first rows, and the comments among them by their lines."""
    page.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    rows, comments, width = [], {}, 0
    for line, cells in zip(range(1, count + 1), page.iter_rows(), strict=False):
        texts = [as_text(cell.value, cell.number_format) for cell in cells]
        while texts and not texts[-1]:
            texts.pop()
        if texts and COMMENT.match(texts[0]) and texts[0] not in ("#", "%"):
            comments[line] = texts[0]
        elif texts:
            rows.append(Row(line, texts))
            width = max(width, len(texts))
            limits.check(len(rows) * width, limits.WORKBOOK_CELLS, "cells", source.name)
    return [row.padded(width) for row in rows], comments


def as_text(value: Any, number_format: str | None = None) -> str:
    """A stored value as a cell of text."""
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal):
        return unicodedata.normalize("NFC", str(value)).replace("\n", " ").strip()
    if number_format and re.search(r'(?<!["\\])%', number_format):  # stored as 0.5, shown as 50%
        return Stored(f"{Decimal(repr(value)).scaleb(2):f}%")
    # The reader of text could take 1.250 for a number with a thousands mark. One more 0 rules that
    # out.
    return Stored(str(value) + "0" * is_doubtful(str(value)))
