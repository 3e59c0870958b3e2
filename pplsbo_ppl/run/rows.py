"""Several numbers after `name =`. In brackets they are a vector.

Without brackets, `stress = 95.2 1043` may also be a value and its node. It is then a vector if
the problem takes it for one, and otherwise stays text.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from pplsbo_ppl.problem.limits import MAX_NUMBERS
from pplsbo_ppl.run.numbers import TOUCHING, as_text, close_up, read_number, read_value, with_remark
from pplsbo_ppl.run.outcome import Failure

if TYPE_CHECKING:
    from pplsbo_ppl.problem.formulation import Formulation

_BRACKETS = re.compile(r"\[([^][]*)\]|\(([^()]*[\s,;][^()]*)\)")
_FIGURES = re.compile(r"[-+.]*\d|\*\*|-+\Z|n/a\Z", re.IGNORECASE)  # an entry, however broken
_REMARK = re.compile(r"[(#!±]|\+/?-|[^\W\d]\w*\Z")
_DIVIDER = re.compile(r"\s*+[,;]\s*+|\s++")


def read_entry(text: str, is_vector: bool) -> float | str | list[float]:
    """Read what follows `name =`. What may be read in two ways stays text."""
    if len(_DIVIDER.split(text, MAX_NUMBERS)) > MAX_NUMBERS:
        raise Failure(f"has a line of more than {MAX_NUMBERS:,} values, which is the limit")
    if listed := _BRACKETS.match(text):
        numbers, rest = _leading(listed[1] or listed[2] or "", in_brackets=True)
        if numbers and not rest:
            return [with_remark(numbers[0], text[listed.end() :]), *numbers[1:]]
        return as_text(text)
    numbers, rest = _leading(text, in_brackets=False)
    if numbers and is_vector:
        has_more = any(_FIGURES.match(word) or read_number(word) is not None for word in rest)
        if has_more and (len(numbers) > 1 or not _REMARK.match(rest[0])):
            return as_text(text)
        if len(numbers) > 1:
            return [with_remark(numbers[0], " ".join(rest[:4])), *numbers[1:]]
    is_flagged = rest and text.split()[1:2] == ["***"]  # as in "12.5 *** 3 warnings"
    if len(numbers) > 1 and not is_flagged:
        return as_text(text)
    return read_value(text)


def taken_as_vectors(problem: Formulation) -> frozenset[str]:
    """Return the outputs that have been vectors, are indexed, or stand in `sum` or the like."""
    names = [name for name, shape in problem.shapes.items() if len(shape) > 1]
    names += [name for name in problem.sought if name.endswith("]")]
    designed, arguments = problem.designed, (each.argument for each in problem.statistics.values())
    for formula in {*designed.quantities, *designed.derived.values(), *arguments}:
        reduced = [name for node in formula.nodes() if node.kind == "reduce" for name in node.names]
        if not problem.cases:  # with cases, `max(stress)` may be over those alone
            names += reduced
    return frozenset(name.partition("[")[0] for name in names)


def _leading(text: str, in_brackets: bool) -> tuple[list[float], list[str]]:
    """Return the numbers that start `text`, and its other words.

    There are no numbers if a comma may be a part of one.
    """
    words = _DIVIDER.split(TOUCHING.sub(" ", close_up(text)).strip().rstrip(",;"))
    numbers = []
    for word in words:
        if (number := read_number(word)) is None:
            break
        numbers.append(number)
    has_points = all("." in word for word in words[: len(numbers)])
    is_list = in_brackets and not re.search(r"[\s;]", text.strip())
    if re.search(r"\d,\d", text) and not (has_points or is_list):
        return [], words
    return numbers, words[len(numbers) :]
