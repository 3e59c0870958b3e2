"""Which trials are best: by their outputs, or under noise by a model's estimate of them."""

from contextlib import suppress
from dataclasses import replace
from typing import Literal

from pplsbo_ppl.api.proposer import MODELS, Proposer
from pplsbo_ppl.store import schema
from pplsbo_ppl.store.trial import Trial
from pplsbo_ppl.store.trial_index import TrialIndex
from pplsbo_ppl.surrogate.settings import absence


def is_noisy(entries: TrialIndex, noisy: bool | None) -> bool:
    """Return the user's word on it, or else the finding of the latest proposal."""
    if noisy is not None:
        return noisy
    searched = entries.ids("search")
    return len(searched) > 0 and entries[searched[-1]].trial.diagnostics.get("noisy") is True


def pick_best(proposer: Proposer, noisy: bool | None, fit: bool) -> Trial | None:
    """Return the best feasible trial; None if there is none, or there are several objectives."""
    if proposer.store.problem.uncertainty:
        is_one = len(proposer.store.problem.objectives) == 1
        return next(iter(_estimated(proposer, fit)), None) if is_one else None
    with proposer.store.reading():
        entries = proposer.store.entries
        observed = best.snapshot() if (best := entries.best) else None
        if not observed or len(entries.contenders[0]) < 2 or not is_noisy(entries, noisy):
            return observed
    picks = _picks(proposer, "best", fit)
    return picks[0] if picks else observed


def pick_front(proposer: Proposer, noisy: bool | None, fit: bool) -> list[Trial]:
    """Return the front in order of the first objective; it is empty with one objective."""
    problem = proposer.store.problem
    if len(problem.objectives) == 1:
        return []
    if problem.uncertainty:
        return _estimated(proposer, fit)
    with proposer.store.reading():
        entries = proposer.store.entries
        observed = [entry.snapshot() for entry in entries.front]
        if not observed or not is_noisy(entries, noisy):
            return observed
    first, picks = problem.objectives[0], _picks(proposer, "front", fit)
    return sorted(picks, key=lambda trial: first.sign * trial.outputs[first.name]) or observed


def _estimated(proposer: Proposer, fit: bool) -> list[Trial]:
    from pplsbo_ppl.api.estimates import pick_estimated

    return pick_estimated(proposer, fit)


def _picks(proposer: Proposer, kind: Literal["best", "front"], fit: bool) -> list[Trial]:
    """Let a model pick among the feasible trials, and say how sure it is of their limits.

    Under noise, the luckiest results are seldom the best designs. The picks are cached, and
    without `fit` there are none once the cache is stale.
    """
    store = proposer.store
    with store.reading() as connection:
        entries, snapshot = store.entries, proposer.snapshot(connection).by_design()
        results = snapshot.data.results
        basis = [results.ids.tolist(), results.feasible.tolist(), len(snapshot.data.failed)]
        tag = f"{proposer.tag}-{schema.fingerprint([kind, *basis])}"
        if (picks := schema.read_cache(connection, "best", tag)) is not None:
            return [_assured(entries, *pick) for pick in picks]
        if not fit or results.feasible.sum() < 2:
            return []

    from pplsbo_ppl.quantities.quantities import Quantities  # slow to import

    with MODELS:
        posterior, data = snapshot.shortened().modelled()
        quantities = Quantities(posterior, data)
        rows = quantities.front if kind == "front" else quantities.ranking[:1]
        picks = [[int(data.results.ids[row]), float(quantities.assurance[row])] for row in rows]
    if not absence(proposer.settings.surrogate):
        with suppress(OSError), store.writing() as connection:  # it may be read-only
            schema.write_cache(connection, "best", tag, picks)
    return [_assured(entries, *pick) for pick in picks]


def _assured(entries: TrialIndex, number: int, probability: float) -> Trial:
    trial = entries.judged(number).snapshot()
    return replace(trial, diagnostics={**trial.diagnostics, "probability_feasible": probability})
