"""Trials as the rows of a table."""

from collections.abc import Sequence
from typing import Any

from pplsbo_ppl.problem.declaration import RESERVED
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.shapes import SCALAR, leaves
from pplsbo_ppl.store.designs import Designs
from pplsbo_ppl.store.judgement import flattened
from pplsbo_ppl.store.trial import Trial

ON_FRONT = "on_front"


def listing(
    problem: Formulation, trials: Sequence[Trial], front: Sequence[Trial] = ()
) -> tuple[list[str], list[dict[str, Any]]]:
    """Return the columns, and a row for each trial.

    There is a column `excluded` only if one is, and `on_front` only with several objectives. With
    cases, `feasible` and `on_front` tell of a trial's design. With uncertain inputs no trial can
    tell, so `feasible` is empty and there is no `on_front`.
    """
    has_front = len(problem.objectives) > 1 and not problem.uncertainty
    marks = [ON_FRONT] if has_front and ON_FRONT not in problem.variables else []
    in_use = {*RESERVED, *problem.variables, *marks}
    on_front = _ids_of(front, problem, trials)
    trials = [flattened(trial, problem) for trial in trials]
    derived = [name for name, formula in problem.derived.items() if formula.shape == SCALAR]
    first = [objective.name for objective in problem.objectives if objective.name in derived]
    outputs = dict.fromkeys(
        [*first, *problem.needed_entries, *(n for t in trials for n in t.outputs)]
    )
    outputs = {name: None for name in outputs if not (name in in_use and name in derived)}
    headings = {name: f"output.{name}" if name in in_use else name for name in outputs}
    columns = ["id", "state", "feasible", *marks, *problem.variables, *headings.values(), "error"]
    flags = ["excluded"] if any(trial.excluded for trial in trials) else []
    rows = [
        {name: getattr(trial, name) for name in ("id", "state", "feasible", "error", *flags)}
        | dict.fromkeys(marks, trial.id in on_front)
        | ({"feasible": None} if problem.uncertainty else {})
        | trial.params
        | {headings[name]: value for name, value in trial.outputs.items() if name in headings}
        for trial in trials
    ]
    return columns + flags, rows


def design_listing(
    problem: Formulation, designs: Sequence[Trial]
) -> tuple[list[str], list[dict[str, Any]]]:
    """Return the columns, and a row for each design that several trials or a model have judged."""
    variables, rows = problem.designed.variables, []
    ids = [] if problem.uncertainty else ["id"]  # an estimated design is no trial
    for design in designs:
        row = dict.fromkeys(ids, design.id) | problem.designed.declared.flat(design.params)
        for name, value in design.outputs.items():
            heading = f"output.{name}" if name == "id" or name in variables else name
            row |= {heading + key: entry for key, entry in leaves(value).items()}
        for name, estimate in design.diagnostics.get("estimates", {}).items():
            row |= {f"{name}_{end}": estimate[end] for end in ("low", "high")}
        rows.append(row)
    first = [objective.name for objective in problem.objectives if objective.name not in variables]
    columns = dict.fromkeys([*ids, *variables, *first, *(name for row in rows for name in row)])
    return list(columns), rows


def _ids_of(front: Sequence[Trial], problem: Formulation, trials: Sequence[Trial]) -> set[int]:
    """Return the ids of the trials that the designs of the front are judged by."""
    if not problem.cases or problem.uncertainty:
        return {trial.id for trial in front}
    key, flat = Designs(problem).key, problem.declared.flat
    keys = {key(flat(design.params)) for design in front}
    return {trial.id for trial in trials if trial.feasible and key(flat(trial.params)) in keys}
