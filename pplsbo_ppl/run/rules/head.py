"""The top of a table: its heading, the lines of its header, and which line is its first row."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from pplsbo_ppl.run.rules.lines import Role, Splitter
from pplsbo_ppl.run.rules.rule import Rule
from pplsbo_ppl.run.rules.text import Absent, NotFound, Text
from pplsbo_ppl.run.rules.wording import (
    Line,
    are_labelled_rows,
    is_like,
    is_title,
    may_be_row,
    numbers_of,
    style_of,
)

_MOST_HEADER_LINES = 12  # between a heading and its table; further on, it is another's table
MOST_GAP_LINES = 100  # of text between two rows
_BLANKS = re.compile(r"(?:\s*\n|[ \t]*+#.*+\n){1,1000}+")
_FIGURE = re.compile(r"[\d*]|\Z")
_EMPTY = re.compile(r"\W*(?:none|empty|no (?:\w+ )?(?:data|results|output|rows|values))\b", re.I)
STARS = "stars that may be a row that overflowed"
UNCLEAR = "what may or may not be a row"
_SETTLE = "If the table ends there, add until = its text; to pass over it, add skip = a pattern"


class Fault(NamedTuple):
    """Why a table cannot be read. It is worded only when raised, since counting lines is slow."""

    offset: int
    what: str
    advice: str = _SETTLE
    kind: type[NotFound] = NotFound


class Head:
    """The lines between a heading, which ends at `start`, and the first row before `stop`."""

    def __init__(self, rule: Rule, text: Text, split: Splitter, start: int, stop: int) -> None:
        self.rule, self.text, self.split = rule, text, split
        self.forms: Counter[str] = Counter()  # how many rows have each form, as they are read
        self.fault: Fault | None = None
        self.header: list[Line] = []
        self.above: list[Line] = []  # the heading, and the text above it
        self.heading = None if rule.after is None else self._line_at(start)
        if self.heading:
            self.above = self._lines_above(self.heading)
            start = self.heading.end
        ending = next(text.places(rule.until, start, stop), None) if rule.until else None
        self.start = start
        self.stop = text.start_of(ending.start()) if ending else stop

    def _line_at(self, offset: int) -> Line:
        start = self.text.start_of(offset)
        line = self.text.printed[start : self.text.end_of(offset)]
        return Line(start, line, self.split(line))

    def _lines(self, at: int) -> Iterator[Line]:
        """Yield the lines from `at` on, without blanks, comments and what the rule skips."""
        printed, wordy = self.text.printed, 0
        while at < self.stop:
            if blanks := _BLANKS.match(printed, at, self.stop):
                at = blanks.end()
                continue
            line = printed[at : self.text.end_of(at)]
            cells = self.split(line)
            if cells.role is not Role.BLANK and not self.rule.skips(line):
                yield Line(at, line, cells)
            at += len(line) + 1
            wordy = wordy + 1 if cells.role is Role.TEXT else 0
            if wordy > MOST_GAP_LINES and (figure := _FIGURE.search(printed, at, self.stop)):
                at, wordy = max(at, self.text.start_of(figure.start())), 0

    def _lines_above(self, heading: Line) -> list[Line]:
        lines, line = [heading], heading
        for _ in range(_MOST_HEADER_LINES):
            if not line.start or line.cells.role is Role.PAGE:
                break
            line = self._line_at(line.start - 1)
            if line.cells.role is Role.NUMBERS or line.cells.kinds.count("r") > 2:
                break
            lines.append(line)
        return lines

    def _first_row(self, start: int) -> Line | None:
        """Find the first row. A line of words and numbers may also be part of the header."""
        mixed: list[Line] = []
        first = None
        for count, line in enumerate(self._lines(start)):
            if line.cells.role is Role.NUMBERS and not self._is_page_break(line):
                first = line
                break
            if self.heading and (count >= _MOST_HEADER_LINES or self._is_far(line, start)):
                break
            if line.cells.role is Role.MIXED:
                if mixed and are_labelled_rows(mixed[-1], line):
                    first = mixed[-1]
                    break
                mixed = [*mixed[-_MOST_HEADER_LINES:], line]
            self.header = [*self.header[-MOST_GAP_LINES:], line]
        if first and self.heading and self._is_far(first, start):
            first = None
        first = self._labelled_start(mixed, first) or first
        if first:
            self.header = [line for line in self.header if line.start < first.start]
            self.fault = self._other_heading(first)
        return None if self.fault else first

    def _is_far(self, line: Line, start: int) -> bool:
        return self.text.whole.count("\n", start, line.start) > _MOST_HEADER_LINES

    def _labelled_start(self, mixed: list[Line], row: Line | None) -> Line | None:
        """Return the line among `mixed` that starts the table, ahead of `row` or for lack of it."""
        for line in mixed:
            if row is None:
                if not (self.heading and is_like(line, self.heading)):
                    return line
            elif line.start < row.start and "r" in line.cells.kinds and "=" not in line.text:
                between = [other for other in self.header if line.start < other.start < row.start]
                if line.end == row.start and numbers_of(line) == numbers_of(row):
                    return line
                titles = (other for other in between if is_title(other, row, other is between[-1]))
                if self.heading and not is_like(line, self.heading) and any(titles):
                    return line
        return None

    def _other_heading(self, first: Line) -> Fault | None:
        """Look in the header for a sign that the table is empty, and that `first` is another's."""
        for before, line in pairwise([self.heading, *self.header] if self.heading else []):
            if _EMPTY.match(line.text) or "IN THIS TABLE ARE ZERO" in line.text:
                return Fault(line.start, "an empty table", "", Absent)
            assert self.heading is not None
            is_apart = before.end < line.start or before is not self.heading
            is_own = is_title(line, first, line is self.header[-1]) and is_apart
            if is_like(line, self.heading) or (is_own and style_of(line) == style_of(self.heading)):
                advice = "If the table under it is meant, name it in after, or add skip = a pattern"
                return Fault(line.start, "no rows before what seems to be another heading", advice)
        for line in self.header[-1:]:
            underlines = (len(other.text) for other in (*self.above[:1], *self.header[-2:-1]))
            if self._may_be_overflow(line, first) and len(line.text) not in underlines:
                return Fault(line.start, STARS)
            if line.end == first.start and may_be_row(line, first) and "r" in line.cells.kinds:
                return Fault(line.start, UNCLEAR)
        return None

    def _is_page_break(self, line: Line) -> bool:
        """Tell whether the line is only the 1 in the margin by which Fortran starts a page."""
        if line.text.rstrip() != "1":
            return False
        following = next(self._lines(line.end), None)
        is_column = "n" in self.forms or (
            not self.forms and following and following.cells.form == "n"
        )
        return not is_column and (following is not None or self.stop < len(self.text.whole))

    def _may_be_overflow(self, line: Line, row: Line) -> bool:
        """Tell whether stars beside a row are about as wide as it, and are no known border."""
        is_beside = line.end == row.start or row.end == line.start
        return is_beside and self._is_stars(line) and len(line.text) < 2 * len(row.text)

    def _is_stars(self, line: Line) -> bool:
        is_known = any(other.text == line.text for other in self.header if other is not line)
        return set(line.text.strip()) == {"*"} and not is_known
