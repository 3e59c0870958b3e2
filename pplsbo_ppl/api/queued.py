"""Designs that are simulated ahead of the initial design and of the method's proposals."""

from typing import Any

import numpy as np

from pplsbo_ppl.problem.front import front_of
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.trial_index import TrialIndex


def next_queued(problem: Problem, entries: TrialIndex) -> dict[str, Any] | None:
    """Return the flat params of the next queued design, or None if no design is waiting."""
    for entry in _former_best(problem, entries):
        return dict(entry.trial.params)
    return None


def _former_best(problem: Problem, entries: TrialIndex) -> list[Entry]:
    """Return the trials that would be best, or on the front, but for an output that they lack.

    They are judged by the objectives and limits that their outputs suffice for. A design that has
    been sent out again, or that a feasible trial matches, is left out.
    """
    if not entries.count("lacking"):
        return []
    lacking = entries.ids("lacking", "eligible", "informative", level=problem.levels.last)
    latest = {_design(entries[number]): entries[number] for number in lacking}
    candidates = [entry for entry in latest.values() if not _breaks_a_limit(entry, problem)]
    count = len(problem.objectives)
    values = np.array([entry.values[:count] for entry in candidates]).reshape(-1, count)
    known = np.isfinite(values).any(axis=0)
    comparable = np.flatnonzero(np.isfinite(values[:, known]).all(axis=1))
    if not known.any() or not len(comparable):
        return []
    values = values[comparable][:, known]
    rows = front_of(values) if known.sum() > 1 else [values.argmin()]
    feasible = entries.contenders[1][:, known]
    unmatched = [row for row in rows if not (feasible <= values[row]).all(axis=1).any()]
    repeated = {_design(entries[number]) for number in entries.ids("current")}
    best = (candidates[comparable[row]] for row in unmatched)
    return [entry for entry in best if _design(entry) not in repeated]


def _breaks_a_limit(entry: Entry, problem: Problem) -> bool:
    """Return whether a limit is known to be broken. One that cannot be judged has the value NaN."""
    return bool(((entry.values < problem.lower) | (entry.values > problem.upper)).any())


def _design(entry: Entry) -> tuple[Any, ...]:
    return tuple(entry.trial.params.values())
