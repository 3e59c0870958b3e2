"""A table's rows as whole designs with their results, or as the results of designs sent out."""

from collections.abc import Collection, Mapping
from typing import Any

from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.variables import Value
from pplsbo_ppl.tables.options import Reading
from pplsbo_ppl.tables.reader import ParsedTable, RowReader


def read_designs(
    source: Any, problem: Formulation, reading: Reading, outputs: Collection[str]
) -> ParsedTable:
    """Read whole designs with their results. Beside the needed outputs, `outputs` are kept."""
    reader = RowReader(source, problem, reading, outputs, by_id=False)
    table, rows, pending, outside, misfits = reader.table, [], [], [], []
    for line in table.rows:
        if reader.is_pending(line) and reader.lacks_result(line, reader.case(line)):
            pending.append(line)
            continue
        rows.append(row := reader.row(line, reader.design(line)))
        if not (objection := problem.objection(row.params)):
            continue
        if misfit := problem.region.misfit(row.params):
            misfits.append((line, misfit))
        elif not reader.is_export:
            outside.append((line, objection))
    table.note(pending, "still pending, so skipped.")
    if misfits:
        table.note(
            [line for line, _ in misfits],
            f"kept on record, but left out of the models ({misfits[0][1]}). To learn from such "
            "rows, let the variable take their values.",
        )
    if outside:
        table.note(
            [line for line, _ in outside],
            f"outside what the problem allows ({outside[0][1]}), so of use to the models but "
            "never best. Units are not converted.",
        )
    return reader.finish(rows)


def read_results(
    source: Any,
    problem: Formulation,
    reading: Reading,
    sent: Mapping[int, Mapping[str, Value]],
    outputs: Collection[str],
) -> ParsedTable:
    """Read results by id, for the designs that were `sent`."""
    reader = RowReader(source, problem, reading, outputs, by_id=True)
    table, rows, waiting = reader.table, [], []
    for line in table.rows:
        number = reader.trial(line, sent)
        row = reader.row(line, dict(sent[number]), number)
        if reader.lacks_result(line, row.params):
            waiting.append(line)
        else:
            rows.append(row)
    table.note(
        waiting,
        "an output is empty, so nothing was told. For a failed run, write FAILED there, or "
        "use --failed=''.",
    )
    return reader.finish(rows)
