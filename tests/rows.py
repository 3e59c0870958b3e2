"""Observations with failed and pending rows, and with levels of fidelity."""

from dataclasses import replace

import numpy as np

from pplsbo_ppl.observations import Observations, Status


def complete(designs, outputs, level=0):
    rows = Observations.of(designs, np.reshape(outputs, (len(designs), -1)))
    return replace(rows, contexts=rows.contexts + level, target=level)


def unfinished(designs, status, outputs=1, level=0):
    """Make rows that have none of their `outputs`."""
    rows = complete(designs, np.full((len(designs), outputs), np.nan), level)
    return replace(rows, status=np.full(len(rows), status), feasible=np.zeros(len(rows), bool))


def pending(designs, outputs=1, level=0):
    return unfinished(designs, Status.PENDING, outputs, level)


def stacked(*parts):
    """Join rows in this order. The dearest level among them is the target."""
    names = ("designs", "contexts", "status", "outputs", "values", "eligible", "feasible")
    arrays = {name: np.concat([getattr(part, name) for part in parts]) for name in names}
    ids, target = np.arange(len(arrays["designs"])), max(part.target for part in parts)
    return replace(parts[0], ids=ids, target=target, **arrays)
