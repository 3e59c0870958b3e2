"""Notes among a record's diagnostics on where its values came from, and whether they still hold.

docs/stored-format.md describes each of them.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.store.schema import Record, dumps

ASSUMED = "assumed"  # the variables that came after the trial, and took their `existing` values
GIVEN = "given"  # digests of what its solver was given
KEPT = "kept"  # digests of other input, for which its result is known or declared to hold
READ = "read"  # digests of the rules that read its outputs
STALE = "stale"  # why its result may no longer hold, until that is settled
UNITS = "units"  # those that its solver printed after the needed outputs
PRIVATE = (ASSUMED, GIVEN, KEPT, READ, STALE, UNITS)  # a Trial shows only `stale`, as it is today


def noted(record: Record, notes: Mapping[str, Any]) -> Record:
    """Return the record with these notes. An empty note takes the stored one away."""
    merged = record.diagnostics | dict(notes)
    diagnostics = {key: note for key, note in merged.items() if note or key not in notes}
    return record if diagnostics == record.diagnostics else replace(record, diagnostics=diagnostics)


def digests_of(record: Record) -> list[dict[str, Any]]:
    """Return the digests of each input for which the record's result holds."""
    return [record.diagnostics[key] for key in (KEPT, GIVEN) if key in record.diagnostics]


def is_comparable(record: Record, problem: Formulation) -> bool:
    """Return whether today's solver could be given this design, at its level and in its case."""
    cases = problem.cases
    is_listed = not cases or record.params[cases.name] in cases.names
    return is_listed and problem.levels.cost(record.params) > 0


def why_stale(record: Record, problem: Formulation) -> str | None:
    """Return why a finished trial's result may not hold today, or None if it is taken to."""
    if record.state == "pending" or not is_comparable(record, problem):
        return None
    return record.diagnostics.get(STALE) or changed_formula(record, problem)


def rounded(value: Any) -> Any:
    """Return a formula's value without its last digits, which vary with the machine."""
    if isinstance(value, dict):
        return {key: rounded(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [rounded(entry) for entry in value]
    return float(f"{value:.12g}") if isinstance(value, float) else value


def changed_formula(record: Record, problem: Formulation) -> str | None:
    """Describe a formula that the solver was given, and that has another value today.

    This needs no simulator, so a study can tell it as soon as it is opened.
    """
    given = [digests["formulas"] for digests in digests_of(record)]
    if not given or not all(given):
        return None
    today = rounded(problem.computed(problem.coerce(record.params)))
    changed: list[str] = []
    for values in given:
        changed = [n for n in values if n in today and dumps(values[n]) != dumps(today[n])]
        if not changed:
            return None
    name = changed[0]
    return f"the formula {name!r} was {given[-1][name]!r:.80}, and is now {today[name]!r:.80}"
