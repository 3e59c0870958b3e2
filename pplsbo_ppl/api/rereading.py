"""Outputs read again from the folders that trials left, after a rule was added or corrected."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.shapes import find, leaves, overlaps
from pplsbo_ppl.run.command import RESULTS, Command
from pplsbo_ppl.run.outcome import Failure
from pplsbo_ppl.run.solve import exit_record
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.outputs import plain, read_outputs, with_needed
from pplsbo_ppl.store.provenance import GIVEN, READ, noted
from pplsbo_ppl.store.schema import Record, dumps
from pplsbo_ppl.store.shaping import problem_of


class Reread(NamedTuple):
    record: Record
    unread: str | None = None  # why it may not hold: a corrected rule could not be applied


def read_again(entry: Entry, command: Command, folder: Path | None) -> Reread:
    """Return a finished trial's record, with what new and corrected rules find in its folder."""
    record, today = entry.record, command._reading
    problem = problem_of(record, entry.problem)
    then = record.diagnostics.get(READ)
    if record.state == "failed":
        may_differ = then != today if then else (record.error or "").startswith("the rule for")
        if folder and may_differ:
            record = _recovered(record, problem, command, folder)
        return Reread(record)
    if then == today and not entry.lacks:
        return Reread(record)

    found = _outputs_in(folder, record, problem, command) if folder else {}
    stored = record.outputs
    corrected = [name for name in stored if then and _rules(name, then) != _rules(name, today)]
    if not _agree(found, {name: stored[name] for name in stored if name not in corrected}):
        if then is None:  # either the rules or the files are not those that it was read with
            return Reread(record, "today's rules find other values in the trial's files")
        found = {}
    if then is None:  # the rules that read it are unknown, so what today's find is taken
        corrected = [name for name in stored if name in found and _is_ruled(name, today)]
    outputs = stored | {name: found[name] for name in corrected if name in found}
    outputs |= {name: value for name, value in found.items() if find(stored, name) is None}
    record = replace(record, outputs=outputs)

    # An output whose rule was only taken away has not been corrected.
    unread = [name for name in corrected if name not in found and _is_ruled(name, today)]
    if then or found:
        record = noted(record, {READ: _with_former_rules(today, then or {}, unread)})
    for name in unread:
        if any(overlaps(name, needed) for needed in problem.needed):
            reason = f"the rule for {name!r} has changed, and the trial's own files do not give it"
            return Reread(record, reason)
    return Reread(record)


def revised_outputs(was: Record, now: Record) -> list[str]:
    """Return the names of the outputs that are new, or have another value."""
    return [n for n, v in now.outputs.items() if dumps(v) != dumps(was.outputs.get(n))]


def _recovered(record: Record, problem: Formulation, command: Command, folder: Path) -> Record:
    """Return a failed trial as complete, if its solver succeeded and today's rules can read it."""
    ending = exit_record(folder)
    if ending.get("code") != 0 or ending.get("full"):
        return record
    try:
        outputs = read_outputs(_outputs_in(folder, record, problem, command), problem)
    except (TypeError, ValueError):
        return record
    recovered = replace(record, state="complete", error=None, outputs=outputs)
    return noted(recovered, {READ: command._reading})


def _outputs_in(
    folder: Path, record: Record, problem: Formulation, command: Command
) -> dict[str, Any]:
    """Return what the trial's own files hold. One behind a link holds some other trial's result."""
    reader = command._reader_for(problem)
    linked = record.diagnostics.get(GIVEN, {}).get("links", ())
    shared = command._shared_files(folder, linked)
    own = [file for file in reader.files if file not in shared and (folder / file).is_file()]
    rules = {name: rule for name, rule in reader.rules.items() if rule.file in own}
    if reader.output in shared:
        reader = replace(reader, parse=lambda text: {})
    try:
        outputs = plain(replace(reader, rules=rules).read(folder, needed=()))
    except (Failure, OSError):
        return {}
    others = reader.rules.keys() - rules.keys()  # the results file does not stand in for a rule
    return with_needed({n: v for n, v in outputs.items() if n not in others}, problem, strict=False)


def _rules(name: str, reading: Mapping[str, str]) -> dict[str, str]:
    """Return the digests of the rules that read an output, or else that of the results file."""
    own = {rule: digest for rule, digest in reading.items() if overlaps(name, rule)}
    return own or {RESULTS: reading.get(RESULTS, "")}


def _with_former_rules(
    today: Mapping[str, str], then: Mapping[str, str], names: Collection[str]
) -> dict[str, str]:
    """Return today's digests, but the former ones for the outputs `names`."""

    def is_former(rule: str) -> bool:
        return any(overlaps(name, rule) for name in names)

    former = {rule: digest for rule, digest in then.items() if is_former(rule)}
    return {rule: digest for rule, digest in today.items() if not is_former(rule)} | former


def _is_ruled(name: str, reading: Mapping[str, str]) -> bool:
    return RESULTS not in _rules(name, reading)


def _agree(read: Mapping[str, Any], stored: Mapping[str, Any]) -> bool:
    """Return whether the files can be the trial's: the user may have run something else there."""
    shared = read.keys() & stored.keys()
    return not shared or any(leaves(read[n]) == leaves(stored[n]) for n in shared)
