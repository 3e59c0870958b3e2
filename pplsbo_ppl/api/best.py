"""Which trial is best: by its outputs, or under noise by a model's estimate of them."""

from contextlib import suppress

import numpy as np

from pplsbo_ppl.api.proposer import DENOISE, MODELS, Proposer
from pplsbo_ppl.store import schema
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.trial_index import TrialIndex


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
        rows = [entries[number] for number in entries.ids("informative", "complete")]
        basis = [(entry.trial.id, entry.trial.feasible) for entry in rows]
        tag = f"{proposer.tag}-{schema.fingerprint(basis)}"
        if (number := schema.read_cache(connection, "best", tag)) is not None:
            return entries[number]
        if not fit:
            return entries.best
        past = entries.history()

    from pplsbo_ppl.search.noise import denoise

    with MODELS:
        estimates = denoise(past, proposer.key(DENOISE, len(rows)))
    doubtful = np.any((estimates < past.lower) | (estimates > past.upper), axis=1)
    feasible = [row for row, entry in enumerate(rows) if entry.trial.feasible]
    best = rows[min(feasible, key=lambda row: (doubtful[row], estimates[row, 0]))]
    with suppress(OSError), store.writing() as connection:  # it may be read-only
        schema.write_cache(connection, "best", tag, best.trial.id)
    return best
