"""How stored records follow a changed problem: variables that come, go or take another name."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pplsbo_ppl.errors import counted, suggest
from pplsbo_ppl.problem.cases import Cases
from pplsbo_ppl.problem.fidelity import Fidelity
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.penalties import written
from pplsbo_ppl.problem.shapes import find
from pplsbo_ppl.problem.variables import Categorical, Real
from pplsbo_ppl.store.holder import is_running
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.provenance import ASSUMED, noted
from pplsbo_ppl.store.schema import Record
from pplsbo_ppl.store.shaping import has_a_say, settled, shapes_in

PAST = "past"  # in the table `study`: the `existing` and `formerly` that have taken effect
REMOVED = "removed"  # among a record's diagnostics: the values of variables that are gone


class Followed(NamedTuple):
    records: list[Record]  # those that need no change are the same objects
    notes: list[str]


def past_of(problem: Formulation) -> dict[str, Any]:
    """Return the problem's `existing` and `formerly` by entry, as a study stores them."""
    past: dict[str, Mapping[str, Any]] = {
        "existing": problem.declared.existing,
        "formerly": problem.declared.formerly,
        "case_values": problem.cases.variable.existing_values,
    }
    return {word: dict(given) for word, given in past.items() if given}


def follow(
    study: Mapping[str, Any],
    new: Formulation,
    records: Sequence[Record],
    folder: Path | None = None,
) -> Followed:
    """Return the records of the stored `study`, with the variables of `new`.

    It refuses a problem under which they would mean nothing, and other variables while a run in
    `folder` still works with the present ones.
    """
    old, new = settled(Formulation.from_data(study["problem"]), records), settled(new, records)
    if not records:
        return Followed([], [])
    try:
        moves = _Moves(old, new, study.get(PAST), records)
        followed = [moves.applied(record) for record in records]
        _check_outputs(old, new, filter(has_a_say, records))
    except _Conflict as reason:
        raise ValueError(
            f"The problem has changed in a way that the stored study cannot follow: {reason} "
            "Nothing was changed. To start afresh, use another folder."
        ) from None
    is_changed = any(now is not was for now, was in zip(followed, records, strict=True))
    if is_changed and is_running(records, folder):
        raise ValueError(
            "A run is still working with the study's present variables. Let it end, or stop it, "
            "before you change them. Nothing was changed."
        )
    notes = [*_cases_note(old, new, records, followed), *moves.notes.values()]
    return Followed(followed, notes[:3])


def _cases_note(
    old: Formulation, new: Formulation, before: Sequence[Record], after: Sequence[Record]
) -> list[str]:
    """Return a note on the trials whose case has just taken other values than theirs, if any."""
    lost = [
        now
        for was, now in zip(before, after, strict=True)
        if old.cases.of(was.params) >= 0 and new.cases.of(now.params) < 0
        if now.params[new.cases.name] in new.cases.names
    ]
    if not lost:
        return []
    return [
        f"{counted(len(lost), 'trial')} can no longer count for a case: in trial {lost[0].id}, "
        f"{new.cases.objection(lost[0].params)}. They stay on record, and count again if their "
        "case takes their values."
    ]


def partial_note(problem: Formulation, entries: Iterable[Entry]) -> str | None:
    """Return a note on the trials that came before the problem needed one of its outputs."""
    lacking = [entry for entry in entries if entry.lacks and not entry.trial.excluded]
    if not lacking:
        return None
    name, outputs = lacking[0].lacks[0], lacking[0].record.outputs
    spare = [other for other in (*outputs, *problem.declared.given) if other not in problem.needed]
    hint = suggest(name, spare)
    hint = f" {hint}" if hint.endswith("?") else ""
    return (
        f"The output {name!r} is missing from {counted(len(lacking), 'trial')}. Such trials inform "
        f"the other outputs' models, but cannot be best unless it is found in their folders.{hint}"
    )


def stale_note(entries: Iterable[Entry]) -> str | None:
    """Return a note on the trials whose results may no longer hold."""
    stale = [entry for entry in entries if entry.trial._is_unsettled]
    if not stale:
        return None
    return (
        f"The results of {counted(len(stale), 'trial')} may no longer hold: {stale[0].stale}. No "
        'such trial can be best until a run settles that, with stale="keep" or stale="exclude".'
    )


class _Conflict(Exception):
    """The stored trials would mean nothing under the new problem."""


class _Moves:
    """Where each variable's past values come from.

    `past` has the `existing` and `formerly` that have already taken effect, which may stay in the
    problem. It is None for a study that was stored without them.
    """

    def __init__(
        self,
        old: Formulation,
        new: Formulation,
        past: Mapping[str, Any] | None,
        records: Sequence[Record],
    ) -> None:
        self.old, self.new, self.past = old, new, past
        self.notes: dict[str, str] = {}  # for the user, by variable
        self.sources = {n: f for n, f in new.declared.formerly.items() if self._is_renamed(n, f)}
        claimed = set(self.sources.values())
        self.added = [
            name
            for name in new.variables
            if name not in old.variables
            or name in self.sources
            or (name in claimed and self._has_new_existing(name, records[0]))
        ]
        gone = [n for n in old.variables if n not in new.variables or n in self.added]
        self.dropped = [name for name in gone if name not in claimed]
        for name in self.added:  # a new name is the likelier slip, so it is looked at first
            self._value(name, records[-1])
        for name in self.dropped:
            if self._is_redundant(name, records):
                continue
            if name == old.cases.name:
                raise _Conflict(
                    f"its trials are in several cases, and {name!r} is gone. Keep it with the one "
                    "case that you want, or name it in `formerly` if it was renamed."
                )
            if name in self.sources:
                raise _Conflict(
                    f"{name!r} was formerly {self.sources[name]!r}, but its trials vary a {name!r} "
                    "of their own. Name that in the `formerly` of the variable that it now is."
                )
            raise _Conflict(
                f"its trials vary {name!r}, which is gone. Fix it at one value instead, or "
                "name it in `formerly` if it was renamed."
            )

        if past is None:
            self._note_unknown_past(records[0])

    def applied(self, record: Record) -> Record:
        """Return the record with today's variables; the same object if it has them already."""
        moved = {name: self._value(name, record) for name in self.added}
        before = set(record.diagnostics.get(ASSUMED, ()))
        assumed = [name for name in self.new.variables if self._is_assumed(name, before, record)]
        params = record.params | moved
        corrected = self._corrections(params, assumed)
        corrected |= self._case_corrections(params | corrected, assumed, corrected)
        params |= corrected
        self._check_kinds(params, record.id)
        if not (moved or corrected or self.dropped):
            return record
        removed = record.diagnostics.get(REMOVED, {})
        removed = {name: value for name, value in removed.items() if name not in self.added}
        removed |= {name: record.params[name] for name in self.dropped}
        params = {name: params[name] for name in self.new.variables}
        return noted(replace(record, params=params), {REMOVED: removed, ASSUMED: assumed})

    def _is_redundant(self, name: str, records: Sequence[Record]) -> bool:
        """Return whether all trials, or all those of each case, have one value of `name`."""
        case = self.old.cases.name
        is_of_case = name != case and name in self.old.cases.keys and case not in self.dropped
        seen = {(r.params[case] if is_of_case else None, r.params[name]) for r in records}
        return len(seen) == len({own_case for own_case, _ in seen})

    def _is_renamed(self, name: str, former: str) -> bool:
        """Return whether `name` has yet to take over the values of `former`."""
        if name not in self.old.variables:
            return former in self.old.variables
        followed = (self.past or {}).get("formerly", {}).get(name)
        if former in (name, followed):
            return False
        if former not in self.old.variables:
            if followed is None:
                return False
            raise _Conflict(
                f"{name!r} was formerly {former!r}, but it has already taken the values of "
                f"{followed!r}. To correct that, let `formerly` give the names that the trials "
                "have now."
            )
        is_split = former in self.new.variables and former not in self.new.declared.formerly
        if self.past is None and is_split:  # both names are stored, so the split was made
            return False
        self.notes[name] = f"{name!r} now has the values that the stored trials had for {former!r}."
        return True

    def _has_new_existing(self, name: str, first: Record) -> bool:
        """Return whether `existing` declares a new variable, and is not left from an older one."""
        if name not in self.new.declared.existing:
            return False
        followed = first.params if self.past is None else self.past.get("existing", {})
        return followed.get(name) != self.new.declared.existing[name]

    def _note_unknown_past(self, first: Record) -> None:
        """Say so if `existing` was corrected in a study that did not note where it was used."""
        for name, value in self.new.declared.existing.items():
            if name not in self.added and first.params[name] != value:
                self.notes[name] = (
                    f"The `existing` of {name!r} has no effect: the first trial has "
                    f"{first.params[name]!r}, and the study does not record which trials took that "
                    "from an earlier `existing`. Export them, and add them to a new study."
                )

    def _is_assumed(self, name: str, before: Collection[str], record: Record) -> bool:
        """Return whether the trial's value was declared afterwards, and not chosen for it."""
        if name in self.sources or name not in self.added:
            return self.sources.get(name, name) in before
        was_removed = name in record.diagnostics.get(REMOVED, {})
        return name in self.new.declared.existing or not was_removed

    def _corrections(self, params: Mapping[str, Any], assumed: Iterable[str]) -> dict[str, Any]:
        """Return the assumed values for which `existing` now gives another."""
        existing = self.new.declared.existing
        corrected = {n: existing[n] for n in assumed if existing.get(n, params[n]) != params[n]}
        for name, value in corrected.items():
            self._check_growth(name, params[name])
            self.notes[name] = (
                f"{name!r} is now taken to have been {value!r}, and not {params[name]!r}, in the "
                "trials from before it was a variable."
            )
        return corrected

    def _case_corrections(
        self, params: Mapping[str, Any], assumed: Collection[str], corrected: Collection[str]
    ) -> dict[str, Any]:
        """Return the assumed values of a case that a corrected `existing` changes."""
        cases = self.new.cases
        names = [name for name in assumed if name in cases.keys and name != cases.name]
        if not names:
            return {}
        case = params[cases.name]
        values = {name: self._stated_case_value(name, case) for name in names}
        if cases.name in corrected:
            own = cases.params[cases.names.index(case)]
            values = {name: own[name] if v is None else v for name, v in values.items()}
        return {name: v for name, v in values.items() if v is not None and v != params[name]}

    def _stated_case_value(self, name: str, case: Any) -> Any:
        """Return what `existing` says that the entry `name` was in `case`, or None."""
        whole, _, place = name.removesuffix("]").rpartition("[")
        stated = self.new.cases.variable.existing_values
        given = stated.get(name, stated.get(whole))
        if isinstance(given, Mapping):
            given = given.get(str(case))
        return given[int(place)] if isinstance(given, list) else given

    def _case_value(self, name: str, record: Record) -> Any:
        """Return what a value that is new to the cases was in the trial."""
        cases = self.new.cases
        is_new = cases.name in self.added
        case = self._value(cases.name, record) if is_new else record.params[cases.name]
        if (stated := self._stated_case_value(name, case)) is not None:
            return stated
        if name in (removed := record.diagnostics.get(REMOVED, {})):
            return removed[name]
        if is_new and cases.name not in self.sources and case in cases.names:
            return cases.params[cases.names.index(case)][name]
        whole = next((v for v, own in self.new.declared.vectors.items() if name in own), name)
        example = cases.variable.values[0][whole]
        raise _Conflict(
            f"the cases now set {whole!r}, but trial {record.id}, in {case!r}, has no value for "
            f"it. Give Cases the value that the trials had, as in existing={{{whole!r}: "
            f"{example!r}}}, or a dict there with one for each case."
        )

    def _check_growth(self, name: str, was: Any) -> None:
        """Refuse one `existing` that may be meant for a vector's new entries alone."""
        declared = self.new.declared
        for vector, entries in declared.vectors.items():
            if name not in entries or np.ndim(declared.given[vector].existing):
                continue
            if any(entry in self.added and entry not in self.sources for entry in entries):
                raise _Conflict(
                    f"{vector!r} has grown, and its `existing` would also change {name!r}, which "
                    f"is taken to have been {was!r}. Give a list, with a value for each entry."
                )

    def _check_kinds(self, params: Mapping[str, Any], trial: int) -> None:
        for name, variable in self.new.variables.items():
            value, before = params[name], self.old.variables.get(self.sources.get(name, name))
            if isinstance(variable, Categorical):
                fits = isinstance(before, Categorical) or variable.contains(variable.coerce(value))
            else:
                fits = not isinstance(value, str | bool)
            if not fits:
                raise _Conflict(
                    f"trial {trial} has {name} = {value!r}, but {name!r} is now {variable}."
                )

    def _value(self, name: str, record: Record) -> Any:
        declared, variable = self.new.declared, self.new.variables[name]
        if name in self.sources:
            return record.params[self.sources[name]]
        if name in declared.existing:
            return declared.existing[name]
        if name in self.new.cases.keys and name != self.new.cases.name:
            return self._case_value(name, record)
        if name in (removed := record.diagnostics.get(REMOVED, {})):
            return removed[name]
        if name in declared.formerly:
            former = declared.formerly[name]
            hint = suggest(former, self.old.variables)
            raise _Conflict(f"{name!r} was formerly {former!r}, which its trials lack. {hint}")
        if isinstance(variable, Fidelity):
            raise _Conflict(
                f"its trials have no level {name!r}. Say which they were, as in "
                f"existing={variable.choices[-1]!r}."
            )
        if isinstance(variable, Cases):
            raise _Conflict(
                f"its trials have no case {name!r}. Say which they were in, as in "
                f"existing={variable.choices[0]!r}."
            )
        hint = suggest(name, self.dropped)
        hint = f"{hint} " if hint.endswith("?") else ""
        example = ""
        if isinstance(variable, Real) and variable.count == 1 and name in declared.given:
            ends = f"{written(variable.low)}, {written(variable.high)}"
            example = (
                f" Write pb.Real({ends}, existing=...), or in a study file "
                f"{{ range = [{ends}], existing = ... }}."
            )
        raise _Conflict(
            f"its trials have no value for the variable {name!r}. {hint}Give the variable "
            f"`existing`, the value that it has had so far, or `formerly`, its old name.{example}"
        )


def _check_outputs(old: Formulation, new: Formulation, records: Iterable[Record]) -> None:
    """Refuse a new output for which a stored result has text.

    A result may lack an output that is needed from now on, but it may not hold text there.
    """
    added = [name for name in new.needed if name not in old.needed]
    for record in records if added else ():
        for name in set(added).difference(shapes_in(record.outputs, new)):
            texts = [v for v in (find(record.outputs, name) or {}).values() if isinstance(v, str)]
            if texts and Entry.of(record, old).trial.state == "complete":
                raise _Conflict(
                    f"trial {record.id} has no number for the output {name!r}, but "
                    f"{texts[0]!r:.80}."
                )
