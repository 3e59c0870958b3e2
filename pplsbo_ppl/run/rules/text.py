"""A solver's file as text, and what a rule can find in it."""

import re
from array import array
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from pplsbo_ppl.problem.limits import MAX_NUMBERS
from pplsbo_ppl.run.numbers import read_value

_FORTRAN_PAGE = re.compile(r"\n1.*PAGE +\d+ *\n")
_FORTRAN_SPACING = re.compile(r"\n0   +\d.*\n {8,}[-\d]")
_LEFT_ALIGNED_ROW = re.compile(r"\n[2-9]\d* +[-\d]")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_DECIMALS = re.compile(r"\.\d*(?:[eEdD][-+]?\d*)?\Z")


class NotFound(Exception):
    """A rule has no value to give. The message goes on from the file's name."""


class Absent(NotFound):
    """The file does not hold the output at all, so a rule's default applies."""


class Part(NamedTuple):
    """What one match or one table gave."""

    values: Sequence[float]
    first: int  # offsets within the first and the last line
    last: int
    rows: int = 1


class Text:
    """Places in it are offsets, so that no list of its lines is ever held."""

    def __init__(self, text: str) -> None:
        if "\x1b" in text:
            text = _COLOUR.sub("", text)
        self.whole = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")

    @cached_property
    def printed(self) -> str:
        """The text with a space for each 0 in the margin, by which Fortran skips a line."""
        text = "\n" + self.whole
        if "\n0" not in text or _LEFT_ALIGNED_ROW.search(text):
            return self.whole
        if _FORTRAN_PAGE.search(text) or _FORTRAN_SPACING.search(text):
            return text.replace("\n0 ", "\n  ").replace("\n0\n", "\n \n")[1:]
        return self.whole

    def start_of(self, offset: int) -> int:
        return self.whole.rfind("\n", 0, offset) + 1

    def end_of(self, offset: int) -> int:
        end = self.whole.find("\n", offset)
        return len(self.whole) if end < 0 else end

    def line_number(self, offset: int) -> int:
        return self.whole.count("\n", 0, offset) + 1

    def quote(self, offset: int) -> str:
        start = self.start_of(offset)
        return " ".join(self.whole[start : min(self.end_of(offset), start + 2000)].split())

    def fault(
        self, offset: int, what: str, advice: str = "", kind: type[NotFound] = NotFound
    ) -> NotFound:
        message = f"has {what} on line {self.line_number(offset)}, {self.quote(offset)!r:.200}"
        return kind(f"{message}. {advice}" if advice else message)

    def number(self, words: str, offset: int) -> float:
        """Read the number that `words` start with, or raise a fault that quotes their line."""
        if not words.strip():
            raise self.fault(offset, "nothing where the number should be")
        if isinstance(value := read_value(words.strip()), str):
            raise self.fault(offset, f"{value!r:.60}, which is not one plain number,")
        return value

    def places(
        self, words: str, start: int = 0, stop: int | None = None
    ) -> Iterator[re.Match[str]]:
        """Find plain text, whatever its spacing, as whole words: "SET 1" is not in "SET 10"."""
        first, *others = map(re.escape, words.split())
        if words.lstrip()[0].isalnum():
            first += rf"(?<![^\W_]{first})"  # a pattern that opens with a literal is found faster
        pattern = r"[^\S\n]+".join([first, *others])
        if words.rstrip()[-1].isalnum():
            pattern += r"(?![^\W_])"
        return re.compile(pattern).finditer(
            self.whole, start, len(self.whole) if stop is None else stop
        )

    def headings(self, words: str) -> Sequence[int]:
        """Return where each heading ends."""
        ends = array("q", (match.end() for match in islice(self.places(words), MAX_NUMBERS + 1)))
        if len(ends) > MAX_NUMBERS:
            raise NotFound(f"has the heading {words!r} more than {MAX_NUMBERS:,} times")
        if not ends:
            raise Absent(f"has no heading {words!r}")
        return ends


def is_cut_short(last: str, earlier: Sequence[str], is_padded: bool = False) -> bool:
    """Tell whether the number that ends a file lacks digits that a fixed format gave the others."""
    forms = {_form(word) for word in earlier}
    if len(forms) != 1 or not (form := forms.pop()).startswith(_form(last)) or form == _form(last):
        return False
    has_zeros = form != ".9" and any(word.endswith("0") for word in earlier)
    return is_padded or has_zeros or "+" in form


def _form(word: str) -> str:
    decimals = _DECIMALS.search(word)
    form = re.sub(r"\d", "9", decimals[0]) if decimals else ""
    return form.replace("-", "+").replace("+999", "+99")
