"""The ways to split the lines of a text file."""

import re
from collections.abc import Iterator
from functools import partial

from pplsbo_ppl.problem.limits import check_limit
from pplsbo_ppl.tables.decoding import decode
from pplsbo_ppl.tables.formulas import unguard
from pplsbo_ppl.tables.grid import MARKER, MAX_LINES, MAX_WIDTH, Grid, Line
from pplsbo_ppl.tables.padded import COLUMNS, WORDS, split_padded

_LINE = re.compile(r"([^\r\n]*+)(?:\r{0,2}\n|\r|\Z)")
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\0\x1a]|(?<![^\r\n])\ufeff")


def text_grids(data: bytes, place: str, encoding: str | None) -> list[Grid]:
    """Return a grid for each way to split the file's lines."""
    advice = "Name its encoding with encoding= or --encoding."
    try:
        text, used = decode(data, encoding, "strict" if encoding else "replace")
    except UnicodeError as error:
        raise ValueError(f"{place} is not {encoding} text: {error}. {advice}") from None
    is_guess = encoding is None and (used == "cp1252" or "\ufffd" in text)
    guess = f"It was read as {used}. {advice}" if is_guess else ""
    if re.search("[\x01-\x08].*[\x01-\x08]", text[:200].partition("\n")[0]):
        raise ValueError(f"{place} is not a text file or a workbook. Save it as CSV or xlsx.")
    check_limit(max(text.count("\n"), text.count("\r")), MAX_LINES, f"lines in {place}")
    text = _INVISIBLE.sub("", text)
    text = text.rstrip("\r\n")
    hint = re.match(r'"?sep=(.)"?[,;\t]*[\r\n]', text, re.IGNORECASE)
    separators = [hint[1]] if hint else [s for s in "\t;|,；，" if s in text or s == ","]
    grids = [Grid(place, "separated", partial(_separated, text, s), s, guess) for s in separators]
    return grids + [
        Grid(place, "padded", partial(_padded, text, cell), " ", guess) for cell in (WORDS, COLUMNS)
    ]


def _padded(text: str, cell: re.Pattern[str]) -> Iterator[Line]:
    for number, match in enumerate(_LINE.finditer(text), 1):
        if match[1].strip():
            line = match[1].expandtabs()
            line = line if " " in line else line.replace("\xa0", " ")  # as copied from a web page
            yield Line(number, split_padded(line, cell), line)


def _separated(text: str, separator: str) -> Iterator[Line]:
    """Split text into lines of cells.

    The csv module would let a quote in a title swallow rows, and limits the size of a cell.
    """
    mark = re.escape(separator)
    cell = re.compile(rf' *"((?:[^"]++|"")*+)" *(?={mark}|[\r\n]|\Z)|([^{mark}\r\n]*+)')
    end = 0
    for number, line in enumerate(_LINE.finditer(text), 1):
        if line.start() < end or not line[1].strip():  # inside a quoted cell, or empty
            continue
        if '"' in line[1]:
            stop = line.end(1) if MARKER.match(line[1]) else len(text)
            cells, end = _quoted(text, cell, line.start(), stop)
            if len(cells) == 1 and end == line.end(1):  # a spreadsheet took the row for one cell
                cells = _quoted(cells[0], cell, 0, len(cells[0]))[0]
        else:
            cells, end = line[1].split(separator, MAX_WIDTH), line.end(1)
        check_limit(len(cells), MAX_WIDTH, f"columns in row {number}")
        guarded = "'" in text[line.start() : end]
        yield Line(number, [unguard(cell) for cell in cells] if guarded else cells)


def _quoted(text: str, cell: re.Pattern[str], at: int, stop: int) -> tuple[list[str], int]:
    """Return the cells of the row that starts at `at`, and where it ends."""
    cells: list[str] = []
    while match := cell.match(text, at, stop):
        cells.append(match[2] if match[1] is None else match[1].replace('""', '"'))
        at = match.end()
        if at == stop or text[at] in "\r\n" or len(cells) > MAX_WIDTH:
            break
        at += 1
    return cells, at
