"""One line of a listing: its cells, and what kind of line it is."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from itertools import accumulate, pairwise

from pplsbo_ppl.run.numbers import SPACED, TOUCHING, close_up, read_number
from pplsbo_ppl.run.rules.rule import Rule, Span
from pplsbo_ppl.run.rules.text import NotFound

PAGE_NUMBER = re.compile(r"\bpage\b[ :.]*(?:no\.? *)?\d+(?: *(?:of|/) *\d+)?", re.IGNORECASE)
_MESSAGE = re.compile(
    r"\W*+(?:\w++\W++){0,2}(?:warning|caution|information message)|\W*+(?:note|info) *[:*]",
    re.IGNORECASE,
)
_BORDER = re.compile(r"[-=_+|*~:.\s─-╿]+")
_NASTRAN_ELEMENT = re.compile(r"\s*(\d+) +-?\d+GRID CS")  # opens the rows of a solid element
_WORD = re.compile(r"[^\s|]+")
_SPACED_OR_WORD = re.compile(SPACED.pattern + r"| [^\s|]+", re.VERBOSE)
_MAY_BE_SPACED = re.compile(r"[\d.](?:\s+[eEDxX*]|[eED]\s|[xX*]\d)|[^\0-\x7f]")
_DECIMAL_COMMA = re.compile(r"[-+]?[\d.]*\d,\d+(?:[eE][-+]?\d+)?")
_FUSED = re.compile(r"(?!\d\d?\.\d\d?\.\d{4}\Z)(?=.*(?:\..*\.|\*\*))(?=.*\d)[-+\d.*eEdD]+")
_NINES = bytes.maketrans(b"012345678+", b"999999999-")
_PLAIN_NUMBER = r"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][-+]?+\d++)?+"
_LONGEST_LINE = 1_000_000


class Role(Enum):
    BLANK = auto()  # or a comment
    BORDER = auto()
    PAGE = auto()
    MESSAGE = auto()
    TEXT = auto()  # it holds no number
    MIXED = auto()  # words with numbers: a row with a label, or a sentence
    NUMBERS = auto()  # it starts with a number, and has no more words than numbers


@dataclass(frozen=True, eq=False, slots=True)
class Cells:
    role: Role
    spans: tuple[Span, ...] = ()
    # A letter for each cell: integer, real, word, empty, or fused with its neighbour.
    kinds: str = ""
    # The same with "n" for any number, since a real column may print a plain 0.
    form: str = ""


class Splitter:
    """Splits lines as a rule says. Lines that differ only in digits are split once."""

    def __init__(self, rule: Rule) -> None:
        self.separator, self.widths = rule.separator, rule.widths
        self._by_shape = lru_cache(maxsize=4096)(self._split_shape)

    def __call__(self, line: str) -> Cells:
        if len(line) > _LONGEST_LINE:
            raise NotFound(f"has a line of more than {_LONGEST_LINE:,} characters")
        shape = line.encode(errors="replace").translate(_NINES)
        return self._by_shape(shape) or self._split(line, _SPACED_OR_WORD)

    def _split_shape(self, shape: bytes) -> Cells | None:
        """Return None where the digits matter, as they do in `1.5 x 10^3`."""
        line = shape.decode()
        return None if _MAY_BE_SPACED.search(line) else self._split(line, _WORD)

    def _split(self, line: str, word: re.Pattern[str]) -> Cells:
        if not line.strip() or line.lstrip().startswith("#"):
            return Cells(Role.BLANK)
        if element := _NASTRAN_ELEMENT.match(line):
            return Cells(Role.NUMBERS, (element.span(1),), "i", "n")
        if _BORDER.fullmatch(line) and not re.fullmatch(r"\s*\*{3,}(?:\s+\*{3,})+\s*", line):
            return Cells(Role.BORDER)
        if self.widths:
            spans = [_trimmed(line, *ends) for ends in pairwise([0, *accumulate(self.widths)])]
        elif self.separator:
            spans = _separated(line, self.separator)
        else:
            spans = _words(line, word)
        kinds = "".join(_kind(line[start:end]) for start, end in spans)
        if "w" in kinds and line.lstrip().startswith("***"):  # these stars are no overflow
            kinds = "".join(
                "w" if line[s] == "*" else k for (s, _), k in zip(spans, kinds, strict=True)
            )
        form = re.sub("[irf]", "n", kinds)
        if "w" in kinds and PAGE_NUMBER.search(line):
            role = Role.PAGE
        elif "w" in kinds and not form.startswith("nn") and _MESSAGE.match(line):
            role = Role.MESSAGE
        elif form.lstrip("e").startswith("n") and form.count("n") >= form.count("w"):
            role = Role.NUMBERS
        elif self.widths and re.fullmatch(r"[-+\d.*eED\s]*\d[-+\d.*eED\s]*", line):
            role = Role.NUMBERS  # a row that the widths do not fit
        else:
            role = Role.MIXED if "n" in form else Role.TEXT
        return Cells(role, tuple(spans), kinds, form)

    def alike(self, line: str, cells: Cells) -> re.Pattern[str] | None:
        """Return a pattern for a run of plain rows like this one, which `words` can split."""
        if self.widths or not re.fullmatch("[irw]+", cells.kinds):
            return None
        edges = [0, *(edge for span in cells.spans for edge in span), len(line)]
        gaps = [line[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True)]
        if len(gaps) > 500 or self.words(line) != [line[start:end] for start, end in cells.spans]:
            return None
        space = " " if self.separator else r"[ \t]"
        row = ""
        for place, gap in enumerate(gaps):
            marks = "".join(f"{re.escape(mark)}{space}*+" for mark in gap if mark not in " \t")
            if self.separator:
                row += " *+" + "".join(f"{re.escape(mark)} *+" for mark in gap if mark != " ")
            elif 0 < place < len(cells.spans) and "|" not in gap:
                row += rf"{space}*+{marks}(?<=[ \t(\[])"
            else:
                row += f"{space}*+{marks}"
            if place < len(cells.spans):
                start, end = cells.spans[place]
                word = re.sub(r"\d+", r"\\d++", re.escape(line[start:end]))
                row += word if cells.kinds[place] == "w" else _PLAIN_NUMBER
        return re.compile(rf"(?:{row}\n(?:[ \t]*+\n)?+){{1,2000}}+")

    def words(self, rows: str) -> list[str]:
        """Return the cells of plain rows, all in one list."""
        for mark in (self.separator, '"') if self.separator else "|()[],;":
            rows = rows.replace(mark, " ")
        return rows.split()


def _words(line: str, word: re.Pattern[str]) -> list[Span]:
    spans: list[Span] = []
    for match in word.finditer(line):
        start, end = match.start(), match.start() + len(match[0].rstrip(",;"))
        inner = line[start:end].lstrip("([").rstrip(")]")
        is_enclosed = match[0][0] in "([" and line[end - 1] in ")]"  # (1) or (1.5) is no vector
        if len(inner) < end - start and not is_enclosed and (not inner or _kind(inner) != "w"):
            start += len(match[0]) - len(match[0].lstrip("(["))
            end = start + len(inner)
        cuts = [cut.start() for cut in TOUCHING.finditer(line, start, end)]
        spans += [span for span in pairwise([start, *cuts, end]) if span[0] < span[1]]
    return spans


def _separated(line: str, separator: str) -> list[Span]:
    mark = re.escape(separator)
    cells = re.finditer(rf'( *"[^"]*" *|.*?)(?:{mark}|\Z)', line + separator)
    spans = [_trimmed(line, *cell.span(1)) for cell in cells]
    return spans[:-1]


def _trimmed(line: str, start: int, end: int) -> Span:
    cell = line[start:end]
    inner = cell.strip().strip('"').strip()
    start += cell.find(inner)
    return start, start + len(inner)


@lru_cache(maxsize=1024)
def _kind(cell: str) -> str:
    if not cell:
        return "e"
    if cell.lstrip("+-").isdecimal():
        return "i"
    if cell in ("*", "**") or len(cell) > 400:  # a mark, as on a row that broke a limit
        return "w"
    if read_number(cell) is not None or _DECIMAL_COMMA.fullmatch(cell):
        return "r"
    if _FUSED.fullmatch(cell):
        return "f"
    return "w" if read_number(close_up(cell)) is None else "r"
