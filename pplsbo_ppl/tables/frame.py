"""Any table as a DataFrame, with no problem to say what its columns are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

from pplsbo_ppl.tables.grid import is_empty, shown
from pplsbo_ppl.tables.marks import Marks, note_likely_marks, read_output
from pplsbo_ppl.tables.names import folded, match_names
from pplsbo_ppl.tables.numbers import is_numeric, non_finite
from pplsbo_ppl.tables.options import Reading
from pplsbo_ppl.tables.table import Table

if TYPE_CHECKING:
    import pandas as pd


def read_frame(
    source: Any, reading: Reading, outputs: Sequence[str] = ()
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Return every named column, as floats where it holds numbers, by row number; and notes for the
    user.

    The marks of a failed run apply to `outputs`, which are names or patterns, or else to all.
    """
    import pandas as pd

    table = Table(source, reading, outputs)
    table.require_rows()
    results = _output_columns(table, outputs)
    table.square(results)
    table.note_slips(results)
    named = [column for column, name in enumerate(table.names) if name]
    marks = Marks(reading.failed)
    numeric = {c for c in named if c in results or _holds_numbers(table, c)}
    table.expect_numbers(numeric)
    data: dict[str, list[Any]] = {}
    for column in named:
        name = table.names[column]
        if name in data:
            table.notes.append(f"{table.place}: only the first column named {name!r} was read.")
            continue
        data[name] = [str(row.cells[column]).strip() for row in table.rows]
        if column in numeric:
            its_marks = marks if column in results or not outputs else Marks(())
            data[name] = _numbers(table, column, its_marks, strict=column in results)
        elif any(map(is_numeric, data[name])):
            words = [row for row in table.rows if not is_numeric(row.cells[column])]
            table.note(words, f"no number in column {name!r}, which was therefore read as text.")
    checked = (table.names[column] for column in sorted(results if outputs else numeric))
    note_likely_marks(table, {n: data[n] for n in checked if isinstance(data[n][0], float)})
    return pd.DataFrame(data, index=[row.number for row in table.rows]), tuple(table.notes)


def _output_columns(table: Table, outputs: Sequence[str]) -> set[int]:
    """Return the columns that `outputs` name or match.

    A column that is asked for by name takes that name, whatever its case and unit.
    """
    found = match_names(table.names, outputs)
    for name, columns in found.items():
        table.only(name, columns)
        table.names[columns[0]] = name
    patterns = [folded(pattern) for pattern in outputs if pattern not in found]
    return {columns[0] for columns in found.values()} | {
        column
        for column, name in enumerate(table.names)
        if name and any(fnmatchcase(folded(name), pattern) for pattern in patterns)
        if _holds_numbers(table, column)
    }


def _holds_numbers(table: Table, column: int) -> bool:
    cells = [row.cells[column] for row in table.rows]
    others = [cell for cell in cells if not is_numeric(cell)]
    words = [cell for cell in others if not is_empty(cell) and non_finite(cell) is None]
    return len(cells) - len(others) > len(words)


def _numbers(table: Table, column: int, marks: Marks, strict: bool) -> list[float]:
    """Unless `strict`, a cell that is no number is noted and left out: the column may go unused."""
    values, unread = [], []
    for row in table.rows:
        try:
            number, marked = read_output(table, row, column, marks)
        except ValueError:
            if strict or is_numeric(row.cells[column]):
                raise
            number, marked = None, False
            unread.append(row)
        values.append(math.nan if marked or number is None else number)
    if unread:
        cell = shown(unread[0].cells[column])
        table.note(unread, f"column {table.headings[column]!r} has {cell}, which is not a number.")
    return values
