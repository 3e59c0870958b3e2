"""Which lines under one heading are the rows of its table.

Every line up to the table's end is a row, or is known to be none: a blank, a border, a page's
header, a warning or a repeated header. A line that may be either leaves a `fault`.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from pplsbo_ppl.run.numbers import NO_VALUE, read_number
from pplsbo_ppl.run.rules.head import MOST_GAP_LINES, STARS, UNCLEAR, Fault, Head
from pplsbo_ppl.run.rules.lines import Role, Splitter
from pplsbo_ppl.run.rules.rule import Rule
from pplsbo_ppl.run.rules.text import Absent, Text, is_cut_short
from pplsbo_ppl.run.rules.wording import (
    Line,
    has_marks,
    has_new_count,
    is_like,
    is_page_header,
    is_title,
    may_be_row,
    names_columns,
    numbers_of,
    style_of,
)

_BLOCK_SIZE = 20_000  # characters that are split at once
_RUN_SIZE = 2_000
_BLANK_LINE = re.compile(r"\n[ \t]*+\n")
_FOOTER = re.compile(
    r"\W*(?:totals?|sum|max(?:imum)?|min(?:imum)?|mean|average|rms|at (?:node|element))\b", re.I
)


@dataclass(slots=True)
class Block:
    """Rows with at most blank lines between them."""

    start: int
    stop: int
    rows: int
    is_plain: bool  # all are like the first of the page, and hold only ordinary numbers


class Page(Head):
    """The rows between a heading, which ends at `start`, and `stop`."""

    def __init__(self, rule: Rule, text: Text, split: Splitter, start: int, stop: int) -> None:
        super().__init__(rule, text, split, start, stop)
        self.blocks: list[Block] = []
        self.tail: list[Line] | None = None  # the text after the last row, if no other rows follow
        if first := self._first_row(self.start):
            self.first = self.last = self.keyed = first  # `keyed` is the last with a first column
            self._read_rows()
        else:
            self.fault = self.fault or Fault(max(0, self.start - 1), "", kind=Absent)

    @property
    def rows(self) -> int:
        return self.forms.total()

    def _read_rows(self) -> None:
        alike = self.split.alike(self.first.text, self.first.cells)
        # Nastran prints short records side by side, each under its own "ID."
        ids = re.finditer(r"(?<=   )ID\. ", self.header[-1].text if self.header else "")
        cuts = [match.start() - 3 for match in ids]
        if len(cuts) > 1 or self.rule.skip:
            alike = None
        line: Line | None = self.first
        while line:
            is_usual = line.cells.form == self.first.cells.form
            if run := is_usual and alike and alike.match(self.text.printed, line.start, self.stop):
                rows = run[0].count("\n") - len(_BLANK_LINE.findall(run[0]))
                self._add(Block(*run.span(), rows, True))
                self.forms[self.first.cells.form] += rows
                line = self._line_at(run.start() + len(run[0].rstrip()))
            elif len(cuts) > 1:
                for start, end in pairwise([*cuts, len(line.text)]):
                    if (cells := self.split(line.text[start:end])).spans:
                        self.blocks.append(Block(line.start + start, line.start + end, 1, False))
                        self.forms[cells.form] += 1
            else:
                line = self._add_run(line)
            self.last = line
            if not self.is_continuation(line):
                self.keyed = line
            line = self._next_row()
        self.fault = self.fault or self._cut_short()

    def _add_run(self, line: Line) -> Line:
        """Add a row, and those right after it that have a known form. Return the last."""
        start, rows = line.start, 1
        self.forms[line.cells.form] += 1
        end = self.text.printed.rfind("\n", line.end, min(self.stop, line.end + _RUN_SIZE))
        for text in self.text.printed[line.end : max(end, line.end)].split("\n"):
            cells = self.split(text)
            if (
                cells.role is not Role.NUMBERS
                or cells.form not in self.forms
                or self.rule.skips(text)
            ):
                break
            if not self.is_continuation(line):
                self.keyed = line
            line = Line(line.end, text, cells)
            self.forms[cells.form] += 1
            rows += 1
        self._add(Block(start, line.end, rows, False))
        return line

    def _add(self, block: Block) -> None:
        last = self.blocks[-1] if self.blocks else None
        is_near = last is not None and block.stop - last.start < _BLOCK_SIZE
        if last and is_near and not self.text.printed[last.stop : block.start].strip():
            last.stop, last.rows = block.stop, last.rows + block.rows
            last.is_plain = last.is_plain and block.is_plain
        else:
            self.blocks.append(block)

    def is_continuation(self, line: Line) -> bool:
        """Tell whether a row leaves the first column blank, as a record's later lines do."""
        return line.cells.spans[0][0] >= self.first.cells.spans[0][1]

    def _next_row(self) -> Line | None:
        gap: list[Line] = []
        for line in self._lines(self.last.end):
            is_adjacent = not gap and line.start == self.last.end
            if self._is_row(line, is_adjacent) and not (gap and self._is_in_message(line, gap)):
                if not gap and (line.start == self.last.end or line.cells.form in self.forms):
                    return line
                return line if self._goes_on(gap, line) else None
            if not gap and (fault := self._unclear_end(line)):
                self.fault = fault
                return None
            if len(gap) < MOST_GAP_LINES:
                gap.append(line)
            elif self.heading and line.cells.role is not Role.MESSAGE and self.unexplained(gap):
                return None
            elif line.cells.role is not Role.MESSAGE:
                gap[-1] = line
        self.tail = gap
        return None

    def _is_in_message(self, line: Line, gap: list[Line]) -> bool:
        """Tell whether whole numbers, in a table of real ones, belong to a long message."""
        if "r" in line.cells.kinds or "r" not in self.first.cells.kinds or gap[-1].end < line.start:
            return False
        return gap[-1] in self.unexplained(gap, strictly=True) and not self.unexplained(gap)

    def _is_row(self, line: Line, is_adjacent: bool) -> bool:
        role, kinds, form = line.cells.role, line.cells.kinds, line.cells.form
        first = self.first.cells
        if role is Role.NUMBERS:
            is_remark = "w" in kinds and "r" not in kinds and len(form) != len(first.form)
            if len(first.form) > 1 and form.rstrip("w") == first.form:
                return True
            return form in self.forms or not (is_remark or self._is_page_break(line))
        if role is Role.TEXT:  # a row with a label may have lost its only number
            last = line.text[slice(*line.cells.spans[-1])]
            is_blank = not last and len(form) == len(first.form) and first.form[-1] == "n"
            return (
                is_adjacent and "w" in first.form and (is_blank or bool(NO_VALUE.fullmatch(last)))
            )
        if role is not Role.MIXED or self._is_footer(line):
            return False
        if has_marks(line) != has_marks(self.first):
            return False
        if first.form[0] == "w":
            has_values = "r" in kinds or "r" not in first.kinds
            return (is_adjacent and has_values) or numbers_of(line) == numbers_of(self.first)
        if form[0] == "n":
            return len(form) == len(first.form) or "r" in kinds[1:]
        return (
            "r" in kinds and self.is_continuation(line) and 2 * form.count("n") >= form.count("w")
        )

    def _is_footer(self, line: Line) -> bool:
        if self.first.cells.form[0] != "w":
            return bool(_FOOTER.match(line.text))
        return bool(self.rule.reduce and re.match(r"\W*(?:totals?|sum)\b", line.text, re.I))

    def _unclear_end(self, line: Line) -> Fault | None:
        """Look at the line that follows the rows, which may be one more of them."""
        if self._may_be_overflow(line, self.last):
            return Fault(line.start, STARS)
        if line.start != self.last.end or (self._is_footer(line) and self.rule.rows != (-1, -1)):
            return None
        number = read_number(self.keyed.key)
        is_next = (
            number is not None
            and line.cells.role in (Role.NUMBERS, Role.MIXED)
            and read_number(line.key) == number + 1
        )
        return Fault(line.start, UNCLEAR) if is_next or may_be_row(line, self.last) else None

    def _goes_on(self, gap: list[Line], row: Line) -> bool:
        """Tell whether `row` belongs to the table, although `gap` comes before it."""
        unknown, attached = self.unexplained(gap), self.unexplained(gap, strictly=True)
        restarts = self.restarts(row)
        if row.cells.form not in self.forms:
            if attached or any(line.cells.role is Role.BORDER for line in gap):
                if self.heading or not self.counts_on(row):
                    return False
            elif len(self.forms) > 1 or self.counts_on(row):
                return True
            self.fault = Fault(row.start, "numbers that are unlike the rows above them")
            return False
        if not attached:
            for stars in filter(self._is_stars, gap):
                self.fault = Fault(stars.start, STARS)
            is_repeat = any(line.cells.role is Role.TEXT for line in gap)
            if restarts and is_repeat and self.rule.rows[0] > 0:
                self.fault = Fault(gap[-1].start, "a header under which the rows start again")
            return not self.fault
        if self.heading:
            is_heading = any(self._is_heading(line, row, line is gap[-1]) for line in attached)
            if len(unknown) > 1 or not self.counts_on(row):
                is_heading = is_heading or any(self._parts(line, row) for line in attached)
            if restarts or is_heading or has_new_count(self.above + self.header, gap):
                return False
            is_paged = any(map(is_page_header, gap))
            if not unknown and (is_paged or self.counts_on(row) or self.is_continuation(row)):
                return True
            if unknown and gap[0].start > self.last.end and not self.counts_on(row):
                return False
        elif self.counts_on(row) and not any(names_columns(line, row) for line in unknown):
            return True
        self.fault = Fault((unknown or attached)[0].start, "text between rows of numbers")
        return False

    def _is_heading(self, line: Line, row: Line, is_last: bool) -> bool:
        assert self.heading is not None
        if is_like(line, self.heading):
            return True
        is_apart = not self._line_at(line.start - 1).text.strip()
        return (
            is_apart and is_title(line, row, is_last) and style_of(line) == style_of(self.heading)
        )

    def _parts(self, line: Line, row: Line) -> bool:
        """Tell whether a line may close this table or name the columns of the next."""
        has_names = bool(self.header) or "  " in line.text.strip()
        return self._is_footer(line) or (has_names and names_columns(line, row))

    def unexplained(self, gap: Sequence[Line], strictly: bool = False) -> list[Line]:
        """Return the lines that are no border, page header, warning or repeat of the header.

        Unless `strictly`, a page header or a warning goes on until the next blank line.
        """
        known = {line.words for line in (*self.above, *self.header)}
        lines, open_until = [], -1
        for line in gap:
            opens = is_page_header(line) or line.cells.role is Role.MESSAGE
            if opens or (line.start == open_until and not strictly):
                open_until = line.end
            elif line.cells.role is not Role.BORDER and line.words not in known:
                lines.append(line)
        return lines

    def restarts(self, row: Line) -> bool:
        """Tell whether `row` has the name or number of the first row."""
        return row.key == self.first.key and len(row.cells.form) == len(self.first.cells.form)

    def counts_on(self, row: Line) -> bool:
        """Tell whether the first column rises through the page and on into `row`."""
        first, last, following = (read_number(line.key) for line in (self.first, self.keyed, row))
        if first is None or last is None or following is None:
            return False
        return first <= last <= following and first < following

    def _cut_short(self) -> Fault | None:
        if self.last.end <= len(self.text.whole) or self.last is self.first:
            return None
        above = self.text.printed[max(self.first.start, self.last.start - 2000) : self.last.start]
        earlier = [(row, self.split(row)) for row in above.split("\n")[-9:]]
        rows = [(row, cells) for row, cells in earlier if cells.form in self.forms]
        words = [row[slice(*cells.spans[-1])] for row, cells in rows]
        last = self.last.text[slice(*self.last.cells.spans[-1])]
        is_short = bool(rows) and all(len(self.last.cells.form) < len(c.form) for _, c in rows)
        if is_short or is_cut_short(last, words, "  " in self.last.text):
            return Fault(self.last.start, "been cut short", "")
        return None
