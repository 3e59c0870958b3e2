"""What today's problem makes of stored records."""

import math
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.problem.variables import Categorical
from pplsbo_ppl.store.outputs import needed_outputs
from pplsbo_ppl.store.schema import Record
from pplsbo_ppl.store.trial import Trial


@dataclass(frozen=True, eq=False)
class Entry:
    """A record, the trial that it is today, and that trial as the search sees it."""

    record: Record
    trial: Trial
    design: np.ndarray  # (d,) in the unit cube; NaN if it has no place there, so no model sees it
    values: np.ndarray  # (m,) the objective, to be minimised, and the modelled constraints

    @classmethod
    def of(cls, record: Record, problem: Problem, barred: bool = False) -> "Entry":
        """`barred`: it breaks a constraint function that `problem` no longer holds."""
        params = problem.coerce(record.params)
        eligible = not barred and problem.objection(params) is None
        state, error, outputs = record.state, record.error, record.outputs
        values = np.full(len(problem.quantities), np.nan)
        if state == "complete":
            outputs = outputs | _needed(outputs, problem)
            values = problem.measure(params, outputs)
            if error := _fault(outputs, values, problem):
                state = "failed"
        within = bool(((problem.lower <= values) & (values <= problem.upper)).all())
        trial = Trial(
            id=record.id,
            state=state,
            params=params,
            outputs=outputs,
            error=error,
            feasible=state == "complete" and eligible and within,
            eligible=eligible,
            excluded=record.excluded,
            origin=record.origin,
            diagnostics=record.diagnostics,
            created=record.created,
            finished=record.finished,
        )
        values[0] *= problem.sign
        return cls(record, trial, problem.region.encode([params])[0], values)

    @property
    def dropped(self) -> bool:
        """Pending, but with no result to be expected."""
        trial, by_run = self.trial, self.record.holder is not None
        return trial.state == "pending" and (trial.excluded or (by_run and not trial.eligible))

    def snapshot(self) -> Trial:
        """The trial, for a user who may change what is in it."""
        trial = self.trial
        outputs, diagnostics = deepcopy((trial.outputs, trial.diagnostics))
        return replace(trial, params=dict(trial.params), outputs=outputs, diagnostics=diagnostics)


def left_out(problem: Problem, trials: Iterable[Trial]) -> str | None:
    """A note on the results that no model sees, though the user has not excluded them."""
    outside = (t for t in trials if t.state != "pending" and not (t.eligible or t.excluded))
    reasons = {t.id: reason for t in outside if (reason := problem.region.misfit(t.params))}
    if not reasons:
        return None
    first = min(reasons)
    count = "1 trial is" if len(reasons) == 1 else f"{len(reasons)} trials are"
    return (
        f"{count} left out of the models: in trial {first}, {reasons[first]:.300}. Such trials "
        "stay on record, and count again once the variable can take their values."
    )


def check_change(stored: Mapping[str, Any], new: Problem, records: Iterable[Record]) -> None:
    """Refuse a new problem under which the stored results would mean nothing."""
    old = Problem.from_data(stored)
    for record in records:
        if reason := _conflict(old, new, record):
            raise ValueError(
                f"The problem has changed in a way that the stored study cannot follow: {reason} "
                "Nothing was changed. To start afresh, use another folder."
            )


def _conflict(old: Problem, new: Problem, record: Record) -> str | None:
    for name, variable in new.variables.items():
        if name not in record.params:
            gone = [other for other in record.params if other not in new.variables]
            hint = suggest(name, gone) if gone else "Export them, add the column, and import them."
            return f"its trials have no value for the variable {name!r}. {hint}"
        value = record.params[name]
        if not isinstance(variable, Categorical):
            fits = not isinstance(value, str | bool)
        else:
            fits = isinstance(old.variables[name], Categorical) or variable.contains(
                variable.coerce(value)
            )
        if not fits:
            return f"trial {record.id} has {name} = {value!r}, but {name!r} is now {variable}."
    for name in record.params:
        if name not in new.variables:
            return f"its trials vary {name!r}, which is gone. Fix it at one value instead."
    if record.state == "complete" and not record.excluded:
        present = _needed(record.outputs, new)
        lacking = [name for name in new.outputs if name not in present and name not in old.outputs]
        if lacking and Entry.of(record, old).trial.state == "complete":
            hint = suggest(lacking[0], [*record.outputs, *record.params])
            return f"trial {record.id} has no number for the output {lacking[0]!r}. {hint}"
    return None


def _needed(outputs: Mapping[str, Any], problem: Problem) -> dict[str, float]:
    try:
        return needed_outputs(outputs, problem)
    except TypeError:  # one of them is not a number
        return {name: value for name, value in outputs.items() if isinstance(value, float)}


def _fault(outputs: Mapping[str, Any], values: np.ndarray, problem: Problem) -> str | None:
    for name in problem.outputs:
        if isinstance(value := outputs.get(name), float) and not math.isfinite(value):
            return f"the output {name!r} is {'NaN' if math.isnan(value) else 'infinite'}"
    for name in problem.outputs:
        if not isinstance(outputs.get(name), int | float):
            return f"there is no number for the output {name!r}"
    for quantity, value in zip(problem.quantities, values, strict=True):
        if not math.isfinite(value):
            return f"{quantity.text} is undefined"
    return None
