"""The cells of outputs, and the values that stand in them for a failed run."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from pplsbo_ppl.tables.grid import Line, is_empty, shown
from pplsbo_ppl.tables.names import folded
from pplsbo_ppl.tables.numbers import non_finite, readings
from pplsbo_ppl.tables.table import Table


class Marks:
    """The user's marks of a failed run. The number -1 is also "-1.0e0"."""

    def __init__(self, marks: Sequence[str]) -> None:
        self._words = {folded(mark) for mark in marks}
        self._numbers = {next(iter(found.values())) for found in map(readings, marks) if found}

    def match(self, cell: Any, number: float | None) -> bool:
        return bool(self._words) and (number in self._numbers or folded(str(cell)) in self._words)


def read_output(table: Table, row: Line, column: int, marks: Marks) -> tuple[float | None, bool]:
    """Return the cell's value, None if it has none, and whether it is one of the marks."""
    cell = row.cells[column]
    number = table.number(row, column)
    marked = marks.match(cell, number)
    if number is None and not (marked or is_empty(cell)) and (number := non_finite(cell)) is None:
        raise table.fault(
            row,
            column,
            f"{shown(cell)} is not a number. If it marks a failed run, say so with failed= or "
            "--failed.",
        )
    return number, marked


def note_likely_marks(table: Table, outputs: Mapping[str, Sequence[float]]) -> None:
    """Warn of values such as -1 or 1e30 among the `outputs`, which have one value for each row."""
    likely: dict[float, tuple[str, int]] = {}
    rows = zip(*outputs.values(), strict=True)
    throughout = Counter(row[0] for row in rows if len(row) > 1 and len(set(row)) == 1)
    for name, values in outputs.items():
        counts = Counter(filter(math.isfinite, values))
        ordered = sorted(counts)
        for value in {*ordered[:1], *ordered[-1:], *throughout} if len(counts) > 2 else ():
            rest = [other for other in (*ordered[:2], *ordered[-2:]) if other != value]
            varied = 2 * len(counts) > counts.total() - counts[value]
            if _is_round(value) and (
                (value in throughout and (value != 0 or counts[value] > 1))
                or (value != 0 and varied and (counts[value] > 1 or _is_far(value, rest)))
            ):
                likely.setdefault(value, (name, counts[value]))
    for value, (name, count) in list(likely.items())[:3]:
        mark = repr(value).removesuffix(".0")
        table.notes.append(
            f"{table.place}: {name!r} is exactly {mark} in {count} of {len(outputs[name])} rows. "
            f"If that marks a failed run, read the table again with failed={mark} or "
            f"--failed={mark}."
        )


def _is_round(value: float) -> bool:
    nines = re.fullmatch(r"-99|-?9{3,}(\.9+)?|-?10{6,}", f"{value:.15g}")
    return value in (0, -1) or 1e15 <= abs(value) < math.inf or bool(nines)


def _is_far(value: float, rest: Sequence[float]) -> bool:
    return value < 0 < min(rest) or abs(value) > 100 * max(map(abs, rest))
