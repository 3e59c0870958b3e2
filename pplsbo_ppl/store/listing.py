"""Trials as the rows of a table."""

from collections.abc import Sequence
from typing import Any

from pplsbo_ppl.problem.problem import RESERVED, Problem
from pplsbo_ppl.store.trial import Trial


def listing(problem: Problem, trials: Sequence[Trial]) -> tuple[list[str], list[dict[str, Any]]]:
    """The columns, and a row for each trial. There is a column `excluded` only if one is."""
    in_use = {*RESERVED, *problem.variables}
    outputs = dict.fromkeys([*problem.outputs, *(name for t in trials for name in t.outputs)])
    headings = {name: f"output.{name}" if name in in_use else name for name in outputs}
    columns = ["id", "state", "feasible", *problem.variables, *headings.values(), "error"]
    flags = ["excluded"] if any(trial.excluded for trial in trials) else []
    rows = [
        {name: getattr(trial, name) for name in ("id", "state", "feasible", "error", *flags)}
        | trial.params
        | {headings[name]: value for name, value in trial.outputs.items()}
        for trial in trials
    ]
    return columns + flags, rows
