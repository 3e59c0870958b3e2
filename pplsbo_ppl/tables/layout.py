"""Telling the rows of data from the titles, units, comments and totals around them."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from pplsbo_ppl.problem.limits import MAX_TRIALS, check_limit
from pplsbo_ppl.tables.grid import MAX_CELLS, MAX_WIDTH, Line, row_list
from pplsbo_ppl.tables.header import Header, is_marked, mostly_numbers, unmarked
from pplsbo_ppl.tables.names import folded, squeezed
from pplsbo_ppl.tables.numbers import FAILURE, is_numeric
from pplsbo_ppl.tables.padded import aligned, with_index

_RULE = re.compile(r"[:+|]*[-=_`~#]{3}[-=_`~#:+| ]*")
_QUANTITY = re.compile(r"[-+−]?[.,]?\d(?!/)")
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum(me)?|mean|average|avg|median|std\.? ?(dev\.?)?|count"
    r"|min(imum)?|max(imum)?|mittelwert|moyenne"
)


def data_rows(
    header: Header, choices: Collection[str]
) -> tuple[Line, list[Line], list[Line], list[str]]:
    """Return the header, any rows of units, the rows of data, and notes on what was left out.

    `choices` are the words that count as data wherever they stand.
    """
    grid, names, words = header.grid, header.line, {squeezed(choice) for choice in choices}
    check_limit(len(names.cells), MAX_WIDTH, f"columns in {grid.place}")

    def is_word(cell: Any) -> bool:
        return bool(words) and squeezed(str(cell)) in words

    def is_wording(line: Line) -> bool:
        return not any(is_numeric(cell) or is_word(cell) for cell in line.filled)

    def is_like_data(line: Line) -> bool:
        return len(line.filled) >= max(2, len(names.filled)) and mostly_numbers(line)

    lines = (line for line in grid.lines() if line.filled)
    above = [line for line in islice(lines, header.position + 1) if is_like_data(line)]
    rows: list[Line] = []
    units: list[Line] = []
    comments, remarks, cells = [], [], 0
    for line in lines:
        check_limit(cells := cells + len(line.cells), MAX_CELLS, f"cells in {grid.place}")
        if _repeats(line, header) or all(_RULE.fullmatch(str(c).strip()) for c in line.filled):
            continue
        if is_marked(line, grid, words):
            if _is_labelled(line) or is_like_data(unmarked(line, grid)):
                comments.append(line)
        elif not rows and len(units) < 2 and is_wording(line) and _could_be_units(line):
            units.append(line)
        elif _could_be_prose(line, header) and is_wording(line):
            remarks.append(line)
        else:
            rows.append(line)
            check_limit(len(rows), MAX_TRIALS, f"rows in {grid.place}")
    if not rows and all(map(_is_labelled, comments)):
        rows, comments = comments, []
    totals: list[Line] = []
    while len(rows) > 1 and _is_summary(rows[-1]) and not is_word(rows[-1].filled[0]):
        totals.insert(0, rows.pop())
    if grid.kind == "padded":
        names = with_index(names, rows)
        rows = [aligned(row, names) for row in rows]
        units = [aligned(replace(u, text=u.text.replace("] [", "]  [")), names) for u in units]
        units = [line for line in units if len(line.cells) == len(names.cells)]
    skipped = {
        "above the column names": [line for line in above if line.number != names.number],
        "commented out": comments,
        "text with no numbers": remarks,
        "a summary of the others": totals,
    }
    notes = [f"{grid.place}: skipped {row_list(at)} ({why})." for why, at in skipped.items() if at]
    return names, units, rows, notes


def _repeats(line: Line, header: Header) -> bool:
    """Tell whether a line repeats the header, as where one file was appended to another."""
    names: Sequence[str] = header.line.filled
    last = str(line.filled[-1]).strip()
    return [last] == names[-1:] and unmarked(line, header.grid).filled == names


def _is_labelled(line: Line) -> bool:
    """Tell whether a line starts like "#3", which may number a run and not start a comment."""
    return bool(re.fullmatch(r"#\d+", str(line.cells[0])))


def _could_be_units(line: Line) -> bool:
    texts = [str(cell).strip() for cell in line.filled]
    return not any(_QUANTITY.match(text) or FAILURE.fullmatch(text) for text in texts)


def _could_be_prose(line: Line, header: Header) -> bool:
    alone = len(line.filled) == 1 or header.grid.kind == "padded"
    text = str(line.filled[0]).strip()
    return alone and text[:1].isalpha() and not re.search(r"\d[,;\t]\s*[-+]?\d", text)


def _is_summary(line: Line) -> bool:
    return bool(_SUMMARY.fullmatch(folded(str(line.filled[0])).rstrip(":")))
