"""Whether stored results still hold for today's simulator, and what becomes of the others."""

import itertools
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pplsbo_ppl.api.rereading import read_again, revised_outputs
from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.run.command import Command
from pplsbo_ppl.run.digests import Difference, Digests
from pplsbo_ppl.run.solve import exit_record
from pplsbo_ppl.run.templates import Template
from pplsbo_ppl.store import provenance
from pplsbo_ppl.store.holder import is_running
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.place import TRIALS, trial_folder
from pplsbo_ppl.store.provenance import ASSUMED, GIVEN, KEPT, READ, STALE, noted
from pplsbo_ppl.store.schema import Record, dumps
from pplsbo_ppl.store.store import Store


class Review(NamedTuple):
    notes: list[str]  # on what was read again, kept or excluded
    question: str | None  # what the user must settle before the study goes on


class _Finding(NamedTuple):
    record: Record  # with the outputs that were read again
    folder: Path | None
    reason: str | None = None  # why its result may not hold
    difference: Difference | None = None


def review(store: Store, command: Command | None, stale: str | None = None) -> Review:
    """Compare the finished trials with `command`, read their folders again, and apply `stale`.

    Without a command, it goes by the formulas and by what an earlier review has found.
    """
    problem, entries = store.problem, store.current()
    revisions, affected, unsettled = [], [], []
    for entry in (entry for entry in entries if entry.record.state != "pending"):
        finding = _examined(entry, command, store.folder)
        record = _settled(finding, problem, command, stale)
        if record is not entry.record and dumps(vars(record)) != dumps(vars(entry.record)):
            revisions.append((entry.record, record))
        if finding.reason and not entry.record.excluded:
            affected.append(finding)
            if Entry.of(record, problem).trial._is_unsettled:
                unsettled.append(finding)
    # A run under way still has the former input, and must not lose its trials to a refusal.
    if unsettled and store.commits and is_running((e.record for e in entries), store.folder):
        revisions = []
    store.revise(revisions)

    notes = [_note_on_outputs(revisions)]
    if affected and not unsettled:
        # Without `stale`, they have all failed, so none can be taken for the best design.
        done = {"keep": "Kept", "exclude": "Excluded", None: "The search ignores the failure of"}
        notes.append(
            f"{done[stale]} {counted(len(affected), 'stale trial')}: {affected[0].reason}."
        )
    question = _question(unsettled, problem, command) if unsettled else None
    return Review(list(filter(None, notes)), question)


def _examined(entry: Entry, command: Command | None, home: Path | None) -> _Finding:
    record, problem = entry.record, entry.problem
    folder = trial_folder(home / TRIALS, record.id) if home else None
    if record.origin == "added":
        return _Finding(record, folder)
    if command is None:
        return _Finding(record, folder, provenance.why_stale(record, problem))
    record, unread = read_again(entry, command, folder)
    if not provenance.is_comparable(record, problem):
        return _Finding(record, folder)

    design = problem.declared.nested(entry.trial.params)
    assumed = record.diagnostics.get(ASSUMED, ())
    earlier = provenance.digests_of(record)
    if not earlier and not (folder and exit_record(folder)):  # no command is known to have run it
        return _Finding(record, folder, unread)
    if not earlier:  # it is taken to hold, so that a change from now on is noticed
        today = _today(record, folder, problem, command)
        return _Finding(noted(record, {GIVEN: today}), folder, unread)
    difference = None
    for then in earlier:
        difference = command._difference(then, design, folder, record.id, problem, assumed)
        if difference is None:
            break
    formula = provenance.changed_formula(record, problem)
    if difference and formula:
        return _Finding(record, folder, formula)
    if difference:
        return _Finding(record, folder, difference.reason, difference)
    if formula:  # its change does not reach the solver
        record = noted(record, {KEPT: _today(record, folder, problem, command)})
    return _Finding(record, folder, unread)


def _today(record: Record, folder: Path | None, problem: Formulation, command: Command) -> Digests:
    """Return today's digests for a finished trial, without the files that its solver may write."""
    design = problem.declared.nested(problem.coerce(record.params))
    today = command._digests(design, folder, record.id, problem)
    then = record.diagnostics.get(GIVEN, {})
    for file in command._inputs.files(design, record.id, problem):
        is_linked_file = file.kind == "links" and file.path.is_file()
        was_input = then.get(file.kind, {}).get(file.name, is_linked_file)
        if not (was_input or file.is_script):
            today[file.kind][file.name] = None
    return today


def _settled(
    finding: _Finding, problem: Formulation, command: Command | None, stale: str | None
) -> Record:
    """Return the record as it is to be stored."""
    record = finding.record
    if finding.reason and stale == "keep" and not record.excluded:
        return _kept(finding, problem, command)
    if finding.reason and stale == "exclude":
        record = replace(record, excluded=True)
    # Any reader can see that a formula has changed, and also that the change was undone.
    is_evident = finding.reason and finding.reason == provenance.changed_formula(record, problem)
    return noted(record, {STALE: None if is_evident else finding.reason})


def _kept(finding: _Finding, problem: Formulation, command: Command | None) -> Record:
    """Return the record, declared to hold for today's input and today's rules."""
    record = noted(finding.record, {STALE: None})
    if command:
        today = _today(record, finding.folder, problem, command)
        return noted(record, {KEPT: today, READ: command._reading})
    for latest in provenance.digests_of(record)[:1]:
        return noted(record, {KEPT: latest | {"formulas": {}}})
    return record


def _question(stale: Sequence[_Finding], problem: Formulation, command: Command | None) -> str:
    first = stale[0]
    detail = _detail(first, problem, command) if command else ""
    level = ""
    if not problem.levels:
        level = (
            "\n  Or let them inform the search as a level of fidelity, with a variable such as "
            'model = pb.Fidelity({"old": None, "new": 1}, existing="old"), which in a study file '
            'is model = { fidelity = { old = inf, new = 1 }, existing = "old" }.'
        )
    return (
        f"The results of {counted(len(stale), 'trial')} may no longer hold. For trial "
        f"{first.record.id}, {first.reason}{detail}. No such trial can be best, and nothing is "
        "simulated, until you undo the change or settle it:\n"
        '  stale="keep" (--stale keep) if the results still hold.\n'
        '  stale="exclude" (--stale exclude) to set those trials aside, on record.'
        f"{level}"
    )


def _detail(finding: _Finding, problem: Formulation, command: Command) -> str:
    """Quote the first argument that differs, or the first line, if the trial's folder is left."""
    difference, record = finding.difference, finding.record
    if difference and difference.argument:
        return f": the argument {difference.argument!r:.200} is new"
    if not (difference and difference.template and finding.folder):
        return ""
    design = problem.declared.nested(problem.coerce(record.params))
    today = command.solve(design, finding.folder, record.id, problem).files[difference.template]
    with suppress(OSError):
        then = (finding.folder / difference.template).read_bytes()
        lines = itertools.zip_longest(_lines(then), _lines(today), fillvalue="")
        for number, (was, now) in enumerate(lines, 1):
            if was != now:
                return f": line {number} was {was!r:.120}, and would be {now!r:.120}"
    return ""


def _lines(data: bytes) -> Iterable[str]:
    return map(str.rstrip, Template.of(data).text.split("\n"))


def _note_on_outputs(pairs: Sequence[tuple[Record, Record]]) -> str | None:
    revised = list(filter(None, itertools.starmap(revised_outputs, pairs)))
    if not revised:
        return None
    names = ", ".join(map(repr, dict.fromkeys(itertools.chain.from_iterable(revised))))
    return f"Read {names:.200} from the files of {counted(len(revised), 'earlier trial')}."
