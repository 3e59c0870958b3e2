"""Tables into a study. Each import is one transaction, and repeating it changes nothing."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.outputs import plain, storable
from pplsbo_ppl.store.schema import Record
from pplsbo_ppl.store.shaping import fitted
from pplsbo_ppl.store.store import Store
from pplsbo_ppl.store.trial import Trial
from pplsbo_ppl.tables.options import Reading
from pplsbo_ppl.tables.reader import Row
from pplsbo_ppl.tables.rows import read_designs, read_results

Key = tuple[Any, ...]
_FAILED: Key = ()


def add_table(store: Store, table: Any, reading: Reading) -> tuple[list[Trial], tuple[str, ...]]:
    """Add the rows that the study does not hold yet. Returns them, and notes for the user."""
    seen = _outputs_seen(store)
    read = read_designs(table, store.problem, reading, seen)
    problem = read.problem
    runs, notes = _runs(read.rows, problem)
    new, known_rows, matched = list[Row](), list[Row](), Counter[tuple[Key, Key]]()
    corrected, awaited = set[int](), set[int]()
    with store.writing() as connection:
        held: dict[tuple[Key, Key | None], list[Entry]] = {}
        for entry in store.entries:
            for known in set(_results(entry, problem)):
                held.setdefault((_rounded(entry.trial.params.values()), known), []).append(entry)
        for row in runs:
            design = _rounded(row.params.values())
            key = design, _result(row, problem)
            matched[key] += 1
            if matched[key] <= len(held.get(key, ())):
                known_rows.append(row)
                continue
            # Its mark of failure may have been taken for a result, in an earlier import.
            unmarked = held.get((design, _unmarked(row, problem)), [])
            mistaken = [e for e in unmarked if e.trial.origin == "added" and _corrects(row, e)]
            for entry in mistaken:
                store.finish(connection, entry, *_ending(row))
                corrected.add(entry.trial.id)
            if not mistaken:
                new.append(row)
                awaited.update(entry.trial.id for entry in held.get((design, None), []))
        first = len(store.entries)
        store.append(connection, [_record(n, row) for n, row in enumerate(new, first)])
    notes = [*read.notes, *notes]
    if known_rows:
        notes.append(
            f"{_places(known_rows)}: skipped, as the study already holds that design and result. "
            "To add an equal reading, give all the readings in one table, with a column that "
            "numbers them."
        )
    if corrected:
        notes.append(f"{len(corrected)} of the trials that were added before now count as failed.")
    if awaited:
        notes.append(
            f"Trial {min(awaited)} has the design of an added row, but is still pending: results "
            "of pending trials go in with tell. Exclude the trial to give up on it."
        )
    return [entry.snapshot() for entry in store.current()[first : first + len(new)]], tuple(notes)


def tell_table(store: Store, table: Any, reading: Reading) -> tuple[list[Trial], tuple[str, ...]]:
    """Store results by id. Returns the trials that changed, and notes for the user."""
    sent = {entry.trial.id: entry.trial.params for entry in store.current()}
    seen = _outputs_seen(store)
    read = read_results(table, store.problem, reading, sent, seen)
    problem = read.problem
    told: dict[int, Row] = {}
    with store.writing() as connection:
        for row in read.rows:
            assert row.id is not None
            entry, earlier = store.find(row.id), told.get(row.id)
            known = [_result(earlier, problem)] if earlier else _results(entry, problem)
            if _result(row, problem) in known:
                continue
            if earlier:
                raise ValueError(
                    f"{row.where}: trial {row.id} has another result in {earlier.where}. Keep "
                    "one, and add the other as a repeat. Nothing was stored."
                )
            # A mark of failure that an earlier import took for a result is all that may change.
            if None not in known and _unmarked(row, problem) not in known:
                raise ValueError(
                    f"{row.where}: trial {row.id} already has a different result. To replace it, "
                    "exclude the trial and add the row. Nothing was stored."
                )
            told[row.id] = row
            store.finish(connection, entry, *_ending(row))
    entries = store.current()
    return [entries[number].snapshot() for number in told], read.notes


def _runs(rows: Sequence[Row], problem: Formulation) -> tuple[list[Row], list[str]]:
    """Return the rows, less those that only copy another, and notes on any that are alike.

    Where a design has several results, the table holds replicates, and some of those may be equal.
    A factor that all the counts share shows that the whole table was written more than once.
    """
    copies = Counter(row.cells for row in rows)
    readings = {(_rounded(r.params.values()), _result(r, problem)) for r in rows if not r.error}
    replicated = len({design for design, _ in readings}) < len(readings)
    times, seen = math.gcd(*copies.values()), Counter[Key]()
    runs, equal, skipped = [], [], []
    for row in rows:
        seen[row.cells] += 1
        if seen[row.cells] > (copies[row.cells] // times if replicated else 1):
            skipped.append(row)
            continue
        runs.append(row)
        if seen[row.cells] > 1:
            equal.append(row)
    notes = []
    if equal:
        notes.append(
            f"{_places(equal)}: the same as an earlier row, and taken for a replicate, since the "
            "table has a design with several results."
        )
    if skipped:
        notes.append(
            f"{_places(skipped)}: skipped, as the same as an earlier row in every cell. To keep "
            "equal readings, add a column that numbers the runs."
        )
    return runs, notes


def _places(rows: Sequence[Row]) -> str:
    return rows[0].where + (f" and {len(rows) - 1} more" if len(rows) > 1 else "")


def _corrects(row: Row, entry: Entry) -> bool:
    return bool(row.error) and entry.trial.state == "complete"


def _outputs_seen(store: Store) -> list[str]:
    names = dict.fromkeys(name for entry in store.current() for name in entry.record.outputs)
    return [name for name in names if name not in store.problem.variables]


def _rounded(values: Iterable[Any]) -> Key:
    """Drop the last digits, which numbers lose on the way through a spreadsheet or pandas."""
    return tuple(f"{value + 0:.12g}" if isinstance(value, float) else value for value in values)


def _numbers(params: Mapping[str, Any], outputs: Mapping[str, Any], problem: Formulation) -> Key:
    problem = fitted(problem.in_case(problem.cases.of(params)), outputs)
    numbers = problem.numbers(outputs)
    values = [float(numbers.get(name, math.nan)) for name in problem.outputs]
    return _rounded(values) if all(map(math.isfinite, values)) else _FAILED


def _result(row: Row, problem: Formulation) -> Key:
    return _FAILED if row.error else _numbers(row.params, row.outputs, problem)


def _unmarked(row: Row, problem: Formulation) -> Key:
    """Return the result that the row would have if its marks of failure were true values."""
    return _numbers(row.params, row.outputs | row.marked, problem)


def _results(entry: Entry, problem: Formulation) -> list[Key | None]:
    """Return the results that a row may give for a trial without being news; None if pending."""
    if entry.trial.state == "pending":
        return [None]
    numbers = _numbers(entry.trial.params, entry.trial.outputs, problem)
    return [numbers] if entry.trial.state == "complete" else [numbers, _FAILED]


def _ending(row: Row) -> tuple[dict[str, Any], str | None]:
    return plain(row.outputs), row.error and storable(row.error)


def _record(number: int, row: Row) -> Record:
    outputs, error = _ending(row)
    return Record(
        id=number,
        state="complete" if error is None else "failed",
        origin="added",
        params=row.params,
        outputs=outputs,
        error=error,
        excluded=row.excluded,
        finished=time.time(),
    )
