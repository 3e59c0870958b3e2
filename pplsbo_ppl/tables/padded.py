"""Text whose columns are set apart by spaces."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from pplsbo_ppl.tables.grid import MAX_WIDTH, Line
from pplsbo_ppl.tables.numbers import is_numeric

# A cell is a word, with any unit in brackets; or it is all the words up to two spaces.
WORDS = re.compile(r'"[^"]*+"|\S++(?: [\[(][^\])]{0,40}[\])])?', re.ASCII)
COLUMNS = re.compile(r'"[^"]*+"|\S++(?: [^\s"]\S*+)*+', re.ASCII)
_REMARK = re.compile(r"(?<=\S) +[#%!] .*")


def split_padded(text: str, cell: re.Pattern[str]) -> list[str]:
    return [match[0].strip('"') for match in islice(cell.finditer(text), MAX_WIDTH + 1)]


def with_index(header: Line, rows: Sequence[Line]) -> Line:
    """Return the header, with a nameless first column if the rows are numbered to its left."""
    if not rows or not all(row.cells[0].isdecimal() for row in rows):
        return header
    numbered = len({row.cells[0] for row in rows}) == len(rows)
    longer = any(len(row.cells) == len(header.cells) + 1 for row in rows)
    if numbered and longer and _spans(rows[0])[0][1] <= _spans(header)[0][0]:
        return replace(header, cells=["", *header.cells])
    return header


def aligned(row: Line, header: Line) -> Line:
    """Return the row with a cell for each column, even empty ones, if its spacing shows them."""
    text = _REMARK.sub("", row.text)
    wide, narrow = (replace(row, cells=split_padded(text, cell)) for cell in (COLUMNS, WORDS))
    merged = any(sum(map(is_numeric, cell.split())) > 1 for cell in wide.cells if " " in cell)
    if len(wide.cells) > 1 and not merged:
        if len(wide.cells) == len(header.cells):
            return wide
        if placed := _placed(wide, header):
            return placed
    return narrow


def _placed(row: Line, header: Line) -> Line | None:
    """Return each cell under the one name that it overlaps."""
    columns, cells, column = _spans(header), [""] * len(header.cells), 0
    for cell, (start, stop) in zip(row.cells, _spans(row), strict=True):
        while column < len(columns) and columns[column][1] <= start:
            column += 1
        if sum(left < stop for left, _ in columns[column : column + 2]) != 1 or cells[column]:
            return None
        cells[column] = cell
    return replace(row, cells=cells)


def _spans(line: Line) -> list[tuple[int, int]]:
    spans, stop = list[tuple[int, int]](), 0
    for cell in line.cells:
        start = line.text.index(cell, stop)
        stop = start + len(cell)
        spans.append((start, stop) if cell or spans else (0, 1))
    return spans
