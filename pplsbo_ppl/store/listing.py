"""Trials as the rows of a table."""

from collections.abc import Sequence
from typing import Any

from pplsbo_ppl.problem.declaration import RESERVED
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.problem.shapes import SCALAR
from pplsbo_ppl.store.judgement import flattened
from pplsbo_ppl.store.trial import Trial

ON_FRONT = "on_front"


def listing(
    problem: Problem, trials: Sequence[Trial], front: Sequence[Trial] = ()
) -> tuple[list[str], list[dict[str, Any]]]:
    """The columns, and a row for each trial.

    There is a column `excluded` only if one is, and `on_front` only with several objectives.
    """
    marks = [ON_FRONT] if len(problem.objectives) > 1 and ON_FRONT not in problem.variables else []
    in_use, on_front = {*RESERVED, *problem.variables, *marks}, {trial.id for trial in front}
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
        | trial.params
        | {headings[name]: value for name, value in trial.outputs.items() if name in headings}
        for trial in trials
    ]
    return columns + flags, rows
