"""Which trial is best: by its outputs, or under noise by a model's estimate of them."""

from contextlib import suppress
from dataclasses import replace

from pplsbo_ppl.api.proposer import MODELS, Proposer
from pplsbo_ppl.store import schema
from pplsbo_ppl.store.trial import Trial
from pplsbo_ppl.store.trial_index import TrialIndex
from pplsbo_ppl.surrogate.settings import absence


def is_noisy(entries: TrialIndex, noisy: bool | None) -> bool:
    """The user's word, or else the finding of the latest proposal."""
    if noisy is not None:
        return noisy
    searched = entries.ids("search")
    return len(searched) > 0 and entries[searched[-1]].trial.diagnostics.get("noisy") is True


def pick_best(proposer: Proposer, noisy: bool | None, fit: bool) -> Trial | None:
    """Under noise, the luckiest result is seldom the best design, so a model picks among the
    feasible ones, and says how sure it is of the limits. The pick is cached; without `fit`, a stale
    one gives way to the outputs."""
    store = proposer.store
    with store.reading() as connection:
        entries = store.entries
        observed = entries.best.snapshot() if entries.best else None
        if not observed or entries.count("contender") < 2 or not is_noisy(entries, noisy):
            return observed
        snapshot = proposer.snapshot(connection)
        results = snapshot.data.results
        basis = [results.ids.tolist(), results.feasible.tolist(), len(snapshot.data.failed)]
        tag = f"{proposer.tag}-{schema.fingerprint(basis)}"
        if (pick := schema.read_cache(connection, "best", tag)) is not None:
            return _assured(entries, *pick)
        if not fit or results.feasible.sum() < 2:
            return observed

    from pplsbo_ppl.quantities.quantities import Quantities  # slow to import

    with MODELS:
        snapshot = snapshot.shortened()
        data = snapshot.data.thinned()
        quantities = Quantities(snapshot.fit(data), data)
        row = quantities.ranking[0]
        pick = [int(data.results.ids[row]), float(quantities.assurance[row])]
    if not absence(proposer.settings.surrogate):
        with suppress(OSError), store.writing() as connection:  # it may be read-only
            schema.write_cache(connection, "best", tag, pick)
    return _assured(entries, *pick)


def _assured(entries: TrialIndex, number: int, probability: float) -> Trial:
    trial = entries[number].snapshot()
    return replace(trial, diagnostics={**trial.diagnostics, "probability_feasible": probability})
