"""Which trial is best: by its outputs, or under noise by a model's estimate of them."""

from contextlib import suppress

import numpy as np

from pplsbo_ppl.api.proposer import MODELS, Proposer
from pplsbo_ppl.store import schema
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.trial_index import TrialIndex
from pplsbo_ppl.surrogate.settings import absence


def is_noisy(entries: TrialIndex, noisy: bool | None) -> bool:
    """The user's word, or else the finding of the latest proposal."""
    if noisy is not None:
        return noisy
    searched = entries.ids("search")
    return len(searched) > 0 and entries[searched[-1]].trial.diagnostics.get("noisy") is True


def pick_best(proposer: Proposer, noisy: bool | None, fit: bool) -> Entry | None:
    """Under noise, the luckiest result is seldom the best design, so a model picks among the
    feasible ones. The pick is cached; without `fit`, a stale one gives way to the outputs."""
    store = proposer.store
    with store.reading() as connection:
        entries = store.entries
        if entries.count("contender") < 2 or not is_noisy(entries, noisy):
            return entries.best
        history, state = proposer.recall(connection)
        basis = [history.ids.tolist(), history.feasible.tolist(), len(history.failed)]
        tag = f"{proposer.tag}-{schema.fingerprint(basis)}"
        if (number := schema.read_cache(connection, "best", tag)) is not None:
            return entries[number]
        if not fit:
            return entries.best

    from pplsbo_ppl.analysis.fitted import fit_study
    from pplsbo_ppl.search.objective import Forecast

    with MODELS:
        forecast = Forecast(fit_study(history, proposer.settings, state, proposer.seed)[0], history)
        doubtful = ~forecast.within(forecast.fitted)
        best = int(history.ids[np.lexsort([forecast.fitted[:, 0], doubtful, ~history.feasible])[0]])
    if not absence(proposer.settings.surrogate):
        with suppress(OSError), store.writing() as connection:  # it may be read-only
            schema.write_cache(connection, "best", tag, best)
    return entries[best]
