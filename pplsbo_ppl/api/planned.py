"""Designs that are simulated ahead of the method's proposals.

First come those that the user has enqueued, and then a former best that lacks an output. A problem
with levels then has an initial design of its own: many cheap trials, and a few at every other
level. All levels take their designs from the head of one plan, so the first few are run at each.
"""

import math
import sqlite3
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pplsbo_ppl.problem.fidelity import SLACK, Levels
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.front import front_of
from pplsbo_ppl.problem.initial import SmallStart
from pplsbo_ppl.search.tuning import Tuning
from pplsbo_ppl.store import schema
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.store import Store
from pplsbo_ppl.store.trial_index import TrialIndex

_USUAL = SmallStart.size  # designs, with which a study without levels starts
_HOPELESS = 5  # failures, with no success, after which a cheaper level gets no more of the plan


def enqueue(store: Store, designs: Sequence[dict[str, Any]]) -> None:
    """Store flat params at the end of the queue, all or none. One that is waiting is not added."""
    for row, params in enumerate(designs):
        if objection := _objection(store.problem, params):
            which = f"Design {row}" if len(designs) > 1 else "The design"
            raise ValueError(f"{which} cannot be simulated: {objection}. Nothing was enqueued.")
    with store.writing() as connection:
        queue = schema.read_queue(connection)
        waiting = {frozenset(params.items()): params for params in (*queue, *designs)}
        schema.write_queue(connection, list(waiting.values()))
        is_repeated = any(map(store.entries.holds, designs))
    if is_repeated:
        warnings.warn("A trial already has that design. It will be simulated again.", stacklevel=3)


def take_enqueued(connection: sqlite3.Connection, problem: Formulation) -> dict[str, Any] | None:
    """Remove the first design from the queue and return it, in the transaction of its trial."""
    queue = schema.read_queue(connection)
    while queue:
        given = queue.pop(0)
        schema.write_queue(connection, queue)
        try:
            params = problem.coerce(given)
            if (objection := _objection(problem, params)) is None:
                return params
        except (TypeError, ValueError) as error:
            objection = str(error).rstrip(".")
        message = f"The enqueued design {given} does not fit today's problem, and is dropped"
        warnings.warn(f"{message}: {objection}.", stacklevel=5)
    return None


def _objection(problem: Formulation, params: dict[str, Any]) -> str | None:
    if objection := problem.objection(params):
        return objection
    if not problem.levels.cost(params):
        return f"the level {params[problem.levels.name]!r} has no cost, so it is never run"
    return None


def next_repeat(problem: Formulation, entries: TrialIndex) -> dict[str, Any] | None:
    """Return the flat params of a former best design that is due again, or None."""
    due = _former_best(problem, entries)
    return dict(due[0].trial.params) if due else None


def _former_best(problem: Formulation, entries: TrialIndex) -> list[Entry]:
    """Return the trials that would be best, or on the front, but for an output that they lack.

    They are judged by the objectives and limits that their outputs suffice for. A design that has
    been sent out again, or that a feasible trial matches, is left out.
    """
    if not entries.count("partial") or problem.has_contexts:  # their search repeats by itself
        return []
    partial = entries.ids("partial", "eligible", "informative", level=problem.levels.last)
    latest = {_design(entries[number]): entries[number] for number in partial}
    candidates = [entry for entry in latest.values() if not entry.breaks_a_limit]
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


def _design(entry: Entry) -> tuple[Any, ...]:
    return tuple(entry.trial.params.values())


def level_plan(levels: Levels, dim: int, tuning: Tuning, rng: np.random.Generator) -> np.ndarray:
    """Return the centre, and as many designs as the variables need and the budget affords."""
    size = min(tuning.cheap_rows * dim, tuning.cheap_cost / min(levels.costs), tuning.most_cheap)
    return SmallStart(max(int(size), _USUAL)).generate(dim, rng)


def next_planned(
    levels: Levels, entries: TrialIndex, size: int, tuning: Tuning, left: float
) -> tuple[int, int] | None:
    """Return the row that is due of a plan of `size` rows, and its level; None if none is.

    The dearest levels go first, since they take longest. Trials count wherever they came from, so a
    table or an older run shortens the plan.
    """
    usable = [
        level for level in range(levels.last) if _is_usable(levels, entries, level, tuning, left)
    ]
    known = sum(entries.count("informative", "whole", level=at) for at in range(levels.last))
    for level in [levels.last, *reversed(usable)]:
        wanted = tuning.paired_rows
        if level == min(usable, default=-1) or not (usable or known >= _USUAL):
            wanted = size
        if (row := entries.count_designs("informative", level=level)) < min(wanted, size):
            return row, level
    return None


def filling_level(levels: Levels, entries: TrialIndex, tuning: Tuning, left: float) -> int:
    """Return the level of a filling design: the cheapest, once the last has two on their way."""
    coming = sum(entries.count("informative", s, level=levels.last) for s in ("whole", "pending"))
    usable = (at for at in range(levels.last) if _is_usable(levels, entries, at, tuning, left))
    return next(usable, levels.last) if coming >= 2 else levels.last


def _is_usable(
    levels: Levels, entries: TrialIndex, level: int, tuning: Tuning, left: float
) -> bool:
    """Tell whether the budget that is `left` affords a level, and it has not only ever failed."""
    cost = levels.costs[level]
    is_affordable = cost < math.inf and cost <= left - tuning.reserve + SLACK
    has_worked = entries.count("informative", "complete", level=level) > 0
    failures = entries.count("informative", "failed", level=level)
    return is_affordable and (has_worked or failures < _HOPELESS)
