"""Which trial is best: by its outputs, or under noise by a model's estimate of them."""

from collections.abc import Sequence
from contextlib import suppress

from pplsbo_ppl.api.proposer import DENOISE, MODELS, Proposer
from pplsbo_ppl.store import schema
from pplsbo_ppl.store.history import history, informative
from pplsbo_ppl.store.judgement import Entry


def observed_best(entries: Sequence[Entry]) -> Entry | None:
    return min(_contenders(entries), key=lambda entry: entry.values[0], default=None)


def is_noisy(entries: Sequence[Entry], noisy: bool | None) -> bool:
    """The user's word, or else the finding of the latest proposal."""
    if noisy is not None:
        return noisy
    latest = next((e.trial for e in reversed(entries) if e.trial.origin == "search"), None)
    return latest is not None and latest.diagnostics.get("noisy") is True


def pick_best(proposer: Proposer, noisy: bool | None, fit: bool) -> Entry | None:
    """Under noise, the luckiest result is seldom the best design, so a model picks among the
    feasible ones. The pick is cached; without `fit`, a stale one gives way to the outputs."""
    store = proposer.store
    with store.reading() as connection:
        entries = list(store.entries)
        if len(_contenders(entries)) < 2 or not is_noisy(entries, noisy):
            return observed_best(entries)
        rows = informative(entries)
        basis = [(entry.trial.id, entry.trial.feasible) for entry in rows]
        tag = f"{proposer.tag}-{schema.fingerprint(basis)}"
        if (number := schema.read_cache(connection, "best", tag)) is not None:
            return entries[number]
    if not fit:
        return observed_best(entries)

    from pplsbo_ppl.search.noise import denoise

    past = history(store.problem, entries)
    with MODELS:
        estimates = denoise(past, proposer.key(DENOISE, len(rows)))
    doubtful = ~((past.lower <= estimates) & (estimates <= past.upper)).all(axis=1)
    feasible = [row for row, entry in enumerate(rows) if entry.trial.feasible]
    best = rows[min(feasible, key=lambda row: (doubtful[row], estimates[row, 0]))]
    with suppress(OSError), store.writing() as connection:  # it may be read-only
        schema.write_cache(connection, "best", tag, best.trial.id)
    return best


def _contenders(entries: Sequence[Entry]) -> list[Entry]:
    return [entry for entry in entries if entry.trial.feasible and not entry.trial.excluded]
