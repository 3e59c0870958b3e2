"""What the words of a line say about it: a page's header, a title, or the names of columns."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from pplsbo_ppl.run.rules.lines import PAGE_NUMBER, Cells, Role

CONTINUED = re.compile(r"[-,(\s]*\bcont(?:inued|'?d|\.)\W*", re.I)
_CLOCK = re.compile(r"\d:\d\d:\d\d")


class Line(NamedTuple):
    start: int
    text: str
    cells: Cells

    @property
    def end(self) -> int:
        """Where the next line starts."""
        return self.start + len(self.text) + 1

    @property
    def key(self) -> str:
        """The first cell, which usually names the row."""
        return self.text[slice(*self.cells.spans[0])]

    @property
    def words(self) -> str:
        """The text without what changes from page to page."""
        return _words(self.text[:400])


@lru_cache(maxsize=256)
def _words(text: str) -> str:
    return " ".join(CONTINUED.sub(" ", PAGE_NUMBER.sub("", " ".join(text.split()))).split())


def is_page_header(line: Line) -> bool:
    """Tell whether a line has a page number, a time of day, or a mark that starts a page."""
    if line.cells.role is Role.PAGE or line.text.rstrip() == "1":
        return True
    return "\f" in line.text or bool(_CLOCK.search(line.text))


def has_new_count(earlier: Sequence[Line], later: Sequence[Line]) -> bool:
    """Tell whether a line comes again with another number, as "SUBCASE 2" does."""

    def counts(lines: Sequence[Line]) -> dict[str, str]:
        own = (line for line in lines if line.cells.role is not Role.MESSAGE)
        texts = (line.words for line in own if not is_page_header(line))
        return {re.sub(r" ?[-+]?\d[-+\d.eE]*", "#", words): words for words in texts}

    before = counts(earlier)
    return any(before.get(wording, words) != words for wording, words in counts(later).items())


def numbers_of(line: Line) -> str:
    """Return the form of a row without its label."""
    return line.cells.form.lstrip("w")


def has_marks(line: Line) -> bool:
    """Tell whether a line states something, as "time = 1.5" and "Mass: 3" do."""
    return "=" in line.text or ": " in line.text


def are_labelled_rows(one: Line, other: Line) -> bool:
    """Tell whether two lines of words and numbers are alike enough to start a table."""
    has_reals = "r" in one.cells.kinds + other.cells.kinds
    is_alike = numbers_of(one) == numbers_of(other) and has_marks(one) == has_marks(other)
    return one.end == other.start and is_alike and has_reals


def may_be_row(line: Line, row: Line) -> bool:
    """Tell whether a line of words and numbers has as many cells as `row`, or is full of values."""
    if line.cells.role is not Role.MIXED or has_marks(line):
        return False
    return len(line.cells.form) == len(row.cells.form) or line.cells.kinds.count("r") > 2


def names_columns(line: Line, row: Line) -> bool:
    """Tell whether a line has a word for each cell of `row`."""
    return line.cells.role is Role.TEXT and len(line.cells.form) == len(row.cells.form)


def is_title(line: Line, row: Line, is_last: bool) -> bool:
    """Tell whether a line is a few words that are neither units nor the names of the columns."""
    if line.cells.role is not Role.TEXT or (is_last and names_columns(line, row)):
        return False
    if re.match(r"\s*(?:\w ){4}", line.text):
        return True
    return (
        bool(re.fullmatch(r"\W*\w{3,}(?: \w+){0,3}[ :*=-]*", line.text))
        and line.text.strip() != "NOTE"
    )


def style_of(line: Line) -> tuple[bool, bool, bool]:
    """Return what headings of one rank share: their capitals, and whether they are numbered."""
    words = line.text.strip()
    return words.isupper(), words[:1].isupper(), any(map(str.isdigit, words))


def is_like(line: Line, heading: Line) -> bool:
    """Tell whether a line is worded like the heading: "forces for set A", "stresses for set A"."""
    own, other = (re.findall(r"[^\W\d]{2,}", each.text[:400]) for each in (line, heading))
    if line.cells.role is Role.MESSAGE or min(len(own), len(other)) < 1:
        return False
    if len(own) == len(other) and own[0] == other[0]:
        return len(own) == 1 or own[:-1] == other[:-1] or own[-1] == other[-1]
    return min(len(own), len(other)) > 2 and own[-2:] == other[-2:]
