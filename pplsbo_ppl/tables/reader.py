"""One row of a table at a time, as a design and a result of a problem."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from pplsbo_ppl.problem.declaration import RESERVED
from pplsbo_ppl.problem.fidelity import Fidelity
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.shapes import entry_names, wholes
from pplsbo_ppl.problem.variables import Categorical, Value
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.listing import ON_FRONT
from pplsbo_ppl.store.schema import Record
from pplsbo_ppl.store.shaping import only_reduced
from pplsbo_ppl.tables.cases import CaseReader
from pplsbo_ppl.tables.grid import Line, is_empty, shown
from pplsbo_ppl.tables.marks import Marks, note_likely_marks, read_output
from pplsbo_ppl.tables.names import folded, match_names
from pplsbo_ppl.tables.numbers import FAILURE, is_numeric
from pplsbo_ppl.tables.options import Reading
from pplsbo_ppl.tables.table import Table
from pplsbo_ppl.tables.values import is_absent, is_repeated, read_extra, read_variable
from pplsbo_ppl.tables.vectors import shaped_by

_PENDING = re.compile("pending|running|waiting|queued")
_BROKEN_OFF = re.compile(
    rf"{FAILURE.pattern}|(not|un|non|did not)[ _-]?converged?|killed|cancell?ed", re.IGNORECASE
)
_FAIL = re.compile("fail(ed|ure)?")  # which may also be said of a design that breaks a limit
_NO_ERROR = re.compile("|ok|no|false|none|null|nan|n/?a|-+|success|no errors?")


@dataclass(frozen=True)
class Row:
    where: str
    cells: tuple[str, ...]  # the whole row, which tells a run made twice from a line written twice
    params: dict[str, Value]
    outputs: dict[str, Any]
    marked: dict[str, float]  # the numbers that were taken for marks of failure, not outputs
    error: str | None
    excluded: bool
    id: int | None


@dataclass(frozen=True)
class ParsedTable:
    rows: list[Row]
    notes: tuple[str, ...]
    problem: Formulation  # which knows the table's vectors


class RowReader:
    """Reads a table's rows for a problem.

    `kept` names further outputs to keep. With `by_id`, a row needs an id in place of the variables.
    """

    def __init__(
        self,
        source: Any,
        problem: Formulation,
        reading: Reading,
        kept: Collection[str],
        by_id: bool,
    ) -> None:
        variables, self.marks = problem.variables, Marks(reading.failed)
        named = {n: v.choices for n, v in variables.items() if isinstance(v, Categorical)}
        choices = [str(choice) for listed in named.values() for choice in listed]
        expected = [*variables, *problem.sought, *problem.outputs, *(["id"] if by_id else [])]
        self.table = table = Table(source, reading, list(dict.fromkeys(expected)), choices)
        self.is_export = {"id", "state", "feasible", "error"} <= set(table.names)
        self.problem = problem = shaped_by(table, problem, self.is_export)
        self._series = [entry_names(n, problem.needed[n]) for n in only_reduced(problem)]
        own = [*variables, *problem.outputs]
        optional = problem.region.fixed | problem.cases.params[0]
        free = [name for name in variables if name not in optional]
        self._always = always = dict.fromkeys(_always_needed(problem))
        spare = [e for n in problem.sought for e in entry_names(n, problem.shapes.get(n, ()))]
        kept = [name for name in (*spare, *kept, *reading.rename.values()) if name not in RESERVED]
        headings = {name: self._heading(name, by_id) for name in (*own, *kept)}
        every = [*headings.values(), *RESERVED]
        present = [name for name in match_names(table.names, every) if name in variables]
        required = [*(["id"] if by_id else free), *(headings[n] for n in always), *present]
        found = table.find(every, list(dict.fromkeys(required)))
        self._taken = set(found.values())
        self.columns = columns = {name: found[h] for name, h in headings.items() if h in found}
        self._defaults = problem.region.fixed if by_id else self._default_values(reading.level)
        self._of_some_cases = [n for n in problem.outputs if n in columns and n not in always]
        self._cases = None if by_id else self._case_reader(reading.case)
        self._record = {n: found[n] for n in RESERVED if n in found and headings.get(n) != n}
        self._status = table.find(["status"]).get("status")
        if self.is_export or self._status in self._taken:
            self._status = None
        for name, column in columns.items():
            table.check_unit(column, name, problem.unit(name))
        table.square([columns[name] for name in problem.outputs if name in columns])
        used = [columns[name] for name in own if name in columns]
        used += [self._record["id"]] if by_id else []
        table.rows = [row for row in table.rows if not all(is_absent(row.cells[c]) for c in used)]
        if not self.is_export:
            table.require_rows()
        table.expect_numbers(columns[name] for name in own if name in columns and name not in named)
        further = {name: columns[name] for name in kept if name in columns and name not in own}
        self.extras = self._extra_outputs(further, by_id)

    def _extra_outputs(self, named: dict[str, int], by_id: bool) -> dict[str, int]:
        """Return the columns of the outputs that are kept although the problem does not need them.

        Beside the `named` ones, those are an export's other columns, or any numeric one `by_id`.
        """
        problem, extras = self.problem, dict(named)
        for column, name in enumerate(self.table.names):
            if name in ("", ON_FRONT) or column in self._taken:
                continue
            if self.is_export or (by_id and self._has_numbers(column)):
                inner = name.removeprefix("output.")
                extras[inner if inner in RESERVED or inner in problem.variables else name] = column
        return {
            name: column
            for name, column in sorted(extras.items(), key=lambda item: item[1])
            if problem.derived.keys().isdisjoint([name, *wholes(name)])
        }

    def _default_values(self, level: Any) -> dict[str, Value]:
        """Return the values that a row may leave out. A level of fidelity is never guessed."""
        name, defaults = self.problem.levels.name, dict(self.problem.region.fixed)
        variable = self.problem.variables.get(name)
        if not isinstance(variable, Fidelity):
            if level is not None:
                raise ValueError(
                    "A level was given, but the problem has no Fidelity among its variables."
                )
            return defaults
        del defaults[name]
        if level is None and name not in self.columns:
            raise ValueError(
                f"{self.table.place} has no column {name!r} for its rows' level of fidelity. Add "
                f"one, or say which it is, as in level={variable.choices[0]!r} or --level."
            )
        return defaults if level is None else defaults | {name: variable.known(level)}

    def _case_reader(self, case: Any) -> CaseReader | None:
        if self.problem.cases:
            return CaseReader(self.table, self.problem.cases, self.columns, case, self.is_export)
        if case is not None:
            raise ValueError("A case was given, but the problem has no Cases among its variables.")
        return None

    def _heading(self, name: str, by_id: bool) -> str:
        """Return a name's heading: `output.error` where `error` would mean the trial's own."""
        if name not in RESERVED:
            return name
        apart = f"output.{name}"
        clashes = self.is_export or (by_id and name == "id")
        return apart if clashes or match_names(self.table.names, [apart]) else name

    def _has_numbers(self, column: int) -> bool:
        return any(is_numeric(row.cells[column]) for row in self.table.rows)

    def _word(self, line: Line, name: str) -> str:
        return folded(str(line.cells[self._record[name]])) if name in self._record else ""

    def _status_of(self, line: Line) -> str:
        return "" if self._status is None else folded(str(line.cells[self._status]))

    def is_pending(self, line: Line) -> bool:
        return bool(_PENDING.fullmatch(self._word(line, "state")))

    def case(self, line: Line) -> dict[str, Value]:
        """Return the name and the values of the row's case, if the problem has cases."""
        return self._cases.params(line) if self._cases else {}

    def design(self, line: Line) -> dict[str, Value]:
        params = self._defaults | self._given(line) | self.case(line)
        for name in self.problem.variables:
            if name not in params:
                raise self.table.fault(line, self.columns[name], "the design's value is missing.")
        return self.problem.coerce(params)

    def _given(self, line: Line) -> dict[str, Value]:
        values = {
            name: read_variable(self.table, line, self.columns[name], variable, self.is_export)
            for name, variable in self.problem.variables.items()
            if name in self.columns
        }
        return {name: value for name, value in values.items() if value is not None}

    def trial(self, line: Line, sent: Mapping[int, Mapping[str, Value]]) -> int:
        """Return the row's id, once the variables that it repeats are found to be that trial's."""
        column = self._record["id"]
        number = self.table.number(line, column)
        if number is None or number not in sent:
            known = f"ids run from 0 to {len(sent) - 1}" if sent else "it has none"
            cause = f"{shown(line.cells[column])} is not a trial of this study: {known}."
            raise self.table.fault(line, column, f"{cause} For designs from elsewhere, use add.")
        design = sent[int(number)]
        for name, value in self._given(line).items():
            if not is_repeated(value, design[name], self.problem.variables[name]):
                raise self.table.fault(
                    line,
                    self.columns[name],
                    f"{value!r} is not trial {int(number)}'s value, {design[name]!r}. Check the "
                    "id. If another design was run, use add.",
                )
        return int(number)

    def lacks_result(self, line: Line, params: Mapping[str, Value]) -> bool:
        """Tell whether some output is empty, though nothing says that the run failed."""
        expected = self._expected(line, params)
        cells = [line.cells[self.columns[name]] for name in expected]
        if self.is_pending(line) and all(map(is_absent, cells)):
            return True
        if not any(map(is_empty, cells)):
            return False
        return not (self._reason(line) or self._outputs(line, expected)[2])

    def _expected(self, line: Line, params: Mapping[str, Value]) -> list[str]:
        """Return the outputs that a row must give. A list that is only reduced may end early."""
        unused = set()
        for entries in self._series:
            for name in entries[:0:-1]:
                if name not in self.columns or not is_absent(line.cells[self.columns[name]]):
                    break
                unused.add(name)
        case = self.problem.cases.of(params)  # one that is gone asks for nothing of its own
        needed = self._always if case < 0 else self.problem.in_case(case).outputs
        expected = [name for name in needed if name not in unused]
        for name in expected:
            if name not in self.columns:
                raise ValueError(
                    f"{self.table.where(line)}: the case {params[self.problem.cases.name]!r} needs "
                    f"the output {name!r}, but there is no such column."
                )
        return expected

    def _reason(self, line: Line) -> str | None:
        """Return why the run failed, if the columns `state`, `status` or `error` say it did."""
        state, status = self._word(line, "state"), self._status_of(line)
        error = line.cells[self._record["error"]] if "error" in self._record else ""
        if _BROKEN_OFF.fullmatch(state):
            return f"its state is {state!r}" if is_absent(error) else str(error)
        if _BROKEN_OFF.fullmatch(status) and not _FAIL.fullmatch(status):
            return f"its status is {status!r}"
        silent = is_numeric(error) or _NO_ERROR.fullmatch(self._word(line, "error"))
        return None if silent or state == "complete" else str(error)

    def _outputs(
        self, line: Line, expected: list[str]
    ) -> tuple[dict[str, Any], dict[str, float], str | None]:
        """Return the needed outputs, the marks among them, and the failure that they show."""
        outputs, marked, failure = {}, {}, None
        for name in expected:
            cell = line.cells[column := self.columns[name]]
            try:
                number, is_mark = read_output(self.table, line, column, self.marks)
            except ValueError:
                if self._reason(line):
                    continue
                raise
            if number is not None and is_mark:
                marked[name] = number
            elif number is not None and (not math.isnan(number) or cell == "nan"):
                outputs[name] = number
            if is_mark or (number is not None and not math.isfinite(number)):
                failure = failure or _no_result(name)
        return outputs, marked, failure

    def row(self, line: Line, params: dict[str, Value], number: int | None = None) -> Row:
        expected = self._expected(line, params)
        outputs, marked, _ = self._outputs(line, expected)
        lacking = (n for n in expected if not math.isfinite(outputs.get(n, math.nan)))
        error = self._reason(line) or next(map(_no_result, lacking), None)
        others = {n: self.columns[n] for n in self._of_some_cases if n not in expected}
        for name, column in (others | self.extras).items():
            if not is_absent(line.cells[column]):
                outputs[name] = read_extra(self.table, line, column, self.is_export)
        excluded = self._word(line, "excluded") in ("true", "yes", "1", "1.0", "x")
        cells = tuple(str(cell).strip() for cell in line.cells)
        return Row(self.table.where(line), cells, params, outputs, marked, error, excluded, number)

    def finish(self, rows: list[Row]) -> ParsedTable:
        table, complete = self.table, [row for row in rows if row.error is None]
        if not self.is_export:
            results = {
                n: [row.outputs[n] for row in complete]
                for n in self.problem.outputs
                if all(n in row.outputs for row in complete)
            }
            if self.problem.failure_values is None:
                note_likely_marks(table, results)
            table.note_slips(self._taken)
            self._check_status({row.where: row for row in complete})
        return ParsedTable(rows, tuple(table.notes), self.problem)

    def _check_status(self, complete: Mapping[str, Row]) -> None:
        """Refuse a FAIL in the column `status`, unless a broken limit explains it."""
        if self._status is None:
            return
        table = self.table
        lines = [line for line in table.rows if _FAIL.fullmatch(self._status_of(line))]
        lines = [line for line in lines if table.where(line) in complete]
        for line in lines:
            if not _breaks_a_limit(complete[table.where(line)], self.problem):
                raise table.fault(
                    line,
                    self._status,
                    f"{shown(line.cells[self._status])} may mean that the run failed, or only that "
                    "the design did not pass some check. If the run failed, rename the column to "
                    "'state'; if its outputs hold, to 'verdict'. Use rename= or --rename.",
                )
        table.note(
            lines,
            "the status tells of a failure, which was taken to mean the broken limit. If the runs "
            "failed, read the table again with that column renamed to 'state'.",
        )


def _breaks_a_limit(row: Row, problem: Formulation) -> bool:
    return Entry.of(Record(0, "complete", "added", row.params, row.outputs), problem).breaks_a_limit


def _always_needed(problem: Formulation) -> list[str]:
    """Return the outputs that a simulation must give whatever its case."""
    each = [set(problem.in_case(case).outputs) for case in range(len(problem.cases))]
    return [name for name in problem.outputs if all(name in own for own in each)]


def _no_result(name: str) -> str:
    return f"the table has no result for {name!r}"
