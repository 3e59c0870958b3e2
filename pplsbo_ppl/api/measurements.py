"""Test data from a table, for `Measured`."""

import warnings
from collections.abc import Mapping
from typing import Any

from pplsbo_ppl.problem.cases import CaseList
from pplsbo_ppl.tables.measurements import read_measurements
from pplsbo_ppl.tables.options import Reading


def read_column(
    table: Any,
    column: str,
    *,
    cases: Mapping[str, Any] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Return a column of a table as a list, with None for each gap.

    table: a path, an open file or a DataFrame.
    cases: such as {"shot": pb.Cases(["a", "b"])}, or all of a problem's variables. The table must
        then say which case each row is in, and a dict of lists comes back.
    """
    if not isinstance(column, str):
        raise TypeError(f"column must be a name, not {column!r:.80}.")
    found = CaseList.among(cases if isinstance(cases, Mapping) else {})
    if cases is not None and not found:
        raise TypeError(f"cases must be such as {{'shot': pb.Cases([...])}}, not {cases!r:.80}.")
    reading = Reading(decimal=decimal, sheet=sheet, encoding=encoding)
    values, notes = read_measurements(table, column, reading, found)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return values
