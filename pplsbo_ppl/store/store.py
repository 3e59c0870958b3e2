"""A study's trials, kept in step with its database and judged by its problem."""

import sqlite3
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.limits import MAX_TRIALS, check_limit
from pplsbo_ppl.problem.stored import LABELS
from pplsbo_ppl.store import provenance, schema
from pplsbo_ppl.store.changes import PAST, follow, partial_note, past_of, stale_note
from pplsbo_ppl.store.database import FILE_NAME, Database
from pplsbo_ppl.store.judgement import Entry, left_out, with_formulas
from pplsbo_ppl.store.schema import Record
from pplsbo_ppl.store.shaping import may_unsettle, problem_of, settled
from pplsbo_ppl.store.trial import Trial
from pplsbo_ppl.store.trial_index import TrialIndex


class Store:
    """`entries` is up to date inside `reading` and `writing`, which read only what has changed.

    Unless it `commits`, a changed problem and revised results go into a copy in memory.
    """

    def __init__(self, folder: Path | None, create: bool, commits: bool = True) -> None:
        self.commits = commits
        self._database = Database(folder, create)
        with self._database.transaction() as connection:
            self.study = schema.read_study(connection)  # the problem and options, as stored
        if not create and "problem" not in self.study:
            raise FileNotFoundError(f"The study in {folder} was never started.")
        self._revision = 0
        self._barred: set[int] = set()

    @property
    def folder(self) -> Path | None:
        return self._database.folder

    def following(self) -> AbstractContextManager[None]:
        """Keep to the same folder meanwhile, whatever it is renamed to."""
        return self._database.following()

    def restore(self) -> None:
        """Take the stored problem. Its functions are gone, but what they ruled out is known."""
        self.problem = Formulation.from_data(self.study["problem"])
        self.fingerprint = _fingerprint(self.study["problem"])
        self.entries = TrialIndex(self.problem)
        self._barred = set(self.study.get("barred", ()))
        self.current()

    def define(self, problem: Formulation, options: Mapping[str, Any]) -> None:
        """Store the problem and options if they are new, unless the trials cannot follow."""
        wanted = {"problem": problem.to_data(), **options}
        for write in (False, True):  # an unchanged study opens without the right to write
            if write and not self.commits:
                self._database.detach()
            with self._database.transaction(write) as connection:
                study = schema.read_study(connection)
                records, revision = schema.read_records(connection, after=0)
                followed, notes = records, list[str]()
                is_changed = study.get("problem", wanted["problem"]) != wanted["problem"]
                if is_changed or (records and study.get(PAST, {}) != past_of(problem)):
                    followed, notes = follow(study, problem, records, self.folder)
                problem = settled(problem, records)
                noted = [with_formulas(record, problem) for record in followed]
                revised = [new for new, old in zip(noted, records, strict=True) if new is not old]
                entries = TrialIndex(problem, (Entry.of(record, problem) for record in noted))
                if is_changed or revised or PAST in study or not records:
                    wanted[PAST] = past_of(problem)
                wanted["barred"] = _barred(problem, entries)
                wanted["created"] = study.get("created", time.time())
                changes = {key: value for key, value in wanted.items() if study.get(key) != value}
                if (changes or revised) and not write:
                    continue
                schema.write_records(connection, revised)
                for key, value in changes.items():
                    schema.write_value(connection, "study", key, value)
                self.study, self.problem, self._barred = study | changes, problem, set()
                self.entries, self._revision = entries, revision
                self.fingerprint = _fingerprint(wanted["problem"])
            if is_changed:
                notes = [*notes, partial_note(problem, entries) or "", stale_note(entries) or ""]
            outside = left_out(problem, (entry.trial for entry in entries))
            for note in filter(None, [*notes, outside]):
                warnings.warn(note, stacklevel=3)
            return

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        with self._database.transaction() as connection:
            self._catch_up(connection)
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """Open a transaction that may write.

        Every other thread and process waits meanwhile, so be quick.
        """
        with self._database.transaction(write=True) as connection:
            self._catch_up(connection)
            yield connection

    def move_to(self, folder: Path) -> None:
        """Carry on in an empty folder, where results that are still to come will go too."""
        database = Database(folder, create=True)
        with self._database.transaction() as source:
            with database.transaction(write=True) as target:
                schema.copy_tables(source, target)
            self._database = database

    def current(self) -> list[Entry]:
        with self.reading():
            return list(self.entries)

    def queue(self) -> list[dict[str, Any]]:
        with self.reading() as connection:
            return schema.read_queue(connection)

    def trial(self, number: int) -> Trial:
        with self.reading():
            return self.entries[number].snapshot()

    def problem_of(self, trial: Trial | int) -> Formulation:
        """Return the problem of a trial's case."""
        if not self.problem.cases:
            return self.problem
        with self.reading():
            return problem_of(self.find(trial).record, self.problem)

    def find(self, trial: Trial | int) -> Entry:
        """Return the entry of a trial or an id. Call it inside a transaction."""
        number = trial.id if isinstance(trial, Trial) else trial
        if isinstance(number, bool) or not isinstance(number, Integral):
            raise TypeError(f"Give a trial or its id, not {trial!r:.80}.")
        if not 0 <= int(number) < len(self.entries):
            known = f"ids run from 0 to {len(self.entries) - 1}" if self.entries else "it has none"
            raise ValueError(f"This study has no trial {number}: {known}.")
        entry = self.entries[int(number)]
        if isinstance(trial, Trial) and trial.created not in (None, entry.trial.created):
            raise ValueError(f"Trial {number} comes from another study.")
        return entry

    def append(self, connection: sqlite3.Connection, records: Sequence[Record]) -> None:
        """Write new records, whose ids carry on from `entries`."""
        check_limit(len(self.entries) + len(records), MAX_TRIALS, "trials")
        # An empty study accepts any problem, so another process may have replaced ours.
        if not self.entries:
            stored = schema.read_study(connection)["problem"]["variables"]
            if {variable["name"] for variable in stored} != set(self.problem.declared.written):
                raise ValueError(f"The study in {self.folder} now has other variables.")
        schema.write_records(connection, (with_formulas(r, self.problem) for r in records))
        if _has_functions(self.problem) and any(r.origin == "added" for r in records):
            entries = [*self.entries, *(Entry.of(record, self.problem) for record in records)]
            schema.write_value(connection, "study", "barred", _barred(self.problem, entries))

    def update(self, connection: sqlite3.Connection, entry: Entry, **changes: Any) -> None:
        schema.write_records(connection, [replace(entry.record, **changes)])

    def revise(self, revisions: Sequence[tuple[Record, Record]]) -> None:
        """Replace each record with its revision, unless another process has changed it since."""
        if not revisions:
            return
        if not self.commits:
            self._database.detach()
        with self.writing() as connection:
            unchanged = [new for old, new in revisions if self.entries[old.id].record is old]
            schema.write_records(connection, unchanged)

    def finish(
        self,
        connection: sqlite3.Connection,
        entry: Entry,
        outputs: Mapping[str, Any],
        error: str | None,
        notes: Mapping[str, Any] = {},
    ) -> None:
        """Store a pending trial's result, with any `notes` on where it came from."""
        state = "complete" if error is None else "failed"
        outputs = outputs or entry.record.outputs
        ending = {"state": state, "outputs": outputs, "error": error, "finished": time.time()}
        diagnostics = provenance.noted(entry.record, notes).diagnostics
        self.update(connection, entry, holder=None, diagnostics=diagnostics, **ending)

    def _catch_up(self, connection: sqlite3.Connection) -> None:
        created = connection.execute("SELECT value FROM study WHERE key = 'created'").fetchone()
        if created != (schema.dumps(self.study["created"]),):
            raise ValueError(f"Another study has replaced the one in {self.folder}. Open it anew.")
        records, revision = schema.read_records(connection, after=self._revision)
        if any(record.params.keys() != self.problem.variables.keys() for record in records):
            raise ValueError(f"The study in {self.folder} now has other variables. Open it anew.")
        if any(may_unsettle(record, self.problem) for record in records):
            every = {entry.record.id: entry.record for entry in self.entries}
            every |= {record.id: record for record in records}
            with suppress(TypeError, ValueError):  # then the results of other shapes have failed
                if (problem := settled(self.problem, every.values())).shapes != self.problem.shapes:
                    self.problem, self.entries = problem, TrialIndex(problem)
                    records = list(every.values())
        for record in records:
            self.entries.put(Entry.of(record, self.problem, record.id in self._barred))
        self._revision = revision


def stored_records(folder: Path | None) -> list[Record]:
    """Return any records that a folder holds, read without a problem and without changing it."""
    if folder is None or not (folder / FILE_NAME).exists():
        return []
    with Database(folder, create=False).transaction() as connection:
        return schema.read_records(connection, after=0)[0]


def _fingerprint(problem: Mapping[str, Any]) -> str:
    return schema.fingerprint({key: part for key, part in problem.items() if key not in LABELS})


def _barred(problem: Formulation, entries: Iterable[Entry]) -> list[int]:
    """Return the ineligible trials, if a reader without the problem's functions could not tell."""
    return [e.trial.id for e in entries if not e.trial.eligible] if _has_functions(problem) else []


def _has_functions(problem: Formulation) -> bool:
    return bool(problem.functions or problem.function_formulas)
