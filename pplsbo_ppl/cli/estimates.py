"""The parts of a summary that are a model's estimates: chances, and a posterior. No JAX."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.problem.shapes import entry_names, list_shape
from pplsbo_ppl.problem.uncertain import Uncertain

_SCORES = np.linspace(-6, 6, 2401)  # at which a posterior's moments are summed
_END = 1.6448536269514722  # the score of the upper end of a 90% interval


class Marginal(NamedTuple):
    """One parameter's posterior, with its central 90% interval."""

    mean: float
    sd: float
    low: float
    high: float


def marginals(posterior: Mapping[str, Uncertain]) -> dict[str, Marginal]:
    """Return the posterior of each entry of the parameters, taken alone."""
    weights, found = np.exp(-0.5 * _SCORES**2), {}
    for name, variable in posterior.items():
        names = entry_names(name, list_shape(variable.size)) if variable.size else (name,)
        for entry_name, entry in zip(names, variable.entries(), strict=True):
            values = entry.at(_SCORES)
            mean = float(np.average(values, weights=weights))
            sd = float(np.average((values - mean) ** 2, weights=weights) ** 0.5)
            found[entry_name] = Marginal(mean, sd, *entry.at([-_END, _END]).tolist())
    return found
