"""A column of test data: one output's measured values, in the order of the table's rows."""

import itertools
import math
from typing import Any

from pplsbo_ppl.problem.cases import CaseList
from pplsbo_ppl.tables.cases import CaseReader
from pplsbo_ppl.tables.grid import Line, is_empty, shown
from pplsbo_ppl.tables.numbers import non_finite
from pplsbo_ppl.tables.options import Reading
from pplsbo_ppl.tables.table import Table

_GAPS = ("nan", "na", "n/a")  # in a lone column, these would otherwise pass for remarks


def read_measurements(
    source: Any, name: str, reading: Reading, cases: CaseList
) -> tuple[Any, list[str]]:
    """Return the column `name` as a list with None for each gap, and notes for the user.

    With `cases`, each row must say which it belongs to, and there is a dict of such lists.
    """
    of_case = list(cases.keys)
    words = [*_GAPS, *map(str, cases.names if cases else ())]
    table = Table(source, reading, [name, *of_case], words)
    columns = table.find([name, *of_case], required=[name])
    column = columns[name]
    table.square([column])
    table.expect_numbers([column])
    table.require_rows()
    _check_skipped_lines(table)
    table.note_slips([column])
    if not cases:
        return [_value(table, row, column) for row in table.rows], table.notes
    if columns.keys().isdisjoint(of_case):
        raise ValueError(
            f"{table.place} has no column {cases.name!r} for its rows' cases. Add one, or give "
            f'a table or a column for each case, as in column = {{ {cases.names[0]} = "..." }}.'
        )
    reader = CaseReader(table, cases, columns)
    by_case: dict[str, list[float | None]] = {}
    for row in table.rows:
        params = reader.params(row)
        if objection := cases.objection(params):
            raise ValueError(f"{table.where(row)}: {objection}.")
        by_case.setdefault(str(params[cases.name]), []).append(_value(table, row, column))
    return by_case, table.notes


def _value(table: Table, row: Line, column: int) -> float | None:
    cell = row.cells[column]
    if is_empty(cell):
        return None
    number = table.number(row, column)
    number = non_finite(cell) if number is None else number
    if number is None or math.isinf(number):
        raise table.fault(row, column, f"{shown(cell)} is not a number. For a gap, write NaN.")
    return None if math.isnan(number) else number


def _check_skipped_lines(table: Table) -> None:
    """Refuse a line with no number in a lone column: to skip a gap would move later values."""
    if len(table.names) > 1:
        return
    for row, following in itertools.pairwise(table.rows):
        if int(following.number) > int(row.number) + 1:
            raise ValueError(
                f"{table.where(row)} is followed by a line with no number. If that is a gap in the "
                "data, write NaN there. Otherwise remove it."
            )
