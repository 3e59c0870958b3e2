"""What today's problem makes of stored records."""

import math
from collections.abc import Collection, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.penalties import written
from pplsbo_ppl.problem.shapes import SCALAR, described, find, leaves
from pplsbo_ppl.store.outputs import with_needed
from pplsbo_ppl.store.provenance import PRIVATE, STALE, why_stale
from pplsbo_ppl.store.schema import Record, dumps
from pplsbo_ppl.store.shaping import filled, fitted, is_finite
from pplsbo_ppl.store.trial import Trial

FORMULAS = "formulas"  # among a record's diagnostics: the values of those that are functions


@dataclass(frozen=True, eq=False)
class Entry:
    """A record, the trial that it is today, and that trial as the search sees it."""

    record: Record
    problem: Formulation
    trial: Trial  # its params are flat, and its outputs include the formulas' values
    design: np.ndarray  # (d,) in the unit cube; NaN if it has no place there, so no model sees it
    outputs: np.ndarray  # (m,) the needed ones; NaN where there is no number
    values: np.ndarray  # (r,) the objectives, to be minimised, and the modelled constraints
    lacks: tuple[str, ...] = ()  # outputs that the problem came to need after it was complete
    stale: str | None = None  # why its result may no longer hold, until the user settles that

    @classmethod
    def of(cls, record: Record, problem: Formulation, barred: bool = False) -> "Entry":
        """Judge a record. If `barred`, it breaks a function that `problem` no longer holds."""
        params = problem.coerce(record.params)
        eligible = not barred and problem.objection(params) is None
        whole, problem = problem, problem.in_case(problem.cases.of(params))
        state, error, outputs = record.state, record.error, record.outputs
        values, lacks = np.full(len(problem.quantities), np.nan), tuple[str, ...]()
        if state == "complete":
            outputs = with_needed(outputs | kept_formulas(record, problem), problem, strict=False)
        own = fitted(problem, outputs)
        numbers = own.numbers(outputs) if outputs else {}
        if stand_in := _declared_failure(outputs, own):
            numbers = {}  # a solver that gives up may leave anything in its other outputs
            if state == "complete":
                state, error = "failed", stand_in
        if state == "complete":
            values = own.measured(params | numbers)
            lacks = _absent(outputs, problem)
            if error := problem.ambiguity(outputs) or _fault(outputs, values, own, lacks):
                state, lacks = "failed", ()
            else:
                outputs |= own.computed(params | numbers)
                if own is not problem:
                    numbers = filled(params | numbers, own, problem)
        diagnostics = {k: v for k, v in record.diagnostics.items() if k not in (FORMULAS, *PRIVATE)}
        if lacks:
            error = f"it has no output {lacks[0]!r}"
        if stale := why_stale(record, problem):
            diagnostics[STALE] = stale
            error = f"it is stale: {stale}" if state == "complete" else error
        if problem.has_contexts:  # a design is judged by all of its trials together
            spare = whole.numbers(outputs) if numbers else {}
            numbers = spare | numbers
            values = whole.measured(numbers)
        within = not error and bool(((whole.lower <= values) & (values <= whole.upper)).all())
        within &= eligible and problem.levels.is_last(params) and not problem.has_contexts
        trial = Trial(
            id=record.id,
            state=state,
            params=params,
            outputs=outputs,
            error=error,
            feasible=state == "complete" and within,
            eligible=eligible,
            excluded=record.excluded,
            origin=record.origin,
            diagnostics=diagnostics,
            created=record.created,
            finished=record.finished,
        )
        values[: len(whole.signs)] *= whole.signs
        row = np.array([numbers.get(name, np.nan) for name in whole.outputs], dtype=float)
        design = problem.region.encode([params])[0]
        return cls(record, whole, trial, design, row, values, lacks, stale)

    @property
    def dropped(self) -> bool:
        """Pending, but with no result to be expected."""
        trial, by_run = self.trial, self.record.holder is not None
        return trial.state == "pending" and (trial.excluded or (by_run and not trial.eligible))

    @property
    def breaks_a_limit(self) -> bool:
        """Whether a limit is known to be broken. One that cannot be judged has the value NaN."""
        return bool(((self.values < self.problem.lower) | (self.values > self.problem.upper)).any())

    def snapshot(self) -> Trial:
        """Return a copy of the trial, for a user who may change what is in it."""
        trial = self.trial
        outputs, diagnostics = deepcopy((trial.outputs, trial.diagnostics))
        params = self.problem.declared.nested(trial.params)
        return replace(trial, params=params, outputs=outputs, diagnostics=diagnostics)


def flattened(trial: Trial, problem: Formulation) -> Trial:
    """Return the trial with a key for each entry of a vector, in its params and its outputs."""
    outputs: dict[str, Any] = {}
    for name, value in trial.outputs.items():
        whole = name in problem.derived or problem.shapes.get(name, SCALAR) != SCALAR
        if whole and isinstance(value, list | dict):
            outputs.update((name + key, entry) for key, entry in leaves(value).items())
        elif isinstance(value, float) and problem.shapes.get(name, ())[:1] == ("[0]",):
            outputs[f"{name}[0]"] = value  # a list of one number
        else:
            outputs[name] = value
    return replace(trial, params=problem.declared.flat(trial.params), outputs=outputs)


def kept_formulas(record: Record, problem: Formulation) -> dict[str, Any]:
    """Return the stored values of the formulas that were functions, if `problem` lacks them."""
    kept = record.diagnostics.get(FORMULAS, {})
    return {name: kept[name] for name in problem.absent if name in kept}


def with_formulas(record: Record, problem: Formulation) -> Record:
    """Return the record with its function formulas' values, for a reader who lacks those."""
    if not problem.function_formulas:
        return record
    known = problem.computed(problem.coerce(record.params))
    values = {name: known[name] for name in problem.function_formulas}
    if dumps(values) == dumps(record.diagnostics.get(FORMULAS)):
        return record
    return replace(record, diagnostics=record.diagnostics | {FORMULAS: values})


def left_out(problem: Formulation, trials: Iterable[Trial]) -> str | None:
    """Return a note on the results that no model sees, though the user has not excluded them."""
    outside = (t for t in trials if t.state != "pending" and not (t.eligible or t.excluded))
    flat = problem.declared.flat
    reasons = {t.id: reason for t in outside if (reason := problem.region.misfit(flat(t.params)))}
    if not reasons:
        return None
    first = min(reasons)
    count = "1 trial is" if len(reasons) == 1 else f"{len(reasons)} trials are"
    return (
        f"{count} left out of the models: in trial {first}, {reasons[first]:.300}. Such trials "
        "stay on record, and count again once the variable can take their values."
    )


def _declared_failure(outputs: Mapping[str, Any], problem: Formulation) -> str | None:
    """Return the reason for a failure, if a needed output has one of the `failure_values`."""
    if not problem.failure_values:
        return None
    for name, shape in problem.needed.items():
        entries = find(outputs, name) or {}
        for key, value in entries.items():
            if not problem.is_failure_value(value):
                continue
            if len(entries) != len(shape) or name + key in problem.outputs:
                return f"the output {name + key!r} is {written(value)}, one of the failure_values"
    return None


def _absent(outputs: Mapping[str, Any], problem: Formulation) -> tuple[str, ...]:
    """Return the needed outputs that a result lacks, unless the simulator has given up."""
    absent = tuple(name for name in problem.needed if find(outputs, name) is None)
    own = (outputs.get(objective.name) for objective in problem.objectives)
    if not absent or any(isinstance(value, float) and not math.isfinite(value) for value in own):
        return ()
    return absent if any(map(is_finite, leaves(dict(outputs)).values())) else ()


def _fault(
    outputs: Mapping[str, Any], values: np.ndarray, problem: Formulation, lacks: Collection[str]
) -> str | None:
    """Say why a complete result counts as a failure, or return None."""
    found = {name: find(outputs, name) for name in problem.needed if name not in lacks}
    for name, entries in found.items():
        fitting = entries is not None and len(entries) == len(problem.needed[name])
        for key, value in (entries or {}).items():
            bad = isinstance(value, float) and not math.isfinite(value)
            if bad and (not fitting or name + key in problem.outputs):
                return f"the output {name + key!r} is {'NaN' if math.isnan(value) else 'infinite'}"
    for name, entries in found.items():
        if entries is None or not {*map(type, entries.values())} <= {float, int}:
            return f"there is no number for the output {name!r}"
        if entries.keys() != set(shape := problem.needed[name]):
            return f"the output {name!r} has {described(entries)}, but needs {described(shape)}"
    undefined = np.flatnonzero(~np.isfinite(values))
    if len(undefined) and not lacks:
        return f"{problem.quantities[undefined[0]].text} is undefined"
    return None
