"""Which grid holds the table, and which of its lines names the columns."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import islice

from pplsbo_ppl.tables.grid import MARKER, Grid, Line
from pplsbo_ppl.tables.names import is_unit, spellings, squeezed
from pplsbo_ppl.tables.numbers import PLAIN, is_numeric

_DEEPEST = 2_000  # lines, and
_MOST_CELLS = 100_000  # cells, that are searched for the header


@dataclass(frozen=True)
class Header:
    grid: Grid
    position: int  # among the grid's lines that are not empty
    line: Line  # as text, less any marker of a comment
    hits: int  # how many of the wanted names it has
    columns: int  # a score: 1 if any name has numbers below, and 1 for each such that is no unit
    marked: bool

    @property
    def rank(self) -> tuple[int, ...]:
        fits = self.columns > 0
        # Spaces split a line of tabs too, but lose its empty cells.
        exact = fits and self.grid.kind != "padded"
        columns = self.columns if self.hits < 2 else 0  # two wanted names are evidence enough
        return self.hits, exact, fits, columns, not self.marked


def find_header(grids: Sequence[Grid], names: Collection[str]) -> Header:
    """Return the line with most of `names`, which may be patterns, or else over most numbers."""
    headers = [header for grid in grids if (header := _best_line(grid, names))]
    if not headers or (names and not any(map(_is_likely, headers)) and any(map(_has_data, grids))):
        if not any(line.filled for grid in grids for line in grid.lines()):
            raise ValueError(f"{grids[0].place} is empty.")
        wanted = f", with {', '.join(map(repr, names)):.200} among them" if names else ""
        raise ValueError(
            f"{grids[0].place} has no header: there is no row of column names. Put one above the "
            f"numbers{wanted}."
        )
    best = max(headers, key=lambda header: header.rank)
    rivals = [h.grid.place for h in headers if (h.hits, h.columns > 0) == (best.hits, True)]
    if best.grid.kind == "sheet" and len(rivals) > 1 and (best.hits or not names):
        raise ValueError(
            f"Several sheets hold such a table: {' and '.join(rivals[:5])}. Choose one with "
            "sheet= or --sheet."
        )
    return best


def is_marked(line: Line, grid: Grid, words: Collection[str] = ()) -> bool:
    """Tell whether it starts as a comment does, and not with one of `words`, such as "#4"."""
    first = str(line.cells[0])
    return grid.kind != "frame" and bool(MARKER.match(first)) and not spellings(first) & {*words}


def unmarked(line: Line, grid: Grid, words: Collection[str] = ()) -> Line:
    cells = [str(cell).strip() for cell in line.cells]
    if is_marked(line, grid, words):
        cells[0] = MARKER.sub("", cells[0], count=1).strip().strip('"')
        cells = cells[1:] if grid.kind == "padded" and not cells[0] else cells
    return replace(line, cells=cells)


def mostly_numbers(line: Line) -> bool:
    filled = line.filled
    return 2 * sum(map(is_numeric, filled)) > len(filled)


def _is_likely(header: Header) -> bool:
    """Tell whether it is a header, and not a row of data that was split at the wrong mark."""
    if header.hits or header.grid.kind == "frame":
        return True
    parts = (part for cell in header.line.filled for part in re.split(r"[,;|\t]", cell))
    return header.columns > 0 and not any(map(is_numeric, parts))


def _has_data(grid: Grid) -> bool:
    top = islice(grid.lines(), 100)
    return any(len(line.filled) > 1 and any(map(is_numeric, line.filled)) for line in top)


def _best_line(grid: Grid, names: Collection[str]) -> Header | None:
    top, cells = [], 0
    for line in grid.lines():
        if line.filled:
            top.append(line)
            cells += len(line.cells)
        if len(top) > _DEEPEST or (cells > _MOST_CELLS and len(top) > 20):
            break
    keys = {squeezed(name) for name in names}
    patterns = [key for key in keys if "*" in key or "?" in key]
    hits, seen = {}, set()
    for position, line in enumerate(top):
        if grid.kind == "frame" and line.number != "of names":
            break
        heading = unmarked(line, grid, keys)
        words = tuple(c for c in heading.filled if c in keys or not PLAIN.fullmatch(c))
        if (words and words not in seen) or grid.kind == "frame":
            seen.add(words)
            found = {key for word in words for key in spellings(word)}
            globbed = (p for p in patterns if any(fnmatchcase(key, p) for key in found))
            count = len((keys & found).union(globbed))
            if count or grid.kind == "frame" or not mostly_numbers(heading):
                hits[position] = count
    most = max(hits.values(), default=0)
    headers = [_header(grid, top, at, most, keys) for at in hits if hits[at] == most]
    return max(headers, key=lambda h: (h.rank, -len(h.line.filled)), default=None)


def _header(grid: Grid, top: Sequence[Line], position: int, hits: int, keys: set[str]) -> Header:
    line = unmarked(top[position], grid, keys)
    width, named = len(line.cells), set()
    for row in top[position + 1 : position + 12]:
        if grid.kind == "padded":
            fits = len(row.cells) in (width, width + row.cells[0].isdecimal())
        else:
            fits = grid.kind == "sheet" or not replace(row, cells=row.cells[width:]).filled
        if fits and not is_marked(row, grid):
            pairs = zip(line.cells, row.cells, strict=False)
            named |= {n for n, cell in pairs if n not in named and is_numeric(cell)}
    named = {name for name in named if name and not is_numeric(name)}
    columns = bool(named) + sum(not is_unit(name) for name in named)
    return Header(grid, position, line, hits, columns, is_marked(top[position], grid))
