"""The numbers that a rule's regular expression finds."""

import math
import re
import time
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TypeVar

import regex

from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.limits import MAX_NUMBERS
from pplsbo_ppl.run.numbers import NO_VALUE, is_modifier, may_be_split, read_number
from pplsbo_ppl.run.rules.rule import Rule
from pplsbo_ppl.run.rules.text import Absent, NotFound, Part, Text, is_cut_short

_MORE_DIGITS = re.compile(r"\d|\.\d|[eEdD][-+]?\d|[-+]\d{3}(?![\d.])")
_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|\(\?P?<\w+>|\(\??|.", re.DOTALL)
_LAST_SPACES = re.compile(r"(?:(?:\\s|\\t|(?<!\\) )[*+]?)+\Z")
_ANY_WORD = r"[ \t]*+((?:[^\s,;]|,\d){0,40})"

_Item = TypeVar("_Item")


def matched(rule: Rule, pattern: regex.Pattern[str], text: Text) -> list[Part]:
    """Return the numbers of each match that the rule chooses."""
    seconds = 1.5 + len(text.whole) / 1e6
    finder = _Finder(pattern, text, time.monotonic() + seconds)
    try:
        if rule.after is None:
            return finder.in_file(rule.occurrence)
        return finder.under(rule.after, rule.occurrence)
    except TimeoutError:
        raise NotFound(
            f"could not be searched for '{pattern.pattern}' in {seconds:.2g} s. Simplify the "
            r"pattern: a repeat within a repeat, such as (\w+\s*)+, can take for ever"
        ) from None


def chosen(items: Sequence[_Item], occurrence: int | None, what: str) -> Sequence[_Item]:
    """Return the item at `occurrence`, or all of them if that is None."""
    if occurrence is None:
        return items
    if abs(occurrence) > len(items):
        raise Absent(f"has the {what} only {counted(len(items), 'time')}")
    return [items[occurrence - 1 if occurrence > 0 else occurrence]]


class _Finder:
    def __init__(self, pattern: regex.Pattern[str], text: Text, deadline: float) -> None:
        self.pattern, self.text, self.deadline = pattern, text, deadline
        self.what = f"match for '{pattern.pattern}'"
        self.label, self.loose = _loosened(pattern.pattern)

    def in_file(self, occurrence: int | None) -> list[Part]:
        end = len(self.text.whole)
        every = self._find(self.pattern, 0, end)
        if occurrence is None or occurrence > 0:
            matches = list(islice(every, min(occurrence or MAX_NUMBERS + 1, MAX_NUMBERS + 1)))
            self._refuse_misfits(matches, 0, matches[-1].end() if occurrence and matches else end)
        else:
            matches = list(deque(every, maxlen=min(1 - occurrence, MAX_NUMBERS)))
            counted_back = matches[occurrence:]
            self._refuse_misfits(counted_back, counted_back[0].start() if matches else 0, end)
        if not matches:
            raise Absent(f"has no {self.what}")
        if len(matches) > MAX_NUMBERS:
            raise NotFound(f"has more than {MAX_NUMBERS:,} matches for '{self.pattern.pattern}'")
        parts = [_numbers(match, self.text) for match in chosen(matches, occurrence, self.what)]
        if len(matches) > 1 and self.text.end_of(parts[-1].last) == end:
            earlier, last = (self.text.quote(m.end() - 1).rpartition(" ")[2] for m in matches[-2:])
            if is_cut_short(last, [earlier]):
                raise self.text.fault(end, "been cut short")
        return parts

    def under(self, heading: str, occurrence: int | None) -> list[Part]:
        starts, parts = self.text.headings(heading), []
        for place in chosen(range(len(starts)), occurrence, f"heading {heading!r}"):
            start = starts[place]
            stop = starts[place + 1] if place + 1 < len(starts) else len(self.text.whole)
            match = next(self._find(self.pattern, start, stop), None)
            self._refuse_misfits([], start, match.start() if match else stop)
            if match is None:
                raise self.text.fault(start, f"no {self.what} after the heading", kind=Absent)
            parts.append(_numbers(match, self.text))
        return parts

    def _find(
        self, pattern: regex.Pattern[str], start: int, stop: int
    ) -> Iterator[regex.Match[str]]:
        if (left := self.deadline - time.monotonic()) <= 0:
            raise TimeoutError
        return pattern.finditer(self.text.whole, start, stop, timeout=left)

    def _refuse_misfits(self, matches: Sequence[regex.Match[str]], start: int, stop: int) -> None:
        """Raise for a line between the matches that gives this output in a form that they miss."""
        taken = {self.text.start_of(at) for m in matches for at in (m.start(), m.end() - 1)}
        for pattern, is_misfit in ((self.loose, _has_other_value), (self.label, _has_no_value)):
            for match in self._find(pattern, start, stop) if pattern else ():
                last = max(match.start(), match.end() - 1)
                if match[0].strip() and self.text.start_of(last) not in taken and is_misfit(match):
                    advice = r"If that line is not this output, make the pattern more exact"
                    raise self.text.fault(last, "a value that does not fit the pattern", advice)


def _loosened(pattern: str) -> tuple[regex.Pattern[str] | None, regex.Pattern[str] | None]:
    """Return what comes before the first number, and the pattern with any word for each number."""
    loose, label, group, depth = "", None, "", 0
    for token in _TOKEN.findall(pattern):
        opens = token.startswith("(")
        if not depth and (not opens or token == "(?"):
            loose += token
            continue
        group += token
        depth += opens - (token == ")")
        if not depth:
            if re.search(r"\\[dSw]|[\[.]", group):  # otherwise it selects, as in "mode (1|2)"
                loose = _LAST_SPACES.sub("", loose)
                label = loose if label is None else label
                loose += _ANY_WORD
            else:
                loose += f"(?:{group[group.find('>') + 1 if group[1] == '?' else 1 :]}"
            group = ""
    if label is None:
        label = _LAST_SPACES.sub("", loose)
        loose = label + _ANY_WORD
    return _compiled(label) if _has_words(label) else None, _compiled(loose)


def _compiled(pattern: str) -> regex.Pattern[str] | None:
    try:
        return regex.compile(pattern, regex.MULTILINE)
    except regex.error:
        return None


def _has_words(pattern: str) -> bool:
    return any(token.isalpha() for token in _TOKEN.findall(pattern))


def _has_other_value(match: regex.Match[str]) -> bool:
    """Tell whether a loose match holds numbers, or NaN, where the pattern wants its own."""
    words = [word for word in match.groups() if word is not None]
    numbers = [read_number(word.replace(",", "")) for word in words]
    if not words or None in numbers:
        return False
    if not all(math.isfinite(number or 0) for number in numbers):
        return True
    before = match.string[max(0, match.start(1) - 1) : match.start(1)]
    return _has_words(match.re.pattern) and not (before.isalnum() and words[0][0].isdigit())


def _has_no_value(match: regex.Match[str]) -> bool:
    """Tell whether a label is followed by NaN, or "=" by no number or by one in another unit."""
    rest = match.string[match.end() : match.end() + 200].partition("\n")[0]
    word, *others = rest.lstrip(" \t=:").split() or [""]
    number = read_number(word.rstrip(",;"))
    if NO_VALUE.fullmatch(word) or (number is not None and not math.isfinite(number)):
        return True
    if match[0].rstrip()[-1] not in "=:":
        return False
    return number is None or bool(re.fullmatch(r"[^\s\d()]{0,4}", " ".join(others)))


def _numbers(match: regex.Match[str], text: Text) -> Part:
    """Read the number in each group, or else the one that follows the match."""
    if not match.re.groups:
        end = match.end()
        rest = text.whole[end : min(text.end_of(end), end + 2000)]
        if rest[:1].isdigit() and match[0][-1:].isalnum():
            raise text.fault(end, "a match that ends inside a word", r"End the pattern with \b")
        return Part([text.number(rest.lstrip(" \t:="), end)], end, end)
    values, starts = [], []
    for group in range(1, match.re.groups + 1):
        if match[group] is not None:  # it may be one of several alternatives
            starts.append(start := match.start(group))
            values.append(text.number(match[group], start))
            if _is_part_of_a_number(match, group):
                advice = "Let its group take the whole number, or match what stands around it"
                raise text.fault(start, f"more to the number than {match[group]!r}", advice)
    if not values:
        raise text.fault(match.start(), "no number in the pattern's groups")
    return Part(values, min(starts), max(starts))


def _is_part_of_a_number(match: regex.Match[str], group: int) -> bool:
    r"""Tell whether a group took only a part, as when `([\d.]+)` leaves out a sign.

    Fields of a fixed width may touch.
    """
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
