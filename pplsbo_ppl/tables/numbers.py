"""Numbers as they are typed and printed, and which mark is the decimal one."""

import math
import re
from collections.abc import Iterable
from typing import Any

from pplsbo_ppl.problem.checks import is_number
from pplsbo_ppl.tables.grid import SHEET_ERROR, shown

PLAIN = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?", re.ASCII)
_TYPOGRAPHY = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "−–\u00a0\u202f\u2009’", "--   '"
)
_NUMBER = {
    mark: re.compile(
        rf"([+-]?)(?=[{mark}]?\d)(\d*+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\3\d{{3}})*+)"
        rf"(?:[{mark}](\d*+))?(?:[eEdD]([+-]?\d++))?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_GROUPED = re.compile(r"[.,]\d{3}[.,]")
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
FAILURE = re.compile(r"fail(ed|ure)?|err(or)?|crash(ed)?|diverged|aborted|timed?[ _-]?out", re.I)
_NO_NUMBER = re.compile(
    rf"{FAILURE.pattern}|[+-]?(nan[qs]?(\(\w*\))?|1\.#\w+)|n[./]?a\.?|<na>|null|none|missing"
    rf"|[-—?]+|\*+|{SHEET_ERROR}",
    re.IGNORECASE,
)


def readings(cell: Any) -> dict[str, float]:
    """Return the number that `cell` is under each decimal mark that fits it.

    "1,234" fits both.
    """
    if not isinstance(cell, str):
        return dict.fromkeys(".,", _as_float(cell)) if is_number(cell) else {}
    text, found = cell.translate(_TYPOGRAPHY).strip(), {}
    for mark, pattern in _NUMBER.items():
        if match := pattern.fullmatch(text):
            sign, whole, group, fraction, power = match.groups("")
            if not (power and group and not fraction):
                found[mark] = float(f"{sign}0{whole.replace(group, '')}.{fraction}e{power or 0}")
    return found


def is_numeric(cell: Any) -> bool:
    return bool((isinstance(cell, str) and PLAIN.fullmatch(cell)) or readings(cell))


def non_finite(cell: Any) -> float | None:
    """Return what a word such as "inf", "n/a" or "#DIV/0!" stands for; None for others."""
    text = cell.translate(_TYPOGRAPHY).strip() if isinstance(cell, str) else ""
    if _INFINITE.fullmatch(text):
        return float(text)
    return math.nan if _NO_NUMBER.fullmatch(text) else None


def _as_float(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


class Notation:
    """How some cells write their numbers, as far as they show it."""

    def __init__(self, cells: Iterable[Any]) -> None:
        self.marks: set[str] = set()  # the decimal marks that are certain
        self.grouped = False  # some number certainly has marks between its thousands
        self.ambiguous = ""  # one such as "12.500", if that is all there is to go by
        for cell in cells:
            if not isinstance(cell, str) or ("." in self.marks and PLAIN.fullmatch(cell)):
                continue
            if len(found := readings(cell)) == 1:
                self.marks |= set(found)
                self.grouped |= bool(_GROUPED.search(cell))
            elif found and "." in cell:
                self.ambiguous = cell


class NumberReader:
    """Reads the cells of one column. Where "1,234" could be either number, it refuses."""

    def __init__(
        self, column: Notation, table: Notation, decimal: str | None, separator: str
    ) -> None:
        self._given = decimal
        self._mixed = decimal is None and len(column.marks) > 1
        self._marks = {decimal} if decimal else column.marks or table.marks
        self._grouped = column.grouped or (table.grouped and table.marks == self._marks)
        if len(self._marks) != 1:
            self._marks, self._grouped = {".", ","} if separator == ";" else {"."}, False

    def __call__(self, cell: Any) -> float | None:
        """Return the cell's number, or None if it is none."""
        if self._marks == {"."} and isinstance(cell, str) and PLAIN.fullmatch(cell):
            return float(cell)
        found = readings(cell)
        if not found:
            return None
        if not isinstance(cell, str) or found.get(".") == found.get(","):
            return found["."]
        if self._given:
            if self._given not in found:
                raise ValueError(f"{shown(cell)} is no number with the decimal {self._given!r}.")
            return found[self._given]
        if self._mixed and "," in cell:
            raise ValueError(
                f"{shown(cell)} has a comma, in a column with both decimal commas and decimal "
                "points. Use one of them."
            )
        if len(found) == 1:
            return next(iter(found.values()))
        mark = min(found, key=lambda mark: abs(found[mark]))  # the one in the cell
        if mark in self._marks:
            return found[mark]
        if self._grouped:
            return max(found.values(), key=abs)
        raise ValueError(
            f"{shown(cell)} could be {found['.']:g} or {found[',']:g}. Say whether the decimal "
            "mark is '.' or ',', with decimal= or --decimal."
        )
