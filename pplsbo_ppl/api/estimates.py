"""The best design, or the front, where some inputs are uncertain. Importing this loads no JAX.

No simulation shows that a design meets a probability, so these are a model's estimates. They are
cached in the store, where a reader that fits no model finds the latest.
"""

from contextlib import suppress
from typing import Any

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.api.proposer import MODELS, Proposer
from pplsbo_ppl.observations import Status
from pplsbo_ppl.store import schema
from pplsbo_ppl.store.trial import Trial
from pplsbo_ppl.surrogate.settings import absence

_CACHE = "estimates"


def pick_estimated(proposer: Proposer, fit: bool) -> list[Trial]:
    """Return the best design that meets each limit at the cautious end of its interval, or the
    front of those. Without `fit`, return the last answer, if its trials all still count."""
    store = proposer.store
    with store.reading() as connection:
        snapshot = proposer.snapshot(connection)
        cached = schema.read_cache(connection, _CACHE, proposer.tag)
    basis = _basis(snapshot)
    is_current = cached and cached["basis"] == basis
    still_counts = cached and set(cached["basis"][0]) <= set(basis[0])
    if is_current or (still_counts and not fit):
        return [Trial(**fields) for fields in cached["trials"]]
    if not fit:
        return []

    from pplsbo_ppl.analysis.reliability import estimated_trials  # slow to import

    with MODELS:
        trials = estimated_trials(snapshot)
    if not absence(proposer.settings.surrogate):
        with suppress(OSError), store.writing() as connection:  # it may be read-only
            data = {"basis": basis, "trials": [_fields(trial) for trial in trials]}
            schema.write_cache(connection, _CACHE, proposer.tag, data)
    return trials


def _basis(snapshot: Snapshot) -> list[Any]:
    """Return the ids of the finished rows, and a fingerprint of what they hold."""
    rows = snapshot.data.take(snapshot.data.status != Status.PENDING)
    held = [rows.status.tolist(), rows.outputs.tobytes().hex(), rows.noisy]
    return [rows.ids.tolist(), schema.fingerprint(held)]


def _fields(trial: Trial) -> dict[str, Any]:
    names = ("id", "state", "params", "outputs", "feasible", "origin", "diagnostics")
    return {name: getattr(trial, name) for name in names}
