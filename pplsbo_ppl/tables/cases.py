"""Which case a table's row is in, by its name or by the values that only that case has."""

import math
from collections.abc import Mapping
from typing import Any

from pplsbo_ppl.problem.cases import CaseList
from pplsbo_ppl.problem.declaration import Declaration
from pplsbo_ppl.problem.variables import Value
from pplsbo_ppl.tables.grid import Line
from pplsbo_ppl.tables.table import Table
from pplsbo_ppl.tables.values import is_repeated, read_variable

_ROUNDING = 5e-4  # a case's value may be written with as few as four digits


class CaseReader:
    """Reads the case of each row. `case` is that of the rows that name none.

    An export may name cases that are gone.
    """

    def __init__(
        self,
        table: Table,
        cases: CaseList,
        columns: Mapping[str, int],
        case: Any = None,
        is_export: bool = False,
    ) -> None:
        self._table, self._cases, self._is_export = table, cases, is_export
        self._variables = Declaration({cases.name: cases.variable}).entries
        self._columns = {name: columns[name] for name in self._variables if name in columns}
        self._default = {} if case is None else {cases.name: cases.names[cases.known(case)]}
        if not (self._columns or self._default or len(cases) == 1):
            raise ValueError(
                f"{table.place} has no column {cases.name!r} for its rows' cases. Add one, or say "
                f"which they are all in, as in case={cases.names[0]!r} or --case."
            )

    def params(self, line: Line) -> dict[str, Value]:
        """Return the row's case, with its values. Any that the row contradicts stay as written."""
        cases, given = self._cases, self._default | self._given(line)
        fitting = [own for own in cases.params if not self._differing(given, own)]
        if len(fitting) == 1:
            return fitting[0]
        if given.get(cases.name) in cases.names:
            own = cases.params[cases.names.index(given[cases.name])]
            return own | self._differing(given, own)
        if given.keys() == self._variables.keys():  # a case that is gone
            return given
        values = ", ".join(f"{name} = {value!r}" for name, value in given.items())
        if fitting:
            cause = f"several cases have {values}" if values else "its case is missing"
        else:
            cause = f"no case has {values}"
        raise ValueError(
            f"{self._table.where(line)}: {cause:.300}. Name the row's case in a column "
            f"{cases.name!r}; it is {cases.variable}."
        )

    def _given(self, line: Line) -> dict[str, Value]:
        values = {
            name: read_variable(self._table, line, column, self._variables[name], self._is_export)
            for name, column in self._columns.items()
        }
        return {name: value for name, value in values.items() if value is not None}

    def _differing(self, given: Mapping[str, Value], own: Mapping[str, Value]) -> dict[str, Value]:
        """Return the given values that are not a case's `own`, rounding aside."""
        return {name: v for name, v in given.items() if not self._is_same(name, v, own[name])}

    def _is_same(self, name: str, given: Value, own: Value) -> bool:
        if self._is_export or isinstance(given, str) or isinstance(own, str):
            return given == own
        is_near = math.isclose(given, own, rel_tol=_ROUNDING)
        return is_near and is_repeated(given, own, self._variables[name])
