"""How stored records follow a changed problem: variables that come, go or take another name."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from pplsbo_ppl.errors import counted, suggest
from pplsbo_ppl.problem.fidelity import Fidelity
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.problem.shapes import find
from pplsbo_ppl.problem.variables import Categorical
from pplsbo_ppl.store.holder import is_alive
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.schema import Record
from pplsbo_ppl.store.shaping import has_a_say, settled, shapes_in

REMOVED = "removed"  # among a record's diagnostics: the values of variables that are gone


class Followed(NamedTuple):
    records: list[Record]  # those that need no change are the same objects
    notes: list[str]


def follow(
    stored: Mapping[str, Any], new: Problem, records: Sequence[Record], folder: Path | None = None
) -> Followed:
    """The records with the variables of `new`. Refuses a problem under which they would mean
    nothing, and other variables while a run in `folder` still works with the present ones."""
    old, new = settled(Problem.from_data(stored), records), settled(new, records)
    if not records:
        return Followed([], [])
    try:
        moves = _Moves(old, new, records)
        followed = [moves.applied(record) for record in records]
        _check_outputs(old, new, filter(has_a_say, records))
    except _Conflict as reason:
        raise ValueError(
            f"The problem has changed in a way that the stored study cannot follow: {reason} "
            "Nothing was changed. To start afresh, use another folder."
        ) from None
    holders = (record.holder for record in records if record.state == "pending" and record.holder)
    if (moves.added or moves.gone) and any(is_alive(holder, folder) for holder in holders):
        raise ValueError(
            "A run is still working with the study's present variables. Let it end, or stop it, "
            "before you change them. Nothing was changed."
        )
    presumed = [
        f"The new variable {name!r} is taken to have been {value!r} in the stored trials."
        for name, value in moves.presumed.items()
    ]
    return Followed(followed, presumed[:3])


def lacking_note(problem: Problem, entries: Iterable[Entry]) -> str | None:
    """On the trials that came before the problem needed one of its outputs."""
    lacking = [entry for entry in entries if entry.lacks and not entry.trial.excluded]
    if not lacking:
        return None
    name, outputs = lacking[0].lacks[0], lacking[0].record.outputs
    hint = suggest(
        name, [n for n in (*outputs, *problem.declared.given) if n not in problem.needed]
    )
    hint = f" {hint}" if hint.endswith("?") else ""
    return (
        f"The output {name!r} is missing from {counted(len(lacking), 'trial')}. Such trials inform "
        f"the other outputs' models, but cannot be best unless it is found in their folders.{hint}"
    )


class _Conflict(Exception):
    pass


class _Moves:
    """Where each new variable's past values come from."""

    def __init__(self, old: Problem, new: Problem, records: Sequence[Record]) -> None:
        self.old, self.new = old, new
        self.added = [name for name in new.variables if name not in old.variables]
        self.gone = [name for name in old.variables if name not in new.variables]
        self.presumed: dict[str, Any] = {}  # new fixed variables, of whose past nothing was said
        formerly = new.declared.formerly
        self.sources = {n: formerly[n] for n in self.added if formerly.get(n) in old.variables}
        self.dropped = [name for name in self.gone if name not in self.sources.values()]
        for name in self.added:  # a new name is the likelier slip, so it is looked at first
            self._value(name, records[-1])
        for name in self.dropped:
            if len({record.params[name] for record in records}) > 1:
                raise _Conflict(
                    f"its trials vary {name!r}, which is gone. Fix it at one value instead, or "
                    "name it in `formerly` if it was renamed."
                )

    def applied(self, record: Record) -> Record:
        params = record.params | {name: self._value(name, record) for name in self.added}
        for name, variable in self.new.variables.items():
            value, before = params[name], self.old.variables.get(self.sources.get(name, name))
            if isinstance(variable, Categorical):
                fits = isinstance(before, Categorical) or variable.contains(variable.coerce(value))
            else:
                fits = not isinstance(value, str | bool)
            if not fits:
                raise _Conflict(
                    f"trial {record.id} has {name} = {value!r}, but {name!r} is now {variable}."
                )
        if not (self.added or self.gone):
            return record
        diagnostics = dict(record.diagnostics)
        removed = diagnostics.pop(REMOVED, {}) | {name: params[name] for name in self.dropped}
        removed = {name: value for name, value in removed.items() if name not in self.added}
        diagnostics |= {REMOVED: removed} if removed else {}
        params = {name: params[name] for name in self.new.variables}
        return replace(record, params=params, diagnostics=diagnostics)

    def _value(self, name: str, record: Record) -> Any:
        declared, variable = self.new.declared, self.new.variables[name]
        if name in self.sources:
            return record.params[self.sources[name]]
        if name in declared.existing:
            return declared.existing[name]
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
        if variable.count == 1:
            return self.presumed.setdefault(name, self.new.region.fixed[name])
        hint = f"{suggest(name, self.dropped)} " if self.dropped else ""
        raise _Conflict(
            f"its trials have no value for the variable {name!r}. {hint * ('?' in hint)}Give the "
            "variable `existing`, the value that it has had so far, or `formerly`, its old name."
        )


def _check_outputs(old: Problem, new: Problem, records: Iterable[Record]) -> None:
    """A result may lack an output that is needed from now on, but it may not hold text there."""
    added = [name for name in new.needed if name not in old.needed]
    for record in records if added else ():
        for name in set(added).difference(shapes_in(record.outputs, new)):
            texts = [v for v in (find(record.outputs, name) or {}).values() if isinstance(v, str)]
            if texts and Entry.of(record, old).trial.state == "complete":
                raise _Conflict(
                    f"trial {record.id} has no number for the output {name!r}, but "
                    f"{texts[0]!r:.80}."
                )
