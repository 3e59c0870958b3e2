"""The numbers in a table's chosen rows and columns."""

import re
from array import array
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import TypeVar

from pplsbo_ppl.errors import counted
from pplsbo_ppl.run.numbers import close_up, read_number
from pplsbo_ppl.run.rules.extent import Block, Page
from pplsbo_ppl.run.rules.lines import Cells, Role
from pplsbo_ppl.run.rules.rule import Span
from pplsbo_ppl.run.rules.text import Part

_WIDTHS = "If its fields have fixed widths, give them as in widths = [5, 8, 8]"
_SEPARATOR = 'If commas divide its columns, add separator = ","'

_Item = TypeVar("_Item")


def read_columns(table: Sequence[Page]) -> Part:
    """Read the cells that the rule chooses, row by row."""
    page = table[0]
    rule, text = page.rule, page.text
    total = sum(each.rows for each in table)
    if not (wanted := _within(range(total), rule.rows)):
        raise text.fault(page.first.start, f"a table of only {counted(total, 'row')}, which starts")
    layout, values = _Layout(table), array("d")
    ends: list[tuple[Block, int]] = []
    passed = 0
    for own, block in ((each, block) for each in table for block in each.blocks):
        start, stop = max(wanted[0] - passed, 0), min(wanted[-1] + 1 - passed, block.rows)
        passed += block.rows
        if start >= stop:
            continue
        ends = [ends[0] if ends else (block, start), (block, stop - 1)]
        if block.is_plain and (cells := layout.plain(own, block, start, stop)) is not None:
            values.extend(map(float, cells))
        else:
            for offset, line in islice(_rows(page, block), start, stop):
                values.extend(layout.numbers(offset, line))
    first, last = (next(islice(_rows(page, block), place, None))[0] for block, place in ends)
    if not values:
        raise text.fault(first, "nothing in that column")
    return Part(values, first, last, len(wanted))


def _rows(page: Page, block: Block) -> Iterator[tuple[int, str]]:
    offset = block.start
    for line in page.text.printed[block.start : block.stop].split("\n"):
        if line and not line.isspace():
            yield offset, line
        offset += len(line) + 1


class _Layout:
    """Which cells of a row are the rule's columns.

    Where rows have equally many cells, they are counted. Otherwise some are blank or have run
    together, and only their places on the line can tell which is which.
    """

    def __init__(self, table: Sequence[Page]) -> None:
        self.page = page = table[0]
        self.rule, self.text, self.split = page.rule, page.text, page.split
        forms = sum((each.forms for each in table), Counter[str]())
        self.usual = max(forms, key=lambda form: (forms[form], len(form)))
        self.is_even = len({len(self._counted(form)) for form in forms}) == 1
        self.columns: list[Span] = []
        self.has_records = False  # of several lines, each of which fills only some columns
        if not self.is_even and not self.rule.separator:
            blocks = (block for each in table for block in each.blocks)
            self._align({self.split(line) for b in blocks for _, line in _rows(page, b)})
        self._places = lru_cache(maxsize=4096)(self._find_places)
        self._refuse_decimal_commas()

    def _counted(self, form: str) -> str:
        """Drop the remarks or labels at the end of a row from which the rule does not count."""
        if self.rule.separator or self.rule.widths:
            return form.rstrip("e") if self.rule.widths is None and "ne" not in self.usual else form
        if min(self.rule.columns) > 0:
            return form.rstrip("w") if self.usual.endswith("n") and "n" in form else form
        return form.lstrip("w") if max(self.rule.columns) < 0 else form

    def _align(self, rows: set[Cells]) -> None:
        columns: list[Span] = []
        for start, end in sorted({span for row in rows for span in row.spans}):
            if columns and start < columns[-1][1]:
                columns[-1] = columns[-1][0], max(end, columns[-1][1])
            else:
                columns.append((start, end))
        starts = [start for start, _ in columns]
        filled = [
            {
                bisect_right(starts, s) - 1: kind
                for (s, _), kind in zip(r.spans, r.form, strict=True)
            }
            for r in rows
        ]
        if any(len(own) < len(row.spans) for own, row in zip(filled, rows, strict=True)):
            return
        self.has_records = any(0 not in own for own in filled)
        # A footnote that only some rows have must not renumber the columns.
        for place, column in enumerate(columns):
            kinds = {own.get(place) for own in filled}
            if self.has_records or kinds != {"w", None}:
                self.columns.append(column)

    def _refuse_decimal_commas(self) -> None:
        first, header = self.page.first, self.page.header[-1:]
        if self.rule.separator == "," and set(first.cells.kinds) == {"i"}:
            for line in header:
                if line.cells.role is Role.TEXT and 1 < len(line.cells.form) < len(self.usual):
                    raise self.text.fault(first.start, "more cells than its header has names")

    def plain(self, page: Page, block: Block, start: int, stop: int) -> list[str] | None:
        """Return the chosen cells of a plain block at once, or None if each row needs a look."""
        form = page.first.cells.form
        places = _within(range(len(form)), self.rule.columns)
        if not self.is_even or not places or "w" in form[places[0] : places[-1] + 1]:
            return None
        if "w" in form:  # a word after a cell may change its value
            self.numbers(page.first.start, page.first.text)
        rows = self.text.printed[block.start : block.stop]
        words = self.split.words(rows)[start * len(form) : stop * len(form)]
        cells = [""] * (len(places) * (stop - start))
        for nth, place in enumerate(places):
            cells[nth :: len(places)] = words[place :: len(form)]
        return [cell.lower().replace("d", "e") for cell in cells] if "d" in rows.lower() else cells

    def numbers(self, offset: int, line: str) -> list[float]:
        cells = self.split(line)
        places = self._places(cells)
        if isinstance(places, tuple):
            raise self.text.fault(offset, *places)
        return [self._number(offset, line, cells, place) for place in places]

    def _find_places(self, cells: Cells) -> list[int] | tuple[str, str]:
        """Return the places of the chosen cells, or else what is wrong and how to put it right."""
        if "f" in cells.kinds and not self.rule.separator:
            return "numbers that run together", _WIDTHS
        if not self.columns:
            is_usual = len(self._counted(cells.form)) == len(self._counted(self.usual))
            if not (self.is_even or is_usual):
                what = f"a row of {counted(len(cells.form), 'cell')} that is unlike the others"
                return what, "" if self.rule.separator else _WIDTHS
            places = list(_within(range(len(cells.spans)), self.rule.columns))
            return places or (f"only {counted(len(cells.spans), 'column')}", "")
        if not (columns := _within(self.columns, self.rule.columns)):
            return f"only {counted(len(self.columns), 'column')}", ""
        places = [
            place
            for place, (start, _) in enumerate(cells.spans)
            if any(left <= start < right for left, right in columns)
        ]
        if len(places) < len(columns) and not self.has_records:
            return "nothing in that column", _WIDTHS
        return places

    def _number(self, offset: int, line: str, cells: Cells, place: int) -> float:
        start, end = cells.spans[place]
        cell = line[start:end]
        is_spaced = not self.rule.separator and not self.rule.widths
        if is_spaced and cells.form[place : place + 2] == "nw" and line[end] == " ":
            return self.text.number(line[start : end + 80], offset)  # the words may modify it
        if self.rule.separator == ";" and "." not in line:
            cell = cell.replace(",", ".")
        try:
            return float(cell)
        except ValueError:
            number = read_number(close_up(cell))
        if number is not None:
            return number
        if self.rule.widths or re.search(r"\d,[-\d]", cell):
            advice = _SEPARATOR if is_spaced else ""
            raise self.text.fault(offset, f"{cell!r:.60}, which is not one plain number,", advice)
        return self.text.number(cell, offset)


def _within(items: Sequence[_Item], span: Span) -> Sequence[_Item]:
    """Return the items in the span, or none unless all of it is there."""
    first, last = (place - 1 if place > 0 else len(items) + place for place in span)
    return items[first : last + 1] if first >= 0 and last < len(items) else []
