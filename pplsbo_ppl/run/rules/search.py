"""One rule, applied to one file's text."""

import math
import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, TypeVar

from pplsbo_ppl.errors import counted
from pplsbo_ppl.run.numbers import close_up, is_modifier, may_be_split, read_number, read_value
from pplsbo_ppl.run.rules.rule import REDUCTIONS, Rule, Span

_MOST_HEADER_LINES = 12  # between a heading and its table; further on, it is another's table
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-\d*\.\d)")  # a full Fortran field, then a negative one
_MORE_DIGITS = re.compile(r"\d|\.\d|[eEdD][-+]?\d|[-+]\d{3}(?![\d.])")

_Item = TypeVar("_Item")


class NotFound(Exception):
    """The message goes on from the file's name."""


@dataclass(frozen=True)
class Found:
    value: Any  # a number, a list of them, or a dict of them
    lines: Span  # the first and the last that it came from
    quote: str  # the first of them


@dataclass(frozen=True)
class _Part:
    """What one match or one table gave."""

    values: list[float]
    first: int  # lines, from 0
    last: int


class Text:
    def __init__(self, text: str) -> None:
        self.whole = text.replace("\r\n", "\n").replace("\r", "\n")
        self.lines = self.whole.split("\n")
        self.starts = [0, *accumulate(len(line) + 1 for line in self.lines)]

    def line_of(self, offset: int) -> int:
        return bisect_right(self.starts, offset) - 1

    def fault(self, line: int, what: str, advice: str = "") -> NotFound:
        quote = " ".join(self.lines[line].split())
        return NotFound(f"has {what} on line {line + 1}, {quote!r:.200}{advice}")


def search(rule: Rule, text: Text) -> Found:
    if rule.pattern is None:
        parts = [_table(rule, text, *section) for section in _sections(rule, text)]
    else:
        parts = [_groups(match, text) for match in _matches(rule, rule.pattern, text)]
    values = [value for part in parts for value in part.values]
    if rule.reduce:
        groups = [part.values for part in parts] if rule.is_vector else [values]
        values = [_reduce(rule.reduce, group) for group in groups]
    value: Any = values if rule.is_vector else values[0]
    if rule.names:
        if len(values) != len(rule.names):
            raise NotFound(f"has {counted(len(values), 'value')} for {len(rule.names)} names")
        value = dict(zip(rule.names, values, strict=True))
    first, last = parts[0].first, parts[-1].last
    return Found(value, (first + 1, last + 1), " ".join(text.lines[first].split()))


def _reduce(name: str, values: Sequence[float]) -> float:
    """`max` alone would pass over a NaN."""
    return REDUCTIONS[name](values) if all(map(math.isfinite, values)) else math.nan


def _sections(rule: Rule, text: Text) -> list[Span]:
    """The offsets from the end of each chosen heading to the start of the next."""
    if rule.after is None:
        return [(0, len(text.whole))]
    heading = r"[^\S\n]+".join(map(re.escape, rule.after.split()))
    start = r"(?<![^\W_])" * rule.after.lstrip()[:1].isalnum()
    end = r"(?![^\W_])" * rule.after.rstrip()[-1:].isalnum()  # "SET 1" is not "SET 10"
    found = list(re.finditer(start + heading + end, text.whole))
    ends = [*(match.start() for match in found[1:]), len(text.whole)]
    sections = [(match.end(), stop) for match, stop in zip(found, ends, strict=False)]
    return _chosen(sections, rule.occurrence, f"heading {rule.after!r}")


def _chosen(items: list[_Item], occurrence: int | None, what: str) -> list[_Item]:
    if not items:
        raise NotFound(f"has no {what}")
    if occurrence is None:
        return items
    if abs(occurrence) > len(items):
        raise NotFound(f"has the {what} only {counted(len(items), 'time')}")
    return [items[occurrence - (occurrence > 0)]]


def _matches(rule: Rule, pattern: re.Pattern[str], text: Text) -> list[re.Match[str]]:
    what = f"match for '{pattern.pattern}'"
    if rule.after is None:
        return _chosen(list(pattern.finditer(text.whole)), rule.occurrence, what)
    matches = []
    for start, stop in _sections(rule, text):
        if not (match := pattern.search(text.whole, start, stop)):
            raise text.fault(text.line_of(start), f"no {what} after the heading")
        matches.append(match)
    return matches


def _groups(match: re.Match[str], text: Text) -> _Part:
    """The number in each group, or else the one that follows the match."""
    if not match.re.groups:
        line = text.line_of(match.end())
        rest = text.whole[match.end() : text.starts[line + 1]]
        if rest[:1].isdigit() and match[0][-1:].isalnum():
            raise text.fault(line, "a match that ends inside a word", r". End the pattern with \b")
        return _Part([_number(rest.lstrip(" \t:="), text, line)], line, line)
    values, lines = [], []
    for group in range(1, match.re.groups + 1):
        if match[group] is not None:  # it may be one of several alternatives
            lines.append(line := text.line_of(match.start(group)))
            values.append(_number(match[group], text, line))
            if _is_part_of_a_number(match, group):
                advice = ". Let its group take the whole number, or match what stands around it"
                raise text.fault(line, f"more to the number than {match[group]!r}", advice)
    if not values:
        raise text.fault(text.line_of(match.start()), "no number in the pattern's groups")
    return _Part(values, min(lines), max(lines))


def _is_part_of_a_number(match: re.Match[str], group: int) -> bool:
    r"""As when `([\d.]+)` leaves out a sign or an exponent. Fields of a fixed width may touch."""
    if "(.{" in match.re.pattern:
        return False
    word, (start, end) = match[group], match.span(group)
    before = match.string[max(0, start - 1) : start].replace("\u2212", "-")
    rest = match.string[end : end + 80].partition("\n")[0]
    is_signed = before == "-" and "-(" not in match.re.pattern
    if re.match(r"[\d.]", word) and (is_signed or re.fullmatch(r"\d", before)):
        return True
    if re.match(r"\d", word) and before == "." and r"\." not in match.re.pattern:
        return True
    if re.search(r"[\d.]\Z", word) and _MORE_DIGITS.match(rest):
        return True
    is_open = end == match.end()  # the pattern says nothing of what comes next
    has_comma = "." not in word and re.match(r",\d", rest) is not None
    return is_open and (has_comma or may_be_split(word + rest) or is_modifier(rest.lstrip()))


def _number(words: str, text: Text, line: int) -> float:
    if not words.strip():
        raise text.fault(line, "nothing where the number should be")
    if isinstance(value := read_value(words.strip()), str):
        raise text.fault(line, f"{value!r:.60}, which is not one plain number,")
    return value


def _table(rule: Rule, text: Text, start: int, stop: int) -> _Part:
    rows = _rows(rule, text, start, stop)
    if not (chosen := _within(rows, rule.rows)):
        raise text.fault(rows[0], f"a table of only {counted(len(rows), 'row')}, which starts")
    values = []
    for line in chosen:
        cells = _cells(text.lines[line], rule.separator)
        if not (columns := _within(range(len(cells)), rule.columns)):
            raise text.fault(line, f"only {counted(len(cells), 'column')}")
        values += [_cell(cells, column, rule, text, line) for column in columns]
    return _Part(values, chosen[0], chosen[-1])


def _rows(rule: Rule, text: Text, start: int, stop: int) -> list[int]:
    """The first unbroken run of lines that hold a number. Comments are passed over."""
    first = text.line_of(start) + (rule.after is not None)
    end = len(text.lines) if stop == len(text.whole) else text.line_of(stop)
    rows: list[int] = []
    for line in range(first, end):
        if text.lines[line].lstrip().startswith("#"):
            continue
        if any(read_number(cell) is not None for cell in _figures(text.lines[line], rule)):
            rows.append(line)
        elif rows or (rule.after is not None and line - first >= _MOST_HEADER_LINES):
            break
    if rows:
        return rows
    advice = "" if rule.separator else '. If commas divide its columns, add separator = ","'
    if rule.after is None:
        raise NotFound(f"has no row of numbers{advice}")
    raise text.fault(first - 1, "no row of numbers under the heading", advice)


def _figures(line: str, rule: Rule) -> list[str]:
    """The cells that may be numbers. A line of stars is a border, not an overflow."""
    cells = _cells(line, rule.separator)
    return [cell for cell in cells if "*" not in cell or (len(cell) < 25 and len(cells) > 1)]


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is not None:
        return [cell.strip().strip('"') for cell in line.split(separator)]
    words = _RUN_TOGETHER.sub(" ", close_up(line.replace("|", " "))).split()
    return [word.rstrip(",;") for word in words]


def _cell(cells: Sequence[str], column: int, rule: Rule, text: Text, line: int) -> float:
    rest = cells[column + 1 : column + 4]
    if rule.separator is None and rest and read_number(rest[0]) is None:
        return _number(" ".join([cells[column], *rest]), text, line)  # words that may modify it
    number = read_number(cells[column])
    return _number(cells[column], text, line) if number is None else number


def _within(items: Sequence[_Item], span: Span) -> Sequence[_Item]:
    """None of them, unless the whole span is there."""
    first, last = (place - 1 if place > 0 else len(items) + place for place in span)
    return items[first : last + 1] if first >= 0 and last < len(items) else []
