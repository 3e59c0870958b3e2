"""The trials as a method sees them."""

from collections.abc import Iterable, Sequence

import numpy as np

from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.search.seam import History
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.trial import State


def informative(entries: Iterable[Entry], state: State = "complete") -> list[Entry]:
    """Those in `state` that a model can learn from, in or out of today's bounds."""
    return [
        entry
        for entry in entries
        if entry.trial.state == state
        and not (entry.trial.excluded or entry.dropped)
        and (entry.trial.eligible or np.isfinite(entry.design).all())
    ]


def history(problem: Problem, entries: Sequence[Entry]) -> History:
    complete = informative(entries)
    return History(
        designs=_designs(problem, complete),
        outputs=np.array([entry.values for entry in complete]).reshape(-1, len(problem.lower)),
        lower=problem.lower.copy(),
        upper=problem.upper.copy(),
        eligible=np.array([entry.trial.eligible for entry in complete], dtype=bool),
        failed=_designs(problem, informative(entries, "failed")),
        pending=_designs(problem, informative(entries, "pending")),
    )


def taken(problem: Problem, entries: Sequence[Entry]) -> np.ndarray:
    """The designs that could be proposed today, had they not been already."""
    return _designs(problem, [entry for entry in entries if entry.trial.eligible])


def _designs(problem: Problem, entries: Sequence[Entry]) -> np.ndarray:
    return np.array([entry.design for entry in entries]).reshape(len(entries), problem.region.dim)
